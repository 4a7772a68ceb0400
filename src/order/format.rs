//! What is stored and sent in place of openraft's types, so that upgrading openraft changes no format.
//!
//! A change here needs a new version of the log folder and of the peer handshake.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use openraft::errors::MembershipError;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias;
use openraft::vote::leader_id_std::CommittedLeaderId;
use openraft::{EntryPayload, Membership};
use serde::{Deserialize, Serialize};

use crate::member::{Member, Members, NodeId};

openraft::declare_raft_types!(
    pub Types: D = Batch, R = (), NodeId = NodeId, Node = Member, LeaderId = LeaderId<u64, NodeId>
);

pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type RaftEntry = alias::EntryOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type Snapshot = alias::SnapshotOf<Types, ()>;

/// What a message counts for beyond its bytes, so that a bound in bytes holds for empty messages too.
const MESSAGE_OVERHEAD_BYTES: usize = size_of::<Bytes>();
const ENTRY_OVERHEAD_BYTES: usize = 128;
const MEMBERSHIP_BYTES: usize = 8 << 10;

/// The weight of a message in every bound on memory, frames and files. No encoding of it is larger.
pub fn message_bytes(message: &Bytes) -> usize {
    MESSAGE_OVERHEAD_BYTES + message.len()
}

/// Messages of one node that share an entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub messages: Vec<Bytes>,
    /// Known only to the leader that took it in.
    #[serde(skip)]
    pub proposer: Option<NodeId>,
}

impl From<Vec<Bytes>> for Batch {
    fn from(messages: Vec<Bytes>) -> Self {
        Self { messages, proposer: None }
    }
}

impl Batch {
    pub fn bytes(&self) -> usize {
        self.messages.iter().map(message_bytes).sum()
    }
}

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} messages", self.messages.len())
    }
}

/// Names one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub term: u64,
    pub index: u64,
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<Position> for LogId {
    fn from(position: Position) -> Self {
        Self::new(CommittedLeaderId::new(position.term), position.index)
    }
}

/// A vote for `candidate`, which is `elected` once a majority is known to have cast the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub term: u64,
    pub candidate: NodeId,
    pub elected: bool,
}

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.voted_for, elected: vote.committed }
    }
}

impl From<Ballot> for Vote {
    fn from(ballot: Ballot) -> Self {
        Self { leader_id: LeaderId { term: ballot.term, voted_for: ballot.candidate }, committed: ballot.elected }
    }
}

impl PartialOrd for Ballot {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Vote::from(*self).partial_cmp(&Vote::from(*other))
    }
}

/// The members and which of them vote. Decoding checks that it makes sense.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "RosterFields", try_from = "RosterFields")]
pub struct Roster(Membership<NodeId, Member>);

impl Roster {
    pub fn of_one(id: NodeId, member: Member) -> Self {
        Self(Members::from([(id, member)]).into())
    }
}

#[derive(Serialize, Deserialize)]
struct RosterFields {
    /// One set, or the old and the new one in the middle of a change.
    voters: Vec<BTreeSet<NodeId>>,
    members: Members,
}

impl From<Roster> for RosterFields {
    fn from(Roster(membership): Roster) -> Self {
        Self { voters: membership.get_joint_config().clone(), members: members(&membership) }
    }
}

impl TryFrom<RosterFields> for Roster {
    type Error = MembershipError<NodeId>;

    fn try_from(fields: RosterFields) -> Result<Self, Self::Error> {
        Membership::new(fields.voters, fields.members).map(Self)
    }
}

pub fn members(membership: &Membership<NodeId, Member>) -> Members {
    membership.nodes().map(|(id, member)| (*id, member.clone())).collect()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Payload {
    /// What a new leader writes first.
    Blank,
    Messages(Batch),
    Roster(Roster),
}

impl Payload {
    /// The weight of the whole entry; see [`message_bytes`].
    pub fn bytes(&self) -> usize {
        ENTRY_OVERHEAD_BYTES
            + match self {
                Self::Blank => 0,
                Self::Messages(batch) => batch.bytes(),
                Self::Roster(_) => MEMBERSHIP_BYTES,
            }
    }
}

/// One entry of the log.
#[derive(Clone, Debug)]
pub struct Record {
    pub position: Position,
    pub payload: Payload,
}

impl From<RaftEntry> for Record {
    fn from(entry: RaftEntry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(batch) => Payload::Messages(batch),
            EntryPayload::Membership(membership) => Payload::Roster(Roster(membership)),
        };
        Self { position: entry.log_id.into(), payload }
    }
}

impl From<Record> for RaftEntry {
    fn from(record: Record) -> Self {
        let payload = match record.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Messages(batch) => EntryPayload::Normal(batch),
            Payload::Roster(Roster(membership)) => EntryPayload::Membership(membership),
        };
        Self { log_id: record.position.into(), payload }
    }
}

/// All that Raft needs to remember of the log up to `last`: its snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub last: Option<Position>,
    roster_position: Option<Position>,
    roster: Roster,
}

impl From<SnapshotMeta> for Summary {
    fn from(meta: SnapshotMeta) -> Self {
        Self {
            last: meta.last_log_id.map(Into::into),
            roster_position: meta.last_membership.log_id().map(Into::into),
            roster: Roster(meta.last_membership.membership().clone()),
        }
    }
}

impl From<Summary> for Snapshot {
    fn from(summary: Summary) -> Self {
        let last_membership = StoredMembership::new(summary.roster_position.map(Into::into), summary.roster.0);
        Self { meta: SnapshotMeta { last_log_id: summary.last.map(Into::into), last_membership }, snapshot: () }
    }
}
