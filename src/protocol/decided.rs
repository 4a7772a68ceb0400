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

/// Leave to commit. Only the other members of its group commit on this node until `committed` is used or dropped.
pub struct Turn {
    /// Every version up to this one is visible.
    pub follows: Version,
    pub committed: oneshot::Sender<()>,
}

pub struct Decided {
    pub version: Version,
    /// The last version of its commit group, which is its own if it is alone.
    ///
    /// The members of a group come from one node, which may commit them side by side. Every other node makes them
    /// visible in one transaction, so no two nodes show them in different orders.
    pub group_end: Version,
    pub node: Source,
    pub write_set: Arc<WriteSet>,
    pub origin: Option<Origin>,
    /// Its share of the bound on write sets that wait to be applied.
    pub _room: OwnedSemaphorePermit,
}

/// The members of each commit group among consecutive write sets.
pub fn groups(decided: &[Decided]) -> impl Iterator<Item = &[Decided]> {
    decided.chunk_by(|one, next| one.group_end == next.group_end)
}
