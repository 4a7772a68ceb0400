//! What a protocol hands to the applier, and how the applier hands a commit back to its session.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::Source;
use crate::writeset::{Version, WriteSet};

/// How the applier reaches the session that submitted a write set.
pub enum Origin {
    /// The session has done the work and commits it when given its turn. If it declines, the applier does it.
    Holds(oneshot::Sender<Turn>),
    /// The applier does the work, and says if PostgreSQL refused.
    Waits(oneshot::Sender<tokio_postgres::error::DbError>),
}

/// Leave to commit. Nothing else commits on this node until `committed` is used or dropped.
pub struct Turn {
    pub committed: oneshot::Sender<()>,
}

pub struct Decided {
    pub version: Version,
    pub node: Source,
    pub write_set: Arc<WriteSet>,
    pub origin: Option<Origin>,
    /// Its share of the bound on write sets that wait to be applied.
    pub _room: OwnedSemaphorePermit,
}
