//! Bytes that move to a nameless file once there are many of them.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::task::block_in_place;

use crate::disk;

const MEMORY_BYTES: usize = 2 << 20;

/// Some consecutive bytes of a spool.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub size_bytes: usize,
}

/// Nothing in it needs to survive the process. Clones share the file, so only one of them may go on spilling.
#[derive(Clone, Debug, Default)]
pub struct Spool {
    file: Option<Arc<File>>,
    filed_bytes: u64,
    /// What comes after the bytes in the file.
    tail: Vec<u8>,
}

impl Spool {
    pub fn size_bytes(&self) -> u64 {
        self.filed_bytes + self.tail.len() as u64
    }

    pub fn has_spilled(&self) -> bool {
        self.file.is_some()
    }

    /// Adds bytes in memory.
    pub fn push(&mut self, bytes: &[u8]) -> Extent {
        let extent = Extent { offset: self.size_bytes(), size_bytes: bytes.len() };
        self.tail.extend_from_slice(bytes);
        extent
    }

    /// Adds bytes, and spills into `folder` if that makes too many.
    pub fn append(&mut self, bytes: &[u8], folder: &Path) -> io::Result<Extent> {
        let extent = self.push(bytes);
        if self.tail.len() > MEMORY_BYTES {
            block_in_place(|| self.spill(folder))?;
        }
        Ok(extent)
    }

    /// The same, for bytes that cannot be turned down. It waits while the disk is full.
    pub fn append_surely(&mut self, bytes: &[u8], folder: &Path) -> io::Result<()> {
        match self.append(bytes, folder) {
            Err(error) if disk::lacks_room(&error) => {
                block_in_place(|| disk::when_there_is_room(|| self.spill(folder)))
            }
            appended => appended.map(drop),
        }
    }

    fn spill(&mut self, folder: &Path) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Arc::new(tempfile::tempfile_in(folder)?)),
        };
        file.write_all_at(&self.tail, self.filed_bytes)?;
        self.filed_bytes += self.tail.len() as u64;
        self.tail.clear();
        Ok(())
    }

    pub fn read(&self, Extent { offset, size_bytes }: Extent) -> io::Result<Cow<'_, [u8]>> {
        let end = offset.checked_add(size_bytes as u64).filter(|&end| end <= self.size_bytes());
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        let in_tail = |offset: u64| offset.saturating_sub(self.filed_bytes) as usize;
        let from_tail = &self.tail[in_tail(offset)..in_tail(end)];
        let Some(file) = self.file.as_ref().filter(|_| offset < self.filed_bytes) else { return Ok(from_tail.into()) };
        let mut bytes = vec![0; size_bytes - from_tail.len()];
        block_in_place(|| file.read_exact_at(&mut bytes, offset))?;
        bytes.extend_from_slice(from_tail);
        Ok(bytes.into())
    }

    pub fn truncate(&mut self, size_bytes: u64) {
        self.filed_bytes = self.filed_bytes.min(size_bytes);
        self.tail.truncate((size_bytes - self.filed_bytes) as usize);
    }

    fn read_all(&self) -> io::Result<Cow<'_, [u8]>> {
        self.read(Extent { offset: 0, size_bytes: self.size_bytes() as usize })
    }
}

/// Freeing the pages of a large file takes long enough to miss a heartbeat.
impl Drop for Spool {
    fn drop(&mut self) {
        if let Some(file) = self.file.take().and_then(Arc::into_inner) {
            std::thread::spawn(move || drop(file));
        }
    }
}

impl From<Vec<u8>> for Spool {
    fn from(tail: Vec<u8>) -> Self {
        Self { file: None, filed_bytes: 0, tail }
    }
}

impl PartialEq for Spool {
    fn eq(&self, other: &Self) -> bool {
        matches!((self.read_all(), other.read_all()), (Ok(ours), Ok(theirs)) if ours == theirs)
    }
}

/// This reads all of it into memory.
impl Serialize for Spool {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.read_all().map_err(S::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Spool {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Bytes::deserialize(deserializer).map(|bytes| Vec::from(bytes).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_extent_reads_back_from_the_file_from_memory_or_from_both() {
        let bytes: Vec<u8> = (0..3 * MEMORY_BYTES).map(|place| (place % 251) as u8).collect();
        let mut spool = Spool::default();
        for piece in bytes.chunks(MEMORY_BYTES / 3 + 7) {
            spool.append(piece, &std::env::temp_dir()).unwrap();
            assert!(spool.tail.len() <= MEMORY_BYTES);
        }
        spool.push(&[1, 2, 3]);
        spool.truncate(bytes.len() as u64 - 5);
        spool.push(&bytes[bytes.len() - 5..]);
        for offset in [0, MEMORY_BYTES, spool.filed_bytes as usize - 1, bytes.len() - 2] {
            let extent = Extent { offset: offset as u64, size_bytes: bytes.len() - offset - 1 };
            assert!(*spool.read(extent).unwrap() == bytes[offset..bytes.len() - 1]);
        }
        assert!(spool.read(Extent { offset: 1, size_bytes: bytes.len() }).is_err());
    }
}
