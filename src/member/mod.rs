//! Who belongs to a cluster.

mod roll;

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

pub use self::roll::{Roll, is_majority};

/// The most nodes that a cluster can hold, and the stride of every sequence.
///
/// It is a prime that nobody picks as an increment, so an increment that it divides is known to be strided already.
pub const SLOTS: u8 = 11;
/// The longest name or address of a member.
pub const MAX_LABEL_BYTES: usize = 300;

/// Names one life of one node's state folder. A node that loses its state comes back under a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The `host:port` at which other nodes reach it.
    pub address: String,
    /// The residue, below [`SLOTS`], that it owns in every sequence.
    pub slot: u8,
}

pub type Members = BTreeMap<NodeId, Member>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Change {
    /// Adds a learner, which takes part in everything but voting. It replaces any other member of the same name.
    Admit {
        id: NodeId,
        name: String,
        address: String,
        /// How many votes it will cast.
        weight: u32,
    },
    /// Makes a learner a voter.
    Promote(NodeId),
    Remove {
        name: String,
    },
    /// The same, on an operator's word that no other part of the cluster is still at work.
    Abandon {
        name: String,
    },
}

/// Why a [`Change`] was not made, or is not known to have been.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("this node reaches no leader; check that most members are running and can reach each other")]
    NoLeader,
    #[error("too few voters would be reachable for a majority; bring back or remove {} first", silent.join(", "))]
    NoMajority { silent: Vec<String> },
    #[error("another change of members is under way; try again")]
    UnderWay,
    #[error("the change was not confirmed in time and may still take effect; try again")]
    TimedOut,
    #[error("the cluster has {SLOTS} members, which is the most that it can hold; remove one first")]
    Full,
    #[error("a name or address is longer than {MAX_LABEL_BYTES} bytes; choose a shorter one")]
    TooLong,
    #[error("the member {name:?} has the address {address}; use another address, or remove that member first")]
    AddressTaken { address: String, name: String },
    #[error("node {id} is the member {name:?} at {address}; to change either, join with an empty state folder")]
    IdTaken { id: NodeId, name: String, address: String },
    #[error("{name:?} is the only voter, so it can be neither removed nor replaced; let another node join first")]
    LastVoter { name: String },
    #[error("no member is named {name:?}; the members are {}", known.join(", "))]
    UnknownName { name: String, known: Vec<String> },
    #[error("node {0} is not a member; it has to join again")]
    UnknownId(NodeId),
    #[error("this needs every member; bring back or remove {} first", silent.join(", "))]
    OutOfReach { silent: Vec<String> },
    #[error(
        "the sites in reach hold no majority without {}, so the others may be removing this one; if those are gone for \
         good, add --force", silent.join(", ")
    )]
    Minority { silent: Vec<String> },
    #[error("a site cannot retire itself; run this beside another member")]
    OwnRetirement,
}

impl Refusal {
    /// Whether asking again may succeed. After such a refusal, the change may also take effect by itself.
    pub fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::NoLeader | Self::NoMajority { .. } | Self::OutOfReach { .. } | Self::UnderWay | Self::TimedOut
        )
    }
}
