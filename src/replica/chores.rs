//! Work that each server does for itself, outside any write set, when a client of some node has asked for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_postgres::error::SqlState;

use super::{Error, Replica};
use crate::postgres::Connection;

/// The applier gives up a build that is in its way. The next one says why, or succeeds.
const BUILDS_MAX: u32 = 3;

/// Tables and indexes are named by their quoted, qualified names. The wire carries a variant's position, so new ones go last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Chore {
    Analyze(Vec<String>),
    /// Waits for the transactions that have locked these tables.
    AwaitLockers {
        tables: Vec<String>,
        with_readers: bool,
    },
    /// Builds indexes that have been declared. `sql/code/concurrently.sql` explains.
    Build(Vec<String>),
    /// Leaves them as they were declared.
    Abandon(Vec<String>),
}

/// What a chore takes over from its client's session.
pub type Settings = BTreeMap<String, String>;

/// A connection for chores. Dropping it ends whatever its backend is doing.
pub struct Worker {
    replica: Arc<Replica>,
    connection: Connection,
    is_busy: bool,
    /// Those whose builds would then leave something behind.
    building: Vec<String>,
}

impl Drop for Worker {
    fn drop(&mut self) {
        let (replica, building) = (Arc::clone(&self.replica), std::mem::take(&mut self.building));
        let (pid, database, is_busy) = (self.connection.pid, self.connection.database.clone(), self.is_busy);
        tokio::spawn(async move {
            if is_busy {
                replica.terminate(pid).await;
            }
            if !building.is_empty()
                && let Ok(connection) = replica.server.connect(&database).await
            {
                let _ = drop_leftovers(&connection, &building).await;
            }
        });
    }
}

impl Worker {
    pub async fn new(replica: &Arc<Replica>, database: &str, settings: &Settings) -> Result<Self, Error> {
        let settings: Vec<_> = settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let connection = replica.server.connect_with(database, &settings).await?;
        Ok(Self { replica: Arc::clone(replica), connection, is_busy: false, building: Vec::new() })
    }

    pub fn pid(&self) -> i32 {
        self.connection.pid
    }

    pub async fn run(&mut self, chore: &Chore) -> Result<(), Error> {
        self.is_busy = true;
        let outcome = self.perform(chore).await;
        self.is_busy = false;
        outcome
    }

    async fn perform(&mut self, chore: &Chore) -> Result<(), Error> {
        let client = &self.connection.client;
        match chore {
            Chore::Analyze(tables) => {
                let list =
                    "select string_agg(name, ', ') from unnest($1::text[]) name where to_regclass(name) is not null";
                let Some(tables) = client.query_one(list, &[tables]).await?.get::<_, Option<String>>(0) else {
                    return Ok(());
                };
                // The code of an index could write on this node alone.
                client.batch_execute("set default_transaction_read_only = on").await?;
                client.batch_execute(&format!("analyze {tables}")).await?;
            }
            Chore::AwaitLockers { tables, with_readers } => {
                client.execute("select pgchorus.await_lockers($1, $2)", &[tables, with_readers]).await?;
            }
            Chore::Build(indexes) => {
                self.building.clone_from(indexes);
                for index in indexes {
                    self.build(index).await?;
                }
                self.building.clear();
            }
            Chore::Abandon(indexes) => {
                drop_leftovers(&self.connection, indexes).await?;
                // A query may have chosen such an index while it was valid here for a moment.
                let await_readers = "select pgchorus.await_lockers(array_agg(pgchorus.qualified_name(indrelid)), true)
                                     from pgchorus.unfinished_index where name = any ($1) and indisready";
                client.execute(await_readers, &[indexes]).await?;
                let abandon =
                    "select pgchorus.leave_unbuilt(indexrelid) from pgchorus.unfinished_index where name = any ($1)";
                client.execute(abandon, &[indexes]).await?;
            }
        }
        Ok(())
    }

    /// The worker's session runs users' code, so all else is done in another.
    async fn build(&self, index: &String) -> Result<(), Error> {
        let (client, other) = (&self.connection.client, self.replica.server.connect(&self.connection.database).await?);
        for builds in 1.. {
            drop_leftovers(&other, std::slice::from_ref(index)).await?;
            client.batch_execute("set search_path = pg_catalog, pg_temp").await?;
            let prepared = client.query_one("select pgchorus.prepare_build($1)", &[index]).await?;
            let Some(statement) = prepared.get::<_, Option<&str>>(0) else { return Ok(()) };
            match client.batch_execute(statement).await {
                Err(error) if builds < BUILDS_MAX && was_in_the_way(&error) => {}
                built => {
                    built?;
                    break;
                }
            }
        }
        let await_finish = "select pgchorus.set_index_state(indexrelid, is_kept_up => true, is_valid => false)
                            from pgchorus.unfinished_index where name = $1 and indisready";
        Ok(other.client.execute(await_finish, &[index]).await.map(drop)?)
    }
}

fn was_in_the_way(error: &tokio_postgres::Error) -> bool {
    let is_cancel = |error: &tokio_postgres::error::DbError| !error.message().contains("timeout");
    error.code() == Some(&SqlState::QUERY_CANCELED) && error.as_db_error().is_some_and(is_cancel)
}

/// Those on the tables of some unfinished indexes.
async fn drop_leftovers(connection: &Connection, indexes: &[String]) -> Result<(), Error> {
    let query =
        "select distinct l.name from pgchorus.leftover_index l join pgchorus.unfinished_index u using (indrelid)
                 where u.name = any ($1)";
    connection.client.batch_execute("set backtrace_functions = pgchorus_housekeeping").await?;
    // One that somebody else is dropping may have no name any more.
    for name in
        connection.client.query(query, &[&indexes]).await?.iter().filter_map(|row| row.get::<_, Option<&str>>(0))
    {
        connection.client.batch_execute(&format!("drop index concurrently if exists {name}")).await?;
    }
    Ok(())
}

impl Replica {
    /// The tables that ANALYZE has been run on here within this time. It goes on to partitions by itself.
    pub async fn lately_analyzed(&self, database: &str, age: Duration) -> Result<Vec<String>, Error> {
        let query = "with analyzed as (
                         select oid from pg_class c where relkind in ('r', 'p', 'm', 'f') and oid >= 16384 and relpersistence <> 't'
                             and relnamespace <> 'pgchorus'::regnamespace
                             and pg_stat_get_last_analyze_time(oid) >= clock_timestamp() - make_interval(secs => $1))
                     select array(select pgchorus.qualified_name(oid) from analyzed
                         where not exists (select from pg_partition_ancestors(oid) where relid <> oid and relid in (table analyzed)))";
        let (asked_at, connection) = (std::time::Instant::now(), self.server.connect(database).await?);
        let statement = connection.client.prepare(query).await?;
        // The query itself takes a moment to reach the clock.
        let age = age + asked_at.elapsed() + Duration::from_millis(100);
        let names: Vec<Option<String>> = connection.client.query_one(&statement, &[&age.as_secs_f64()]).await?.get(0);
        Ok(names.into_iter().flatten().collect())
    }
}
