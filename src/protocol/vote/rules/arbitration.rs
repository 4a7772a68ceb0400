//! Resolves a request that its origin withdraws, or does not live to accept. This is Paxos, over one bit.
//!
//! Votes are not touched by it. A ballot proposes to accept only what a majority has voted OK on, and to reject only
//! what the origin has given up. An origin that has backed any ballot no longer accepts by itself. So no two ways of
//! resolving a request can disagree.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::resolution::Tally;
use super::{Id, Message, Record, Update, Voter};
use crate::member::NodeId;

/// Round 0 is the origin's, and needs no preparing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    round: u64,
    proposer: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Step {
    Prepare,
    Promise {
        backed: Option<(Ballot, bool)>,
    },
    Propose {
        accept: bool,
    },
    Back,
    /// The answer to a lower ballot than this one.
    Outbid,
}

/// A ballot that this node leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Round {
    Preparing { ballot: Ballot, promises: BTreeMap<NodeId, Option<(Ballot, bool)>> },
    Proposing { ballot: Ballot, accept: bool, backers: BTreeSet<NodeId> },
}

impl<U: Update> Voter<U> {
    /// Whether this node knows for certain that it has not accepted the request.
    pub(super) fn vouches_for(&self, id: Id) -> bool {
        id.origin == self.this && self.memory.vouches_from.is_some_and(|first| id.number >= first)
    }

    pub(super) fn arbitrate(&mut self, id: Id) {
        let promised = self.memory.cases[&id].promised;
        if promised.is_none() && self.vouches_for(id) {
            return self.propose(id, Ballot { round: 0, proposer: self.this }, false);
        }
        let ballot = Ballot { round: promised.map_or(1, |ballot| ballot.round + 1), proposer: self.this };
        self.lead(id, Round::Preparing { ballot, promises: BTreeMap::new() }, ballot, Step::Prepare);
    }

    fn propose(&mut self, id: Id, ballot: Ballot, accept: bool) {
        self.lead(id, Round::Proposing { ballot, accept, backers: BTreeSet::new() }, ballot, Step::Propose { accept });
    }

    /// The leader of a ballot takes part in it first, so that what it has asked for is on its own disk.
    fn lead(&mut self, id: Id, round: Round, ballot: Ballot, step: Step) {
        if self.memory.cases[&id].promised <= Some(ballot) {
            self.effort(id).round = Some(round);
            self.say_to_each(self.others(|node| self.is_voter(node)), &Message::Ballot(id, ballot, step));
            self.hear_ballot(self.this, id, ballot, step);
        }
    }

    fn answer(&mut self, to: NodeId, id: Id, ballot: Ballot, step: Step) {
        if to == self.this {
            self.hear_ballot(to, id, ballot, step);
        } else {
            self.say(to, Message::Ballot(id, ballot, step));
        }
    }

    pub(super) fn hear_ballot(&mut self, from: NodeId, id: Id, ballot: Ballot, step: Step) {
        if self.cut().contains(id) || !self.is_near(id) || self.repeat_decision(from, id) {
            return;
        }
        let (promised, backed) = self.case(id).map_or((None, None), |case| (case.promised, case.backed));
        match (step, promised) {
            (Step::Prepare | Step::Propose { .. }, Some(promised)) if promised > ballot => {
                self.answer(from, id, promised, Step::Outbid);
            }
            (Step::Prepare, _) => {
                self.promise(id, ballot);
                self.answer(from, id, ballot, Step::Promise { backed });
            }
            (Step::Propose { accept }, _) => {
                self.promise(id, ballot);
                self.record(Record::Backed(id, ballot, accept));
                self.answer(from, id, ballot, Step::Back);
            }
            (Step::Outbid, _) => self.promise(id, ballot),
            (Step::Promise { backed }, _) => self.count_promise(from, id, ballot, backed),
            (Step::Back, _) => self.count_backer(from, id, ballot),
        }
    }

    pub(super) fn promise(&mut self, id: Id, ballot: Ballot) {
        if self.case(id).is_none_or(|case| case.promised < Some(ballot)) {
            self.record(Record::Promised(id, ballot));
            self.effort(id).idle_ticks = 0;
        }
    }

    fn count_promise(&mut self, from: NodeId, id: Id, answered: Ballot, backed: Option<(Ballot, bool)>) {
        let round = self.efforts.get_mut(&id).and_then(|effort| effort.round.as_mut());
        let Some(Round::Preparing { ballot, promises }) = round else { return };
        if *ballot != answered {
            return;
        }
        promises.insert(from, backed);
        if self.memory.ledger.roll.is_majority(|node| promises.contains_key(&node)) {
            let bound = promises.values().flatten().max().map(|&(_, accept)| accept);
            let won = (self.tally(&self.memory.cases[&id].votes) == Tally::Won).then_some(true);
            if let Some(accept) = bound.or(won).or(self.vouches_for(id).then_some(false)) {
                self.propose(id, answered, accept);
            }
        }
    }

    fn count_backer(&mut self, from: NodeId, id: Id, answered: Ballot) {
        let round = self.efforts.get_mut(&id).and_then(|effort| effort.round.as_mut());
        let Some(Round::Proposing { ballot, accept, backers }) = round else { return };
        if *ballot == answered {
            backers.insert(from);
            let accept = *accept;
            if self.memory.ledger.roll.is_majority(|node| backers.contains(&node)) {
                self.decide(id, accept);
            }
        }
    }
}
