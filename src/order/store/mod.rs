//! The log on disk, with the vote and the snapshot.
//!
//! One thread does all that touches the files, in the order in which it was asked. It takes every append that has
//! gathered, and flushes once for them all.

mod adapter;
mod codec;
mod contents;
mod folder;
mod log;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use openraft::storage::IOFlushed;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::spawn_blocking;

pub use self::adapter::Machine;
use self::codec::{Change, State};
pub use self::folder::{exists, last_position};
use self::log::Log;
use self::tail::Tail;
use self::writer::Job;
use super::Error;
use super::format::{Ballot, Payload, Position, Record, Roster, Summary, Types};
use crate::member::{Member, NodeId};

const MAX_UNFLUSHED_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    jobs: mpsc::Sender<Job>,
    disk_bytes: Arc<AtomicU64>,
    /// Bounds the appends among the jobs. Every other job has a caller who waits.
    unflushed: Arc<Semaphore>,
    tail: Mutex<Tail>,
    /// The index after the last entry that is known to be committed.
    committed_end: watch::Sender<u64>,
}

fn closed<T>(_: T) -> io::Error {
    io::Error::other("the log is closed, or an earlier write to it has failed")
}

impl Store {
    /// Opens the log. If it has never held anything, `founding` becomes its first entry.
    pub async fn open(path: PathBuf, founding: Option<Roster>) -> Result<Self, Error> {
        let opening = spawn_blocking({
            let path = path.clone();
            move || folder::open(&path)
        });
        let log = opening.await.map_err(|error| folder::at(&path)(error.into()))??;
        let disk_bytes = Arc::<AtomicU64>::default();
        let store = Self(Arc::new(Shared {
            jobs: writer::spawn(log, Arc::clone(&disk_bytes)).map_err(folder::at(&path))?,
            disk_bytes,
            unflushed: Arc::new(Semaphore::new(MAX_UNFLUSHED_BYTES)),
            tail: Mutex::default(),
            committed_end: watch::Sender::new(0),
        }));
        let founded = store.write(|log| match (founding, &log.contents.state) {
            (Some(roster), State { last: None, ballot: None, .. }) => log.change(Change::Append(Record {
                position: Position { term: 0, index: 0 },
                payload: Payload::Roster(roster),
            })),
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
            let State { ballot, last, .. } = log.contents.state;
            let term = ballot.map_or(0, |ballot| ballot.term).max(last.map_or(0, |last| last.term)) + 1;
            let position = Position { term, index: last.map_or(0, |last| last.index + 1) };
            log.change(Change::Ballot(Ballot { term, candidate: id, elected: false }))?;
            log.change(Change::Append(Record { position, payload: Payload::Roster(Roster::of_one(id, survivor)) }))
        })
        .await
    }

    /// Flushes, and frees the folder for the next process.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        // A disk that has failed was reported when it did.
        self.0.jobs.send(Job::Close(done)).ok();
        closed.await.ok();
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
        self.on_disk(move |log| take_bytes(log.read(indexes)?, limit_bytes)).await
    }

    async fn append(&self, records: Vec<Record>, callback: IOFlushed<Types>) -> io::Result<()> {
        let bytes: usize = records.iter().map(|record| record.payload.bytes()).sum();
        let room = self.0.unflushed.clone().acquire_many_owned(bytes.min(MAX_UNFLUSHED_BYTES) as u32).await;
        self.0.jobs.send(Job::Append(records.clone(), callback, room.map_err(closed)?)).map_err(closed)?;
        lock(&self.0.tail).extend(records);
        Ok(())
    }

    /// Removes the entries from `index` on.
    async fn truncate(&self, index: u64) -> io::Result<()> {
        lock(&self.0.tail).retain(0..index);
        self.write(move |log| log.contents.truncation(index).map_or(Ok(()), |change| log.change(change))).await
    }

    /// Removes the entries up to and including `upto`, which may lie beyond the last.
    async fn purge(&self, upto: Position) -> io::Result<()> {
        lock(&self.0.tail).retain(upto.index + 1..u64::MAX);
        self.write(move |log| {
            // Positions compare by their terms first, so a deposed leader's entry would stay the last.
            let State { last, purged, .. } = log.contents.state;
            if last.is_some_and(|last| last.index < upto.index && last.term > upto.term) {
                log.change(Change::TruncateAfter(purged))?;
            }
            log.change(Change::PurgeUpTo(upto))?;
            log.remove_empty_chunks()
        })
        .await?;
        // This is when a snapshot from the leader takes effect for readers: the entries it overrules are gone.
        self.mark_committed(upto.index);
        Ok(())
    }

    /// The last purged entry and the last entry.
    async fn bounds(&self) -> io::Result<(Option<Position>, Option<Position>)> {
        self.on_disk(|log| Ok((log.contents.state.purged, log.contents.state.last))).await
    }

    async fn ballot(&self) -> io::Result<Option<Ballot>> {
        self.on_disk(|log| Ok(log.contents.state.ballot)).await
    }

    async fn save_ballot(&self, ballot: Ballot) -> io::Result<()> {
        self.write(move |log| log.change(Change::Ballot(ballot))).await
    }

    async fn summary(&self) -> io::Result<Option<Summary>> {
        self.on_disk(|log| Ok(log.contents.state.summary.clone())).await
    }

    async fn save_summary(&self, summary: Summary) -> io::Result<()> {
        self.write(move |log| match &log.contents.state {
            // One that was being built must not replace a newer one from the leader.
            State { summary: Some(saved), .. } if saved.last > summary.last => Ok(()),
            state => log.change(Change::State(State { summary: Some(summary), ..state.clone() })),
        })
        .await
    }

    /// Makes a change and waits until it is durable.
    async fn write(&self, change: impl FnOnce(&mut Log) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        self.on_disk(|log| change(log).and_then(|()| log.flush_with_mark())).await
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Log) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let ((answer, answered), disk_bytes) = (oneshot::channel(), Arc::clone(&self.0.disk_bytes));
        let job = move |log: &mut Log| {
            let outcome = work(log);
            let is_success = outcome.is_ok();
            disk_bytes.store(log.size_bytes(), Ordering::Relaxed);
            answer.send(outcome).ok();
            is_success
        };
        self.0.jobs.send(Job::Run(Box::new(job))).map_err(closed)?;
        answered.await.map_err(closed)?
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
