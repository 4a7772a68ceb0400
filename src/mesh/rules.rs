//! One node's part in the mesh, without I/O: messages and the time go in, and [`Output`] comes out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use super::lease::{Grantor, Lessee};
use super::lock::{Claim, Claims, Effect, Outcome, Table, Ticket, Voters, Wait};
use super::message::{Reply, Request};
use super::writer::Election;
use crate::member::NodeId;
use crate::protocol::View;
use crate::writeset::Version;

#[derive(Debug)]
pub enum Output {
    /// On the link that this node has opened.
    Request(NodeId, Request),
    /// On the link that the other has.
    Reply(NodeId, Reply),
    /// Closes that one, so that the other resumes.
    HangUp(NodeId),
    LeaseReturned,
    Lock(Ticket, Outcome),
    Writer(Option<NodeId>),
}

/// How far a node can serve as the writer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fitness {
    Fit,
    /// It takes no more sessions, and still has some.
    Draining,
    Unfit,
}

pub struct Rules {
    this: NodeId,
    view: View,
    others: BTreeSet<NodeId>,
    /// A hash of the members' ids.
    pub members: u64,
    /// This node, and those that it has called.
    in_reach: BTreeSet<NodeId>,
    callers: BTreeSet<NodeId>,
    /// When each unanswered ping was sent.
    pings: BTreeMap<NodeId, VecDeque<Instant>>,
    pub grantor: Grantor,
    pub lessee: Lessee,
    table: Table,
    claims: Claims,
    last_ticket: u64,
    election: Election,
    fitness: Fitness,
    has_left: bool,
    outputs: VecDeque<Output>,
}

