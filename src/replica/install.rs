//! Installs `sql/` in each database or removes it, and finds out where the server stands.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::Error;
use super::copy::SCAFFOLD;
use super::server::{Connection, Server};
use crate::member::SLOTS;
use crate::writeset::Version;

macro_rules! migration {
    ($folder:literal: $($file:literal),+) => {
        concat!($(include_str!(concat!("../../sql/", $folder, "/", $file, ".sql"))),+)
    };
}

/// A database at format `n` has had the first `n` of these. A released one never changes.
const MIGRATIONS: &[&str] = &[migration!("0001":
    "01_tables", "02_guard", "03_keys", "04_generate", "05_user_code", "06_sequences", "07_relations", "08_shared",
    "09_ddl", "10_conclude", "11_commit", "12_apply", "13_copy", "14_compare", "15_questions", "16_tentative", "17_counters", "18_seal"
)];

const UNINSTALL: &str = include_str!("../../sql/uninstall.sql");
/// The installed schema leans on details of the catalog, so a later version is not taken on trust.
pub const POSTGRES_MAJORS: RangeInclusive<i32> = 15..=18;

/// What ties a database to a cluster, and to this node's state folder.
pub struct Enrolment {
    pub cluster: String,
    pub token: String,
    pub secret: String,
    pub slot: u8,
}

/// What must be the same on every node for them to read rows alike and find the same ones equal.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Platform(Vec<(String, String)>);

impl Platform {
    /// Names the first thing in which `joiner` differs.
    pub fn mismatch(&self, joiner: &Self) -> Option<String> {
        let ((what, ours), (_, theirs)) = self.0.iter().zip(&joiner.0).find(|(ours, theirs)| ours != theirs)?;
        Some(format!("its {what} is {theirs}, and the cluster's is {ours}"))
    }
}

struct Record {
    format: usize,
    cluster: String,
    token: String,
    /// False in a copy of the database that was made past the proxy.
    is_enrolled: bool,
}

async fn record(client: &Client) -> Result<Option<Record>, Error> {
    // Whoever owns a database could make such a schema, and have a superuser run what is in it.
    let ours = "select from pg_namespace join pg_roles r on r.oid = nspowner
                where nspname = 'pgchorus' and rolsuper and to_regclass('pgchorus.node') is not null";
    if client.query_opt(ours, &[]).await?.is_none() {
        return Ok(None);
    }
    let query = "select format, cluster, token, database = oid from pgchorus.node, pg_database where datname = current_database()";
    let row = client.query_one(query, &[]).await?;
    let format = row.get::<_, i32>(0).unsigned_abs() as usize;
    Ok(Some(Record { format, cluster: row.get(1), token: row.get(2), is_enrolled: row.get(3) }))
}

pub(super) async fn is_enrolled(client: &Client) -> Result<bool, Error> {
    Ok(record(client).await?.is_some_and(|record| record.is_enrolled))
}

/// Makes a database part of the cluster as it is, or brings its schema up to date.
pub(super) async fn enrol(client: &Client, enrolment: &Enrolment) -> Result<(), Error> {
    begin_enrolment(client, enrolment).await?;
    Ok(client.batch_execute("commit").await?)
}

/// Opens a transaction in which the schema is up to date. Returns the format that it had.
pub(super) async fn begin_migration(client: &Client) -> Result<usize, Error> {
    client
        .batch_execute(
            "begin; set local backtrace_functions = pgchorus_housekeeping; set local synchronous_commit = local",
        )
        .await?;
    let format = record(client).await?.map_or(0, |record| record.format);
    for migration in MIGRATIONS.iter().skip(format) {
        client.batch_execute(migration).await?;
    }
    Ok(format)
}

