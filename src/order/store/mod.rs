//! The log on disk, with the vote and the snapshot, all in one raft-log.
//!
//! raft-log flushes on a thread of its own, but its calls block when it starts a chunk, misses its cache or has too
//! much queued. A small append that can do none of these runs in place. Everything else moves to a blocking thread.

mod adapter;
mod codec;
mod folder;
mod tail;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use openraft::storage::IOFlushed;
use raft_log::RaftLog;
use raft_log::api::raft_log_writer::RaftLogWriter;
use raft_log::codeq::Span;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::spawn_blocking;

pub use self::adapter::Machine;
use self::codec::{Flush, Flushed, Schema};
pub use self::folder::{exists, last_position};
use self::tail::Tail;
use super::Error;
use super::format::{Ballot, Payload, Position, Record, Roster, Summary, Types};
use crate::mark::Mark;
use crate::member::{Member, NodeId};

/// With the least charge below, this stays within raft-log's own limits of 64 MiB and 1024 queued writes.
const MAX_UNFLUSHED_BYTES: usize = 16 << 20;
const LEAST_APPEND_CHARGE_BYTES: usize = 32 << 10;
/// Copying and checksumming more than this would hold up other tasks.
const MAX_IN_PLACE_BYTES: usize = 128 << 10;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    /// `None` once closed. Held across disk waits, so async code only ever tries this lock.
    disk: Mutex<Option<Disk>>,
    disk_bytes: AtomicU64,
    unflushed: Arc<Semaphore>,
    tail: Mutex<Tail>,
    /// The index after the last entry that is known to be committed.
    committed_end: watch::Sender<u64>,
}

struct Disk {
    log: RaftLog<Schema>,
    mark: Arc<Mark>,
    /// At least this much fits in the open chunk.
    room_bytes: usize,
}

impl Disk {
    fn append(&mut self, records: &[Record], flushed: Flushed) -> io::Result<()> {
        let last = self.log.append(records.iter().map(|record| (record.position, record.payload.clone())))?;
        self.flush(last.end().0, flushed)
    }

    fn flush(&mut self, end: u64, flushed: Flushed) -> io::Result<()> {
        self.log.flush(true, Some(Flush { end, mark: self.mark.clone(), flushed }))
    }
}

impl Store {
    /// Opens the log. If it has never held anything, `founding` becomes its first entry.
    pub async fn open(path: PathBuf, founding: Option<Roster>) -> Result<Self, Error> {
        let opening = spawn_blocking({
            let path = path.clone();
            move || folder::open(&path)
        });
        let (log, mark) = opening.await.map_err(|error| folder::at(&path)(error.into()))??;
        let store = Self(Arc::new(Shared {
            disk: Mutex::new(Some(Disk { log, mark: Arc::new(mark), room_bytes: 0 })),
            disk_bytes: AtomicU64::new(0),
            unflushed: Arc::new(Semaphore::new(MAX_UNFLUSHED_BYTES)),
            tail: Mutex::default(),
            committed_end: watch::Sender::new(0),
        }));
        // This flushes in any case: a killed process leaves records that are readable, but not yet durable.
        let founded = store.write(|log| match founding {
            Some(roster) if log.log_state().last().is_none() && log.log_state().vote().is_none() => {
                log.append([(Position { term: 0, index: 0 }, Payload::Roster(roster))]).map(drop)
            }
            _ => Ok(()),
        });
        founded.await.map_err(folder::at(&path))?;
        store.finish_install().await.map_err(folder::at(&path))?;
        Ok(store)
    }

    /// A crash between saving a leader's snapshot and purging leaves entries that would pass for committed.
    async fn finish_install(&self) -> io::Result<()> {
        let (_, last) = self.bounds().await?;
        match self.summary().await?.and_then(|summary| summary.last) {
            Some(upto) if last.is_none_or(|last| last.index < upto.index) => self.purge(upto).await,
            _ => Ok(()),
        }
    }

    /// Appends an entry that leaves one member, in a term of its own so that it passes for no entry of another node.
    pub async fn reform(&self, id: NodeId, survivor: Member) -> io::Result<()> {
        self.write(move |log| {
            let (ballot, last) = (log.log_state().vote().copied(), log.log_state().last().copied());
            let term = ballot.map_or(0, |ballot| ballot.term).max(last.map_or(0, |last| last.term)) + 1;
            let position = Position { term, index: last.map_or(0, |last| last.index + 1) };
            log.save_vote(Ballot { term, candidate: id, elected: false })?;
            log.append([(position, Payload::Roster(Roster::of_one(id, survivor)))]).map(drop)
        })
        .await
    }

    /// Flushes, and frees the folder for the next process.
    pub async fn close(&self) {
        // This brings the mark up to date. A disk that has failed was reported when it did.
        self.write(|_| Ok(())).await.ok();
        let store = self.clone();
        // Joining fails only when the runtime is ending.
        spawn_blocking(move || drop(lock(&store.0.disk).take())).await.ok();
    }

    pub fn disk_bytes(&self) -> u64 {
        self.0.disk_bytes.load(Ordering::Relaxed)
    }

    pub fn committed_end(&self) -> watch::Receiver<u64> {
        self.0.committed_end.subscribe()
    }

    pub fn mark_committed(&self, index: u64) {
        self.0.committed_end.send_if_modified(|end| {
            let advances = index >= *end;
            *end = (*end).max(index + 1);
            advances
        });
    }