impl Rules {
    /// `first_number` must differ from any that an earlier process has reached.
    pub fn new(this: NodeId, first_number: u64, now: Instant) -> Self {
        Self {
            this,
            view: View::default(),
            others: BTreeSet::new(),
            members: 0,
            in_reach: [this].into(),
            callers: BTreeSet::new(),
            pings: BTreeMap::new(),
            grantor: Grantor::new(first_number, now),
            lessee: Lessee::default(),
            table: Table::new(now),
            claims: Claims::default(),
            last_ticket: first_number,
            election: Election::new(this),
            fitness: Fitness::Unfit,
            has_left: false,
            outputs: VecDeque::new(),
        }
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn observe(&mut self, view: View, fitness: Fitness, now: Instant) {
        let ids: Vec<_> = view.members.keys().flat_map(|id| id.0.to_le_bytes()).collect();
        self.others = view.members.keys().copied().filter(|&node| node != self.this).collect();
        (self.members, self.view, self.fitness) = (xxh3_64(&ids), view, fitness);
        self.settle_locks(now);
        self.elect();
    }

    pub fn tick(&mut self, now: Instant) {
        self.claims.confirm(self.this, now);
        self.claims.expire(&Voters { view: &self.view, in_reach: &self.in_reach, now });
        for node in self.table.expire(now) {
            self.callers.remove(&node);
            self.outputs.push_back(Output::HangUp(node));
        }
        self.settle_locks(now);
    }

    pub fn on_link_opened(&mut self, node: NodeId, now: Instant) {
        self.in_reach.insert(node);
        self.outputs.push_back(Output::Request(node, Request::Resume(self.claims.resume(node))));
        self.ping(node, now);
    }

    pub fn ping(&mut self, node: NodeId, now: Instant) {
        self.pings.entry(node).or_default().push_back(now);
        let wants_lease = self.lessee.wants_lease(now) && !self.has_left;
        self.outputs.push_back(Output::Request(node, Request::Ping { wants_lease }));
    }

    pub fn on_link_lost(&mut self, node: NodeId, now: Instant) {
        self.in_reach.remove(&node);
        self.pings.remove(&node);
        self.lessee.give_up(node);
        self.claims.on_link_lost(node);
        self.election.others.remove(&node);
        self.settle_locks(now);
        self.elect();
    }

    /// Questions are for the caller to deal with.
    pub fn on_request(&mut self, node: NodeId, request: Request, now: Instant) {
        match request {
            Request::Resume(held) => {
                self.callers.insert(node);
                self.table.hear(node, now);
                let granted = self.table.resume(node, held);
                self.reply(node, Reply::Resumed(granted));
                self.reply(node, Reply::Standing(self.election.own));
            }
            _ if !self.callers.contains(&node) => {}
            Request::Ping { wants_lease } => {
                self.table.hear(node, now);
                let promise = wants_lease.then(|| self.grantor.promise(node, self.members, now)).flatten();
                self.reply(node, Reply::Pong(promise));
            }
            Request::ReturnLease(promise) => {
                self.grantor.take_back(node, Some(promise));
                self.outputs.push_back(Output::LeaseReturned);
            }
            Request::Claim(claim) => self.table.claim(node, claim),
            Request::Release(ticket) => self.table.release(node, ticket),
            Request::Leave => {
                self.grantor.take_back(node, None);
                self.outputs.push_back(Output::LeaseReturned);
            }
            Request::Ask(..) => {}
        }
        self.settle_locks(now);
    }

    /// Answers are for the caller to deal with.
    pub fn on_reply(&mut self, node: NodeId, reply: Reply, now: Instant) {
        let voters = Voters { view: &self.view, in_reach: &self.in_reach, now };
        match reply {
            Reply::Resumed(granted) => self.claims.on_resumed(node, &granted.into_iter().collect()),
            Reply::Pong(promise) => {
                let Some(asked_at) = self.pings.get_mut(&node).and_then(VecDeque::pop_front) else { return };
                self.claims.confirm(node, asked_at);
                promise.into_iter().for_each(|promise| self.lessee.hear(node, promise, asked_at));
            }
            Reply::RecallLease(promise) => {
                self.lessee.give_up(node);
                self.outputs.push_back(Output::Request(node, Request::ReturnLease(promise)));
            }
            Reply::Granted(ticket) => self.claims.on_granted(node, ticket, &voters),
            Reply::Denied(ticket) => self.claims.end(ticket, Outcome::Denied),
            Reply::Standing(standing) => {
                self.election.others.insert(node, standing);
                self.elect();
            }
            Reply::Answer(..) => {}
        }
        self.settle_locks(now);
    }

    fn reply(&mut self, node: NodeId, reply: Reply) {
        self.outputs.push_back(Output::Reply(node, reply));
    }

    pub fn leave(&mut self) {
        self.has_left = true;
        self.elect();
        self.outputs.extend(self.others.iter().map(|&node| Output::Request(node, Request::Leave)));
    }

    pub fn nominate(&mut self) {
        self.election.is_nominated = true;
        self.elect();
    }

    pub fn leased_version(&mut self, now: Instant) -> Option<Version> {
        let is_member = self.view.members.contains_key(&self.this) && !self.has_left;
        self.lessee.read(self.others.iter().copied(), self.members, now).filter(|_| is_member)
    }

    /// Returns whether the commit has to wait for leases.
    pub fn begin_commit(&mut self, now: Instant) -> bool {
        for (node, promise) in self.grantor.begin_commit(now) {
            self.reply(node, Reply::RecallLease(promise));
        }
        self.leased_until(now).is_some()
    }

    pub fn leased_until(&self, now: Instant) -> Option<Instant> {
        self.grantor.leased_until(now).filter(|_| self.view.members.len() != 1)
    }

    pub fn end_commit(&mut self, now: Instant) {
        self.grantor.end_commit(now);
    }

    pub fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    pub fn claim(&mut self, claim: Claim, now: Instant) {
        self.claims.confirm(self.this, now);
        self.claims.begin(claim, &Voters { view: &self.view, in_reach: &self.in_reach, now });
        self.settle_locks(now);
    }

    pub fn release(&mut self, ticket: Ticket, now: Instant) {
        self.claims.release(ticket);
        self.settle_locks(now);
    }

    pub fn lock_waits(&self) -> Vec<Wait> {
        self.table.waits()
    }

    /// Passes on what the two sides of the locks have to say. This node is a voter too, and needs no link to itself.
    fn settle_locks(&mut self, now: Instant) {
        self.table.recover((!self.view.members.is_empty()).then_some(&self.others), now);
        while !(self.claims.effects.is_empty() && self.table.verdicts.is_empty()) {
            for effect in std::mem::take(&mut self.claims.effects) {
                match effect {
                    Effect::Claim(node, claim) if node == self.this => self.table.claim(node, claim),
                    Effect::Release(node, ticket) if node == self.this => self.table.release(node, ticket),
                    Effect::Claim(node, claim) => self.outputs.push_back(Output::Request(node, Request::Claim(claim))),
                    Effect::Release(node, it) => self.outputs.push_back(Output::Request(node, Request::Release(it))),
                    Effect::Outcome(ticket, outcome) => self.outputs.push_back(Output::Lock(ticket, outcome)),
                }
            }
            for verdict in std::mem::take(&mut self.table.verdicts) {
                let (node, ticket) = (verdict.node, verdict.ticket);
                let voters = Voters { view: &self.view, in_reach: &self.in_reach, now };
                match (node == self.this, verdict.is_granted) {
                    (true, true) => self.claims.on_granted(node, ticket, &voters),
                    (true, false) => self.claims.end(ticket, Outcome::Denied),
                    (false, true) => self.reply(node, Reply::Granted(ticket)),
                    (false, false) => self.reply(node, Reply::Denied(ticket)),
                }
            }
        }
    }

    fn elect(&mut self) {
        let before = self.election.own;
        let is_heard = |node| node == self.this || self.election.others.contains_key(&node);
        let is_fit = self.fitness != Fitness::Unfit && !self.has_left;
        let may_stay = is_fit && self.view.in_majority && self.view.is_majority(is_heard);
        self.election.decide(may_stay && self.fitness == Fitness::Fit, may_stay, self.view.leader);
        let own = self.election.own;
        if own != before {
            self.outputs.extend(self.callers.iter().map(|&node| Output::Reply(node, Reply::Standing(own))));
            self.outputs.push_back(Output::Writer(own.term.map(|term| term.writer)));
        }
    }
}
