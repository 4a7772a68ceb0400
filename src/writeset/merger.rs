//! Joins consecutive steps that only change rows. Netting then spares a hot row all but its last update.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::{Change, Changes, Increments, Step, TableChanges, net};

#[derive(Default)]
pub struct Merger<'a> {
    rows: BTreeMap<&'a str, Vec<Change<'a>>>,
    /// They are applied last, so no other change to the same row can be added after one.
    increments: BTreeMap<(&'a str, Vec<String>), Vec<Change<'a>>>,
    incremented: HashSet<(&'a str, Option<u64>)>,
    sequences: Vec<(&'a str, i128)>,
}

impl<'a> Merger<'a> {
    /// Within one write set, no row is both incremented and otherwise changed.
    pub fn admits(&self, changes: &Changes<'a>) -> bool {
        let is_free = |rows: &TableChanges<'a>| {
            let mut old_rows = rows.changes.iter().filter_map(Change::before);
            self.incremented.is_empty() || old_rows.all(|row| !self.incremented.contains(&(rows.table, row.key)))
        };
        changes.steps.iter().all(|step| match step {
            Step::Rows(tables) => tables.iter().all(is_free),
            step => matches!(step, Step::Increments(_)),
        })
    }

    pub fn add(&mut self, changes: Changes<'a>) {
        for step in changes.steps {
            match step {
                Step::Rows(tables) => {
                    tables.into_iter().for_each(|rows| self.rows.entry(rows.table).or_default().extend(rows.changes));
                }
                Step::Increments(Increments { rows, counters }) => {
                    self.incremented
                        .extend(rows.changes.iter().filter_map(Change::before).map(|row| (rows.table, row.key)));
                    self.increments.entry((rows.table, counters)).or_default().extend(rows.changes);
                }
                _ => unreachable!("only what is admitted is added"),
            }
        }
        self.sequences.extend(changes.sequences);
    }

    pub fn finish(mut self) -> Changes<'a> {
        // Only the two extremes of a sequence can matter, whichever way it runs.
        self.sequences.sort_unstable();
        let sequences = self.sequences.chunk_by(|a, b| a.0 == b.0).flat_map(|run| [run[0], run[run.len() - 1]]);
        let mut sequences: Vec<_> = sequences.collect();
        sequences.dedup();
        let rows = self.rows.into_iter().map(|(table, changes)| TableChanges { table, changes: net(changes) });
        let increments = self.increments.into_iter().map(|((table, counters), changes)| {
            Step::Increments(Increments { rows: TableChanges { table, changes }, counters })
        });
        Changes { steps: [Step::Rows(rows.collect())].into_iter().chain(increments).collect(), sequences }
    }
}
