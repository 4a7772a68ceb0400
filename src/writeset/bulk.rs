//! Nets more row changes than fit in memory.

use std::io;
use std::path::Path;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Change, Claim, Extent, Row, Run, Spool};

/// How much is netted, or looked through for a repeated key, at a time.
const SHARE_BYTES: u64 = if cfg!(test) { 1 << 10 } else { 16 << 20 };
/// What the buffers of all shares hold together.
const BUFFERS_BYTES: u64 = if cfg!(test) { 1 << 10 } else { 16 << 20 };
/// What netting a row takes beside its images, which is most of it if they are short.
const ROW_OVERHEAD_BYTES: u64 = 192;
pub const RUN_BYTES: usize = if cfg!(test) { 100 } else { 512 << 10 };

/// The net changes of one table, as runs in the write set's spool: deletes, then updates, then inserts.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Bulk<'a> {
    pub table: &'a str,
    pub runs: Vec<Extent>,
}

/// A spool, with the folder into which it spills.
pub struct Shelf<'a> {
    pub spool: Spool,
    pub folder: &'a Path,
    pub compresses_runs: bool,
}

impl Shelf<'_> {
    pub fn put(&mut self, bytes: &[u8]) -> io::Result<Extent> {
        self.spool.append(bytes, self.folder)
    }

    pub fn put_run(&mut self, run: &Run) -> io::Result<Extent> {
        if self.compresses_runs { self.put(&run.compressed()) } else { self.put(&run.0) }
    }
}

/// One table's changes as they were captured, in a scratch spool.
#[derive(Default)]
pub struct Pile {
    runs: Vec<Extent>,
    uncompressed_bytes: u64,
    /// Of each row that a change touches.
    identities: Vec<Extent>,
    removes: bool,
    adds: bool,
}

/// The same for equal images, and for two versions of a row that has a key.
fn identity(row: Row) -> u64 {
    row.key.unwrap_or_else(|| Claim::key_of(row.image))
}

fn size_bytes(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.size_bytes as u64).sum()
}

impl Pile {
    pub fn add(&mut self, run: &Run, scratch: &mut Shelf) -> io::Result<()> {
        let mut identities = Vec::new();
        for change in run.changes()? {
            let (old, new) = (change.before().map(identity), change.after().map(identity));
            (self.removes, self.adds) = (self.removes || old.is_some(), self.adds || new.is_some());
            identities.extend(old.into_iter().chain(new.filter(|_| new != old)).flat_map(u64::to_le_bytes));
        }
        self.uncompressed_bytes += run.0.len() as u64;
        self.runs.push(scratch.put_run(run)?);
        self.identities.push(scratch.put(&identities)?);
        Ok(())
    }

    /// Writes the net changes to `output`. One statement's need no netting, and so keep their order, which is also
    /// the order in which a replica finds the rows fastest.
    pub fn net(self, scratch: &mut Shelf, output: &mut Shelf) -> io::Result<Vec<Extent>> {
        if !(self.removes && self.adds) {
            return self.runs.iter().map(|&run| output.put(&scratch.spool.read(run)?)).collect();
        }
        let mut sorter = Sorter::default();
        if self.may_repeat_a_row(&scratch.spool)? {
            for share in self.divide(scratch)? {
                net_share(&share, &scratch.spool, &mut |change| sorter.push(change, output))?;
            }
        } else {
            for &run in &self.runs {
                for change in Run::read(&scratch.spool, run)?.changes()? {
                    if change.before() != change.after() {
                        sorter.push(change, output)?;
                    }
                }
            }
        }
        sorter.finish(output)
    }

    fn may_repeat_a_row(&self, scratch: &Spool) -> io::Result<bool> {
        let shares = size_bytes(&self.identities).div_ceil(SHARE_BYTES);
        // Identities are hashes, so it takes repeats to fill a share far past the average.
        let room = (self.rows() / shares * 5 / 4) as usize;
        let mut seen = Vec::with_capacity(room);
        for share in 0..shares {
            seen.clear();
            for &extent in &self.identities {
                let bytes = scratch.read(extent)?;
                let identities = bytes.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes));
                for identity in identities.filter(|identity| identity % shares == share) {
                    if seen.len() == room {
                        return Ok(true);
                    }
                    seen.push(identity);
                }
            }
            seen.sort_unstable();
            if !seen.is_sorted_by(|a, b| a < b) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Counts a row once for each change to it.
    fn rows(&self) -> u64 {
        size_bytes(&self.identities) / size_of::<u64>() as u64
    }

    /// Deals old and new rows into shares by their identities, so that each share can be netted by itself.
    fn divide(&self, scratch: &mut Shelf) -> io::Result<Vec<Vec<Extent>>> {
        let count = (self.uncompressed_bytes + self.rows() * ROW_OVERHEAD_BYTES).div_ceil(SHARE_BYTES);
        let mut shares: Vec<Runs> = (0..count).map(|_| Runs::default()).collect();
        let buffer_bytes = RUN_BYTES.min((BUFFERS_BYTES / count) as usize);
        for &run in &self.runs {
            for change in Run::read(&scratch.spool, run)?.changes()? {
                let halves = [change.before().map(Change::Delete), change.after().map(Change::Insert)];
                for (row, half) in [change.before(), change.after()].into_iter().flatten().zip(halves.iter().flatten())
                {
                    shares[(identity(row) % count) as usize].push(half, buffer_bytes, scratch)?;
                }
            }
        }
        shares.into_iter().map(|share| share.finish(scratch)).collect()
    }
}

