//! Garbage collection of the log (MADIS-SI, section 5.2).
//!
//! A checkpoint is drafted in memory, and saved only once PostgreSQL has made its version durable, since a crash must
//! never take the database back before it. The log is trimmed to the oldest checkpoint of any member or of the
//! [`Archive`], or to this node's latest once it has grown past its limit.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use tokio::task::JoinSet;

use super::archive::Archive;
use super::checkpoint::{Checkpoint, Error};
use crate::failpoint;
use crate::member::NodeId;
use crate::order::{LogIndex, Order};
use crate::protocol::Progress;
use crate::protocol::stall::Stall;
use crate::writeset::Version;

const DRAFT_EVERY: Duration = Duration::from_secs(10);
const DRAFT_AFTER_BYTES: usize = 16 << 20;

pub struct Retention {
    path: PathBuf,
    order: Order,
    limit_bytes: u64,
    saved: (LogIndex, Version),
    archive: Archive,
    draft: Option<Checkpoint>,
    drafted_at: Instant,
    read_bytes: usize,
    trimmed_before: LogIndex,
    /// Where each node would start reading after a restart.
    needs: BTreeMap<NodeId, LogIndex>,
    stall: Stall,
    /// At most one, so that saves and trims happen in order.
    chore: JoinSet<Result<(), Error>>,
}

impl Retention {
    pub fn new(path: PathBuf, archive: Archive, order: Order, limit_bytes: u64) -> Self {
        let (start, chore) = (LogIndex(0), JoinSet::new());
        let (saved, drafted_at) = ((start, Version(0)), Instant::now());
        let stall = Stall::new(order.log_bytes(), limit_bytes, drafted_at);
        Self {
            path,
            order,
            limit_bytes,
            saved,
            archive,
            draft: None,
            drafted_at,
            read_bytes: 0,
            trimmed_before: start,
            needs: BTreeMap::new(),
            stall,
            chore,
        }
    }

    /// Where this node would start reading after a restart.
    pub fn resumes_at(&self) -> LogIndex {
        self.saved.0
    }

    /// The file of a checkpoint from which this node's log brings a database at `version` up to date.
    pub fn checkpoint_for(&self, version: Version) -> Option<PathBuf> {
        if self.saved.1 <= version { Some(self.path.clone()) } else { self.archive.find(version) }
    }

    /// Whether the log should no longer be kept for the replica.
    pub fn has_waited_enough(&mut self, keeps_up: bool, progress: Progress, now: Instant) -> bool {
        self.stall.gives_up(keeps_up, progress, self.order.log_bytes(), now)
    }

    pub fn note_need(&mut self, node: NodeId, resumes_at: LogIndex) {
        self.needs.insert(node, resumes_at);
    }

    /// The earliest place in the log that one of `members` may still need. Forgets all other nodes.
    fn earliest_need(&mut self, members: &[NodeId]) -> LogIndex {
        self.needs.retain(|node, _| members.contains(node));
        members.iter().map(|node| self.needs.get(node).copied().unwrap_or_default()).min().unwrap_or_default()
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
        self.archive.clear();
        tokio::task::block_in_place(|| checkpoint.save(&self.path))?;
        (self.saved, self.draft) = ((checkpoint.next_index, checkpoint.certifier.version()), None);
        Ok(())
    }

    /// Waits for a place in the log that no large write set spans.
    pub fn draft_if_due(&mut self, present: &Checkpoint, now: Instant) {
        let is_due = now >= self.drafted_at + DRAFT_EVERY || self.read_bytes >= DRAFT_AFTER_BYTES;
        // Saving one is reported in the log, which must not be reason enough for the next.
        let is_news = present.certifier.version() > self.saved.1 || present.next_index.0 > self.saved.0.0 + 10_000;
        if self.draft.is_none() && is_due && is_news && !present.certifier.has_spilled() {
            (self.draft, self.drafted_at, self.read_bytes) = (Some(present.clone()), now, 0);
        }
    }

    pub fn tend(
        &mut self,
        present: &Checkpoint,
        durable: Version,
        members: &[NodeId],
        now: Instant,
    ) -> Result<(), Error> {
        self.chore.try_join_next().map_or(Ok(()), |done| done.expect("a panic ends the process"))?;
        self.draft_if_due(present, now);
        if !self.chore.is_empty() {
            return Ok(());
        }

        if let Some(draft) = self.draft.take_if(|draft| draft.certifier.version() <= durable) {
            let path = self.path.clone();
            if let Err(error) = self.archive.offer(&path, self.saved, SystemTime::now()) {
                tracing::debug!(%error, "could not keep a checkpoint");
            }
            self.saved = (draft.next_index, draft.certifier.version());
            self.chore.spawn_blocking(move || {
                failpoint::reach("before-checkpoint");
                draft.save(&path).inspect(|()| failpoint::reach("after-checkpoint"))
            });
        } else {
            let is_too_long = self.order.log_bytes() > self.limit_bytes;
            if is_too_long {
                self.archive.drop_oldest();
            }
            self.archive.expire(SystemTime::now());
            let (own, others) = (self.archive.start().unwrap_or(self.saved.0), self.earliest_need(members));
            self.trim(if is_too_long { own } else { own.min(others) });
        }
        Ok(())
    }

    /// For when the replica has no use for any of the log.
    pub fn trim_all(&mut self) {
        self.archive.clear();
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
