//! All that a node must not forget, and the records that change it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::arbitration::Ballot;
use super::recovery::Lives;
use super::{Cut, Entry, Id, Ledger, Request, Update, Vote, Votes};
use crate::member::NodeId;
use crate::writeset::Version;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Memory<U> {
    pub ledger: Ledger,
    /// The requests that have not been delivered. A vote is collected with its case.
    pub cases: BTreeMap<Id, Case<U>>,
    /// Drawn at random whenever a node starts without its memory.
    pub life: u64,
    pub lives: Lives,
    /// The first of its own requests of which it remembers everything. None while it is recovering.
    pub vouches_from: Option<u64>,
    /// What the database held when it was founded or copied. It has applied the rest in this node's order of delivery.
    pub footing: Option<Cut>,
    /// The version when the node started, until the database has been found to be no further than that.
    pub ceiling: Option<Version>,
}

/// What is known of one request.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Case<U> {
    pub request: Option<Arc<Request<U>>>,
    pub votes: Votes,
    pub promised: Option<Ballot>,
    pub backed: Option<(Ballot, bool)>,
    /// Whether it is accepted.
    pub decision: Option<bool>,
}

impl<U: Update> Case<U> {
    pub fn size_bytes(&self) -> usize {
        self.request.as_ref().map_or(0, |request| request.size_bytes())
    }
}

impl<U> Default for Case<U> {
    fn default() -> Self {
        Self { request: None, votes: Votes::new(), promised: None, backed: None, decision: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Record<U> {
    Received(Arc<Request<U>>),
    Voted(Id, NodeId, Vote),
    Promised(Id, Ballot),
    Backed(Id, Ballot, bool),
    Decided(Id, bool),
    Delivered(Id),
    /// It took another node's word for what has been delivered, and so needs a full copy.
    Leapt(Ledger),
    Copied(Cut),
    Ceiling(Option<Version>),
    Lives(Lives),
    Forgot {
        life: u64,
    },
    Recovered {
        vouches_from: u64,
    },
}

impl<U> Memory<U> {
    /// That of a node which has never voted.
    pub fn new(ledger: Ledger, life: u64, footing: Option<Cut>) -> Self {
        Self {
            ledger,
            cases: BTreeMap::new(),
            life,
            lives: Lives::new(),
            vouches_from: Some(1),
            footing,
            ceiling: None,
        }
    }

    /// The only way in which memory changes. Returns what the record delivers.
    pub fn apply(&mut self, record: Record<U>) -> Option<Entry<U>> {
        match record {
            Record::Received(request) => {
                let id = request.id;
                self.case(id).request = Some(request);
            }
            Record::Voted(id, voter, vote) => {
                let earlier = self.case(id).votes.insert(voter, vote);
                assert!(earlier.is_none_or(|earlier| earlier == vote), "node {voter} changed its vote on {id:?}");
            }
            Record::Promised(id, ballot) => self.case(id).promised = Some(ballot),
            Record::Backed(id, ballot, accept) => self.case(id).backed = Some((ballot, accept)),
            Record::Decided(id, accepted) => {
                let earlier = self.case(id).decision.replace(accepted);
                assert!(earlier.is_none_or(|earlier| earlier == accepted), "{id:?} was both accepted and rejected");
            }
            Record::Delivered(id) => return Some(self.deliver(id)),
            Record::Leapt(ledger) => {
                self.ledger.join(&ledger);
                self.close_cases();
            }
            Record::Copied(cut) => (self.footing, self.ceiling) = (Some(cut), None),
            Record::Ceiling(ceiling) => self.ceiling = ceiling,
            Record::Lives(lives) => self.lives = lives,
            Record::Forgot { life } => (self.life, self.vouches_from, self.footing) = (life, None, None),
            Record::Recovered { vouches_from } => self.vouches_from = Some(vouches_from),
        }
        None
    }

    fn case(&mut self, id: Id) -> &mut Case<U> {
        self.cases.entry(id).or_default()
    }

    fn deliver(&mut self, id: Id) -> Entry<U> {
        let case = self.cases.remove(&id).expect("only a case is delivered");
        let (entry, epoch) =
            (Entry { id, accepted: case.request.filter(|_| case.decision == Some(true)) }, self.ledger.epoch);
        self.ledger.enter(&entry);
        if self.ledger.epoch != epoch {
            self.close_cases();
        }
        entry
    }

    /// Whether a request is of no further concern: it has been delivered, or its origin has left.
    pub fn is_closed(ledger: &Ledger, id: Id, request: Option<&Request<U>>) -> bool {
        let has_left =
            |request: &Request<U>| request.epoch < ledger.epoch && !ledger.roll.members.contains_key(&id.origin);
        ledger.cut.contains(id) || request.is_some_and(has_left)
    }

    fn close_cases(&mut self) {
        self.cases.retain(|&id, case| !Self::is_closed(&self.ledger, id, case.request.as_deref()));
    }

    /// What `records` deliver that `have` lacks, in order. It ends where they leap past `have`.
    pub fn recount(mut self, records: impl IntoIterator<Item = Record<U>>, have: &Cut) -> Vec<Entry<U>> {
        let follows = |record: &Record<U>| !matches!(record, Record::Leapt(ledger) if !have.covers(&ledger.cut));
        let delivered = records.into_iter().take_while(follows).filter_map(|record| self.apply(record));
        delivered.filter(|entry| !have.contains(entry.id)).collect()
    }
}
