//! Finds the updates that only add to counters, and lets them share their rows with others of their kind.

use foldhash::HashSet;
use serde::Deserialize;

use crate::writeset::{Change, Claim, Increments, Mode, Space, TableChanges};

#[derive(Deserialize)]
pub struct Counter {
    name: String,
    /// Among the fields of an image.
    place: usize,
    /// Within this, what every site can add at once stays in the range of the type.
    bound: f64,
}

/// A comma within a field is always quoted.
fn fields(image: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    image.get(1..image.len().saturating_sub(1)).unwrap_or_default().split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    })
}

/// A sum has the greatest scale of its terms, and keeps that when one is taken away again. So the scale must not change.
fn is_step(counter: &Counter, old: &str, new: &str) -> bool {
    let scale = |number: &str| number.split_once('.').map(|(_, digits)| digits.len());
    let is_within = |number: &str| number.parse::<f64>().is_ok_and(|number| number.abs() <= counter.bound);
    is_within(old) && is_within(new) && scale(old) == scale(new)
}

fn is_increment(change: &Change, counters: &[Counter]) -> bool {
    let Change::Update(old, new) = change else { return false };
    fields(old.image).zip(fields(new.image)).enumerate().all(|(place, (old, new))| {
        old == new || counters.iter().any(|counter| counter.place == place && is_step(counter, old, new))
    })
}

/// Takes the increments out of `rows`, and moves their keys to a shared claim.
pub fn split_off_increments<'a>(
    rows: &mut TableChanges<'a>,
    counters: &[Counter],
    database: &str,
    claims: &mut Vec<Claim>,
) -> Option<Increments<'a>> {
    let space = Space::rows(database, rows.table);
    let exclusive = claims.iter_mut().find(|claim| claim.space == space && !claim.is_bulk() && !counters.is_empty())?;
    let keys = |change: &Change| [change.before(), change.after()].map(|row| row?.key);
    // Different rows can have one key.
    let others = rows.changes.iter().filter(|change| !is_increment(change, counters));
    let others: HashSet<u64> = others.flat_map(keys).flatten().collect();
    let is_alone = |change: &mut Change| keys(change)[0].is_some_and(|key| !others.contains(&key));
    let changes: Vec<_> = rows.changes.extract_if(.., is_alone).collect();

    let shared: HashSet<u64> = changes.iter().flat_map(keys).flatten().collect();
    let keys = exclusive.keys.extract_if(.., |key| shared.contains(key)).collect();
    let claim = Claim { mode: Mode::Shared, keys, ..exclusive.clone() };
    (!changes.is_empty()).then(|| {
        claims.push(claim);
        let counters = counters.iter().map(|counter| counter.name.clone()).collect();
        Increments { rows: TableChanges { table: rows.table, changes }, counters }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writeset::Row;

    #[test]
    fn an_increment_changes_nothing_but_counters_and_keeps_their_scale_and_range() {
        let counters = [Counter { name: "n".into(), place: 2, bound: 100.0 }];
        let judge = |image| {
            let old = Row { key: Some(1), image: r#"(1,"a,""b",5.0)"# };
            is_increment(&Change::Update(old, Row { image, ..old }), &counters)
        };
        assert!(judge(r#"(1,"a,""b",-7.5)"#));
        for image in [r#"(1,"a,""c",6.0)"#, r#"(2,"a,""b",6.0)"#] {
            assert!(!judge(image), "{image}");
        }
        for value in ["6.00", "6", "", "NaN", "100.1"] {
            assert!(!judge(format!(r#"(1,"a,""b",{value})"#).leak()), "{value}");
        }
    }
}