async fn begin_enrolment(client: &Client, enrolment: &Enrolment) -> Result<(), Error> {
    let format = begin_migration(client).await?;
    let node = "with _ as (delete from pgchorus.node)
                insert into pgchorus.node (format, cluster, token, secret, slot, stride, database)
                select $1, $2, $3, $4, $5, $6, oid from pg_database where datname = current_database()";
    let Enrolment { cluster, token, secret, slot } = enrolment;
    let (newest, slot, stride) = (MIGRATIONS.len() as i32, i32::from(*slot), i32::from(SLOTS));
    client.execute(node, &[&newest, cluster, token, &secret.as_bytes(), &slot, &stride]).await?;
    if format < MIGRATIONS.len() {
        adopt(client).await?;
    }
    Ok(())
}

/// Starts capture on every relation. Outside a transaction, it holds the locks of only one at a time.
pub(super) async fn adopt(client: &Client) -> Result<(), Error> {
    let relations = "select oid from pg_class c where pgchorus.is_replicated(c) order by oid";
    let adopt = client.prepare("select pgchorus.adopt($1)").await?;
    for row in client.query(relations, &[]).await? {
        client.execute(&adopt, &[&row.get::<_, u32>(0)]).await?;
    }
    client.execute(&adopt, &[&None::<u32>]).await?;
    Ok(())
}