    /// The entries that the log has in `indexes`, up to and including the one that reaches `limit_bytes`.
    pub async fn read(&self, indexes: Range<u64>, limit_bytes: usize) -> io::Result<Vec<Record>> {
        if indexes.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(records) = lock(&self.0.tail).get(indexes.clone()) {
            return take_bytes(records.cloned().map(Ok), limit_bytes);
        }
        self.on_disk(move |disk| {
            let entries = disk.log.read(indexes.start, indexes.end);
            take_bytes(entries.map(|entry| entry.map(|(position, payload)| Record { position, payload })), limit_bytes)
        })
        .await
    }

    async fn append(&self, records: Vec<Record>, callback: IOFlushed<Types>) -> io::Result<()> {
        let bytes: usize = records.iter().map(|record| record.payload.bytes()).sum();
        let charge = bytes.clamp(LEAST_APPEND_CHARGE_BYTES, MAX_UNFLUSHED_BYTES) as u32;
        let permit = self.0.unflushed.clone().acquire_many_owned(charge).await.map_err(io::Error::other)?;
        let flushed = Flushed::Raft(callback, permit);

        if let Ok(mut guard) = self.0.disk.try_lock()
            && let Some(disk) = guard.as_mut()
            && bytes < disk.room_bytes.min(MAX_IN_PLACE_BYTES)
        {
            disk.room_bytes -= bytes;
            disk.append(&records, flushed)?;
            self.0.disk_bytes.store(disk.log.on_disk_size(), Ordering::Relaxed);
            lock(&self.0.tail).extend(records);
            return Ok(());
        }
        let records = self.on_disk(move |disk| disk.append(&records, flushed).map(|()| records)).await?;
        lock(&self.0.tail).extend(records);
        Ok(())
    }

    /// Removes the entries from `index` on.
    async fn truncate(&self, index: u64) -> io::Result<()> {
        lock(&self.0.tail).retain(0..index);
        self.write(move |log| match log.log_state().last() {
            Some(last) if last.index >= index => log.truncate(index).map(drop),
            _ => Ok(()),
        })
        .await
    }

    /// Removes the entries up to and including `upto`, which may lie beyond the last.
    async fn purge(&self, upto: Position) -> io::Result<()> {
        lock(&self.0.tail).retain(upto.index + 1..u64::MAX);
        self.write(move |log| {
            // raft-log compares terms first, and would keep a deposed leader's entry as its last.
            if log.log_state().last().is_some_and(|last| last.index < upto.index && last.term > upto.term) {
                log.truncate(log.log_state().purged().map_or(0, |purged| purged.index + 1))?;
            }
            log.purge(upto).map(drop)
        })
        .await?;
        // This is when a snapshot from the leader takes effect for readers: the entries it overrules are gone.
        self.mark_committed(upto.index);
        Ok(())
    }

    /// The last purged entry and the last entry.
    async fn bounds(&self) -> io::Result<(Option<Position>, Option<Position>)> {
        self.on_disk(|disk| Ok((disk.log.log_state().purged().copied(), disk.log.log_state().last().copied()))).await
    }

    async fn ballot(&self) -> io::Result<Option<Ballot>> {
        self.on_disk(|disk| Ok(disk.log.log_state().vote().copied())).await
    }

    async fn save_ballot(&self, ballot: Ballot) -> io::Result<()> {
        self.write(move |log| log.save_vote(ballot).map(drop)).await
    }

    async fn summary(&self) -> io::Result<Option<Summary>> {
        self.on_disk(|disk| Ok(disk.log.log_state().user_data.clone())).await
    }

    async fn save_summary(&self, summary: Summary) -> io::Result<()> {
        self.write(move |log| match &log.log_state().user_data {
            // One that was being built must not replace a newer one from the leader.
            Some(saved) if saved.last > summary.last => Ok(()),
            _ => log.save_user_data(Some(summary)).map(drop),
        })
        .await
    }

    /// Makes a change and waits until it is durable.
    async fn write(
        &self,
        change: impl FnOnce(&mut RaftLog<Schema>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (waiter, flushed) = oneshot::channel();
        self.on_disk(|disk| {
            change(&mut disk.log)?;
            disk.flush(disk.log.stat().open_chunk.global_end, Flushed::Waiter(waiter))
        })
        .await?;
        flushed.await.map_err(|_| io::Error::other("an earlier write to the log failed"))?
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Disk) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let shared = self.0.clone();
        spawn_blocking(move || {
            let mut guard = lock(&shared.disk);
            let disk = guard.as_mut().ok_or_else(|| io::Error::other("the log is closed"))?;
            let outcome = work(disk);
            disk.room_bytes = folder::CHUNK_BYTES.saturating_sub(disk.log.stat().open_chunk.size as usize);
            shared.disk_bytes.store(disk.log.on_disk_size(), Ordering::Relaxed);
            outcome
        })
        .await?
    }
}

fn take_bytes(records: impl Iterator<Item = io::Result<Record>>, limit_bytes: usize) -> io::Result<Vec<Record>> {
    let mut taken = Vec::new();
    let mut bytes = 0;
    for record in records {
        let record = record?;
        bytes += record.payload.bytes();
        taken.push(record);
        if bytes >= limit_bytes {
            break;
        }
    }
    Ok(taken)
}

/// A panic ends the process, so no lock is ever found poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
