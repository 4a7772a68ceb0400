//! The thread that owns the log's files. It ends at the first error, since nothing is known of the disk after that.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::{io, thread};

use openraft::storage::IOFlushed;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::codec::Change;
use super::log::Log;
use crate::order::format::{Record, Types};

/// No more appends join a flush that has this much.
const FULL_FLUSH_BYTES: usize = 1 << 20;

pub enum Job {
    Append(Vec<Record>, IOFlushed<Types>, OwnedSemaphorePermit),
    /// It comes after the flush of every earlier append, and returns whether it has succeeded.
    Run(Box<dyn FnOnce(&mut Log) -> bool + Send>),
    /// The sender is dropped once the folder is free.
    Close(oneshot::Sender<()>),
}

pub fn spawn(log: Log, disk_bytes: Arc<AtomicU64>) -> io::Result<mpsc::Sender<Job>> {
    let (sender, jobs) = mpsc::channel();
    thread::Builder::new().name("log".into()).spawn(move || run(log, &jobs, &disk_bytes))?;
    Ok(sender)
}

fn run(mut log: Log, jobs: &mpsc::Receiver<Job>, disk_bytes: &AtomicU64) {
    let (mut waiting, mut next) = (Vec::new(), None);
    while let Some(job) = next.take().or_else(|| jobs.recv().ok()) {
        match job {
            Job::Append(records, callback, room) => {
                waiting.push((callback, room));
                let appended = records.into_iter().try_for_each(|record| log.change(Change::Append(record)));
                next = jobs.try_recv().ok();
                if appended.is_ok() && matches!(next, Some(Job::Append(..))) && log.unflushed_bytes() < FULL_FLUSH_BYTES
                {
                    continue;
                }
                let flushed = appended.and_then(|()| log.flush());
                disk_bytes.store(log.size_bytes(), Ordering::Relaxed);
                for (callback, _room) in waiting.drain(..) {
                    let outcome = flushed.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string()));
                    callback.io_completed(outcome.copied());
                }
                if flushed.is_err() {
                    return;
                }
            }
            Job::Run(work) => {
                if !work(&mut log) {
                    return;
                }
            }
            Job::Close(_done) => {
                return log.close().unwrap_or_else(|error| tracing::warn!(%error, "the log was not closed cleanly"));
            }
        }
    }
}
