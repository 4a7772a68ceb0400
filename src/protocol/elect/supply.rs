//! Feeds the replica the effects of the site's schedule. Its versions count them, and so mean nothing to another site.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use super::{Memory, Site, source, update};
use crate::protocol::feed::Feed;
use crate::protocol::stall::Stall;
use crate::protocol::{Origin, Progress, Subscription};
use crate::writeset::{Version, in_proportion};

pub struct Supply {
    pub feed: Feed,
    /// None while the replica cannot be served.
    fed: Option<Version>,
    /// For this site's effects that have not been fed.
    origins: BTreeMap<Version, Origin>,
    stall: Stall,
    limit_bytes: u64,
}

impl Supply {
    pub fn new(memory: &Memory, limit_bytes: u64) -> Self {
        let stall = Stall::new(memory.effects_bytes() as u64, limit_bytes, Instant::now());
        Self { feed: Feed::new(), fed: None, origins: BTreeMap::new(), stall, limit_bytes }
    }

    pub fn progress(&self) -> Progress {
        self.feed.progress().unwrap_or_default()
    }

    pub fn subscribe(&mut self, subscription: Subscription, memory: &Memory) {
        self.cut_off();
        self.fed = memory.effects_after(subscription.after).map(|_| subscription.after);
        self.feed.replace(subscription);
        if self.fed.is_none() {
            self.feed.cut_off();
        }
    }

    pub fn cut_off(&mut self) {
        self.fed = None;
        self.origins.clear();
        self.feed.cut_off();
    }

    pub fn expect(&mut self, version: Version, origin: Origin) {
        if self.fed.is_some_and(|fed| fed < version) {
            self.origins.insert(version, origin);
        }
    }

    /// The site's records must be on disk.
    pub fn advance(&mut self, site: &Site) -> io::Result<()> {
        let Some(fed) = &mut self.fed else { return Ok(()) };
        for effect in site.memory().effects_after(*fed).into_iter().flatten() {
            if self.feed.is_full() {
                break;
            }
            let (write_set, node) = in_proportion(effect.size_bytes(), || update::write_set(effect, site.memory()))?;
            *fed = fed.next();
            self.feed.push(*fed, source(site, node), write_set, self.origins.remove(fed));
        }
        Ok(())
    }

    /// Drops the effects that PostgreSQL has flushed, or all if it has applied none for too long.
    pub fn trim(&mut self, memory: &mut Memory, now: Instant) {
        let keeps_up = self.feed.progress().is_some() && !self.feed.is_full();
        if self.stall.gives_up(keeps_up, self.progress(), memory.effects_bytes() as u64, now) {
            self.cut_off();
            memory.drop_effects(memory.version);
        }
        memory.drop_effects(self.progress().durable);
        // A replica that is away may come back with a copy, to which this site must add what the donor lacked.
        if self.fed.is_some() && self.feed.progress().is_some() || memory.streams_bytes() as u64 > self.limit_bytes {
            memory.collect();
        }
    }
}
