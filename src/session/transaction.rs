//! What the session knows of the client's present transaction, and of its present request.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::error::{ClientError, RetryClass};
use super::staged::Targets;
use crate::replica::Cause;
use crate::wire::frame::Frame;
use crate::wire::sql::{Hints, Locking};
use crate::writeset::Version;

/// Whether a transaction block is open, and who opened it.
///
/// In a pipeline this is a prediction. It only fails through an error, after which nothing runs until the Sync that
/// sets it right.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Block {
    #[default]
    None,
    /// None, and a query has run on the strength of looking like a read.
    Skipped,
    /// None yet, though a statement may have written. Ours is opened at the last moment, so that the statements of a
    /// pipeline run just as they would without it.
    Due,
    /// We have opened one around statements that PostgreSQL would have committed by itself.
    Ours,
    Clients,
}

impl Block {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Ours | Self::Clients)
    }

    /// For when a query that passed for a read can no longer be run again, should it turn out to have written.
    pub fn distrust_read(&mut self) {
        if *self == Self::Skipped {
            *self = Self::Due;
        }
    }
}

#[derive(Default)]
pub struct Transaction {
    pub block: Block,
    pub opened_at: Option<Instant>,
    /// A version that every snapshot of the transaction includes. Set just before the first can be taken.
    pub began: Option<Version>,
    pub has_imported_snapshot: bool,
    /// A statement that commits by itself, such as VACUUM, can no longer run in it.
    pub has_statement: bool,
    pub hints: Hints,
    /// Where its statements may have locked rows or tables.
    pub lockings: BTreeSet<Locking>,
    /// One that ends with it.
    pub has_advisory_lock: bool,
    /// Its commit is to be followed by [`Action::RelayNotifications`](super::Action::RelayNotifications).
    pub is_notifying: bool,
    pub fenced_tables: Vec<String>,
    /// It is one CALL or DO, which without our block would have been free to commit.
    pub is_lone_routine: bool,
    /// That routine is running outside a block, and may commit.
    pub is_escorted: bool,
    /// It rebuilds tables, and does without their fence if it cannot have one.
    pub is_maintaining: bool,
    pub eviction: Option<Evicted>,
}

/// The transaction is doomed, since the applier needs its locks.
pub struct Evicted {
    pub cause: Arc<Cause>,
    pub since: Instant,
    pub is_rolled_back: bool,
    pub is_reported: bool,
}

impl Evicted {
    pub fn error(&self) -> ClientError {
        ClientError::Evicted(Arc::clone(&self.cause))
    }
}

/// Past this many, a transaction may have locked anything.
const LOCKINGS_MAX: usize = 1000;

impl Transaction {
    pub fn note_locking(&mut self, locking: Locking) {
        self.lockings.insert(if self.lockings.len() < LOCKINGS_MAX { locking } else { Locking::unknown() });
    }

    /// An eviction whose locks are still held.
    pub fn pending_eviction(&self) -> Option<ClientError> {
        self.eviction.as_ref().filter(|evicted| !evicted.is_rolled_back).map(Evicted::error)
    }

    /// An eviction that the client has not heard of.
    pub fn unreported_eviction(&self) -> Option<ClientError> {
        self.eviction.as_ref().filter(|evicted| !evicted.is_reported).map(Evicted::error)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stage {
    /// The client has sent nothing since the last ReadyForQuery.
    #[default]
    Idle,
    Open,
    /// A statement has been executed.
    Executed,
}

/// One attempt at the client's messages up to a ReadyForQuery.
#[derive(Default)]
pub struct Request {
    pub stage: Stage,
    /// Its messages, while it is a lone autocommit statement that could be run again.
    pub messages: Option<Vec<Frame>>,
    /// The client has been given an error of this class.
    pub failure: Option<RetryClass>,
    /// The commit to which it lost.
    pub winner: Option<Version>,
    pub contended_table: Option<String>,
    /// How many characters of the client's Query come before the part that is running.
    pub position_offset: usize,
    pub targets: Targets,
    /// It has run a routine that may have committed.
    pub has_escorted: bool,
    /// It ends in a Query or a FunctionCall in the middle of a pipeline, whose transaction goes on.
    pub is_within_pipeline: bool,
}

/// What carries over from one attempt at a request to the next.
#[derive(Default)]
pub struct Retry {
    pub conflicts: u32,
    /// It passed for a read once, and wrote.
    pub has_hidden_write: bool,
    pub has_precedence: bool,
    pub messages: VecDeque<Frame>,
}
