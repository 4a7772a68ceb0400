//! A small database that objects to any schedule that is not sound.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::super::{Effect, Footprint, Key, Nature};
use crate::writeset::Mode;

const ROWS_PER_TABLE: Key = 1 << 32;

pub fn row(table: Key, number: Key) -> Key {
    table * ROWS_PER_TABLE + 1 + number
}

fn table_of(row: Key) -> Key {
    row - row % ROWS_PER_TABLE
}

/// What an application asks for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    pub sets: Vec<Key>,
    pub increments: Vec<Key>,
    /// Whole tables, by their numbers.
    pub reads: Vec<Key>,
    pub is_serializable: bool,
    pub nature: Nature,
}

impl Request {
    pub fn tentative(sets: &[Key]) -> Self {
        Self { sets: sets.to_vec(), nature: Nature::Tentative, ..Self::default() }
    }

    pub fn topics_read(&self) -> Vec<Key> {
        self.reads.iter().map(|table| table * ROWS_PER_TABLE).collect()
    }

    pub fn topics_written(&self) -> Vec<Key> {
        self.sets.iter().chain(&self.increments).copied().map(table_of).collect()
    }

    pub fn footprint(&self) -> Footprint {
        let read = self.topics_read().into_iter().filter(|_| self.is_serializable).map(|table| (table, Mode::Read));
        let shared = self.topics_written().into_iter().chain(self.increments.clone()).map(|key| (key, Mode::Shared));
        let stakes = self.sets.iter().map(|&key| (key, Mode::Exclusive)).chain(shared).chain(read).collect();
        Footprint { stakes, topics: self.topics_written(), nature: self.nature, ..Footprint::default() }
    }
}

/// A row holds the number of the transaction that last set it, and a count of increments.
type Value = (u64, u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub number: u64,
    pub request: Request,
    old: Vec<Value>,
    /// The writers of the tables that it read.
    pub saw: BTreeSet<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Database {
    pub rows: BTreeMap<Key, Value>,
    pub present: BTreeMap<u64, Transaction>,
}

impl Database {
    pub fn writers_of(&self, topics: &[Key]) -> BTreeSet<u64> {
        let writes = |it: &&Transaction| it.request.topics_written().iter().any(|topic| topics.contains(topic));
        self.present.values().take_while(|_| !topics.is_empty()).filter(writes).map(|it| it.number).collect()
    }

    pub fn execute(&self, number: u64, request: Request) -> Transaction {
        let old = request.sets.iter().map(|key| self.rows.get(key).copied().unwrap_or_default()).collect();
        Transaction { number, old, saw: self.writers_of(&request.topics_read()), request }
    }

    pub fn apply(&mut self, effect: &Effect<Transaction>) {
        match effect {
            Effect::Run(event) => {
                let transaction = event.update().unwrap();
                assert!(
                    transaction.saw.iter().all(|seen| self.present.contains_key(seen)),
                    "{transaction:?} runs too early"
                );
                self.change(transaction, true);
            }
            Effect::Bury(casualties) => {
                for (event, ..) in casualties.iter().filter(|(_, was_shown, _)| *was_shown) {
                    assert_ne!(event.action().footprint.nature, Nature::Irreversible);
                    self.change(event.update().unwrap(), false);
                }
                let is_founded = |it: &Transaction| it.saw.iter().all(|seen| self.present.contains_key(seen));
                assert!(self.present.values().all(is_founded), "a transaction has outlived what it read");
            }
        }
    }

    fn change(&mut self, transaction: &Transaction, forwards: bool) {
        for (&key, &old) in transaction.request.sets.iter().zip(&transaction.old) {
            let new = (transaction.number, old.1);
            let (from, to) = if forwards { (old, new) } else { (new, old) };
            assert_eq!(self.rows.insert(key, to).unwrap_or_default(), from, "row {key} under {transaction:?}");
        }
        for &key in &transaction.request.increments {
            let count = &mut self.rows.entry(key).or_default().1;
            *count = if forwards { *count + 1 } else { *count - 1 };
        }
        let was_present = match forwards {
            true => self.present.insert(transaction.number, transaction.clone()),
            false => self.present.remove(&transaction.number),
        };
        assert_eq!(was_present.is_some(), !forwards);
    }
}
