//! What a replica that has stopped at a commit does to its own database, to be able to go on. `node::repair` decides.
//!
//! The database stays at the version before that commit, and each change to it is one transaction. So a crash needs
//! no care, and the applier resumes as it always does.

mod overrule;
mod report;
mod table;
mod tally;

use std::collections::BTreeSet;
use std::pin::Pin;
use std::time::Duration;

use futures_util::stream::Fuse;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;
use tokio_postgres::{Client, Row, RowStream};

pub use self::overrule::Digest;
pub use self::report::Report;
use super::snapshot::SnapshotError;
use super::{Error, Replica};
use crate::member::NodeId;
use crate::peer;
use crate::postgres::Connection;
use crate::protocol::{Decided, Feed, Progress, Protocol};
use crate::writeset::{Changes, Version};

const BATCH_BYTES: usize = 1 << 20;

/// How long a commit that has been decided may take to reach this node.
const FEED_TIMEOUT: Duration = Duration::from_secs(30);

/// A certified write set that cannot be applied. Going on would leave this replica different from the others.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("version {version} cannot be applied in database {database}: {problem}")]
pub struct Divergence {
    pub version: Version,
    pub database: String,
    /// None if no write set has failed, and the applier has only paused because other members doubt the table.
    pub origin: Option<NodeId>,
    /// The one that turned its rows down, if that was the trouble.
    pub table: Option<String>,
    pub problem: String,
}

#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    /// Trying the same again is of no use.
    #[error("{0}")]
    Insufficient(String),
    #[error("the table has the right rows")]
    Needless,
    #[error("the donor declined: {0}")]
    Declined(String),
    #[error("the commits that it has yet to apply have not reached this node")]
    Behind,
    #[error("cannot write its report: {0}")]
    Report(std::io::Error),
    #[error(transparent)]
    Peer(#[from] peer::Error),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error(transparent)]
    Replica(Error),
}

impl From<Error> for RepairError {
    fn from(error: Error) -> Self {
        if error.is_lasting() { Self::Insufficient(error.to_string()) } else { Self::Replica(error) }
    }
}

impl From<tokio_postgres::Error> for RepairError {
    fn from(error: tokio_postgres::Error) -> Self {
        Error::from(error).into()
    }
}

/// The write sets that the replica has yet to apply, starting with the one that it stopped at.
struct Unapplied(Feed);

impl Unapplied {
    async fn next(&mut self) -> Result<Decided, RepairError> {
        let fed = timeout(FEED_TIMEOUT, self.0.recv()).await.ok().flatten().ok_or(RepairError::Behind)?;
        fed.map_err(|_| RepairError::Insufficient("the log no longer holds the commits in between".into()))
    }
}

fn decode(decided: &Decided) -> Result<Changes<'_>, RepairError> {
    Changes::decode(&decided.write_set.changes).map_err(|error| RepairError::Insufficient(error.to_string()))
}

/// The rows of a query, in bounded memory.
struct Batches(Pin<Box<Fuse<RowStream>>>);

impl Batches {
    async fn of(client: &Client, query: &str) -> Result<Self, tokio_postgres::Error> {
        Ok(Self(Box::pin(client.query_raw(query, [""; 0]).await?.fuse())))
    }

    /// The images in a table. The session's settings must be pinned.
    async fn of_table(client: &Client, table: &str) -> Result<Self, tokio_postgres::Error> {
        Self::of(client, client.query_one("select pgchorus.images_of($1)", &[&table]).await?.get(0)).await
    }

    /// Empty at the end.
    async fn next(&mut self) -> Result<Vec<Row>, tokio_postgres::Error> {
        let (mut batch, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < BATCH_BYTES
            && let Some(row) = self.0.try_next().await?
        {
            size_bytes += row.raw_size_bytes() + size_of::<Row>();
            batch.push(row);
        }
        Ok(batch)
    }
}

impl Replica {
    /// Has the applier pause, so that a table can be compared with another member's.
    pub fn doubt(&self, database: String, table: String) {
        self.doubts.send_if_modified(|doubts| doubts.insert((database, table)));
    }

    pub(super) async fn next_doubt(&self) -> Divergence {
        let _ = self.doubts.subscribe().wait_for(|doubts| !doubts.is_empty()).await.map(drop);
        let mut first = None;
        self.doubts.send_modify(|doubts| first = doubts.pop_first());
        let (database, table) = first.expect("only the applier takes them");
        let problem = format!("most members have found table {table} to differ from this node's");
        Divergence { version: self.applied().next(), database, origin: None, table: Some(table), problem }
    }

    /// The applier must have ended, since this takes its place.
    fn unapplied(&self, protocol: &Protocol) -> Unapplied {
        let applied = self.applied();
        Unapplied(protocol.subscribe(applied, move || Progress { applied, ..Progress::default() }))
    }

    /// A connection to a server that has not crashed, and so is still at the version where the applier stopped.
    async fn connect_as_stopped(&self, database: &str) -> Result<Connection, Error> {
        let connection = self.server.connect(database).await?;
        self.anchor()?.client.check_connection().await?;
        Ok(connection)
    }

    /// Saves the rows of the tables that the divergence is about, ahead of a full copy.
    pub async fn save_tables(
        &self,
        protocol: &Protocol,
        divergence: &Divergence,
        report: &mut Report,
    ) -> Result<(), RepairError> {
        let mut tables: BTreeSet<String> = divergence.table.iter().cloned().collect();
        if let Ok(decided) = self.unapplied(protocol).next().await
            && let Ok(changes) = decode(&decided)
        {
            tables.extend(changes.tables().map(str::to_owned));
        }
        for table in &tables {
            match self.save_table(&divergence.database, table, report).await {
                // It may be missing, or damaged.
                Err(RepairError::Insufficient(reason)) => report.add("unreadable", table, &reason)?,
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn save_table(&self, database: &str, table: &str, report: &mut Report) -> Result<(), RepairError> {
        let client = self.connect_as_stopped(database).await?.client;
        client.batch_execute("select set_config(setting, value, false) from pgchorus.pinned_setting").await?;
        let mut rows = Batches::of_table(&client, table).await?;
        while !report.is_full()
            && let batch @ [_, ..] = &rows.next().await?[..]
        {
            batch.iter().try_for_each(|row| report.add("held", table, row.get(0)))?;
        }
        Ok(())
    }
}
