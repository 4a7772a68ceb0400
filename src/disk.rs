//! The disk under the state folder: how long its flushes take, and what happens when it is full.
//!
//! A process has one state folder, so both are kept for the whole process.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

const RETRY_AFTER: Duration = Duration::from_millis(200);

pub static FLUSH_SECONDS: LazyLock<Histogram> = LazyLock::new(|| Histogram::new(exponential_buckets(5e-5, 2.0, 18)));
static WAITING_WRITES: AtomicUsize = AtomicUsize::new(0);

/// For what must be written before the node can go on. Blocks the thread, and repeats `write`, while the disk is full.
pub fn when_there_is_room<T>(mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut outcome = write();
    if outcome.as_ref().is_err_and(lacks_room) {
        WAITING_WRITES.fetch_add(1, Ordering::Relaxed);
        while outcome.as_ref().is_err_and(lacks_room) {
            std::thread::sleep(RETRY_AFTER);
            outcome = write();
        }
        WAITING_WRITES.fetch_sub(1, Ordering::Relaxed);
    }
    outcome
}

pub fn lacks_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether a write is waiting for room.
pub fn is_full() -> bool {
    WAITING_WRITES.load(Ordering::Relaxed) > 0
}

/// A flush that fails is never repeated, since the system may have dropped what it could not write.
pub fn flush_log(file: &File) -> io::Result<()> {
    let started = Instant::now();
    file.sync_data().inspect(|()| FLUSH_SECONDS.observe(started.elapsed().as_secs_f64()))
}

#[allow(clippy::useless_conversion, reason = "the width of these counts depends on the system")]
pub fn free_bytes(path: &Path) -> Option<u64> {
    let system = nix::sys::statvfs::statvfs(path).ok()?;
    Some(u64::from(system.blocks_available()) * u64::from(system.fragment_size()))
}
