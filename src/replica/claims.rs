//! Gathers the keys that a transaction claims in each table, and stows them away if there are too many to hold.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use crate::writeset::{Basis, Change, Claim, Draft, Extent, Mode, Slot, Space, Version};

const KEYS_IN_MEMORY: usize = 100_000;
/// A claim that is stowed stands for its whole space once it has committed, so a short list never is.
const FEW_KEYS: usize = 1000;

#[derive(Default)]
pub struct Claims {
    tables: BTreeMap<String, TableClaims>,
    keys_since_stowing: usize,
}

#[derive(Default)]
struct TableClaims {
    exclusive: bool,
    rows: Keys,
    /// By the mode and the key space that the trigger gave.
    values: BTreeMap<(u8, u64), Keys>,
    locks: Option<Locks>,
}

/// What a transaction has locked in a table. No replica takes these locks.
#[derive(Default)]
struct Locks {
    /// Against all its writers.
    is_whole: bool,
    /// By an update that changes nothing, and so does not travel.
    has_idle_update: bool,
    rows: BTreeMap<Mode, BTreeSet<u64>>,
}

#[derive(Default)]
struct Keys {
    held: Vec<u64>,
    stowed: Vec<Extent>,
}

impl Keys {
    fn tidy(&mut self, is_crowded: bool, draft: &mut Draft) -> io::Result<()> {
        if !self.held.is_empty() && (!self.stowed.is_empty() || is_crowded && self.held.len() > FEW_KEYS) {
            self.stowed.push(draft.stow(&std::mem::take(&mut self.held))?);
        }
        self.held.sort_unstable();
        self.held.dedup();
        Ok(())
    }
}

impl Claims {
    fn of(&mut self, table: &str) -> &mut TableClaims {
        if !self.tables.contains_key(table) {
            self.tables.insert(table.to_owned(), TableClaims::default());
        }
        self.tables.get_mut(table).expect("it has just been inserted")
    }

    pub fn whole_table(&mut self, table: &str) {
        self.of(table).exclusive = true;
    }

    pub fn lock_table(&mut self, table: &str, is_whole: bool) {
        self.of(table).locks.get_or_insert_default().is_whole |= is_whole;
    }

    pub fn lock_row(&mut self, table: &str, mode: Mode, key: u64) {
        self.of(table).locks.get_or_insert_default().rows.entry(mode).or_default().insert(key);
    }

    /// Without a primary key an old row is claimed by its image, and a new one not at all.
    pub fn row(&mut self, table: &str, change: &Change) {
        let old = change.before().map(|row| row.key.unwrap_or_else(|| Claim::key_of(row.image)));
        let new = change.after().and_then(|row| row.key).filter(|&new| Some(new) != old);
        let claims = self.of(table);
        claims.rows.held.extend(old.into_iter().chain(new));
        if matches!(change, Change::Update(before, after) if before == after) {
            claims.locks.get_or_insert_default().has_idle_update = true;
        }
        self.keys_since_stowing += usize::from(old.or(new).is_some());
    }

    pub fn value(&mut self, table: &str, (mode, space, key): (u8, u64, u64)) {
        self.of(table).values.entry((mode, space)).or_default().held.push(key);
        self.keys_since_stowing += 1;
    }

    pub fn make_room(&mut self, draft: &mut Draft) -> io::Result<()> {
        if self.keys_since_stowing > KEYS_IN_MEMORY {
            self.keys_since_stowing = 0;
            for table in self.tables.values_mut() {
                table.values.values_mut().chain([&mut table.rows]).try_for_each(|keys| keys.tidy(true, draft))?;
            }
        }
        Ok(())
    }

    /// Rows and values rest on `basis` as of `since`, and the tables themselves on locks as of `locked`.
    pub fn finish(
        self,
        database: &str,
        (basis, since): (Basis, Version),
        locked: Version,
        slot: Option<Slot>,
        draft: &mut Draft,
    ) -> io::Result<Vec<Claim>> {
        let mut claims = Vec::new();
        for (table, held) in self.tables {
            let subject = format!("table {table}");
            let has_idle_update = slot.is_some() && held.locks.as_ref().is_some_and(|locks| locks.has_idle_update);
            let rows = (Space::rows(database, &table), Mode::Exclusive, has_idle_update, held.rows);
            let values = held.values.into_iter().map(|((mode, number), keys)| {
                let space = Space::values(database, number);
                (space, if mode == b'r' { Mode::Shared } else { Mode::Exclusive }, mode != b'u', keys)
            });
            for (space, mode, unchecked, mut keys) in [rows].into_iter().chain(values) {
                keys.tidy(false, draft)?;
                let Keys { held: keys, stowed } = keys;
                if !keys.is_empty() || !stowed.is_empty() {
                    claims.push(Claim { subject: subject.clone(), space, mode, basis, since, unchecked, keys, stowed });
                }
            }
            let mut whole = Claim::whole(subject, Space::table(database, &table), Mode::Shared, Basis::Lock, locked);
            if held.exclusive {
                whole.mode = Mode::Exclusive;
            } else if let Some(slot) = slot {
                whole.keys.push(slot.key());
                whole.unchecked = held.locks.is_some();
                let Locks { is_whole, rows, .. } = held.locks.unwrap_or_default();
                let space = Space::rows(database, &table);
                claims.extend(rows.into_iter().map(|(mode, keys)| Claim {
                    space,
                    mode,
                    keys: Vec::from_iter(keys),
                    ..whole.clone()
                }));
                claims.extend(is_whole.then(|| Claim {
                    mode: Mode::Exclusive,
                    keys: slot.keys_of_others(),
                    ..whole.clone()
                }));
            }
            claims.push(whole);
        }
        Ok(claims)
    }
}
