//! Gathers the keys that a transaction claims in each table, and stows them away if there are too many to hold.

use std::collections::BTreeMap;
use std::io;

use crate::writeset::{Basis, Change, Claim, Draft, Extent, Mode, Space, Version};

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

    /// Without a primary key an old row is claimed by its image, and a new one not at all.
    pub fn row(&mut self, table: &str, change: &Change) {
        let old = change.before().map(|row| row.key.unwrap_or_else(|| Claim::key_of(row.image)));
        let new = change.after().and_then(|row| row.key).filter(|&new| Some(new) != old);
        self.of(table).rows.held.extend(old.into_iter().chain(new));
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
        draft: &mut Draft,
    ) -> io::Result<Vec<Claim>> {
        let mut claims = Vec::new();
        for (table, held) in self.tables {
            let subject = format!("table {table}");
            let rows = (Space::rows(database, &table), Mode::Exclusive, false, held.rows);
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
            let mode = if held.exclusive { Mode::Exclusive } else { Mode::Shared };
            claims.push(Claim::whole(subject, Space::table(database, &table), mode, Basis::Lock, locked));
        }
        Ok(claims)
    }
}
