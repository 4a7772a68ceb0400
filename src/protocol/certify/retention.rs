//! Garbage collection of the log (MADIS-SI, section 5.2).
//!
//! A checkpoint is drafted in memory, and saved only once PostgreSQL has made its version durable, since a crash must
//! never take the database back before it. The log is trimmed to the oldest checkpoint of any member, or to this
//! node's own once it has grown past its limit.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::checkpoint::{Checkpoint, Error};
use crate::failpoint;
use crate::order::{LogIndex, Order};
use crate::writeset::Version;

const DRAFT_EVERY: Duration = Duration::from_secs(10);
const DRAFT_AFTER_BYTES: usize = 16 << 20;

/// The least time for which the log is kept for a replica that applies nothing.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Retention {
    path: PathBuf,
    order: Order,
    limit_bytes: u64,
    saved: (LogIndex, Version),
    draft: Option<Checkpoint>,
    drafted_at: Instant,
    read_bytes: usize,
    trimmed_before: LogIndex,
    stall: Stall,
    /// At most one, so that saves and trims happen in order.
    chore: JoinSet<Result<(), Error>>,
}

/// When the replica was last seen to move, and how large the log was then.
struct Stall {
    applied: Version,
    since: Instant,
    log_bytes: u64,
}

impl Stall {
    /// A large log is not enough, or a whole cluster whose servers are slow to start would throw all its logs away.
    /// It must have grown by the limit meanwhile, which shows that other nodes are committing and can be copied.
    fn is_hopeless(&self, log_bytes: u64, limit_bytes: u64, now: Instant) -> bool {
        now >= self.since + PATIENCE && log_bytes > self.log_bytes + limit_bytes
    }
}

impl Retention {
    pub fn new(path: PathBuf, order: Order, limit_bytes: u64) -> Self {
        let (start, chore) = (LogIndex(0), JoinSet::new());
        let (saved, drafted_at) = ((start, Version(0)), Instant::now());
        let stall = Stall { applied: Version(0), since: drafted_at, log_bytes: order.log_bytes() };
        Self {
            path,
            order,
            limit_bytes,
            saved,
            draft: None,
            drafted_at,
            read_bytes: 0,
            trimmed_before: start,
            stall,
            chore,
        }
    }

    /// Where this node would start reading after a restart.
    pub fn resumes_at(&self) -> LogIndex {
        self.saved.0
    }

    /// Whether the log should no longer be kept for the replica. True once for each `max_log` of growth.
    pub fn has_waited_enough(&mut self, keeps_up: bool, applied: Version, now: Instant) -> bool {
        let log_bytes = self.order.log_bytes();
        self.stall.log_bytes = self.stall.log_bytes.min(log_bytes);
        let is_hopeless = !keeps_up && self.stall.is_hopeless(log_bytes, self.limit_bytes, now);
        let has_moved = keeps_up || applied > self.stall.applied;
        if has_moved || is_hopeless {
            self.stall = Stall { applied, since: now, log_bytes };
        }
        is_hopeless && !has_moved
    }

    pub fn note_read(&mut self, bytes: usize) {
        self.read_bytes += bytes;
    }

    async fn finish_chore(&mut self) -> Result<(), Error> {
        self.chore.join_next().await.map_or(Ok(()), |done| done.expect("a panic ends the process"))
    }

    pub async fn load(&mut self) -> Result<Checkpoint, Error> {
        self.finish_chore().await?;
        let checkpoint = tokio::task::block_in_place(|| Checkpoint::load(&self.path))?;
        (self.saved, self.draft) = ((checkpoint.next_index, checkpoint.certifier.version()), None);
        Ok(checkpoint)
    }

    pub async fn replace(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        self.finish_chore().await?;
        tokio::task::block_in_place(|| checkpoint.save(&self.path))?;
        (self.saved, self.draft) = ((checkpoint.next_index, checkpoint.certifier.version()), None);
        Ok(())
    }

    /// `others` is the earliest place at which another member would resume.
    pub fn tend(
        &mut self,
        present: &Checkpoint,
        durable: Version,
        others: LogIndex,
        now: Instant,
    ) -> Result<(), Error> {
        self.chore.try_join_next().map_or(Ok(()), |done| done.expect("a panic ends the process"))?;
        let is_due = now >= self.drafted_at + DRAFT_EVERY || self.read_bytes >= DRAFT_AFTER_BYTES;
        // Saving one is reported in the log, which must not be reason enough for the next.
        let is_news = present.certifier.version() > self.saved.1 || present.next_index.0 > self.saved.0.0 + 10_000;
        if self.draft.is_none() && is_due && is_news {
            (self.draft, self.drafted_at, self.read_bytes) = (Some(present.clone()), now, 0);
        }
        if !self.chore.is_empty() {
            return Ok(());
        }

        if let Some(draft) = self.draft.take_if(|draft| draft.certifier.version() <= durable) {
            let path = self.path.clone();
            self.saved = (draft.next_index, draft.certifier.version());
            self.chore.spawn_blocking(move || {
                failpoint::reach("before-checkpoint");
                draft.save(&path).inspect(|()| failpoint::reach("after-checkpoint"))
            });
        } else {
            self.trim(if self.order.log_bytes() > self.limit_bytes { self.saved.0 } else { self.saved.0.min(others) });
        }
        Ok(())
    }

    /// For when the replica has no use for any of the log.
    pub fn trim_all(&mut self) {
        let order = self.order.clone();
        tokio::spawn(async move { order.trim(LogIndex(u64::MAX)).await });
    }

    fn trim(&mut self, before: LogIndex) {
        if before > self.trimmed_before {
            let order = self.order.clone();
            self.trimmed_before = before;
            self.chore.spawn(async move {
                order.trim(LogIndex(before.0 - 1)).await;
                Ok(())
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_is_given_up_only_when_it_has_grown_by_the_limit_during_a_long_stall() {
        let since = Instant::now();
        let stall = Stall { applied: Version(5), since, log_bytes: 500 };
        assert!(!stall.is_hopeless(500, 100, since + 100 * PATIENCE), "over the limit, but nobody commits");
        assert!(!stall.is_hopeless(900, 100, since + PATIENCE / 2), "one large write set");
        assert!(stall.is_hopeless(601, 100, since + PATIENCE));
    }
}
