//! The timestamp generation rule and the voting rule (Thomas, sections 3.5 and 3.2).

use std::sync::Arc;

use super::{Id, Motion, Record, Request, Update, Vote, Voter};
use crate::member::NodeId;

/// The most undelivered requests of one origin. A node that is further behind ignores more, and fetches them later.
const OPEN_REQUESTS: u64 = 512;

impl<U: Update> Voter<U> {
    pub fn can_initiate(&self) -> bool {
        !self.is_recovering() && self.is_voter(self.this)
    }

    /// Makes a request whose base variables are current as of all that has been delivered here, and votes OK on it.
    ///
    /// It has to wait if it conflicts with a pending request, and then that one's origin is the error. `clock` may show
    /// any time at all.
    pub fn initiate(&mut self, motion: Motion<U>, clock: u64) -> Result<Id, NodeId> {
        assert!(self.can_initiate());
        let ledger = &self.memory.ledger;
        let own_times = self.cases_of(self.this).filter_map(|(_, case)| Some(case.request.as_ref()?.time));
        let request = Request {
            id: Id { origin: self.this, number: self.last_own_number() + 1 },
            life: self.memory.life,
            time: 1 + own_times.fold(clock.max(ledger.time), u64::max),
            epoch: ledger.epoch,
            base: ledger.cut.clone(),
            motion,
        };
        let id = request.id;
        if let Some(rival) = self.pending().find(|pending| pending.conflicts(&request)) {
            return Err(rival.id.origin);
        } else if id.number > ledger.cut.resolved(self.this) + OPEN_REQUESTS {
            return Err(self.this);
        }
        self.record(Record::Received(Arc::new(request)));
        self.record(Record::Voted(id, self.this, Vote::Ok));
        self.canvass(id);
        Ok(id)
    }

    pub(super) fn last_own_number(&self) -> u64 {
        self.cases_of(self.this).next_back().map_or(self.cut().resolved(self.this), |(id, _)| id.number)
    }

    pub(super) fn is_near(&self, id: Id) -> bool {
        id.number <= self.cut().resolved(id.origin) + 2 * OPEN_REQUESTS
    }

    /// Those that this node has voted OK on, until they are rejected or delivered.
    pub(super) fn pending(&self) -> impl Iterator<Item = &Request<U>> {
        let cases = self.memory.cases.values().filter(|case| case.decision != Some(false));
        cases.filter(|case| case.votes.get(&self.this) == Some(&Vote::Ok)).filter_map(|case| case.request.as_deref())
    }

    /// None defers the vote.
    pub(super) fn vote_on(&self, request: &Request<U>) -> Option<Vote> {
        if !self.cut().covers(&request.base) || !self.knows_all_before(request.id) {
            return None;
        } else if self.recent.obsoletes(request) {
            return Some(Vote::Rej);
        }
        let rivals = self.pending().filter(|pending| pending.conflicts(request));
        match rivals.map(|rival| rival.outranks(request)).max() {
            None => Some(Vote::Ok),
            Some(true) => Some(Vote::Pass),
            Some(false) => None,
        }
    }

    /// A request is delivered after all earlier ones of its origin. So none may be accepted while one of those could
    /// still vanish with the origin.
    fn knows_all_before(&self, id: Id) -> bool {
        let first = Id { number: self.cut().resolved(id.origin) + 1, ..id };
        let earlier = self.memory.cases.range(first..id).map(|(_, case)| case);
        let known = earlier.filter(|case| case.request.is_some() || case.decision == Some(false));
        known.count() as u64 == id.number - first.number
    }
}
