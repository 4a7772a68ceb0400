//! Reduces a table's row changes to their net effect.

use foldhash::{HashMap, HashMapExt};

use super::{Change, Row};

/// The fewest changes with the same effect, in which no row appears twice.
///
/// Triggers do not always fire in the order of the changes, so order is ignored: images form a multiset, in which an
/// old and a new one that are equal cancel. What is left is paired into updates wherever it can be, because a READ
/// COMMITTED statement that waits for a row follows an update but loses a row that is deleted and inserted again.
pub fn net(changes: Vec<Change<'_>>) -> Vec<Change<'_>> {
    match changes[..] {
        [Change::Update(old, new)] if old.image == new.image => return Vec::new(),
        [_] => return changes,
        _ if changes.iter().all(|change| change.before().is_none()) => return changes,
        _ => {}
    }

    let mut surplus: HashMap<&str, isize> = HashMap::with_capacity(changes.len());
    for change in &changes {
        for (row, sign) in [(change.before(), -1), (change.after(), 1)] {
            if let Some(row) = row {
                *surplus.entry(row.image).or_default() += sign;
            }
        }
    }
    let (mut removed, mut added) = (Vec::new(), Vec::new());
    for change in &changes {
        let updated = matches!(change, Change::Update(..));
        for (row, sign, left) in [(change.before(), -1, &mut removed), (change.after(), 1, &mut added)] {
            let Some(row) = row else { continue };
            if let Some(count) = surplus.get_mut(row.image).filter(|count| count.signum() == sign) {
                *count -= sign;
                left.push(Leftover { row, updated });
            }
        }
    }
    pair(removed, added)
}

struct Leftover<'a> {
    row: Row<'a>,
    updated: bool,
}

/// Pairs by key, and then what UPDATE statements left over, which are rows whose key changed or that have none.
fn pair<'a>(removed: Vec<Leftover<'a>>, added: Vec<Leftover<'a>>) -> Vec<Change<'a>> {
    let mut changes = Vec::with_capacity(removed.len().max(added.len()));
    let by_key: HashMap<u64, usize> =
        removed.iter().enumerate().filter_map(|(place, old)| Some((old.row.key?, place))).collect();
    let mut removed: Vec<_> = removed.into_iter().map(Some).collect();

    let mut unpaired = Vec::new();
    for new in added {
        match new.row.key.and_then(|key| removed[*by_key.get(&key)?].take()) {
            Some(old) => changes.push(Change::Update(old.row, new.row)),
            None => unpaired.push(new),
        }
    }

    let (moved, deleted): (Vec<_>, Vec<_>) = removed.into_iter().flatten().partition(|old| old.updated);
    let mut moved = moved.into_iter();
    for new in unpaired {
        changes.push(match new.updated.then(|| moved.next()).flatten() {
            Some(old) => Change::Update(old.row, new.row),
            None => Change::Insert(new.row),
        });
    }
    changes.extend(moved.chain(deleted).map(|old| Change::Delete(old.row)));
    changes
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// The digit is the primary key.
    const IMAGES: [&str; 9] = ["1a", "1b", "1c", "2a", "2b", "2c", "3a", "3b", "3c"];

    fn row(image: &str) -> Row<'_> {
        Row { key: Some(image.as_bytes()[0].into()), image }
    }

    fn effect<'a>(changes: &[Change<'a>]) -> BTreeMap<&'a str, i32> {
        let mut counts = BTreeMap::new();
        for change in changes {
            change.before().into_iter().for_each(|row| *counts.entry(row.image).or_default() -= 1);
            change.after().into_iter().for_each(|row| *counts.entry(row.image).or_default() += 1);
        }
        counts.retain(|_, count| *count != 0);
        counts
    }

    #[test]
    fn updates_captured_out_of_order_become_one() {
        let captured = vec![Change::Update(row("1b"), row("1c")), Change::Update(row("1a"), row("1b"))];
        assert_eq!(net(captured), [Change::Update(row("1a"), row("1c"))]);
    }

    #[test]
    fn a_changed_key_stays_an_update_but_unrelated_rows_do_not_become_one() {
        let captured = vec![Change::Delete(row("3a")), Change::Update(row("1a"), row("2a")), Change::Insert(row("4a"))];
        let expected = [Change::Update(row("1a"), row("2a")), Change::Insert(row("4a")), Change::Delete(row("3a"))];
        assert_eq!(net(captured), expected);
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn netting_keeps_the_effect_and_touches_nothing_else(
            picks in prop::collection::vec((0..3, 0..IMAGES.len(), 0..IMAGES.len()), 0..12)
        ) {
            let changes: Vec<_> = picks.into_iter().map(|(kind, old, new)| match kind {
                0 => Change::Insert(row(IMAGES[new])),
                1 => Change::Update(row(IMAGES[old]), row(IMAGES[new])),
                _ => Change::Delete(row(IMAGES[old])),
            }).collect();
            let expected = effect(&changes);
            let netted = net(changes);
            prop_assert_eq!(&effect(&netted), &expected);
            let images = netted.iter().flat_map(|change| [change.before(), change.after()]).flatten().count();
            prop_assert_eq!(images, expected.values().map(|count| count.unsigned_abs() as usize).sum::<usize>());
        }
    }
}
