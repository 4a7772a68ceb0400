//! As much of PostgreSQL's SQL as a proxy needs: where statements end, and what each one does.
//!
//! Everything here is a pure function of bytes in the client's encoding, takes linear time, and accepts any input.
//! Nothing here validates: the server remains the judge of what is an error.

mod classifier;
mod cursor;
mod database;
mod ddl;
mod encoding;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod hints;
mod lexer;
mod locking;
mod maintenance;
mod query;
mod quoting;
mod refusal;
mod replay;
mod restate;
mod routine;
mod settings;
mod splitter;
#[cfg(test)]
mod tests;
mod vocabulary;

use std::ops::Range;

pub use self::{
    database::{DatabaseCommand, with_database_name},
    ddl::{Concurrently, Ddl, as_logged, without_concurrently},
    encoding::Encoding,
    hints::Hints,
    locking::{Locking, Value},
    maintenance::Maintenance,
    quoting::literal,
    refusal::Refusal,
    replay::{event_statements, granted_objects, innermost_statement, names},
    restate::{Results, restate},
    settings::{InvalidSetting, connection_check},
    splitter::split,
};

/// The session settings that decide where a token ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dialect {
    pub encoding: Encoding,
    /// Whether `standard_conforming_strings` is off.
    pub backslash_escapes: bool,
}

#[derive(Clone, Debug)]
pub struct Statement {
    /// From the first token to the end of the last, without the semicolon.
    pub range: Range<usize>,
    pub kind: Kind,
    pub hints: Hints,
    pub locking: Option<Locking>,
}

/// What the proxy has to do about a statement.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Begin,
    /// Only a well-formed one, since the proxy acts on it before the server has parsed it.
    Commit {
        chain: bool,
    },
    /// Only a well-formed one.
    Rollback {
        chain: bool,
    },
    /// SAVEPOINT, RELEASE or ROLLBACK TO.
    Savepoint,
    /// A query whose text shows no way to write, and which is harmless to run twice.
    Read,
    /// Takes no snapshot and writes nothing.
    Session,
    /// SET TRANSACTION SNAPSHOT.
    ImportSnapshot,
    /// Takes effect on one node by design, and is never wrapped in a transaction block.
    Local,
    Maintenance(Maintenance),
    /// Changes what the name of a prepared statement means, or with `None` what they all mean.
    Forget(Option<Vec<u8>>),
    Copy,
    /// CALL or DO. `tables` gathers [`Ddl::tables`] from the DDL that is spelled out in a DO body.
    Routine {
        tables: Vec<Vec<u8>>,
        mentions_commit: bool,
    },
    Ddl(Ddl),
    Database(DatabaseCommand),
    Refused(Refusal),
    /// It is refused too, but ends its transaction.
    PrepareTransaction,
    Invalid(InvalidSetting),
    /// Everything else, and whatever is in doubt: treating a statement as a write is only slower.
    Write,
}

impl Kind {
    /// The names of those on which the statement blocks writers.
    pub fn tables(&self) -> &[Vec<u8>] {
        match self {
            Self::Routine { tables, .. }
            | Self::Ddl(Ddl { tables, .. })
            | Self::Maintenance(Maintenance { tables, .. }) => tables,
            _ => &[],
        }
    }
}
