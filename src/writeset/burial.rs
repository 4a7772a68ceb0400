//! The write set that undoes some others, and lists their rows for whoever made them.

use std::io;

use super::{Bulk, Change, Changes, Claim, Increments, Merger, Obituary, Run, Spool, Step, TableChanges, WriteSet};

pub struct Burial {
    database: String,
    claims: Vec<Claim>,
    changes: Vec<u8>,
    spool: Spool,
}

fn decode(write_set: &WriteSet) -> io::Result<Changes<'_>> {
    Changes::decode(&write_set.changes).map_err(io::Error::other)
}

fn inverse(TableChanges { table, changes }: TableChanges) -> TableChanges {
    TableChanges { table, changes: changes.into_iter().rev().map(Change::inverse).collect() }
}

impl Burial {
    pub fn new(database: &str) -> Self {
        let changes = Changes::default().encode().into();
        Self { database: database.to_owned(), claims: Vec::new(), changes, spool: Spool::default() }
    }

    /// They must change nothing but rows, and each must come before those that it built on.
    pub fn undo<'a>(&mut self, write_sets: impl Iterator<Item = &'a WriteSet>) -> io::Result<()> {
        let mut merger = Merger::default();
        for write_set in write_sets {
            // The stowed keys of a claim stay behind, since an applier takes such a claim for one on its whole space.
            self.claims.extend(write_set.claims.iter().cloned());
            for step in decode(write_set)?.steps.into_iter().rev() {
                let step = match step {
                    Step::Rows(tables) => Step::Rows(tables.into_iter().map(inverse).collect()),
                    Step::Increments(Increments { rows, counters }) => {
                        Step::Increments(Increments { rows: inverse(rows), counters })
                    }
                    Step::Bulk(bulk) => Step::Bulk(self.invert_bulk(bulk, &write_set.spool)?),
                    step => unreachable!("{step:?} cannot be undone"),
                };
                let undoing = Changes { steps: vec![step], sequences: Vec::new() };
                if !merger.admits(&undoing) {
                    self.append(&std::mem::take(&mut merger).finish());
                }
                if merger.admits(&undoing) { merger.add(undoing) } else { self.append(&undoing) }
            }
        }
        self.append(&merger.finish());
        Ok(())
    }

    /// Backwards, its deletes again come before its updates, and those before its inserts.
    fn invert_bulk<'a>(&mut self, Bulk { table, runs }: Bulk<'a>, spool: &Spool) -> io::Result<Bulk<'a>> {
        let invert = |&extent| {
            let mut run = Run::default();
            Run::read(spool, extent)?.changes()?.into_iter().rev().for_each(|change| run.push(&change.inverse()));
            Ok(self.spool.push(&run.0))
        };
        Ok(Bulk { table, runs: runs.iter().rev().map(invert).collect::<io::Result<_>>()? })
    }

    fn append(&mut self, changes: &Changes) {
        changes.steps.iter().for_each(|step| step.encode(&mut self.changes));
    }

    pub fn list(&mut self, obituary: &Obituary, write_set: &WriteSet) -> io::Result<()> {
        let listed_bytes = self.changes.len();
        for step in decode(write_set)?.steps {
            step.visit_rows(&write_set.spool, |table, changes| {
                let rows = vec![TableChanges { table, changes: changes.to_vec() }];
                Step::Obituary(obituary.clone(), rows).encode(&mut self.changes);
            })?;
        }
        if self.changes.len() == listed_bytes {
            Step::Obituary(obituary.clone(), Vec::new()).encode(&mut self.changes);
        }
        Ok(())
    }

    pub fn finish(self) -> WriteSet {
        WriteSet { database: self.database, claims: self.claims, changes: self.changes.into(), spool: self.spool }
    }
}
