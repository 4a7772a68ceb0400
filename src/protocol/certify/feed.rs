//! Hands certified write sets to the replica, no faster than it applies them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::protocol::{Decided, Origin, Progress, Source, Subscription, TooFarBehind};
use crate::writeset::{Version, WriteSet};

/// How much may wait for the applier. One write set can be larger, and then waits alone.
const ROOM_BYTES: u32 = 32 << 20;

/// How long a replica may apply nothing, with work waiting, before the log need no longer be kept for it.
const STUCK_AFTER: Duration = Duration::from_secs(60);

pub struct Feed {
    subscription: Option<Subscription>,
    room: Arc<Semaphore>,
    /// What did not fit. The log is not read further while there is any, so one read bounds it.
    overflow: VecDeque<Certified>,
    /// What the replica had applied when it was last seen to move or to have room.
    moved: (Version, Instant),
}

struct Certified {
    version: Version,
    node: Source,
    write_set: Arc<WriteSet>,
    origin: Option<Origin>,
}

impl Certified {
    fn room_needed(&self) -> u32 {
        u32::try_from(self.write_set.size_bytes()).unwrap_or(u32::MAX).min(ROOM_BYTES)
    }
}

impl Feed {
    pub fn new() -> Self {
        let room = Arc::new(Semaphore::new(ROOM_BYTES as usize));
        Self { subscription: None, room, overflow: VecDeque::new(), moved: (Version(0), Instant::now()) }
    }

    pub fn replace(&mut self, subscription: Subscription) {
        self.overflow.clear();
        self.subscription = Some(subscription);
    }

    pub fn is_full(&self) -> bool {
        !self.overflow.is_empty()
    }

    pub fn cut_off(&mut self) {
        self.overflow.clear();
        if let Some(subscription) = self.subscription.take() {
            let _ = subscription.feed.send(Err(TooFarBehind));
        }
    }

    pub fn starts_after(&self) -> Version {
        self.subscription.as_ref().map_or(Version(0), |subscription| subscription.after)
    }

    fn live(&self) -> Option<&Subscription> {
        self.subscription.as_ref().filter(|subscription| !subscription.feed.is_closed())
    }

    pub fn progress(&mut self, now: Instant) -> Progress {
        let progress = self.live().map(|subscription| (subscription.progress)());
        if progress.is_some_and(|progress| progress.applied != self.moved.0 || !self.is_full()) {
            self.moved = (progress.unwrap_or_default().applied, now);
        }
        progress.unwrap_or_default()
    }

    pub fn is_stuck(&self, now: Instant) -> bool {
        self.live().is_none() || now >= self.moved.1 + STUCK_AFTER
    }

    pub fn push(&mut self, version: Version, node: Source, write_set: Arc<WriteSet>, origin: Option<Origin>) {
        if self.subscription.as_ref().is_some_and(|subscription| version > subscription.after) {
            self.overflow.push_back(Certified { version, node, write_set, origin });
            if let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(self.overflow[0].room_needed()) {
                self.hand_over(room);
            }
        }
    }

    /// Waits for room for all that did not fit. Cancel-safe.
    pub async fn drain(&mut self) {
        while let Some(next) = self.overflow.front() {
            let room = Arc::clone(&self.room).acquire_many_owned(next.room_needed()).await;
            self.hand_over(room.expect("the semaphore is never closed"));
        }
    }

    /// A replica that has hung up will subscribe again. Meanwhile certifying goes on, so that verdicts still come.
    fn hand_over(&mut self, room: tokio::sync::OwnedSemaphorePermit) {
        if let (Some(next), Some(subscription)) = (self.overflow.pop_front(), &self.subscription) {
            let Certified { version, node, write_set, origin } = next;
            let _ = subscription.feed.send(Ok(Decided { version, node, write_set, origin, _room: room }));
        }
    }
}
