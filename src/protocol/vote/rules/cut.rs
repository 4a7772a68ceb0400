//! A set of resolved requests that holds, with each, all that it depends on.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Entry, Id};
use crate::member::NodeId;
use crate::writeset::Version;

/// A node's requests are delivered in the order of their numbers, so a count for each origin describes the set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cut(BTreeMap<NodeId, Counts>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct Counts {
    resolved: u64,
    /// Those of them that were accepted and change the database.
    updates: u64,
}

impl Cut {
    pub fn resolved(&self, origin: NodeId) -> u64 {
        self.0.get(&origin).map_or(0, |counts| counts.resolved)
    }

    /// The last request of each origin.
    pub fn edge(&self) -> impl Iterator<Item = Id> {
        self.0.iter().map(|(&origin, counts)| Id { origin, number: counts.resolved })
    }

    pub fn contains(&self, id: Id) -> bool {
        id.number <= self.resolved(id.origin)
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.edge().all(|id| self.contains(id))
    }

    /// How many of these requests `other` lacks.
    pub fn surplus(&self, other: &Self) -> u64 {
        self.edge().map(|id| id.number.saturating_sub(other.resolved(id.origin))).sum()
    }

    /// That of a database which has applied just these requests, in whatever order.
    pub fn version(&self) -> Version {
        Version(self.0.values().map(|counts| counts.updates).sum())
    }

    pub fn add<U>(&mut self, entry: &Entry<U>) {
        let counts = self.0.entry(entry.id.origin).or_default();
        assert_eq!(entry.id.number, counts.resolved + 1, "a node's requests are delivered in order");
        counts.resolved += 1;
        counts.updates += u64::from(entry.update().is_some());
    }

    pub fn join(&mut self, other: &Self) {
        for (&origin, &theirs) in &other.0 {
            let ours = self.0.entry(origin).or_default();
            *ours = theirs.max(*ours);
        }
    }
}
