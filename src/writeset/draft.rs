//! Puts a write set together in bounded memory, however much its transaction has changed.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::bulk::{Bulk, Pile, RUN_BYTES, Shelf};
use super::{Change, Changes, Claim, Extent, LargeObjectChange, Run, Spool, Step, TableChanges, WriteSet, net};

/// Rows past this go to the spool.
const INLINE_BYTES: usize = 2 << 20;

pub struct Draft<'a> {
    /// Those that are complete, encoded.
    steps: Vec<u8>,
    /// Rows changed since the last step, whose order among themselves does not matter.
    rows: BTreeMap<String, Run>,
    rows_bytes: usize,
    /// Those of them that did not fit.
    piles: BTreeMap<String, Pile>,
    /// The changes to large objects since the last step: the runs that are in the spool, and the next.
    large_objects: (Vec<Extent>, Run),
    scratch: Shelf<'a>,
    output: Shelf<'a>,
}

impl<'a> Draft<'a> {
    pub fn new(folder: &'a Path, compresses_runs: bool) -> Self {
        let [scratch, output] = [(); 2].map(|()| Shelf { spool: Spool::default(), folder, compresses_runs });
        let (steps, rows, rows_bytes, piles, large_objects) = Default::default();
        Self { steps, rows, rows_bytes, piles, large_objects, scratch, output }
    }

    pub fn is_empty(&self) -> bool {
        let (runs, Run(run)) = &self.large_objects;
        self.steps.is_empty() && self.rows.is_empty() && self.piles.is_empty() && runs.is_empty() && run.is_empty()
    }

    pub fn large_object(&mut self, change: &LargeObjectChange) -> io::Result<()> {
        let (runs, run) = &mut self.large_objects;
        run.push(change);
        if run.0.len() > RUN_BYTES {
            runs.push(self.output.put_run(&std::mem::take(run))?);
        }
        Ok(())
    }

    /// Even a few go into the spool, which keeps their write set out of any commit group.
    fn end_large_objects(&mut self) -> io::Result<()> {
        let (mut runs, run) = std::mem::take(&mut self.large_objects);
        if !run.0.is_empty() {
            runs.push(self.output.put_run(&run)?);
        }
        if !runs.is_empty() {
            Step::LargeObjects(runs).encode(&mut self.steps);
        }
        Ok(())
    }

    pub fn row(&mut self, table: &str, change: &Change) -> io::Result<()> {
        let run = match self.rows.get_mut(table) {
            Some(run) => run,
            None => self.rows.entry(table.to_owned()).or_default(),
        };
        self.rows_bytes -= run.0.len();
        run.push(change);
        self.rows_bytes += run.0.len();
        if self.rows_bytes > INLINE_BYTES { self.pile_up() } else { Ok(()) }
    }

    fn pile_up(&mut self) -> io::Result<()> {
        self.rows_bytes = 0;
        let mut rows = std::mem::take(&mut self.rows).into_iter();
        rows.try_for_each(|(table, run)| self.piles.entry(table).or_default().add(&run, &mut self.scratch))
    }

    pub fn step(&mut self, step: &Step) -> io::Result<()> {
        self.end_rows()?;
        step.encode(&mut self.steps);
        Ok(())
    }

    /// Leaves a step even if the rows net to nothing, since their keys must still be claimed.
    pub fn end_rows(&mut self) -> io::Result<()> {
        self.end_large_objects()?;
        if !self.piles.is_empty() || self.steps.len() + self.rows_bytes > INLINE_BYTES {
            self.pile_up()?;
            for (table, pile) in std::mem::take(&mut self.piles) {
                let runs = pile.net(&mut self.scratch, &mut self.output)?;
                Step::Bulk(Bulk { table: &table, runs }).encode(&mut self.steps);
            }
            self.scratch.spool = Spool::default();
        } else if !self.rows.is_empty() {
            let mut tables = Vec::new();
            for (table, run) in &self.rows {
                tables.push(TableChanges { table, changes: net(run.changes()?) });
            }
            Step::Rows(tables).encode(&mut self.steps);
            (self.rows, self.rows_bytes) = (BTreeMap::new(), 0);
        }
        Ok(())
    }

    /// Keeps keys for a claim that has too many.
    pub fn stow(&mut self, keys: &[u64]) -> io::Result<Extent> {
        self.output.put(&keys.iter().flat_map(|key| key.to_le_bytes()).collect::<Vec<_>>())
    }

    pub fn finish(mut self, database: &str, claims: Vec<Claim>, sequences: Vec<(&str, i128)>) -> io::Result<WriteSet> {
        self.end_rows()?;
        let changes = [&Changes { steps: Vec::new(), sequences }.encode()[..], &self.steps].concat().into();
        Ok(WriteSet { database: database.to_owned(), claims, changes, spool: self.output.spool })
    }
}
