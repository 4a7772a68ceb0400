//! What `certify` puts in the total order.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::member::NodeId;
use crate::order::LogIndex;
use crate::writeset::{Space, Version, WriteSet};

/// The first byte of every message. It also covers the encoding of the write set inside.
const FORMAT: u8 = 1;

/// Larger proposals travel in parts, so that heartbeats and small commits can pass between them.
const PART_BYTES: usize = 256 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Proposal {
    Commit(Arc<WriteSet>),
    /// Raises a fence, known from then on by this proposal's number.
    Fence(Vec<(String, Space)>),
    Lift {
        fence: u64,
    },
    /// Lifts the fences of a node that has fallen silent.
    LiftAll {
        node: NodeId,
    },
    /// Changes nothing. Its sender learns the current version, and others learn that it lives.
    Barrier,
    /// Asks what became of a proposal, and bars it if it has not arrived.
    Settle(Ticket),
    Report(Report),
    /// Counts on from a version that the sole survivor's database has, though its log had not flushed it.
    SkipTo(Version),
}

/// How far its sender has got, for flow control and for trimming the log. No verdict depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub applied: Version,
    pub is_serving: bool,
    /// Its checkpoint, whose version its database has made durable.
    pub resumes_at: LogIndex,
}

/// Names a proposal for ever. The order may lose one or repeat it, and this is how repeats are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub node: NodeId,
    /// Rises each time the node's process starts, and each time it gives up on a proposal.
    pub run: u64,
    pub number: u64,
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}-{:x}", self.node.0, self.run, self.number)
    }
}

impl FromStr for Ticket {
    type Err = ();

    fn from_str(id: &str) -> Result<Self, ()> {
        let [node, run, number] = crate::protocol::parse_id(id).ok_or(())?;
        Ok(Self { node: NodeId(node), run, number })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message<'a> {
    pub ticket: Ticket,
    /// The sender has seen, or given up on, all its proposals with lower numbers.
    pub settled_below: u64,
    pub offset: usize,
    pub last: bool,
    #[serde(serialize_with = "as_bytes")]
    pub part: &'a [u8],
}

fn as_bytes<S: serde::Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it has format {0}, and this pgchorus reads format {FORMAT}; upgrade this node")]
    Format(u8),
    #[error(transparent)]
    Damaged(#[from] postcard::Error),
}

impl Proposal {
    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(self).expect("writing to memory cannot fail").into()
    }
}

impl<'a> Message<'a> {
    /// The messages that carry an encoded proposal.
    pub fn carrying(proposal: &'a [u8], ticket: Ticket, settled_below: u64) -> impl Iterator<Item = Self> {
        proposal.chunks(PART_BYTES).enumerate().map(move |(place, part)| {
            let offset = place * PART_BYTES;
            Self { ticket, settled_below, offset, last: offset + part.len() == proposal.len(), part }
        })
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.part.len() + 48);
        bytes.push(FORMAT);
        postcard::to_extend(self, bytes).expect("writing to memory cannot fail").into()
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, Unreadable> {
        match postcard::take_from_bytes(bytes)? {
            (FORMAT, message) => Ok(postcard::from_bytes(message)?),
            (format, _) => Err(Unreadable::Format(format)),
        }
    }
}
