//! Messages of any size over a connection, between two ends that notice when the other has gone.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::{Connection, Error};

const PART_BYTES: usize = 1 << 20;
/// A row can take up to a gigabyte, and as much again for being written as text.
const LIMIT_BYTES: usize = 2 << 30;
const BEAT_EVERY: Duration = Duration::from_secs(1);
const SILENCE_LIMIT: Duration = Duration::from_secs(8);
/// The other end stops reading while it works on what it has.
const STALL_LIMIT: Duration = Duration::from_secs(600);

/// Each part says whether it is its message's last. An empty one that is not is a sign of life.
pub struct Conversation(pub Connection);

impl Conversation {
    pub async fn say(&mut self, message: &impl Serialize) -> Result<(), Error> {
        let mut rest = Bytes::from(postcard::to_stdvec(message)?);
        loop {
            let part = rest.split_to(rest.len().min(PART_BYTES));
            self.send(part, rest.is_empty()).await?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    async fn send(&mut self, part: Bytes, is_last: bool) -> Result<(), Error> {
        timeout(STALL_LIMIT, self.0.send(&(part, is_last))).await.map_err(|_| Error::TimedOut)?
    }

    pub async fn hear<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let mut message = Vec::new();
        while message.len() <= LIMIT_BYTES {
            let part = timeout(SILENCE_LIMIT, self.0.receive::<(Bytes, bool)>());
            let (part, is_last) = part.await.map_err(|_| Error::TimedOut)??;
            message.extend_from_slice(&part);
            if is_last {
                return Ok(postcard::from_bytes(&message)?);
            }
        }
        Err(Error::Oversized { bytes: message.len(), limit_bytes: LIMIT_BYTES })
    }

    pub async fn ask<T: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<T, Error> {
        self.say(question).await?;
        self.hear().await
    }

    /// Keeps the other end waiting for as long as `work` takes.
    pub async fn busy<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Error> {
        tokio::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                () = sleep(BEAT_EVERY) => self.send(Bytes::new(), false).await?,
            }
        }
    }
}
