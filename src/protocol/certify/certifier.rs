//! The certification test of MADIS-SI, as a function of the ordered messages alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::message::{Message, Proposal, Ticket, Unreadable};
use crate::member::NodeId;
use crate::writeset::{Mode, Sequencer, Space, Stamp, Version, WriteSet};

/// Part of the protocol: nodes that differed in this would differ in their verdicts.
const KEYS_PER_GENERATION: usize = 200_000;

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Committed(Version, Arc<WriteSet>),
    Conflict {
        claim: usize,
        winner: Stamp,
    },
    Fenced {
        subject: String,
        node: NodeId,
    },
    /// Anything but a commit, taking effect just after this version.
    Noted(Version),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certifier {
    version: Version,
    sequencer: Sequencer,
    senders: BTreeMap<NodeId, Sender>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Sender {
    run: u64,
    settled_below: u64,
    decided: BTreeSet<u64>,
    incomplete: BTreeMap<u64, Vec<u8>>,
    fences: BTreeMap<u64, BTreeSet<Space>>,
}

impl Sender {
    /// The proposal that this message completes, unless it is a repeat or its sender has stopped waiting for it.
    fn assemble(&mut self, message: &Message) -> Result<Option<Proposal>, Unreadable> {
        let Ticket { run, number, .. } = message.ticket;
        if run > self.run {
            *self = Self { run, ..Self::default() };
        }
        if run < self.run {
            return Ok(None);
        }
        self.settled_below = self.settled_below.max(message.settled_below);
        while self.decided.first().is_some_and(|&first| first < self.settled_below) {
            self.decided.pop_first();
        }
        self.incomplete.retain(|&number, _| number >= self.settled_below);
        if number < self.settled_below || self.decided.contains(&number) {
            return Ok(None);
        }

        let proposal = if message.offset == 0 && message.last {
            postcard::from_bytes(message.part)?
        } else {
            let received = self.incomplete.entry(number).or_default();
            if message.offset != received.len() {
                return Ok(None);
            }
            received.extend_from_slice(message.part);
            if !message.last {
                return Ok(None);
            }
            postcard::from_bytes(&self.incomplete.remove(&number).unwrap_or_default())?
        };
        self.decided.insert(number);
        Ok(Some(proposal))
    }
}

impl Certifier {
    pub fn new() -> Self {
        Self { version: Version(0), sequencer: Sequencer::new(KEYS_PER_GENERATION), senders: BTreeMap::new() }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// The fences that stand, by node and number.
    pub fn fences(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.senders.iter().flat_map(|(&node, sender)| sender.fences.keys().map(move |&number| (node, number)))
    }

    /// Takes the next message of the total order. Each proposal has an outcome at most once.
    pub fn deliver(&mut self, message: &Message) -> Result<Option<Outcome>, Unreadable> {
        let Ticket { node, number, .. } = message.ticket;
        let Some(proposal) = self.senders.entry(node).or_default().assemble(message)? else { return Ok(None) };
        match proposal {
            Proposal::Commit(write_set) => return Ok(Some(self.certify(node, write_set))),
            Proposal::Fence(tables) => {
                if let Some(fenced) = self.fenced(node, tables.iter().map(|(subject, space)| (subject, space))) {
                    return Ok(Some(fenced));
                }
                let spaces = tables.into_iter().map(|(_, space)| space).collect();
                self.senders.entry(node).or_default().fences.insert(number, spaces);
            }
            Proposal::Lift { fence } => drop(self.senders.entry(node).or_default().fences.remove(&fence)),
            Proposal::LiftAll { node } => self.senders.entry(node).or_default().fences.clear(),
            Proposal::Barrier => {}
        }
        Ok(Some(Outcome::Noted(self.version)))
    }

    fn certify(&mut self, origin: NodeId, write_set: Arc<WriteSet>) -> Outcome {
        for (place, claim) in write_set.claims.iter().enumerate() {
            if let Some(winner) = self.sequencer.conflict(claim, claim.since) {
                return Outcome::Conflict { claim: place, winner };
            }
        }
        let written = write_set.claims.iter().filter(|claim| claim.mode != Mode::Read);
        if let Some(fenced) = self.fenced(origin, written.map(|claim| (&claim.subject, &claim.space))) {
            return fenced;
        }
        self.version = self.version.next();
        for claim in &write_set.claims {
            self.sequencer.record(claim, Stamp { version: self.version, origin });
        }
        Outcome::Committed(self.version, write_set)
    }

    /// A fence does not stop its own node, where PostgreSQL's locks already put everyone in line.
    fn fenced<'a>(&self, origin: NodeId, mut wanted: impl Iterator<Item = (&'a String, &'a Space)>) -> Option<Outcome> {
        wanted.find_map(|(subject, space)| {
            let mut others = self.senders.iter().filter(|&(&node, _)| node != origin);
            let (&node, _) = others.find(|(_, sender)| sender.fences.values().any(|fence| fence.contains(space)))?;
            Some(Outcome::Fenced { subject: subject.clone(), node })
        })
    }
}

#[cfg(test)]
mod tests;
