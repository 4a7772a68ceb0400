//! The communication rule and the request resolution rule (Thomas, sections 3.1 and 3.3).
//!
//! Any request can be retransmitted, so REJ is weak: like PASS, it rejects only once a majority is out of reach.
//!
//! In the paper, whoever sees a majority accepts. Then a split vote cannot be resolved while a node is down, because
//! that node may have done so. Here only the origin accepts by itself, which leaves it free to withdraw instead.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::arbitration::Round;
use super::{Case, Id, Message, Record, Request, Update, Vote, Voter, Votes};
use crate::config::Communication;
use crate::member::NodeId;

const ORIGIN_TIMEOUT_TICKS: u32 = 4;
const VOTER_TIMEOUT_TICKS: u32 = 8;
const BYTES_PER_TICK: usize = 1 << 20;
const MOST_DOUBLINGS: u32 = 3;

/// After how many timeouts an origin withdraws a request that has met dissent, and one that has not.
const PATIENCE_WITH_DISSENT: u32 = 2;
const PATIENCE: u32 = 4;

/// What this node is doing about a request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Effort {
    /// Those whose question it has yet to answer or pass on.
    askers: BTreeSet<NodeId>,
    pub idle_ticks: u32,
    timeouts: u32,
    pub round: Option<Round>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tally {
    Won,
    Lost,
    Open,
}

impl<U: Update> Voter<U> {
    pub(super) fn effort(&mut self, id: Id) -> &mut Effort {
        self.efforts.entry(id).or_default()
    }

    pub(super) fn tally(&self, votes: &Votes) -> Tally {
        if self.roll().is_majority(|node| votes.get(&node) == Some(&Vote::Ok)) {
            Tally::Won
        } else if self.roll().is_majority(|node| votes.get(&node).is_none_or(|&vote| vote == Vote::Ok)) {
            Tally::Open
        } else {
            Tally::Lost
        }
    }

    pub(super) fn hear_request(&mut self, from: NodeId, request: Arc<Request<U>>, votes: Votes) {
        let id = request.id;
        if self.is_near(id) {
            self.learn_request(request);
            self.learn_votes(id, votes);
        }
        if self.case(id).is_some() && !self.repeat_decision(from, id) {
            self.effort(id).askers.insert(from);
        }
    }

    /// Tells `node` the decision, if there is one. That on a delivered request spreads with the history instead.
    pub(super) fn repeat_decision(&mut self, node: NodeId, id: Id) -> bool {
        let decision = self.case(id).and_then(|case| case.decision);
        decision.inspect(|&accepted| self.say(node, Message::Decision { id, accepted, request: None })).is_some()
    }

    /// Undecided requests, but for those of an epoch that this node has yet to reach.
    fn open_requests(&self) -> Vec<Arc<Request<U>>> {
        let undecided = self.memory.cases.values().filter(|case| case.decision.is_none());
        undecided.filter_map(|case| case.request.clone()).filter(|it| it.epoch <= self.memory.ledger.epoch).collect()
    }

    /// Returns whether anything was decided, which may free other requests.
    pub(super) fn consider_all(&mut self) -> bool {
        let is_open = |id: &Id| self.memory.cases.get(id).is_some_and(|case| case.decision.is_none());
        self.efforts.retain(|id, _| is_open(id));
        let mut has_decided = false;
        for request in self.open_requests() {
            self.consider(&request);
            has_decided |= self.memory.cases[&request.id].decision.is_some();
        }
        has_decided
    }

    fn consider(&mut self, request: &Request<U>) {
        let id = request.id;
        if request.epoch < self.memory.ledger.epoch {
            // The change of members conflicted with it, and has been accepted.
            self.record(Record::Decided(id, false));
            return;
        }
        if self.is_voter(self.this)
            && !self.memory.cases[&id].votes.contains_key(&self.this)
            && let Some(vote) = self.vote_on(request)
        {
            self.record(Record::Voted(id, self.this, vote));
        }

        let case = &self.memory.cases[&id];
        let (tally, is_own, is_blocked) = (self.tally(&case.votes), id.origin == self.this, self.is_blocked(case));
        match tally {
            Tally::Lost => return self.decide(id, false),
            Tally::Won if is_own && case.backed.is_none() => return self.decide(id, true),
            _ if case.votes.contains_key(&self.this) => self.pass_on(id, tally),
            _ => {}
        }
        let is_overdue = self.effort(id).timeouts > 0;
        let needs_ballot = if is_own { is_blocked && self.vouches_for(id) } else { is_overdue && tally == Tally::Won };
        if needs_ballot && self.memory.cases[&id].promised.is_none() {
            self.arbitrate(id);
        }
    }

