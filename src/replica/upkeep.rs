//! Finds out what PostgreSQL has made durable, and keeps our own tables small: every commit leaves rows in them, far
//! faster than autovacuum comes round.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{Error, Replica, lock};
use crate::postgres::Connection;

const EVERY: Duration = Duration::from_secs(2);

/// An old snapshot keeps dead rows from being removed, and each sweep then takes longer than the last. Resting in
/// proportion keeps their share of the time from growing.
const REST_PER_SWEEP: u32 = 30;
const LONGEST_REST: Duration = Duration::from_secs(300);

const SWEEP: [&str; 2] = [
    "delete from pgchorus.version where version >= 0
         and version <= (select coalesce(follows, version - 1) from pgchorus.version order by version desc limit 1);
     delete from pgchorus.capture;
     delete from pgchorus.large_object_tally;
     delete from pgchorus.answer where given_at < now() - interval '1 minute'",
    "vacuum (truncate off, skip_locked, index_cleanup on) pgchorus.capture, pgchorus.pending_guard, pgchorus.version",
];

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
        tokio::select! {
            never = self.keep_flushing() => never,
            never = self.keep_sweeping() => never,
        }
    }

    async fn keep_flushing(&self) -> Infallible {
        let mut home = None;
        loop {
            sleep(EVERY).await;
            if let Err(error) = self.flush(&mut home).await {
                tracing::debug!(%error, "could not flush");
            }
        }
    }

    /// A synchronous commit flushes every commit before it.
    async fn flush(&self, home: &mut Option<Connection>) -> Result<(), Error> {
        let (applied, anchor) = (self.replica.applied(), self.replica.anchor()?);
        if applied > *lock(&self.replica.durable) {
            self.reuse(home).await?.flush().await?;
            anchor.client.check_connection().await?;
            *lock(&self.replica.durable) = applied;
        }
        Ok(())
    }

    async fn keep_sweeping(&self) -> Infallible {
        let (mut home, mut rest) = (None, EVERY);
        loop {
            sleep(rest).await;
            let (databases, started) = (std::mem::take(&mut *lock(&self.touched)), Instant::now());
            for database in databases {
                if let Err(error) = self.sweep(&database, &mut home).await {
                    tracing::debug!(database, %error, "could not tidy up");
                }
            }
            rest = (started.elapsed() * REST_PER_SWEEP).clamp(EVERY, LONGEST_REST);
        }
    }

    /// A connection to any other database than the home one would stand in the way of dropping it.
    async fn sweep(&self, database: &str, home: &mut Option<Connection>) -> Result<(), Error> {
        let server = &self.replica.server;
        let connection =
            if database == server.home() { self.reuse(home).await? } else { &server.connect(database).await? };
        for statements in SWEEP {
            connection.client.batch_execute(statements).await?;
        }
        Ok(())
    }

    async fn reuse<'a>(&self, home: &'a mut Option<Connection>) -> Result<&'a Connection, Error> {
        let server = &self.replica.server;
        match home.take().filter(|home| !home.client.is_closed()) {
            Some(open) => Ok(home.insert(open)),
            None => Ok(home.insert(server.connect(server.home()).await?)),
        }
    }
}

impl Replica {
    /// Puts a database's sequences back on this node's values, after a transaction that called setval has failed.
    pub async fn realign(&self, database: &str) {
        let realign = async {
            self.server.connect(database).await?.client.batch_execute("select pgchorus.align_all_sequences()").await
        };
        if let Err(error) = realign.await {
            tracing::warn!(database, error = super::describe(&error), "could not realign the sequences");
        }
    }
}
