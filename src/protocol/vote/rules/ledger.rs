//! What is left of requests once they have been delivered.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Cut, Entry, Id, Motion};
use crate::member::{NodeId, Roll};

/// For each origin. The fate of a request that is older than all of them is no longer known.
const REJECTIONS_KEPT: usize = 16_384;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ledger {
    pub cut: Cut,
    /// No less than the time of any request in the cut.
    pub time: u64,
    pub epoch: u64,
    pub roll: Roll,
    fates: BTreeMap<NodeId, Fates>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Fates {
    forgotten_through: u64,
    rejected: BTreeSet<u64>,
    /// The first accepted number of each of the origin's lives.
    lives: BTreeMap<u64, u64>,
}

impl Ledger {
    pub fn new(roll: Roll) -> Self {
        Self { roll, ..Self::default() }
    }

    pub fn enter<U>(&mut self, entry: &Entry<U>) {
        self.cut.add(entry);
        let fates = self.fates.entry(entry.id.origin).or_default();
        let Some(request) = &entry.accepted else {
            fates.rejected.insert(entry.id.number);
            if fates.rejected.len() > REJECTIONS_KEPT {
                fates.forgotten_through = fates.rejected.pop_first().unwrap_or_default();
            }
            return;
        };
        if fates.lives.values().next_back() != Some(&request.life) {
            fates.lives.insert(entry.id.number, request.life);
        }
        self.time = self.time.max(request.time);
        if let Motion::Roll(roll) = &request.motion {
            (self.epoch, self.roll) = (self.epoch + 1, roll.clone());
        }
    }

    pub fn join(&mut self, other: &Self) {
        let is_further = |origin: NodeId| other.cut.resolved(origin) > self.cut.resolved(origin);
        let further = other.fates.iter().filter(|(origin, _)| is_further(**origin));
        self.fates.extend(further.map(|(&origin, fates)| (origin, fates.clone())));
        self.cut.join(&other.cut);
        self.time = self.time.max(other.time);
        if other.epoch > self.epoch {
            (self.epoch, self.roll) = (other.epoch, other.roll.clone());
        }
    }

    /// Whether the request that its origin made in `life` was accepted, if that is known.
    pub fn was_accepted(&self, id: Id, life: u64) -> Option<bool> {
        let fates = self.fates.get(&id.origin).filter(|fates| id.number > fates.forgotten_through)?;
        if !self.cut.contains(id) {
            return (!self.roll.members.contains_key(&id.origin)).then_some(false);
        }
        let life_then = fates.lives.range(..=id.number).next_back().map(|(_, &life)| life);
        Some(!fates.rejected.contains(&id.number) && life_then == Some(life))
    }
}