    /// Whether a majority is at work, but the request cannot win without a node that is not.
    fn is_blocked(&self, case: &Case<U>) -> bool {
        let may_agree = |node| case.votes.get(&node).map_or(self.reachable.contains(&node), |&vote| vote == Vote::Ok);
        self.reaches_majority() && !self.roll().is_majority(may_agree)
    }

    pub(super) fn decide(&mut self, id: Id, accepted: bool) {
        self.record(Record::Decided(id, accepted));
        let Case { request, votes, .. } = self.memory.cases[&id].clone();
        let went_to_all = id.origin == self.this && self.communication == Communication::Broadcast;
        for node in self.others(|_| true) {
            let request = request.clone().filter(|_| accepted && !went_to_all && !votes.contains_key(&node));
            self.say(node, Message::Decision { id, accepted, request });
        }
    }

    fn pass_on(&mut self, id: Id, tally: Tally) {
        let askers = std::mem::take(&mut self.effort(id).askers);
        let is_chain = self.communication == Communication::Chain;
        if askers.is_empty() || is_chain && tally == Tally::Open && self.canvass(id) {
            return;
        }
        let listeners = if is_chain { self.others(|node| node == id.origin) } else { askers.into_iter().collect() };
        self.say_to_each(listeners, &Message::Votes(id, self.memory.cases[&id].votes.clone()));
    }

    /// Sends a request to all who have not voted, or to the next of them. Returns whether there was anyone.
    pub(super) fn canvass(&mut self, id: Id) -> bool {
        let timeouts = self.effort(id).timeouts as usize;
        let Case { request: Some(request), votes, .. } = self.memory.cases[&id].clone() else { return false };
        let mut nodes = self.others(|node| !votes.contains_key(&node));
        if self.communication == Communication::Chain {
            nodes.retain(|&node| self.is_voter(node) && self.reachable.contains(&node));
            nodes.retain(|_| self.tally(&votes) == Tally::Open);
            nodes.sort_by_key(|&node| node < self.this);
            nodes = nodes.into_iter().cycle().skip(timeouts).take(1).collect();
        }
        let is_anyone = !nodes.is_empty();
        self.say_to_each(nodes, &Message::Request(request, votes));
        is_anyone
    }

    /// A node that has come or gone may be all that they were waiting for.
    pub(super) fn hasten_own_requests(&mut self) {
        let own = self.efforts.iter_mut().filter(|(id, _)| id.origin == self.this);
        own.for_each(|(_, effort)| effort.idle_ticks = u32::MAX);
    }

    pub(super) fn tick_requests(&mut self) {
        // Voters differ in their timeouts, so that they do not keep outbidding each other.
        let rank = self.roll().members.range(..self.this).count() as u32;
        for request in self.open_requests() {
            let ticks = if request.id.origin == self.this { ORIGIN_TIMEOUT_TICKS } else { VOTER_TIMEOUT_TICKS + rank };
            let ticks = ticks + (request.size_bytes() / BYTES_PER_TICK) as u32;
            let effort = self.effort(request.id);
            effort.idle_ticks = effort.idle_ticks.saturating_add(1);
            if effort.idle_ticks >= ticks << effort.timeouts.min(MOST_DOUBLINGS) {
                self.time_out(request.id);
            }
        }
    }

    pub(super) fn time_out(&mut self, id: Id) {
        let effort = self.effort(id);
        (effort.idle_ticks, effort.timeouts) = (0, effort.timeouts + 1);
        let (timeouts, case) = (effort.timeouts, &self.memory.cases[&id]);
        let has_dissent = case.votes.values().any(|&vote| vote != Vote::Ok);
        let gives_up = self.vouches_for(id)
            && self.reaches_majority()
            && timeouts >= if has_dissent { PATIENCE_WITH_DISSENT } else { PATIENCE };
        if gives_up || case.backed.is_some() || self.tally(&case.votes) == Tally::Won {
            self.arbitrate(id);
        } else {
            self.canvass(id);
        }
    }
}
