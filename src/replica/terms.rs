//! Works out whose writes a transaction may have used, for a protocol that can undo those.
//!
//! Its claims already tie it to earlier writers of the same keys. Beyond that, reads are known by table.

use std::collections::BTreeMap;
use std::io;

use serde::Deserialize;

use super::CaptureError;
use super::counters::{Counter, split_off_increments};
use crate::writeset::{Basis, Changes, Claim, Mode, Space, Step, Terms, Version, WriteSet};

/// What `pgchorus.dependencies` returns.
#[derive(Deserialize)]
struct Session {
    commit: String,
    role: String,
    tables: BTreeMap<String, Access>,
}

#[derive(Deserialize)]
struct Access {
    /// It has been queried, or searched by anything but its primary key.
    is_scanned: bool,
    key_searches: u64,
    rows_found: u64,
    counters: Vec<Counter>,
}

#[derive(Default)]
struct Writes {
    old_rows: u64,
    gives_up_key: bool,
}

/// Also turns updates of counters into increments.
pub fn draw_up_terms(json: &[u8], write_set: &mut WriteSet, began: Version) -> Result<Terms, CaptureError> {
    let Session { commit, role, tables } = serde_json::from_slice(json).map_err(|_| CaptureError::Malformed)?;
    let is_tentative = match commit.to_ascii_lowercase().as_str() {
        "" | "stable" => false,
        "tentative" => true,
        _ => return Err(CaptureError::UnknownCommit(commit)),
    };
    let encoded = write_set.changes.clone();
    let mut changes = Changes::decode(&encoded).map_err(|_| CaptureError::Malformed)?;
    let is_reversible = changes.steps.iter().all(|step| matches!(step, Step::Rows(_) | Step::Bulk(_)));
    let (database, written) = (&write_set.database, writes(&changes, write_set)?);

    let mut terms = Terms { is_tentative, is_reversible, role, began, ..Terms::default() };
    for (table, writes) in &written {
        terms.writes.push(Space::table(database, table));
        terms.writes.extend((writes.old_rows > 0).then(|| Space::replacements(database, table)));
        terms.writes.extend(writes.gives_up_key.then(|| Space::removals(database, table)));
    }
    for (table, access) in &tables {
        // If its searches found just the rows that it changed, then all else that it has learnt is that others are absent.
        if access.is_scanned || access.rows_found != written.get(table).map_or(0, |writes| writes.old_rows) {
            terms.reads.push(Space::table(database, table));
        } else if takes_value(write_set, table) {
            terms.reads.push(Space::replacements(database, table));
        } else if access.key_searches > 0 {
            terms.reads.push(Space::removals(database, table));
        }
    }

    if let [Step::Rows(all)] = &mut changes.steps[..] {
        let (database, claims) = (&write_set.database, &mut write_set.claims);
        let counters = |table: &str| tables.get(table).map_or(&[][..], |access| &access.counters);
        let increments: Vec<_> = all
            .iter_mut()
            .filter_map(|rows| split_off_increments(rows, counters(rows.table), database, claims))
            .collect();
        // The counters were found in the transaction's snapshot, and no DDL may have changed them since.
        claims.extend(increments.iter().map(|it| it.rows.table).map(|table| {
            Claim::whole(format!("table {table}"), Space::table(database, table), Mode::Shared, Basis::Snapshot, began)
        }));
        if !increments.is_empty() {
            changes.steps.extend(increments.into_iter().map(Step::Increments));
            write_set.changes = changes.encode();
        }
    }
    Ok(terms)
}

fn writes(changes: &Changes, write_set: &WriteSet) -> io::Result<BTreeMap<String, Writes>> {
    let mut written: BTreeMap<String, Writes> = BTreeMap::new();
    for step in &changes.steps {
        step.visit_rows(&write_set.spool, |table, changes| {
            let writes = written.entry(table.to_owned()).or_default();
            for (old, new) in changes.iter().filter_map(|change| Some((change.before()?, change.after()))) {
                writes.old_rows += 1;
                writes.gives_up_key |= new.is_none_or(|new| new.key != old.key);
            }
        })?;
    }
    Ok(written)
}

/// Whether it claims a value in a unique index, which an earlier update or delete may have freed without claiming it.
fn takes_value(write_set: &WriteSet, table: &str) -> bool {
    let own_spaces = [Space::rows, Space::table].map(|space| space(&write_set.database, table));
    write_set.claims.iter().any(|claim| {
        claim.mode == Mode::Exclusive
            && claim.subject.strip_prefix("table ") == Some(table)
            && !own_spaces.contains(&claim.space)
    })
}
