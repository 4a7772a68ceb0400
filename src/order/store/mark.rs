//! How far the log is known to have been flushed, kept in a file of its own.
//!
//! By its contents alone, a log that has lost its end looks like one whose last write was cut short. But the first may
//! have lost a vote or an acknowledged entry, and the second cannot have. The mark tells them apart: it moves after each
//! flush and before anyone is told of that, so whatever is missing below it is damage.
//!
//! The mark itself is flushed with everything but entries, for which that would double the cost of a commit. A power
//! failure can thus leave it behind by the kernel's write-back delay. It is never ahead.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub struct Mark(File);

impl Mark {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().write(true).create(true).truncate(false).open(path).map(Self)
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

    /// `offset` counts all the bytes that the log has ever held, as the names of its chunks do.
    pub fn set(&self, offset: u64) -> io::Result<()> {
        self.0.write_all_at(&encode(offset), 0)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

/// The offset and its complement. They share a sector, so they are written together or not at all.
fn encode(offset: u64) -> [u8; 16] {
    (u128::from(offset) << 64 | u128::from(!offset)).to_be_bytes()
}
