//! What every node remembers about one node's proposals: enough to drop repeats, and to settle those left in doubt.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::message::{Message, Proposal, Ticket, Unreadable};
use crate::protocol::Fate;
use crate::writeset::Spool;

const PAST_RUNS: usize = 256;
const VOIDS: usize = 4096;
/// A proposal is forgotten once this much of the log has passed without another part of it. If its sender lives, it
/// will send it again.
const STALE_AFTER_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sender {
    current: Run,
    past: VecDeque<Run>,
    incomplete: BTreeMap<u64, Incomplete>,
    /// Runs and numbers that were asked about before they arrived, and so never may.
    void: BTreeSet<(u64, u64)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Incomplete {
    received: Spool,
    /// How much had been delivered when the latest part came, be it a repeat.
    grew_at_bytes: u64,
}

/// A sender that gives up on a proposal starts a new run, so what was in doubt is never below `settled_below`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Run {
    run: u64,
    settled_below: u64,
    /// Whether each committed.
    decided: BTreeMap<u64, bool>,
}

impl Run {
    fn fate(&self, number: u64) -> Option<Fate> {
        match self.decided.get(&number) {
            Some(true) => Some(Fate::Committed),
            Some(false) => Some(Fate::Aborted),
            None => (number < self.settled_below).then_some(Fate::Unknown),
        }
    }
}

impl Sender {
    /// Moves on to the message's run if that is a later one, and says whether it was.
    pub fn starts_run(&mut self, run: u64) -> bool {
        let is_later = run > self.current.run;
        if is_later {
            self.past.push_front(std::mem::replace(&mut self.current, Run { run, ..Run::default() }));
            self.past.truncate(PAST_RUNS);
            self.incomplete.clear();
            self.void.retain(|void| void.0 >= run);
        }
        is_later
    }

    /// The proposal that this message completes, unless it is a repeat or its sender has stopped waiting for it.
    pub fn assemble(
        &mut self,
        message: &Message,
        delivered_bytes: u64,
        spill_folder: &Path,
    ) -> Result<Option<Proposal>, Unreadable> {
        let (Ticket { run, number, .. }, current) = (message.ticket, &mut self.current);
        if run != current.run {
            return Ok(None);
        }
        current.settled_below = current.settled_below.max(message.settled_below);
        while let Some(settled) = current.decided.first_entry().filter(|first| *first.key() < current.settled_below) {
            settled.remove();
        }
        self.incomplete.retain(|&number, _| number >= current.settled_below);
        if current.fate(number).is_some() {
            return Ok(None);
        }

        if message.offset == 0 && message.last {
            return Proposal::decode(message.part.to_vec().into()).map(Some);
        }
        let incomplete = self.incomplete.entry(number).or_default();
        incomplete.grew_at_bytes = delivered_bytes;
        if message.offset != incomplete.received.size_bytes() {
            return Ok(None);
        }
        incomplete.received.append_surely(message.part, spill_folder)?;
        let whole = message.last.then(|| self.incomplete.remove(&number)).flatten();
        whole.map(|whole| Proposal::decode(whole.received)).transpose()
    }

    pub fn forget_stale(&mut self, delivered_bytes: u64) {
        self.incomplete.retain(|_, incomplete| delivered_bytes < incomplete.grew_at_bytes + STALE_AFTER_BYTES);
    }

    pub fn forget_parts(&mut self) {
        self.incomplete.clear();
    }

    pub fn has_spilled(&self) -> bool {
        self.incomplete.values().any(|incomplete| incomplete.received.has_spilled())
    }

    pub fn was_voided(&mut self, ticket: Ticket) -> bool {
        self.void.remove(&(ticket.run, ticket.number))
    }

    pub fn decide(&mut self, number: u64, committed: bool) {
        self.current.decided.insert(number, committed);
    }

    /// A proposal that has not arrived yet is barred, so that the answer is final.
    pub fn settle(&mut self, Ticket { run, number, .. }: Ticket) -> Fate {
        let mut known = std::iter::once(&self.current).chain(&self.past);
        if let Some(fate) = known.find(|known| known.run == run).and_then(|known| known.fate(number)) {
            fate
        } else if run < self.current.run {
            if self.past.back().is_some_and(|oldest| oldest.run <= run) { Fate::Aborted } else { Fate::Unknown }
        } else if self.void.len() < VOIDS || self.void.contains(&(run, number)) {
            self.void.insert((run, number));
            Fate::Aborted
        } else {
            Fate::Unknown
        }
    }
}
