//! Finds out what PostgreSQL has made durable, and keeps our own tables small: every commit leaves dead rows in them,
//! far faster than autovacuum comes round.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Error, Replica, lock};

const EVERY: Duration = Duration::from_secs(2);

pub struct Upkeep {
    replica: Arc<Replica>,
    touched: Mutex<BTreeSet<String>>,
}

impl Upkeep {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, touched: Mutex::default() }
    }

    pub fn touched(&self, database: &str) {
        let mut touched = lock(&self.touched);
        if !touched.contains(database) {
            touched.insert(database.to_owned());
        }
    }

    pub async fn run(&self) -> Infallible {
        loop {
            tokio::time::sleep(EVERY).await;
            if let Err(error) = self.flush().await {
                tracing::debug!(%error, "could not flush");
            }
            let databases = std::mem::take(&mut *lock(&self.touched));
            for database in databases {
                if let Err(error) = self.tidy(&database).await {
                    tracing::debug!(database, %error, "could not tidy up");
                }
            }
        }
    }

    /// A synchronous commit flushes every commit before it.
    async fn flush(&self) -> Result<(), Error> {
        let (applied, anchor) = (self.replica.applied(), self.replica.anchor()?);
        if applied > *lock(&self.replica.durable) {
            self.replica.server.connect(self.replica.server.home()).await?.flush().await?;
            anchor.client.check_connection().await?;
            *lock(&self.replica.durable) = applied;
        }
        Ok(())
    }

    async fn tidy(&self, database: &str) -> Result<(), Error> {
        let client = self.replica.server.connect(database).await?.client;
        client
            .batch_execute("delete from pgchorus.version where version >= 0 and version < (select max(version) from pgchorus.version)")
            .await?;
        client.batch_execute("delete from pgchorus.answer where given_at < now() - interval '1 minute'").await?;
        let vacuum =
            "vacuum (truncate off, skip_locked, index_cleanup on) pgchorus.capture, pgchorus.armed, pgchorus.version";
        Ok(client.batch_execute(vacuum).await?)
    }
}

impl Replica {
    /// Puts a database's sequences back on this node's values, after a transaction that called setval has failed.
    pub async fn realign(&self, database: &str) {
        let realign =
            async { self.server.connect(database).await?.client.batch_execute("select pgchorus.align_all()").await };
        if let Err(error) = realign.await {
            tracing::warn!(database, error = super::describe(&error), "could not realign the sequences");
        }
    }
}
