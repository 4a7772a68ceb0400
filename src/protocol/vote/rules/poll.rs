//! Waits until this node has delivered every request that had been accepted anywhere when it began to ask.
//!
//! A majority has voted OK on each of those, so any majority knows of them all.

use std::collections::{BTreeMap, BTreeSet};

use super::{Event, Id, Message, Update, Voter};
use crate::member::NodeId;

const TIMEOUT_TICKS: u32 = 4;
/// After this long, a majority will do for any audience.
const PATIENCE_TICKS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Audience {
    Majority,
    /// Also every other node in reach, so that the requests which those have just made are waited for too.
    Everyone,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Poll {
    audience: Audience,
    epoch: u64,
    answered: BTreeSet<NodeId>,
    /// The last request of each origin that any answer has named.
    horizon: BTreeMap<NodeId, u64>,
    age_ticks: u32,
}

impl<U: Update> Voter<U> {
    /// Ends in [`Event::Polled`]. This node must not have used the number before, in any process.
    pub fn poll(&mut self, number: u64, audience: Audience) {
        let (epoch, answered, horizon) = (self.memory.ledger.epoch, BTreeSet::new(), BTreeMap::new());
        self.polls.insert(number, Poll { audience, epoch, answered, horizon, age_ticks: 0 });
        self.ask_again(number);
    }

    pub fn abandon_poll(&mut self, number: u64) {
        self.polls.remove(&number);
    }

    fn ask_again(&mut self, number: u64) {
        if !self.is_recovering() {
            self.hear_horizon(self.this, number, self.horizon());
            let silent = self.others(|node| self.is_voter(node) && !self.polls[&number].answered.contains(&node));
            self.say_to_each(silent, &Message::Poll(number));
        }
    }

    pub(super) fn horizon(&self) -> Vec<Id> {
        let ids = self.cut().edge().chain(self.pending().map(|request| request.id));
        let last: BTreeMap<_, _> = ids.map(|id| (id.origin, id)).collect();
        last.into_values().collect()
    }

    fn has_enough_answers(&self, poll: &Poll) -> bool {
        let is_awaited = |node| self.is_voter(node) && self.reachable.contains(&node) && !poll.answered.contains(&node);
        self.roll().is_majority(|node| poll.answered.contains(&node))
            && (poll.audience == Audience::Majority || self.others(is_awaited).is_empty())
    }

    pub(super) fn hear_horizon(&mut self, from: NodeId, number: u64, horizon: Vec<Id>) {
        let is_wanted = self.polls.get(&number).is_some_and(|poll| !self.has_enough_answers(poll));
        if let Some(poll) = self.polls.get_mut(&number).filter(|poll| is_wanted && !poll.answered.contains(&from)) {
            poll.answered.insert(from);
            for id in horizon {
                let last = poll.horizon.entry(id.origin).or_default();
                *last = id.number.max(*last);
            }
        }
    }

    pub(super) fn tick_polls(&mut self) {
        for number in self.polls.keys().copied().collect::<Vec<_>>() {
            let poll = self.polls.get_mut(&number).expect("it was just listed");
            poll.age_ticks += 1;
            if poll.age_ticks >= PATIENCE_TICKS {
                poll.audience = Audience::Majority;
            }
            if poll.age_ticks.is_multiple_of(TIMEOUT_TICKS) && !self.has_enough_answers(&self.polls[&number]) {
                self.ask_again(number);
            }
        }
    }

    /// A loss of memory may have taken a request that an answer named.
    pub(super) fn restart_polls(&mut self) {
        for (number, poll) in std::mem::take(&mut self.polls) {
            self.poll(number, poll.audience);
        }
    }

    pub(super) fn complete_polls(&mut self) {
        if self.polls.values().any(|poll| poll.epoch != self.memory.ledger.epoch) {
            self.restart_polls();
        }
        // Nothing more is accepted from a node that has left.
        let has_passed = |(&origin, &number): (&NodeId, &u64)| {
            self.cut().contains(Id { origin, number }) || !self.roll().members.contains_key(&origin)
        };
        let is_complete = |poll: &Poll| self.has_enough_answers(poll) && poll.horizon.iter().all(has_passed);
        let complete: Vec<u64> = self.polls.iter().filter(|(_, poll)| is_complete(poll)).map(|(&it, _)| it).collect();
        for number in complete {
            self.polls.remove(&number);
            self.output.events.push(Event::Polled(number));
        }
    }
}