pub(super) async fn database_names(client: &Client) -> Result<Vec<String>, Error> {
    let rows = client.query("select datname from pg_database where datallowconn and datconnlimit >= -1", &[]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

impl Server {
    /// A connection to the home database, or to the scaffold if a full copy was cut short after dropping that.
    pub(super) async fn connect_anywhere(&self) -> Result<Connection, Error> {
        match self.connect(self.home()).await {
            // The second is for a database whose DROP was cut short.
            Err(error)
                if matches!(
                    error.code(),
                    Some(&SqlState::INVALID_CATALOG_NAME | &SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE)
                ) =>
            {
                self.connect(SCAFFOLD).await.map_err(|_| error.into())
            }
            connection => Ok(connection?),
        }
    }

    pub(super) async fn connect_home(&self) -> Result<Connection, Error> {
        let connection = self.connect_anywhere().await?;
        let is_half_copied = database_names(&connection.client).await?.iter().any(|name| name == SCAFFOLD);
        if is_half_copied { Err(Error::NeedsCopy) } else { Ok(connection) }
    }

    /// Also checks that pgchorus can run on this server at all.
    pub async fn platform(&self) -> Result<Platform, Error> {
        let client = self.connect_anywhere().await?.client;
        let query = "select current_setting('server_version_num')::int / 10000, current_setting('track_counts')::bool";
        let row = client.query_one(query, &[]).await?;
        let major: i32 = row.get(0);
        if !POSTGRES_MAJORS.contains(&major) {
            let (oldest, newest) = POSTGRES_MAJORS.into_inner();
            return Err(Error::Unfit(format!(
                "PostgreSQL {major} is not supported; use one from {oldest} to {newest}"
            )));
        } else if !row.get::<_, bool>(1) {
            return Err(Error::Unfit("PostgreSQL has track_counts off; turn it on".into()));
        }
        let rows = client.query(include_str!("../../sql/platform.sql"), &[&self.home()]).await?;
        Ok(Platform(rows.iter().map(|row| (row.get(0), row.get(1))).collect()))
    }

    /// Fails if another node is at work on this server, as happens with a configuration that was copied.
    pub async fn check_unclaimed(&self) -> Result<(), Error> {
        let client = self.connect_anywhere().await?.client;
        let query =
            "select from pg_stat_activity where usename = session_user and application_name ~ '^pgchorus [0-9]+$'
                     and application_name <> current_setting('application_name')";
        // Those of a process that has just ended take a moment to go.
        for _ in 0..20 {
            if client.query(query, &[]).await?.is_empty() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Err(Error::Unfit("another running node uses this PostgreSQL server; check `postgres` and `state_dir`".into()))
    }

    /// Names something that is not `cluster`'s and that a full copy would destroy.
    pub async fn foreign_data(&self, cluster: &str) -> Result<Option<String>, Error> {
        let home = self.connect_anywhere().await?.client;
        let names = database_names(&home).await?;
        if names.iter().any(|name| name == SCAFFOLD) {
            return Ok(None);
        }
        let is_ours = async |client: &Client| {
            Ok::<_, Error>(record(client).await?.is_some_and(|record| record.cluster == cluster && record.is_enrolled))
        };
        for name in names {
            let client = self.connect(&name).await?.client;
            if !is_ours(&client).await?
                && let Some(row) = client.query_opt(include_str!("../../sql/contents.sql"), &[]).await?
            {
                return Ok(Some(format!("database {name} holds {}", row.get::<_, &str>(0))));
            }
        }
        let unseen = "select 'the closed database ' || datname from pg_database where not datallowconn and oid >= 16384
                      union all select 'the role ' || rolname from pg_roles where oid >= 16384 and rolname <> session_user";
        let found = if is_ours(&home).await? { Vec::new() } else { home.query(unseen, &[]).await? };
        Ok(found.first().map(|row| format!("the server holds {}", row.get::<_, &str>(0))))
    }

    /// Enrols every database with what it holds, or none.
    pub async fn found(&self, enrolment: &Enrolment) -> Result<(), Error> {
        self.check_unclaimed().await?;
        let mut connections = Vec::new();
        for name in database_names(&self.connect_home().await?.client).await? {
            let connection = self.connect(&name).await?;
            if record(&connection.client).await?.is_some_and(|record| record.token != enrolment.token) {
                let remedy = "to start a new cluster from it, run `pgchorus uninstall` and then `pgchorus init`";
                return Err(Error::Unfit(format!("database {name} has been part of a cluster before; {remedy}")));
            }
            let enrolled = begin_enrolment(&connection.client, enrolment).await;
            enrolled.map_err(|error| Error::Unfit(format!("database {name} cannot be adopted: {error}")))?;
            connections.push(connection);
        }
        for connection in connections {
            connection.client.batch_execute("commit").await?;
        }
        Ok(())
    }

    /// Returns the databases that it was removed from.
    pub async fn uninstall(&self) -> Result<Vec<String>, Error> {
        self.check_unclaimed().await?;
        let mut cleaned = Vec::new();
        for name in database_names(&self.connect_anywhere().await?.client).await? {
            let connection = self.connect(&name).await?;
            if record(&connection.client).await?.is_some() {
                for row in connection.client.query("select pgchorus.release_relations()", &[]).await? {
                    connection.client.execute("select pgchorus.quietly($1)", &[&row.get::<_, &str>(0)]).await?;
                }
                connection.client.batch_execute(UNINSTALL).await?;
                connection.flush().await?;
                cleaned.push(name);
            }
        }
        Ok(cleaned)
    }

    pub async fn version(&self, enrolment: &Enrolment) -> Result<Version, Error> {
        self.survey(&self.connect_home().await?.client, enrolment).await
    }

    /// The latest version committed in any database. Commits reach PostgreSQL's log in the order of their versions,
    /// so even after a crash it holds every version up to that one.
    pub(super) async fn survey(&self, home: &Client, enrolment: &Enrolment) -> Result<Version, Error> {
        self.platform().await?;
        let mut latest = Version(0);
        for name in database_names(home).await? {
            let client = self.connect(&name).await?.client;
            match record(&client).await?.filter(|record| record.is_enrolled) {
                None if name != self.home() => continue,
                Some(record) if record.format > MIGRATIONS.len() => {
                    return Err(Error::Unfit(format!("database {name} is from a newer pgchorus; upgrade this one")));
                }
                Some(record) if record.token == enrolment.token => {
                    if record.format < MIGRATIONS.len() || record.cluster != enrolment.cluster {
                        enrol(&client, enrolment).await?;
                    }
                }
                _ => return Err(Error::NeedsCopy),
            }
            let row = client.query_one("select coalesce(max(version), 0) from pgchorus.version", &[]).await?;
            latest = latest.max(Version::from_sql(row.get(0)));
        }
        Ok(latest)
    }
}
