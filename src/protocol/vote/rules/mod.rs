//! Thomas's majority consensus algorithm, as a state machine without I/O.
//!
//! A [`Voter`] is told of requests, messages and the passing of time, and then [advances](Voter::advance). The records
//! in its [`Output`] must be on disk before anything else in it is acted on.
//!
//! | Rule | Is in |
//! | --- | --- |
//! | Timestamp generation, voting | `voting` |
//! | Communication, request resolution | `resolution`, and `arbitration` for when a dead node's vote is missing |
//! | Update application | `delivery` |
//! | Memory loss | `recovery` |

mod arbitration;
mod cut;
mod delivery;
mod ledger;
mod memory;
mod message;
mod poll;
mod recent;
mod recovery;
mod request;
mod resolution;
mod spreading;
#[cfg(test)]
mod tests;
mod voting;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use self::cut::Cut;
pub use self::ledger::Ledger;
use self::memory::Case;
pub use self::memory::{Memory, Record};
pub use self::message::Envelope;
use self::message::Message;
pub use self::poll::Audience;
use self::poll::Poll;
use self::recent::Recent;
use self::recovery::Recovery;
pub use self::request::{Entry, Id, Motion, Request, Update};
use self::request::{Vote, Votes};
use self::resolution::Effort;
use self::spreading::Spreading;
use crate::config::Communication;
use crate::member::{NodeId, Roll};
use crate::writeset::Version;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Event<U> {
    /// With this node's version just after it.
    Delivered(Entry<U>, Version),
    /// The database will come to hold requests that were not delivered to it.
    Leapt,
    /// The poll with this number is complete.
    Polled(u64),
    /// A node lacks entries that only the disk still has. Answer with [`Voter::recount`].
    Fetched { by: NodeId, have: Cut },
    /// Another process has recovered as this node.
    Superseded,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Output<U> {
    pub records: Vec<Record<U>>,
    pub messages: Vec<(NodeId, Envelope<U>)>,
    pub events: Vec<Event<U>>,
}

impl<U> Default for Output<U> {
    fn default() -> Self {
        Self { records: Vec::new(), messages: Vec::new(), events: Vec::new() }
    }
}

/// Thomas's DBMP. All but `memory` may be lost at any time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Voter<U> {
    this: NodeId,
    communication: Communication,
    memory: Memory<U>,
    recent: Recent<U>,
    /// A guess, on which only speed depends.
    reachable: BTreeSet<NodeId>,
    efforts: BTreeMap<Id, Effort>,
    spreading: Spreading,
    polls: BTreeMap<u64, Poll>,
    recovery: Recovery,
    output: Output<U>,
}

impl<U: Update> Voter<U> {
    /// Takes up where `records`, which followed `memory`, left off.
    pub fn new(this: NodeId, communication: Communication, mut memory: Memory<U>, records: Vec<Record<U>>) -> Self {
        let mut recent = Recent::starting_at(&memory.ledger.cut);
        for record in records {
            let is_leap = matches!(record, Record::Leapt(_));
            memory.apply(record).into_iter().for_each(|entry| recent.push(entry));
            if is_leap {
                recent = Recent::starting_at(&memory.ledger.cut);
            }
        }
        Self {
            this,
            communication,
            recent,
            memory,
            reachable: BTreeSet::from([this]),
            efforts: BTreeMap::new(),
            spreading: Spreading::default(),
            polls: BTreeMap::new(),
            recovery: Recovery::default(),
            output: Output::default(),
        }
    }

    pub fn this(&self) -> NodeId {
        self.this
    }

    pub fn memory(&self) -> &Memory<U> {
        &self.memory
    }

    pub fn cut(&self) -> &Cut {
        &self.memory.ledger.cut
    }

    pub fn roll(&self) -> &Roll {
        &self.memory.ledger.roll
    }

    pub fn reachable(&self) -> &BTreeSet<NodeId> {
        &self.reachable
    }

    pub fn set_reachable(&mut self, others: impl IntoIterator<Item = NodeId>) {
        let reachable = others.into_iter().chain([self.this]).collect();
        if self.reachable != reachable {
            self.reachable = reachable;
            self.hasten_own_requests();
        }
    }

    pub fn reaches_majority(&self) -> bool {
        !self.is_recovering() && self.roll().is_majority(|node| self.reachable.contains(&node))
    }

