//! The write set: what a transaction changed, and the keys on which it can conflict.

mod bulk;
mod burial;
mod changes;
mod claim;
mod draft;
mod large_object;
mod merger;
mod net;
mod operation;
mod run;
mod sequencer;
mod spool;
mod switch;

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::bulk::Bulk;
pub use self::burial::Burial;
pub use self::changes::{
    Change, Changes, DatabaseAction, DatabaseCommand, Ddl, Increments, Obituary, Row, Step, TableChanges,
};
pub use self::claim::{Basis, Claim, Mode, Slot, Space};
pub use self::draft::Draft;
pub use self::large_object::{Edit, LargeObjectChange};
pub use self::merger::Merger;
pub use self::net::net;
pub use self::operation::Operation;
pub use self::run::Run;
pub use self::sequencer::{Sequencer, Stamp};
pub use self::spool::{Extent, Spool};

/// A place in the cluster's one history. Version `n` is the state after the `n`th commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u64);

impl Version {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// As PostgreSQL's `bigint`.
    pub fn to_sql(self) -> i64 {
        self.0.cast_signed()
    }

    pub fn from_sql(version: i64) -> Self {
        Self(version.cast_unsigned())
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WriteSet {
    pub database: String,
    pub claims: Vec<Claim>,
    /// Encoded [`Changes`]. Deciding needs only the claims, and the origin never needs to open this.
    pub changes: Bytes,
    /// The rows and keys of a large transaction, to which its steps and claims point.
    pub spool: Spool,
}

/// What a protocol has to know of a transaction beside its write set, if commits can be undone.
#[derive(Debug, Default)]
pub struct Terms {
    /// Its client has asked not to wait.
    pub is_tentative: bool,
    /// It changes nothing but rows.
    pub is_reversible: bool,
    pub role: String,
    /// It has read nothing older than this.
    pub began: Version,
    /// It has used the writes of every transaction that it could see, and whose `writes` include one of its `reads`.
    pub reads: Vec<Space>,
    pub writes: Vec<Space>,
}

impl WriteSet {
    /// Whether it holds DDL, or empties a table in a way that older snapshots would see.
    pub fn alters_schema(&self) -> bool {
        let of_ddl = [Space::roles(), Space::rights()];
        let is_whole = |claim: &Claim| claim.mode == Mode::Exclusive && claim.keys == [0];
        self.claims.iter().any(|claim| of_ddl.contains(&claim.space) && claim.is_whole() || is_whole(claim))
    }

    /// A write set that changes nothing, and loses to the same commits as this one.
    pub fn probe(&self) -> Self {
        let mut claims = self.claims.clone();
        claims.iter_mut().filter(|claim| claim.mode == Mode::Exclusive).for_each(|claim| claim.mode = Mode::Read);
        let spool = if claims.iter().any(Claim::is_bulk) { self.spool.clone() } else { Spool::default() };
        Self { database: self.database.clone(), claims, changes: Changes::default().encode(), spool }
    }

    /// Or the properties of databases.
    pub fn changes_roles(&self) -> bool {
        let roles = Space::roles();
        self.claims.iter().any(|claim| claim.space == roles && claim.mode == Mode::Exclusive)
    }

    /// Roughly the room that it takes, in memory and on disk.
    pub fn size_bytes(&self) -> usize {
        let claims_bytes: usize = self.claims.iter().map(|claim| 64 + 8 * claim.keys.len()).sum();
        self.changes.len() + claims_bytes + self.spool.size_bytes() as usize
    }
}

/// Runs work whose cost grows with `size_bytes`, without holding up heartbeats if it is large.
pub fn in_proportion<T>(size_bytes: usize, work: impl FnOnce() -> T) -> T {
    if size_bytes > 256 << 10 { tokio::task::block_in_place(work) } else { work() }
}
