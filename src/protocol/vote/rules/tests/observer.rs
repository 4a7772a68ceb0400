//! Drost and van Leeuwen's global observer, which sees every decision and judges them by their theorems.

use std::collections::{BTreeMap, BTreeSet};

use super::super::{Cut, Id, Motion, Record, Update};
use crate::member::NodeId;

pub type Database = BTreeMap<char, i64>;

/// The values that it found in its base variables, and those that it gives to its update variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Assignment {
    pub base: Database,
    pub update: Database,
}

impl Update for Assignment {
    fn conflicts(&self, other: &Self) -> bool {
        let disturbs = |one: &Self, other: &Self| one.update.keys().any(|name| other.base.contains_key(name));
        disturbs(self, other) || disturbs(other, self)
    }

    fn size_bytes(&self) -> usize {
        0
    }
}

impl Assignment {
    /// Returns whether it found what it was based on.
    pub fn apply_to(&self, database: &mut Database) -> bool {
        let is_current = self.base.iter().all(|(name, value)| database[name] == *value);
        database.extend(&self.update);
        is_current
    }
}

pub const ONE_DECISION: &str = "all decisions about a request are the same";
pub const SERIALIZABLE: &str = "accepted updates are serializable";
pub const IN_ORDER: &str = "each copy applies an update to the values that it was based on";
pub const NONE_LOST: &str = "an accepted request outlives a loss of memory";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Observer {
    initial: Database,
    /// Has had each update applied when it was first accepted anywhere.
    pub one_copy: Database,
    serial_order: Vec<(Id, Assignment)>,
    pub decisions: BTreeMap<Id, bool>,
    pub undecided: BTreeMap<Id, Motion<Assignment>>,
    pub broken: BTreeSet<&'static str>,
}

impl Observer {
    pub fn new(initial: Database) -> Self {
        let (serial_order, decisions, undecided, broken) = Default::default();
        Self { one_copy: initial.clone(), initial, serial_order, decisions, undecided, broken }
    }

    pub fn require(&mut self, theorem: &'static str, holds: bool) {
        self.broken.extend((!holds).then_some(theorem));
    }

    pub fn see(&mut self, node: NodeId, record: &Record<Assignment>) {
        match *record {
            Record::Received(ref request) if !self.decisions.contains_key(&request.id) => {
                self.undecided.insert(request.id, request.motion.clone());
            }
            Record::Decided(id, accepted) => {
                let first = *self.decisions.entry(id).or_insert(accepted);
                self.require(ONE_DECISION, first == accepted);
                if let Some(Motion::Update(assignment)) = self.undecided.remove(&id).filter(|_| accepted) {
                    let is_current = assignment.apply_to(&mut self.one_copy);
                    self.require(SERIALIZABLE, is_current);
                    self.serial_order.push((id, assignment));
                }
            }
            // Numbers that only the lost life knew of are free again.
            Record::Recovered { vouches_from } => {
                let is_free = |id: &Id| id.origin == node && id.number >= vouches_from;
                self.require(NONE_LOST, !self.decisions.iter().any(|(id, &accepted)| accepted && is_free(id)));
                self.decisions.retain(|id, _| !is_free(id));
                self.undecided.retain(|id, _| !is_free(id));
            }
            _ => {}
        }
    }

    /// What a full copy holds.
    pub fn database_at(&self, cut: &Cut) -> Database {
        let mut database = self.initial.clone();
        self.serial_order.iter().filter(|(id, _)| cut.contains(*id)).for_each(|(_, it)| database.extend(&it.update));
        database
    }
}
