//! What `certify` puts in the total order.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::member::NodeId;
use crate::writeset::{Space, WriteSet};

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
}

/// Names a proposal for ever. The order may lose one or repeat it, and this is how repeats are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub node: NodeId,
    /// Rises each time the node's process starts.
    pub run: u64,
    pub number: u64,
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
