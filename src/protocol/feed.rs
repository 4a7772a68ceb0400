//! Hands decided write sets to the replica, no faster than it applies them.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::{Decided, Origin, Progress, Source, Subscription, TooFarBehind};
use crate::writeset::{Version, WriteSet};

/// How much may wait for the applier.
const ROOM_BYTES: u32 = 32 << 20;
/// A larger write set is mostly on disk.
const LARGEST_SHARE_BYTES: u32 = ROOM_BYTES / 4;

pub struct Feed {
    subscription: Option<Subscription>,
    room: Arc<Semaphore>,
    /// What did not fit. The log is not read further while there is any, so one read bounds it.
    overflow: VecDeque<Waiting>,
}

struct Waiting {
    version: Version,
    group_end: Version,
    node: Source,
    write_set: Arc<WriteSet>,
    origin: Option<Origin>,
}

impl Waiting {
    fn room_needed(&self) -> u32 {
        u32::try_from(self.write_set.size_bytes()).unwrap_or(u32::MAX).min(LARGEST_SHARE_BYTES)
    }
}

impl Feed {
    pub fn new() -> Self {
        let room = Arc::new(Semaphore::new(ROOM_BYTES as usize));
        Self { subscription: None, room, overflow: VecDeque::new() }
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

    /// Nothing, while the replica is away.
    pub fn progress(&self) -> Option<Progress> {
        let live = self.subscription.as_ref().filter(|subscription| !subscription.feed.is_closed());
        live.map(|subscription| (subscription.progress)())
    }

    pub fn push(&mut self, version: Version, node: Source, write_set: Arc<WriteSet>, origin: Option<Origin>) {
        self.push_member(version, version, node, write_set, origin);
    }

    /// For a member of the commit group that ends at `group_end`. A whole group must fit into the room.
    pub fn push_member(
        &mut self,
        version: Version,
        group_end: Version,
        node: Source,
        write_set: Arc<WriteSet>,
        origin: Option<Origin>,
    ) {
        if self.subscription.as_ref().is_some_and(|subscription| version > subscription.after) {
            self.overflow.push_back(Waiting { version, group_end, node, write_set, origin });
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

    /// A replica that has hung up will subscribe again. Meanwhile deciding goes on, so that verdicts still come.
    fn hand_over(&mut self, room: tokio::sync::OwnedSemaphorePermit) {
        if let (Some(next), Some(subscription)) = (self.overflow.pop_front(), &self.subscription) {
            let Waiting { version, group_end, node, write_set, origin } = next;
            let _ = subscription.feed.send(Ok(Decided { version, group_end, node, write_set, origin, _room: room }));
        }
    }
}
