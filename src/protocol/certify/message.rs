//! What `certify` puts in the total order.

use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use crate::member::NodeId;
use crate::order::LogIndex;
use crate::writeset::{Claim, Extent, Space, Spool, Version, WriteSet};

/// The first byte of every message. The steps of a write set inside are a matter of the cluster's format.
const FORMAT: u8 = 1;

/// Larger proposals travel in parts, so that heartbeats and small commits can pass between them.
const PART_BYTES: usize = 256 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Proposal {
    Commit(#[serde(with = "without_spool")] Arc<WriteSet>),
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
    /// Drops every proposal that has only partly arrived. A sender that lives will send it again.
    ForgetParts,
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
    pub offset: u64,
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
    #[error("a large write set cannot be kept on disk: {0}")]
    Spool(#[from] io::Error),
}

mod without_spool {
    use super::*;

    pub fn serialize<S: serde::Serializer>(write_set: &WriteSet, serializer: S) -> Result<S::Ok, S::Error> {
        (&write_set.database, &write_set.claims, &write_set.changes).serialize(serializer)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Arc<WriteSet>, D::Error> {
        let (database, claims, changes): (String, Vec<Claim>, Bytes) = Deserialize::deserialize(deserializer)?;
        Ok(Arc::new(WriteSet { database, claims, changes, spool: Spool::default() }))
    }
}

impl Proposal {
    /// A write set's spool as it is, then all the rest, then the size of that. So neither end has to copy the spool.
    pub fn encode(&self) -> Spool {
        let mut encoded = if let Self::Commit(write_set) = self { write_set.spool.clone() } else { Spool::default() };
        let rest = postcard::to_stdvec(self).expect("writing to memory cannot fail");
        encoded.push(&rest);
        encoded.push(&(rest.len() as u64).to_le_bytes());
        encoded
    }

    pub fn decode(mut encoded: Spool) -> Result<Self, Unreadable> {
        let size_bytes = (&take_end(&mut encoded, size_of::<u64>())?[..]).get_u64_le();
        let mut proposal = postcard::from_bytes(&take_end(&mut encoded, size_bytes as usize)?)?;
        if let Self::Commit(write_set) = &mut proposal
            && encoded.size_bytes() > 0
        {
            Arc::make_mut(write_set).spool = encoded;
        }
        Ok(proposal)
    }
}

fn take_end(spool: &mut Spool, size_bytes: usize) -> io::Result<Vec<u8>> {
    let offset = spool.size_bytes().saturating_sub(size_bytes as u64);
    let end = spool.read(Extent { offset, size_bytes })?.into_owned();
    spool.truncate(offset);
    Ok(end)
}

impl<'a> Message<'a> {
    /// The encoded messages that carry an encoded proposal.
    pub fn carrying(proposal: &Spool, ticket: Ticket, settled_below: u64) -> impl Iterator<Item = io::Result<Bytes>> {
        (0..proposal.size_bytes()).step_by(PART_BYTES).map(move |offset| {
            let left_bytes = (proposal.size_bytes() - offset) as usize;
            let part = &proposal.read(Extent { offset, size_bytes: left_bytes.min(PART_BYTES) })?;
            Ok(Message { ticket, settled_below, offset, last: left_bytes <= PART_BYTES, part }.encode())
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
