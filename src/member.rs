//! Who belongs to a cluster.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The most nodes that a cluster can hold, and the stride of every sequence.
///
/// It is a prime that nobody picks as an increment, so an increment that it divides is known to be strided already.
pub const SLOTS: u8 = 11;

/// Names one life of one node's state folder. A node that loses its state comes back under a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The `host:port` at which other nodes reach it.
    pub address: String,
    /// The residue, below [`SLOTS`], that it owns in every sequence.
    pub slot: u8,
}

pub type Members = BTreeMap<NodeId, Member>;