    pub fn hear(&mut self, from: NodeId, Envelope { lives, message }: Envelope<U>) {
        if !self.compare_lives(&lives) {
            return;
        }
        match message {
            Message::Forgot => self.say(from, Message::Aware(self.memory.ledger.clone())),
            Message::Remind => self.say(from, Message::Reminder(self.memory.ledger.clone(), self.memory.cases.clone())),
            Message::Aware(ledger) => self.hear_aware(from, ledger),
            Message::Reminder(ledger, cases) => self.hear_reminder(from, ledger, cases),
            _ if self.is_recovering() => {}
            Message::Request(request, votes) => self.hear_request(from, request, votes),
            Message::Votes(id, votes) => self.learn_votes(id, votes),
            Message::Decision { id, accepted, request } if self.is_near(id) => {
                self.learn_decision(id, accepted, request)
            }
            Message::Decision { .. } => {}
            Message::Ballot(id, ballot, step) => self.hear_ballot(from, id, ballot, step),
            Message::Beat { cut, floor } => self.hear_beat(from, cut, floor),
            Message::Fetch { have } => self.hear_fetch(from, have),
            Message::History(entries) => self.hear_history(from, entries),
            Message::Gone(ledger) => self.hear_gone(from, ledger),
            Message::Poll(number) => self.say(from, Message::Horizon(number, self.horizon())),
            Message::Horizon(number, horizon) => self.hear_horizon(from, number, horizon),
        }
    }

    /// All timeouts are counted in these.
    pub fn tick(&mut self) {
        if self.is_recovering() {
            return self.pursue_recovery();
        }
        self.tick_requests();
        self.tick_spreading();
        self.tick_polls();
    }

    /// Does all that has become possible.
    pub fn advance(&mut self) -> Output<U> {
        if !self.is_recovering() {
            while self.deliver_all() | self.consider_all() {}
            self.fetch_if_due();
            self.complete_polls();
        }
        std::mem::take(&mut self.output)
    }

    fn record(&mut self, record: Record<U>) -> Option<Entry<U>> {
        self.output.records.push(record.clone());
        let epoch = self.memory.ledger.epoch;
        let entry = self.memory.apply(record);
        if self.memory.ledger.epoch != epoch {
            // A ballot is counted by the members that it began with.
            self.efforts.values_mut().for_each(|effort| effort.round = None);
        }
        entry
    }

    fn say(&mut self, to: NodeId, message: Message<U>) {
        self.output.messages.push((to, Envelope { lives: self.memory.lives.clone(), message }));
    }

    fn say_to_each(&mut self, nodes: Vec<NodeId>, message: &Message<U>) {
        nodes.into_iter().for_each(|node| self.say(node, message.clone()));
    }

    fn others(&self, wanted: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        self.roll().members.keys().copied().filter(|&node| node != self.this && wanted(node)).collect()
    }

    fn is_voter(&self, node: NodeId) -> bool {
        self.roll().voters.contains(&node)
    }

    fn case(&self, id: Id) -> Option<&Case<U>> {
        self.memory.cases.get(&id)
    }

    fn cases_of(&self, origin: NodeId) -> impl DoubleEndedIterator<Item = (&Id, &Case<U>)> {
        self.memory.cases.range(Id { origin, number: 0 }..=Id { origin, number: u64::MAX })
    }

    fn learn_request(&mut self, request: Arc<Request<U>>) {
        let is_closed = Memory::is_closed(&self.memory.ledger, request.id, Some(&request));
        if !is_closed && self.case(request.id).is_none_or(|case| case.request.is_none()) {
            self.record(Record::Received(request));
        }
    }

    fn learn_votes(&mut self, id: Id, votes: Votes) {
        for (voter, vote) in votes {
            if self.case(id).is_some_and(|case| case.votes.get(&voter) != Some(&vote)) {
                self.record(Record::Voted(id, voter, vote));
            }
        }
    }

    fn learn_decision(&mut self, id: Id, accepted: bool, request: Option<Arc<Request<U>>>) {
        request.into_iter().for_each(|request| self.learn_request(request));
        if !self.cut().contains(id) && self.case(id).is_none_or(|case| case.decision != Some(accepted)) {
            self.record(Record::Decided(id, accepted));
        }
    }
}
