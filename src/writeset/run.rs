//! A run of row changes: the unit in which a large write set is stored, sent and applied.

use std::borrow::Cow;
use std::io;

use serde::{Deserialize, Serialize};

use super::{Change, Extent, Spool};

/// No change starts with this byte. From format 2 on, it may start a run, and then the run's size and an LZ4 block follow.
const COMPRESSED: u8 = 0x7f;
/// A larger run is one huge row, and a second copy of that would cost too much memory.
const COMPRESSIBLE_BYTES_MAX: usize = 64 << 20;

/// Encoded changes, one after another.
#[derive(Default)]
pub struct Run(pub Vec<u8>);

impl Run {
    pub fn push(&mut self, change: &impl Serialize) {
        self.0 = postcard::to_extend(change, std::mem::take(&mut self.0)).expect("writing to memory cannot fail");
    }

    pub fn compressed(&self) -> Cow<'_, [u8]> {
        if self.0.len() > COMPRESSIBLE_BYTES_MAX {
            return self.0[..].into();
        }
        [&[COMPRESSED][..], &lz4_flex::compress_prepend_size(&self.0)].concat().into()
    }

    pub fn read(spool: &Spool, extent: Extent) -> io::Result<Self> {
        let stored = spool.read(extent)?;
        let [COMPRESSED, rest @ ..] = &stored[..] else { return Ok(Self(stored.into_owned())) };
        match lz4_flex::block::uncompressed_size(rest).map_err(io::Error::other)? {
            (size_bytes @ ..=COMPRESSIBLE_BYTES_MAX, block) => {
                lz4_flex::decompress(block, size_bytes).map(Self).map_err(io::Error::other)
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    pub fn changes(&self) -> io::Result<Vec<Change<'_>>> {
        self.decode()
    }

    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> io::Result<Vec<T>> {
        let (mut changes, mut bytes) = (Vec::new(), &self.0[..]);
        while !bytes.is_empty() {
            let (change, rest) = postcard::take_from_bytes(bytes).map_err(io::Error::other)?;
            changes.push(change);
            bytes = rest;
        }
        Ok(changes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writeset::Row;

    #[test]
    fn a_run_reads_back_whether_or_not_it_is_compressed_and_a_damaged_one_fails() {
        let row = Row { key: Some(1), image: "(1,one)" };
        for first in [Change::Insert(row), Change::Update(row, row), Change::Delete(row)] {
            let (mut run, mut spool) = (Run::default(), Spool::default());
            (0..100).for_each(|_| run.push(&first));
            let [plain, compressed] = [&run.0[..], &run.compressed()].map(|bytes| spool.push(bytes));
            assert!(compressed.size_bytes < plain.size_bytes / 4);
            for extent in [plain, compressed] {
                assert_eq!(Run::read(&spool, extent).unwrap().changes().unwrap(), [first; 100]);
            }
            assert!(Run::read(&spool, Extent { size_bytes: compressed.size_bytes - 1, ..compressed }).is_err());
            let boastful = spool.push(&[COMPRESSED, 0xff, 0xff, 0xff, 0xff, 0]);
            assert!(Run::read(&spool, boastful).is_err());
        }
    }
}
