//! Feeds the replica from the history, and keeps the history for as long as the replica or another node needs it.
//!
//! The replica's versions count write sets: first those of its footing, and then the rest in the order in which this
//! node delivered them. So its version tells just what it holds, though it means nothing to another node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use tokio::task::JoinSet;

use super::journal::Journal;
use super::rules::{Cut, Id};
use super::{Entry, Voter, source};
use crate::protocol::feed::Feed;
use crate::protocol::stall::Stall;
use crate::protocol::{JournalError, Origin, Progress, Subscription};
use crate::writeset::Version;

pub struct Supply {
    feed: Feed,
    /// What has been fed. None while the replica cannot be served from the history.
    cursor: Option<Cut>,
    is_copying: bool,
    /// For this node's accepted requests that have not been fed.
    origins: BTreeMap<Id, Origin>,
    /// At most one.
    reading: JoinSet<Vec<Entry>>,
    stall: Stall,
    limit_bytes: u64,
}

/// What a database with this footing holds once it has applied all that its node had delivered at `start`.
fn held_at(start: &Cut, footing: &Cut) -> Cut {
    let mut held = footing.clone();
    held.join(start);
    held
}

impl Supply {
    pub fn new(journal: &Journal, limit_bytes: u64) -> Self {
        let stall = Stall::new(journal.size_bytes(), limit_bytes, Instant::now());
        let (origins, reading) = (BTreeMap::new(), JoinSet::new());
        Self { feed: Feed::new(), cursor: None, is_copying: false, origins, reading, stall, limit_bytes }
    }

    pub fn progress(&self) -> Progress {
        self.feed.progress().unwrap_or_default()
    }

    /// Where to start feeding a database at the version `after`, if the history reaches back that far.
    pub fn start_for(after: Version, voter: &Voter, journal: &Journal) -> Option<Cut> {
        let footing = voter.memory().footing.as_ref()?;
        journal.starts().rev().map(|start| held_at(start, footing)).find(|held| held.version() <= after)
    }

    pub fn subscribe(&mut self, subscription: Subscription, voter: &Voter, journal: &Journal) {
        self.cut_off();
        self.cursor = Self::start_for(subscription.after, voter, journal);
        self.feed.replace(subscription);
        if self.cursor.is_none() {
            self.feed.cut_off();
        }
    }

    fn cut_off(&mut self) {
        (self.cursor, self.is_copying, self.reading) = (None, false, JoinSet::new());
        self.origins.clear();
        self.feed.cut_off();
    }

    pub fn await_copy(&mut self) {
        self.cut_off();
        self.is_copying = true;
    }

    pub fn expect(&mut self, id: Id, origin: Origin) {
        if self.cursor.is_some() {
            self.origins.insert(id, origin);
        }
    }

    /// All that the voter has delivered must be on disk.
    pub fn advance(&mut self, voter: &Voter, journal: &Journal) {
        let is_ready = !self.feed.is_full() && self.reading.is_empty();
        let Some(cursor) = self.cursor.as_ref().filter(|cursor| is_ready && !cursor.covers(voter.cut())) else {
            return;
        };
        match voter.delivered_beyond(cursor) {
            Some(entries) => self.feed(entries, voter),
            None => drop(self.reading.spawn_blocking(journal.read(cursor.clone()))),
        }
    }

    /// Waits for room in the feed, or for the disk. Cancel-safe.
    pub async fn wait(&mut self, voter: &Voter) -> Option<()> {
        if self.feed.is_full() {
            self.feed.drain().await;
            return Some(());
        }
        match self.reading.join_next().await?.expect("a panic ends the process") {
            entries if entries.is_empty() => self.cut_off(),
            entries => self.feed(entries, voter),
        }
        Some(())
    }

    fn feed(&mut self, entries: Vec<Entry>, voter: &Voter) {
        let Some(cursor) = &mut self.cursor else { return };
        for entry in entries {
            cursor.add(&entry);
            if let Some(write_set) = entry.update() {
                let (node, origin) = (source(voter, entry.id.origin), self.origins.remove(&entry.id));
                self.feed.push(cursor.version(), node, Arc::clone(write_set), origin);
            }
        }
    }

    /// A node that is away pins the history only up to the limit.
    pub fn trim(&mut self, voter: &Voter, journal: &mut Journal, now: Instant) -> Result<(), JournalError> {
        let keeps_up = self.feed.progress().is_some() && !self.feed.is_full() || self.is_copying;
        let progress @ Progress { durable, .. } = self.progress();
        if self.stall.gives_up(keeps_up, progress, journal.size_bytes(), now) {
            self.cut_off();
            return journal.trim(|_, _| true);
        }
        let Some(footing) = &voter.memory().footing else { return Ok(()) };
        let is_applied = |start: &Cut| {
            let is_fed = self.cursor.as_ref().is_none_or(|cursor| cursor.covers(start));
            is_fed && held_at(start, footing).version() <= durable.max(footing.version())
        };
        journal
            .trim(|start, size_bytes| is_applied(start) && (size_bytes > self.limit_bytes || voter.has_spread(start)))
    }
}
