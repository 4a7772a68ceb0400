//! The two-pass recovery of a node that has lost its memory (Thomas, section 6).
//!
//! The first pass tells every other member of the loss. The paper has each then freeze the requests that the node
//! voted on. Here each drops every message whose sender had not been told, which also covers those still on their way.
//! So the second pass finds every vote of the lost life that can still count, and the node takes those as its own.
//! If any other node loses its memory meanwhile, both passes start again.

use std::collections::{BTreeMap, BTreeSet};

use super::{Case, Event, Id, Ledger, Message, Record, Update, Voter};
use crate::member::NodeId;

const TIMEOUT_TICKS: u32 = 4;

/// For each node that has ever lost its memory, a count that rises with each loss, and the life that began then.
pub type Lives = BTreeMap<NodeId, (u64, u64)>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Recovery {
    is_second_pass: bool,
    answered: BTreeSet<NodeId>,
    ticks_to_ask: u32,
}

impl<U: Update> Voter<U> {
    pub fn is_recovering(&self) -> bool {
        self.memory.vouches_from.is_none()
    }

    /// The members that the recovery is waiting for.
    pub fn awaited(&self) -> Vec<NodeId> {
        self.others(|node| self.is_recovering() && !self.recovery.answered.contains(&node))
    }

    /// Stops trusting its memory, and starts a new life.
    pub fn forget(&mut self, life: u64) {
        self.record(Record::Forgot { life });
        self.outlive(self.memory.lives.clone());
    }

    fn outlive(&mut self, mut lives: Lives) {
        let count = lives.get(&self.this).map_or(0, |&(count, _)| count);
        lives.insert(self.this, (count + 1, self.memory.life));
        self.learn_lives(lives);
    }

    fn learn_lives(&mut self, lives: Lives) {
        self.record(Record::Lives(lives));
        self.recovery = Recovery::default();
        // A node no longer has what it reported in an earlier life.
        self.spreading = super::Spreading::default();
        self.restart_polls();
    }

    /// Learns of the losses that a sender knew of. Returns whether it knew of all, so that its message counts.
    pub(super) fn compare_lives(&mut self, theirs: &Lives) -> bool {
        let mut lives = self.memory.lives.clone();
        lives.extend(theirs.iter().filter(|(node, life)| Some(*life) > self.memory.lives.get(node)));
        if lives.get(&self.this) == self.memory.lives.get(&self.this) {
            if lives != self.memory.lives {
                self.learn_lives(lives);
            }
        } else if self.is_recovering() {
            self.outlive(lives);
        } else {
            self.output.events.push(Event::Superseded);
        }
        *theirs == self.memory.lives
    }

    pub(super) fn pursue_recovery(&mut self) {
        if self.awaited().is_empty() && self.recovery.is_second_pass {
            return self.finish_recovery();
        } else if self.awaited().is_empty() {
            self.recovery = Recovery { is_second_pass: true, ..Recovery::default() };
        }
        let Recovery { is_second_pass, ticks_to_ask, .. } = self.recovery;
        self.recovery.ticks_to_ask = ticks_to_ask.checked_sub(1).unwrap_or(TIMEOUT_TICKS);
        if ticks_to_ask == 0 {
            self.say_to_each(self.awaited(), &if is_second_pass { Message::Remind } else { Message::Forgot });
            // Only these can tell it that a silent member has been removed.
            self.say_to_each(self.others(|node| self.recovery.answered.contains(&node)), &Message::Forgot);
        }
    }

    /// Returns whether the pass that is under way was waiting for the answer.
    fn count_answer(&mut self, from: NodeId, ledger: Ledger, is_second_pass: bool) -> bool {
        let epoch = self.memory.ledger.epoch;
        // A node that has left is not asked, so nobody may still be listening to it.
        let heeds_outsider =
            ledger.epoch < epoch && ledger.roll.members.keys().any(|node| !self.roll().members.contains_key(node));
        let is_awaited = self.recovery.is_second_pass == is_second_pass
            && !self.recovery.answered.contains(&from)
            && !heeds_outsider;
        if !self.is_recovering() || !is_awaited && ledger.epoch <= epoch {
            return false;
        }
        let members = self.others(|_| true);
        self.leap(ledger);
        self.recovery.answered.extend(is_awaited.then_some(from));
        if self.others(|_| true) != members {
            self.recovery = Recovery::default();
        }
        is_awaited
    }

    pub(super) fn hear_aware(&mut self, from: NodeId, ledger: Ledger) {
        self.count_answer(from, ledger, false);
    }

    /// Whoever led a ballot took part in it, so the highest that anyone knows is no lower than any that were forgotten.
    pub(super) fn hear_reminder(&mut self, from: NodeId, ledger: Ledger, cases: BTreeMap<Id, Case<U>>) {
        if !self.count_answer(from, ledger, true) {
            return;
        }
        for (id, Case { request, votes, promised, backed, decision }) in cases {
            if self.cut().contains(id) {
                continue;
            }
            request.into_iter().for_each(|request| self.learn_request(request));
            promised.into_iter().for_each(|ballot| self.promise(id, ballot));
            decision.into_iter().for_each(|accepted| self.learn_decision(id, accepted, None));
            self.learn_votes(id, votes);
            if let Some((ballot, accept)) = backed.filter(|_| self.case(id).is_some_and(|case| case.backed < backed)) {
                self.record(Record::Backed(id, ballot, accept));
            }
        }
    }

    /// Numbers that the lost life has used, for requests that no other node holds, are rejected to close the gaps.
    fn finish_recovery(&mut self) {
        let requests = self.memory.cases.values().filter_map(|case| case.request.as_ref());
        let last = requests.map(|request| request.base.resolved(self.this)).fold(self.last_own_number(), u64::max);
        for number in self.cut().resolved(self.this) + 1..=last {
            let id = Id { origin: self.this, number };
            if self.case(id).is_none_or(|case| case.request.is_none() && case.decision.is_none()) {
                self.record(Record::Decided(id, false));
            }
        }
        self.record(Record::Recovered { vouches_from: last + 1 });
    }
}
