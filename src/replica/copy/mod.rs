//! The full copy: a donor's roles, databases and sequences at one version, sent to a node that cannot replay.
//!
//! Definitions come from `pg_dump`. Rows travel as they do in write sets, so that what replays also copies.

mod donor;
mod dump;
mod equality;
mod inheritance;
mod joiner;
mod restore;

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Error;
use super::snapshot::SnapshotError;
use crate::format::Format;
use crate::wire::sql::{self, Dialect};
use crate::writeset::Version;
use crate::{peer, postgres};

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("the donor declined: {0}")]
    Declined(String),
    #[error("the donor gave way to a schema change")]
    GaveWay,
    #[error("pg_dump failed: {0}")]
    Dump(String),
    #[error("database {0} does not allow connections, so it cannot be copied; allow them for the time being")]
    Closed(String),
    #[error("the cluster has switched to format {0}; upgrade pgchorus on the joining node")]
    JoinerTooOld(Format),
    #[error("the donor sent something that this pgchorus cannot use")]
    Garbled,
    #[error(transparent)]
    Peer(#[from] peer::Error),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error(transparent)]
    Replica(#[from] Error),
}

impl From<tokio_postgres::Error> for CopyError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Replica(error.into())
    }
}

impl From<postgres::Error> for CopyError {
    fn from(error: postgres::Error) -> Self {
        Self::Replica(error.into())
    }
}

/// The plan comes first, and then for each database a `Database` and what fills it. The wire carries a variant's
/// position, so new ones go last.
#[derive(Serialize, Deserialize)]
enum Piece {
    Plan(Plan),
    Database {
        name: String,
        schema: String,
    },
    Table(String),
    Rows(Vec<String>),
    /// Statements of the donor's making, for sequences and large objects.
    Statements(Vec<String>),
    Done,
    /// The donor let a schema change through.
    GaveWay,
    Failed(String),
    /// Goes ahead of the plan, unless the copy is in format 1.
    Format(Format),
    /// From format 2 on: the rest of a database's schema, if `Database` ended with its extensions.
    Schema(String),
}

#[derive(Serialize, Deserialize)]
struct Plan {
    version: Version,
    protocol_state: Bytes,
    roles: Vec<String>,
    create_databases: Vec<String>,
    /// Sets every property of the roles and databases.
    properties: String,
    total_rows: u64,
}

/// Where a dump's script makes extensions.
fn extensions(script: &str) -> impl Iterator<Item = Range<usize>> {
    let statements = sql::split(script.as_bytes(), Dialect::default()).into_iter().map(|statement| statement.range);
    statements.filter(|range| script[range.clone()].starts_with("CREATE EXTENSION "))
}
