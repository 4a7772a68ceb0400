//! How our types are laid out inside raft-log's checksummed records.

use std::io::{self, Read, Write};
use std::sync::Arc;

use raft_log::codeq::{Decode, Encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::mark::Mark;
use crate::order::format::{Ballot, Payload, Position, Summary, Types};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schema;

impl raft_log::Types for Schema {
    type LogId = Position;
    type LogPayload = Payload;
    type Vote = Ballot;
    type Callback = Flush;
    type UserData = Summary;

    fn log_index(position: &Position) -> u64 {
        position.index
    }

    fn payload_size(payload: &Payload) -> u64 {
        payload.bytes() as u64
    }
}

/// Who is told, by raft-log's thread, that a write is on disk.
pub enum Flushed {
    Raft(openraft::storage::IOFlushed<Types>, OwnedSemaphorePermit),
    Waiter(oneshot::Sender<io::Result<()>>),
}

/// A flush of the log up to the offset `end`, which counts all the bytes that it has ever held, as its chunks' names do.
pub struct Flush {
    pub end: u64,
    pub mark: Arc<Mark>,
    pub flushed: Flushed,
}

impl raft_log::Callback for Flush {
    fn send(self, outcome: io::Result<()>) {
        let outcome = outcome.and_then(|()| self.mark.set(self.end));
        match self.flushed {
            Flushed::Raft(callback, _unflushed) => callback.io_completed(outcome),
            Flushed::Waiter(waiter) => drop(waiter.send(outcome.and_then(|()| self.mark.flush()))),
        }
    }
}

/// Writes the length, its complement and the postcard encoding.
///
/// A record's checksum comes last. Without the complement, a damaged length would run past the end of the file, pass
/// for a torn tail, and take every later record with it.
fn encode(value: &impl Serialize, mut writer: impl Write) -> io::Result<usize> {
    let body = postcard::to_stdvec(value).map_err(io::Error::other)?;
    let length = u32::try_from(body.len()).map_err(io::Error::other)?;
    let header_bytes = length.encode(&mut writer)? + (!length).encode(&mut writer)?;
    writer.write_all(&body)?;
    Ok(header_bytes + body.len())
}

fn decode<T: DeserializeOwned>(mut reader: impl Read) -> io::Result<T> {
    let length = u32::decode(&mut reader)?;
    if u32::decode(&mut reader)? != !length {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a length is damaged"));
    }
    let mut body = Vec::new();
    if reader.take(length.into()).read_to_end(&mut body)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    postcard::from_bytes(&body).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

macro_rules! stored {
    ($($name:ty),*) => {$(
        impl Encode for $name {
            fn encode<W: Write>(&self, writer: W) -> io::Result<usize> {
                encode(self, writer)
            }
        }

        impl Decode for $name {
            fn decode<R: Read>(reader: R) -> io::Result<Self> {
                decode(reader)
            }
        }
    )*};
}

stored!(Position, Payload, Ballot, Summary);
