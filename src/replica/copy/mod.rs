//! The full copy: a donor's roles, databases and sequences at one version, sent to a node that cannot replay.
//!
//! Definitions come from `pg_dump`. Rows travel as they do in write sets, so that what replays also copies.

mod donor;
mod inheritance;
mod joiner;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Error;
use super::snapshot::SnapshotError;
use crate::peer;
use crate::writeset::Version;

/// It exists from before the joiner drops anything until the copy is durable. So it marks a server as unfit to
/// serve, and as free to overwrite.
pub(super) const SCAFFOLD: &str = "pgchorus copying";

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

/// In the order in which they are sent: the plan, then for each database a `Database` and what fills it.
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
