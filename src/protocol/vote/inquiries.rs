//! Barriers, fences and questions about a commit's fate. Each is answered once a poll has brought this node up to date.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use tokio::sync::oneshot;

use super::notices::Notices;
use super::rules::{Audience, Id};
use super::{Voter, source};
use crate::member::NodeId;
use crate::protocol::{Fate, Verdict};
use crate::writeset::Space;

/// Names a request to a client whose commit is in doubt.
pub struct Receipt {
    pub id: Id,
    pub life: u64,
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}-{:x}", self.id.origin.0, self.life, self.id.number)
    }
}

impl FromStr for Receipt {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let [origin, life, number] = crate::protocol::parse_id(text).ok_or(())?;
        Ok(Self { id: Id { origin: NodeId(origin), number }, life })
    }
}

enum Inquiry {
    Barrier(oneshot::Sender<Verdict>),
    Fence(Vec<(String, Space)>, oneshot::Sender<Verdict>),
    Fate(Receipt, oneshot::Sender<Fate>),
}

pub struct Inquiries {
    last_number: u64,
    open: BTreeMap<u64, Inquiry>,
}

impl Inquiries {
    /// Numbers start at random, so that an answer to an earlier process matches none.
    pub fn new() -> Self {
        Self { last_number: rand::random::<u64>() / 2, open: BTreeMap::new() }
    }

    fn start(&mut self, inquiry: Inquiry, audience: Audience, voter: &mut Voter) -> u64 {
        self.last_number += 1;
        self.open.insert(self.last_number, inquiry);
        voter.poll(self.last_number, audience);
        self.last_number
    }

    pub fn barrier(&mut self, verdict: oneshot::Sender<Verdict>, voter: &mut Voter) {
        self.start(Inquiry::Barrier(verdict), Audience::Majority, voter);
    }

    pub fn fate(&mut self, receipt: Receipt, answer: oneshot::Sender<Fate>, voter: &mut Voter) {
        self.start(Inquiry::Fate(receipt, answer), Audience::Majority, voter);
    }

    /// The notice of the fence travels ahead of the poll, so each answer names the last request that ignored it.
    pub fn fence(
        &mut self,
        tables: Vec<(String, Space)>,
        dropped: oneshot::Receiver<()>,
        verdict: oneshot::Sender<Verdict>,
        voter: &mut Voter,
        notices: &mut Notices,
    ) {
        if let Some(fenced) = fenced(&tables, |_| true, voter, notices) {
            return drop(verdict.send(fenced));
        }
        let spaces = tables.iter().map(|(_, space)| *space).collect();
        let number = self.start(Inquiry::Fence(tables, verdict), Audience::Everyone, voter);
        notices.fences.raise(number, spaces, dropped);
    }

    pub fn conclude(&mut self, number: u64, voter: &Voter, notices: &mut Notices) {
        let granted = Verdict::Granted(voter.cut().version());
        match self.open.remove(&number) {
            Some(Inquiry::Barrier(verdict)) => drop(verdict.send(granted)),
            // Two that were raised at once have now seen each other, and that of the lower id stays.
            Some(Inquiry::Fence(tables, verdict)) => {
                let fenced = fenced(&tables, |node| node < voter.this(), voter, notices);
                drop(verdict.send(fenced.inspect(|_| notices.fences.lift(number)).unwrap_or(granted)));
            }
            Some(Inquiry::Fate(Receipt { id, life }, answer)) => {
                let _ = answer.send(match voter.memory().ledger.was_accepted(id, life) {
                    Some(true) => Fate::Committed,
                    Some(false) => Fate::Aborted,
                    None => Fate::Unknown,
                });
            }
            None => {}
        }
    }

    pub fn abandon(&mut self, voter: &mut Voter) {
        for (number, inquiry) in std::mem::take(&mut self.open) {
            voter.abandon_poll(number);
            if let Inquiry::Barrier(verdict) | Inquiry::Fence(_, verdict) = inquiry {
                let _ = verdict.send(Verdict::Unavailable);
            }
        }
    }
}

fn fenced(
    tables: &[(String, Space)],
    is_heeded: impl Fn(NodeId) -> bool,
    voter: &Voter,
    notices: &mut Notices,
) -> Option<Verdict> {
    notices
        .fences
        .obstacle(tables.iter().map(|(subject, space)| (subject, space)), is_heeded, |node| source(voter, node))
}