/// Holds each image that is not yet cancelled once, however often it comes. Rows are paired by key alone, so one whose
/// key has changed is deleted and inserted.
fn net_share(share: &[Extent], scratch: &Spool, emit: &mut impl FnMut(Change) -> io::Result<()>) -> io::Result<()> {
    let mut surplus: HashMap<Box<str>, (Option<u64>, isize)> = HashMap::default();
    for &run in share {
        for half in Run::read(scratch, run)?.changes()? {
            let (row, sign) = match half {
                Change::Insert(row) => (row, 1),
                Change::Delete(row) | Change::Update(row, _) => (row, -1),
            };
            match surplus.get_mut(row.image) {
                Some((_, count)) if *count == -sign => drop(surplus.remove(row.image)),
                Some((_, count)) => *count += sign,
                None => drop(surplus.insert(row.image.into(), (row.key, sign))),
            }
        }
    }
    let left = |sign: isize| {
        surplus.iter().flat_map(move |(image, &(key, count))| (0..count * sign).map(move |_| Row { key, image }))
    };
    let mut removed: HashMap<u64, Row> = HashMap::default();
    for old in left(-1) {
        if let Some(unpaired) = old.key.map_or(Some(old), |key| removed.insert(key, old)) {
            emit(Change::Delete(unpaired))?;
        }
    }
    for new in left(1) {
        emit(new.key.and_then(|key| removed.remove(&key)).map_or(Change::Insert(new), |old| Change::Update(old, new)))?;
    }
    removed.into_values().try_for_each(|old| emit(Change::Delete(old)))
}

#[derive(Default)]
struct Runs {
    written: Vec<Extent>,
    open: Run,
}

impl Runs {
    fn push(&mut self, change: &Change, run_bytes: usize, shelf: &mut Shelf) -> io::Result<()> {
        self.open.push(change);
        if self.open.0.len() >= run_bytes {
            self.written.push(shelf.put_run(&self.open)?);
            self.open.0.clear();
        }
        Ok(())
    }

    fn finish(mut self, shelf: &mut Shelf) -> io::Result<Vec<Extent>> {
        if !self.open.0.is_empty() {
            self.written.push(shelf.put_run(&self.open)?);
        }
        Ok(self.written)
    }
}

/// Puts changes into the order in which they are applied.
#[derive(Default)]
struct Sorter([Runs; 3]);

impl Sorter {
    fn push(&mut self, change: Change, output: &mut Shelf) -> io::Result<()> {
        let place = match change {
            Change::Delete(_) => 0,
            Change::Update(..) => 1,
            Change::Insert(_) => 2,
        };
        self.0[place].push(&change, RUN_BYTES, output)
    }

    fn finish(self, output: &mut Shelf) -> io::Result<Vec<Extent>> {
        let lists: io::Result<Vec<_>> = self.0.into_iter().map(|runs| runs.finish(output)).collect();
        Ok(lists?.concat())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;
    use crate::writeset::net;

    /// The old images and the new ones, sorted.
    fn images(changes: &[Change]) -> [Vec<String>; 2] {
        [Change::before, Change::after].map(|side| {
            let mut images: Vec<_> = changes.iter().filter_map(side).map(|row| row.image.to_owned()).collect();
            images.sort();
            images
        })
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn a_pile_nets_to_the_same_rows_as_a_list_in_memory(
            keys in prop::sample::select(vec![4u64, 100, 1 << 40]),
            has_key in any::<bool>(),
            compresses_runs in any::<bool>(),
            picks in prop::collection::vec((0..3, any::<[(u64, bool); 2]>()), 1..300),
        ) {
            let texts: Vec<_> = picks.iter().map(|(_, rows)| {
                rows.map(|(key, value)| (key % keys, format!("({},{value})", key % keys)))
            }).collect();
            let changes: Vec<_> = picks.iter().zip(&texts).map(|((kind, _), rows)| {
                let [old, new] = rows.each_ref().map(|(key, image)| Row { key: has_key.then_some(*key), image });
                [Change::Insert(new), Change::Update(old, new), Change::Delete(old)][*kind as usize]
            }).collect();

            let shelf = || Shelf { spool: Spool::default(), folder: Path::new(""), compresses_runs };
            let (mut scratch, mut output) = (shelf(), shelf());
            let mut pile = Pile::default();
            for some in changes.chunks(7) {
                let mut run = Run::default();
                some.iter().for_each(|change| run.push(change));
                pile.add(&run, &mut scratch).unwrap();
            }
            let runs = pile.net(&mut scratch, &mut output).unwrap();
            let whole = Run(runs.iter().flat_map(|&run| Run::read(&output.spool, run).unwrap().0).collect());
            let netted = whole.changes().unwrap();

            prop_assert_eq!(images(&netted), images(&net(changes)));
            prop_assert!(netted.is_sorted_by_key(|change| (change.after().is_some(), change.before().is_none())));
        }
    }
}
