//! Keys, and the ways in which a transaction can hold them.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Extent, Version};
use crate::member::SLOTS;

/// A family of keys: the rows of one table, the values of one index, the names in one database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Space(#[serde(with = "postcard::fixint::le")] u64);

impl Space {
    /// In [`Self::rights`], the key that is shared by whoever makes a large object, since its owner must still be there.
    pub const OWNERS_KEY: u64 = 1;

    fn new(database: &str, kind: u8, name: &[u8]) -> Self {
        Self(xxh3_64_with_seed(name, xxh3_64_with_seed(database.as_bytes(), kind.into())))
    }

    /// One number for a key of this space, or for the space itself.
    pub fn hash_with(self, key: Option<u64>) -> u64 {
        key.map_or(self.0, |key| xxh3_64_with_seed(&key.to_le_bytes(), self.0))
    }

    /// Stands for those writes to a table that have deleted or updated a row.
    pub fn replacements(database: &str, table: &str) -> Self {
        Self::new(database, b'u', table.as_bytes())
    }

    /// Stands for those writes to a table that have given up a primary key.
    pub fn removals(database: &str, table: &str) -> Self {
        Self::new(database, b'x', table.as_bytes())
    }

    /// Key 0 is shared by all writers and exclusive to dropping, renaming or copying the database. Each writer also
    /// shares the key of its [`Slot`].
    pub fn database(database: &str) -> Self {
        Self::new(database, b'd', b"")
    }

    /// Key 0 is shared by writers of rows and exclusive to DDL and TRUNCATE. Each writer also shares the key of its
    /// [`Slot`].
    pub fn table(database: &str, table: &str) -> Self {
        Self::new(database, b't', table.as_bytes())
    }

    pub fn rows(database: &str, table: &str) -> Self {
        Self::new(database, b'r', table.as_bytes())
    }

    /// The values of a unique index or a foreign key, by the number that the capture trigger gives it.
    pub fn values(database: &str, number: u64) -> Self {
        Self::new(database, b'v', &number.to_be_bytes())
    }

    /// By OID. Key 0 is shared by whoever changes one, and exclusive to DDL that may change any.
    pub fn large_objects(database: &str) -> Self {
        Self::new(database, b'o', b"")
    }

    /// The keys of advisory locks.
    pub fn advisory_locks(database: &str) -> Self {
        Self::new(database, b'a', b"")
    }

    /// A sequence whose values are the same on every node. Whoever draws from it shares the key of its [`Slot`].
    pub fn dense_sequence(database: &str, sequence: &str) -> Self {
        Self::new(database, b'q', sequence.as_bytes())
    }

    /// A key for each [`Slot`], shared by its serializable writers and exclusive to those that rely on its server's checks.
    pub fn serializable(database: &str) -> Self {
        Self::new(database, b's', b"")
    }

    /// The unqualified names of objects, shared by DDL that mentions one and exclusive to DDL that defines it.
    pub fn names(database: &str) -> Self {
        Self::new(database, b'n', b"")
    }

    /// One key, shared by all DDL in a database and exclusive to DDL whose reach cannot be told from names.
    pub fn catalog(database: &str) -> Self {
        Self::new(database, b'c', b"")
    }

    /// One key, exclusive to changes of roles, and to commands on databases.
    pub fn roles() -> Self {
        Self::new("", b'g', b"")
    }

    /// Key 0 is shared by all DDL anywhere. Those changes of roles that do more than add take all keys exclusively.
    pub fn rights() -> Self {
        Self::new("", b'p', b"")
    }
}

/// Lets a claim conflict with the transactions of other nodes alone, where PostgreSQL keeps those of one node apart.
#[derive(Clone, Copy, Debug)]
pub struct Slot(pub u8);

impl Slot {
    pub fn key(self) -> u64 {
        u64::from(self.0) + 1
    }

    pub fn keys_of_others(self) -> Vec<u64> {
        (0..SLOTS).filter(|&slot| slot != self.0).map(|slot| Self(slot).key()).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Mode {
    /// Conflicts with an earlier exclusive claim.
    Shared,
    /// Conflicts with any earlier claim.
    Exclusive,
    /// Conflicts with any earlier claim, but stands in the way of no later one.
    Read,
}

/// Why a claimed key is as the transaction found it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    /// It was so in a snapshot.
    Snapshot,
    /// The transaction has it locked. While that lasts, the claim holds as of the newest version applied.
    Lock,
}

/// Some keys of one space, which must not have been claimed in a conflicting mode after `since`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    /// What to call it in an error, such as `table public.account`.
    pub subject: String,
    pub space: Space,
    pub mode: Mode,
    pub basis: Basis,
    pub since: Version,
    /// The applier skips the check behind this key, as for a foreign key or a locked row, and so never waits for its lock.
    pub unchecked: bool,
    /// Hashes, in ascending order. A collision costs a false conflict and nothing else.
    pub keys: Vec<u64>,
    /// Where in the write set's spool the keys are instead, if they are too many to hold. Whoever does not read them
    /// must take the claim for one on the whole space.
    pub stowed: Vec<Extent>,
}

impl Claim {
    /// A claim on a space that has only one key.
    pub fn whole(subject: String, space: Space, mode: Mode, basis: Basis, since: Version) -> Self {
        Self { subject, space, mode, basis, since, unchecked: false, keys: vec![0], stowed: Vec::new() }
    }

    /// Whether it is on a table, a database or the like, as a whole.
    pub fn is_whole(&self) -> bool {
        self.keys.first() == Some(&0)
    }

    pub fn is_bulk(&self) -> bool {
        !self.stowed.is_empty()
    }

    /// Whether the two may share a key.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (fewer, more) = if self.keys.len() < other.keys.len() { (self, other) } else { (other, self) };
        let shares_key = || fewer.keys.iter().any(|key| more.keys.binary_search(key).is_ok());
        self.space == other.space && (self.is_bulk() || other.is_bulk() || shares_key())
    }

    pub fn key_of(name: &str) -> u64 {
        xxh3_64(name.as_bytes())
    }
}
