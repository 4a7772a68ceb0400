//! The update application rule, as Thomas's footnote 8 recasts it.
//!
//! The paper's own rule applies each variable as soon as it arrives, and Drost and van Leeuwen show that a copy can
//! then pass through a state that breaks an invariant. Here a request is delivered whole, and only after all that its
//! origin had delivered when making it. Requests that conflict are always so ordered.

use super::recent::Recent;
use super::{Case, Cut, Entry, Event, Id, Ledger, Record, Update, Vote, Voter};
use crate::member::Roll;
use crate::writeset::Version;

impl<U: Update> Voter<U> {
    /// Returns whether there was anything.
    pub(super) fn deliver_all(&mut self) -> bool {
        let mut has_delivered = false;
        while let Some((&id, _)) = self.memory.cases.iter().find(|(id, case)| self.is_deliverable(**id, case)) {
            let entry = self.record(Record::Delivered(id)).expect("this record delivers");
            self.recent.push(entry.clone());
            self.output.events.push(Event::Delivered(entry, self.cut().version()));
            has_delivered = true;
        }
        has_delivered
    }

    fn is_deliverable(&self, id: Id, case: &Case<U>) -> bool {
        let has_base = || case.request.as_ref().is_some_and(|request| self.cut().covers(&request.base));
        case.decision
            .is_some_and(|accepted| id.number == self.cut().resolved(id.origin) + 1 && (!accepted || has_base()))
    }

    /// What has been delivered that `have` lacks, in order. None if only the disk still has some of it.
    pub fn delivered_beyond(&self, have: &Cut) -> Option<Vec<Entry<U>>> {
        let mut entries: Vec<_> = self.recent.beyond(have)?.cloned().collect();
        entries.reverse();
        Some(entries)
    }

    pub(super) fn leap(&mut self, ledger: Ledger) {
        if !self.cut().covers(&ledger.cut) {
            self.record(Record::Leapt(ledger));
            self.recent = Recent::starting_at(self.cut());
            self.output.events.push(Event::Leapt);
        }
    }

    /// The furthest that the database can have been fed, unless the end of the memory has been lost.
    pub fn ceiling(&self) -> Version {
        self.memory.ceiling.unwrap_or(self.cut().version())
    }

    /// For when the node starts. Deliveries that were lost would be fetched again, but perhaps in another order than
    /// the database has them in, and that must not hide the loss.
    pub fn fix_ceiling(&mut self) {
        self.record(Record::Ceiling(Some(self.ceiling())));
    }

    /// For when the database is about to be fed.
    pub fn lift_ceiling(&mut self) {
        self.record(Record::Ceiling(None));
    }

    /// The database is being replaced by a copy that holds the requests in `ledger`.
    pub fn adopt_copy(&mut self, ledger: Ledger) {
        self.record(Record::Copied(ledger.cut.clone()));
        self.leap(ledger);
        self.output.events.push(Event::Leapt);
    }

    /// Goes on alone with `roll`, for good. Whatever this node has voted OK on may have been acknowledged, so that is
    /// kept unless it is known to have lost.
    pub fn secede(&mut self, roll: Roll) {
        let ids: Vec<Id> = self.memory.cases.keys().copied().collect();
        for id in ids {
            let case = &self.memory.cases[&id];
            let winners = self.memory.cases.values().filter(|other| other.decision == Some(true));
            let mut winners = winners.filter_map(|other| other.request.as_deref());
            let stands = case.request.as_ref().is_some_and(|request| {
                request.epoch == self.memory.ledger.epoch
                    && !self.recent.obsoletes(request)
                    && !winners.any(|winner| winner.conflicts(request) && !winner.base.contains(id))
            });
            let is_withdrawn = matches!(case.backed, Some((_, false)));
            let accepted = stands && !is_withdrawn && case.votes.get(&self.this) == Some(&Vote::Ok);
            if case.decision.is_none() {
                self.record(Record::Decided(id, accepted));
            }
        }
        self.deliver_all();
        let mut ledger = self.memory.ledger.clone();
        (ledger.epoch, ledger.roll) = (ledger.epoch + 1, roll);
        self.record(Record::Leapt(ledger));
    }
}
