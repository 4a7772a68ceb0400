//! How far a log is known to have been flushed, kept in a file of its own.
//!
//! By its contents alone, a log that has lost its end looks like one whose last write was cut short. But the first may
//! have lost a vote or an acknowledged entry, and the second cannot have. The mark tells them apart: it moves after each
//! flush and before anyone is told of that, so whatever is missing below it is damage.
//!
//! Waiting for the mark's own flush would double the cost of a commit, so that follows in the background. A power cut
//! can thus leave it behind by a moment. It is never ahead.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;
use std::{io, thread};

const FLUSH_AFTER: Duration = Duration::from_millis(100);

pub struct Mark {
    file: File,
    /// Wakes the thread that flushes, which ends when this is dropped.
    moved: SyncSender<()>,
}

impl Mark {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let (copy, path, (moved, moves)) = (file.try_clone()?, path.to_owned(), mpsc::sync_channel(1));
        thread::Builder::new().name("mark".into()).spawn(move || {
            for () in moves {
                thread::sleep(FLUSH_AFTER);
                if let Err(error) = copy.sync_data() {
                    tracing::warn!(%error, "cannot flush {}", path.display());
                }
            }
        })?;
        Ok(Self { file, moved })
    }

    /// `None` if the file is missing or garbled.
    pub fn read(path: &Path) -> io::Result<Option<u64>> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let offset = bytes.first_chunk().map(|offset| u64::from_be_bytes(*offset));
        Ok(offset.filter(|&offset| bytes == encode(offset)))
    }

    pub fn set(&self, offset: u64) -> io::Result<()> {
        self.file.write_all_at(&encode(offset), 0)?;
        // If the channel is full, a flush that has yet to begin will cover this.
        let _ = self.moved.try_send(());
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// The offset and its complement. They share a sector, so they are written together or not at all.
fn encode(offset: u64) -> [u8; 16] {
    (u128::from(offset) << 64 | u128::from(!offset)).to_be_bytes()
}
