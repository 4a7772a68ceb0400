//! Every database at one version, for a full copy or a comparison. Rows go on being committed meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::brake::{Freeze, Hold};
use super::{Error, Replica};
use crate::postgres::{self, Connection};
use crate::protocol::{Protocol, Verdict};
use crate::writeset::Version;

/// The longest that this node's commits are stopped while a snapshot is agreed on and taken.
pub const HOLD_LIMIT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("it is not serving, or cannot reach a majority")]
    NotServing,
    #[error("it did not reach the agreed version in time")]
    Slow,
    #[error("it shows tentative transactions that are undecided; try again when they are not")]
    Tentative,
    #[error("it gave way to a schema change")]
    SchemaChange,
    #[error(transparent)]
    Replica(#[from] Error),
}

impl From<tokio_postgres::Error> for SnapshotError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Replica(error.into())
    }
}

impl From<postgres::Error> for SnapshotError {
    fn from(error: postgres::Error) -> Self {
        Self::Replica(error.into())
    }
}

pub struct Snapshot<'a> {
    pub version: Version,
    pub(super) databases: BTreeMap<String, Exported>,
    /// A snapshot does not keep the catalog, or a table that is truncated or rewritten, as it was.
    freeze: Freeze<'a>,
}

/// A transaction that stays open, and the name under which others can share its snapshot.
pub(super) struct Exported {
    pub connection: Connection,
    pub id: String,
}

impl Replica {
    /// Waits until this node is current.
    pub async fn catch_up(&self, protocol: &Protocol) -> Result<(), SnapshotError> {
        match protocol.present().await {
            Verdict::Granted(version) if self.reach(version).await => Ok(()),
            _ => Err(SnapshotError::NotServing),
        }
    }

    pub async fn hold(&self) -> Hold<'_> {
        self.brake.hold().await
    }

    pub async fn snapshot<'a>(&'a self, hold: Hold<'a>) -> Result<Snapshot<'a>, SnapshotError> {
        timeout(HOLD_LIMIT, self.export_all(&hold)).await.map_err(|_| SnapshotError::Slow)?
    }

    async fn export_all<'a>(&'a self, hold: &Hold<'a>) -> Result<Snapshot<'a>, SnapshotError> {
        self.reach(hold.version).await.then_some(()).ok_or(SnapshotError::NotServing)?;
        let (freeze, anchor) = (hold.freeze(), self.anchor()?);
        let mut databases = BTreeMap::new();
        for name in anchor.database_names().await? {
            let connection = self.server.connect(&name).await?;
            if connection.is_enrolled().await? {
                let begin = "begin isolation level repeatable read; select set_config(setting, value, true) from pgchorus.pinned_setting";
                connection.client.batch_execute(begin).await?;
                let id = connection.client.query_one("select pg_export_snapshot()", &[]).await?.get(0);
                databases.insert(name, Exported { connection, id });
            }
        }
        // The applier must not have started again meanwhile, from what a crash left.
        self.vouch(self.server.home()).await?;
        anchor.client.check_connection().await?;
        (self.applied() == hold.version).then_some(()).ok_or(SnapshotError::NotServing)?;
        Ok(Snapshot { version: hold.version, databases, freeze })
    }
}

impl Snapshot<'_> {
    /// Runs `work`, unless DDL, and every commit behind it, has had to wait for longer than `patience`.
    pub async fn guard<T, E: From<SnapshotError>>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let overdue = async {
            self.freeze.in_the_way().await;
            sleep(patience).await;
        };
        tokio::select! {
            done = work => done,
            () = overdue => Err(SnapshotError::SchemaChange.into()),
        }
    }
}
