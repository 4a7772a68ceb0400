//! What voters say to each other. Any of it may be lost, repeated or overtaken.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::arbitration::{Ballot, Step};
use super::memory::Case;
use super::recovery::Lives;
use super::{Cut, Entry, Id, Ledger, Request, Update, Votes};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Envelope<U> {
    /// The losses of memory that its sender knew of.
    pub lives: Lives,
    pub message: Message<U>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Message<U> {
    /// Thomas's RC: asks for a vote, and carries those cast so far.
    Request(Arc<Request<U>>, Votes),
    Votes(Id, Votes),
    /// Thomas's DO and REJ. The request goes along to a node that may not have it.
    Decision {
        id: Id,
        accepted: bool,
        request: Option<Arc<Request<U>>>,
    },
    Ballot(Id, Ballot, Step),

    /// What the sender has delivered, and the oldest base of any request that it has made or will make.
    Beat {
        cut: Cut,
        floor: Cut,
    },
    Fetch {
        have: Cut,
    },
    History(Vec<Entry<U>>),
    /// The history is no longer kept. A node that can give a full copy adds its ledger.
    Gone(Option<Ledger>),

    Poll(u64),
    /// For each origin, the last request that the sender has delivered or voted OK on.
    Horizon(u64, Vec<Id>),

    Forgot,
    Aware(Ledger),
    Remind,
    Reminder(Ledger, BTreeMap<Id, Case<U>>),
}

impl<U: Update> Envelope<U> {
    /// Roughly, and only of the requests in it.
    pub fn size_bytes(&self) -> usize {
        match &self.message {
            Message::Request(request, _) | Message::Decision { request: Some(request), .. } => request.size_bytes(),
            Message::History(entries) => entries.iter().map(Entry::size_bytes).sum(),
            Message::Reminder(_, cases) => cases.values().map(Case::size_bytes).sum(),
            _ => 0,
        }
    }
}
