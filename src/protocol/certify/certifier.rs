//! The certification test of MADIS-SI, as a function of the ordered messages alone.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::message::{Message, Proposal, Report, Ticket, Unreadable};
use super::sender::Sender;
use crate::member::NodeId;
use crate::protocol::Fate;
use crate::writeset::{Mode, Sequencer, Space, Stamp, Version, WriteSet};

/// Part of the protocol: nodes that differed in this would differ in their verdicts.
const KEYS_PER_GENERATION: usize = 100_000;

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
    /// It arrived after somebody was told that it had not.
    Void,
    Settled(Fate),
    Reported(Report),
    /// Anything else, taking effect just after this version.
    Noted(Version),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certifier {
    version: Version,
    /// A clock that is the same on every node.
    delivered_bytes: u64,
    sequencer: Sequencer,
    senders: BTreeMap<NodeId, Sender>,
    /// By the node and the number of the proposal that raised them.
    fences: BTreeMap<(NodeId, u64), BTreeSet<Space>>,
}

impl Certifier {
    pub fn new() -> Self {
        let sequencer = Sequencer::new(KEYS_PER_GENERATION);
        Self { version: Version(0), delivered_bytes: 0, sequencer, senders: BTreeMap::new(), fences: BTreeMap::new() }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn fences(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.fences.keys().copied()
    }

    /// Whether a large proposal has partly arrived, which a checkpoint would have to hold.
    pub fn has_spilled(&self) -> bool {
        self.senders.values().any(Sender::has_spilled)
    }

    /// Local certification: a claim that is already sure to lose, and its winner. That spares the log a proposal.
    pub fn known_conflict(&self, write_set: &WriteSet) -> Option<(usize, Stamp)> {
        let mut in_memory = write_set.claims.iter().enumerate().filter(|(_, claim)| !claim.is_bulk());
        in_memory.find_map(|(place, claim)| Some((place, self.sequencer.conflict(claim, claim.since)?)))
    }

    /// Takes the next message of the total order. Each proposal has an outcome at most once.
    pub fn deliver(&mut self, message: &Message, spill_folder: &Path) -> Result<Option<Outcome>, Unreadable> {
        let Ticket { node, run, number } = message.ticket;
        self.delivered_bytes += message.part.len() as u64;
        self.senders.values_mut().for_each(|sender| sender.forget_stale(self.delivered_bytes));
        let sender = self.senders.entry(node).or_default();
        if sender.starts_run(run) {
            self.fences.retain(|fence, _| fence.0 != node);
        }
        let Some(proposal) = sender.assemble(message, self.delivered_bytes, spill_folder)? else { return Ok(None) };
        let outcome =
            if sender.was_voided(message.ticket) { Outcome::Void } else { self.decide(node, number, proposal)? };
        self.senders.entry(node).or_default().decide(number, matches!(outcome, Outcome::Committed(..)));
        Ok(Some(outcome))
    }

    fn decide(&mut self, node: NodeId, number: u64, proposal: Proposal) -> io::Result<Outcome> {
        match proposal {
            Proposal::Commit(write_set) => return self.certify(node, write_set),
            Proposal::Fence(tables) => {
                if let Some(fenced) = self.fenced(node, tables.iter().map(|(subject, space)| (subject, space))) {
                    return Ok(fenced);
                }
                self.fences.insert((node, number), tables.into_iter().map(|(_, space)| space).collect());
            }
            Proposal::Lift { fence } => drop(self.fences.remove(&(node, fence))),
            Proposal::LiftAll { node } => self.fences.retain(|fence, _| fence.0 != node),
            Proposal::Settle(ticket) => {
                let sender = self.senders.get_mut(&ticket.node);
                return Ok(Outcome::Settled(sender.map_or(Fate::Unknown, |sender| sender.settle(ticket))));
            }
            Proposal::Report(report) => return Ok(Outcome::Reported(report)),
            Proposal::SkipTo(version) => self.version = self.version.max(version),
            Proposal::ForgetParts => self.senders.values_mut().for_each(Sender::forget_parts),
            Proposal::Barrier => {}
        }
        Ok(Outcome::Noted(self.version))
    }

    fn certify(&mut self, origin: NodeId, write_set: Arc<WriteSet>) -> io::Result<Outcome> {
        for (place, claim) in write_set.claims.iter().enumerate() {
            if let Some(winner) = self.sequencer.exact_conflict(claim, claim.since, &write_set.spool)? {
                return Ok(Outcome::Conflict { claim: place, winner });
            }
        }
        let written = write_set.claims.iter().filter(|claim| claim.mode != Mode::Read);
        if let Some(fenced) = self.fenced(origin, written.map(|claim| (&claim.subject, &claim.space))) {
            return Ok(fenced);
        }
        self.version = self.version.next();
        for claim in &write_set.claims {
            self.sequencer.record(claim, Stamp { version: self.version, origin });
        }
        Ok(Outcome::Committed(self.version, write_set))
    }

    /// A fence does not stop its own node, where PostgreSQL's locks already put everyone in line.
    fn fenced<'a>(&self, origin: NodeId, mut wanted: impl Iterator<Item = (&'a String, &'a Space)>) -> Option<Outcome> {
        wanted.find_map(|(subject, space)| {
            let (&(node, _), _) =
                self.fences.iter().find(|(fence, spaces)| fence.0 != origin && spaces.contains(space))?;
            Some(Outcome::Fenced { subject: subject.clone(), node })
        })
    }
}

#[cfg(test)]
mod tests;
