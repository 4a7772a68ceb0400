//! Installs `sql/` in each database, and finds out where the server stands.

use tokio_postgres::Client;

use super::Error;
use super::server::Server;
use crate::member::SLOTS;
use crate::writeset::Version;

macro_rules! migration {
    ($folder:literal: $($file:literal),+) => {
        concat!($(include_str!(concat!("../../sql/", $folder, "/", $file, ".sql"))),+)
    };
}

/// A database at format `n` has had the first `n` of these. A released one never changes.
const MIGRATIONS: &[&str] = &[migration!("0001":
    "01_tables", "02_guard", "03_keys", "04_generate", "05_sequences", "06_relations", "07_shared", "08_ddl",
    "09_conclude", "10_commit", "11_apply", "12_seal"
)];

const OLDEST_POSTGRES: i32 = 15;

/// What ties a database to this node's state folder.
pub struct Enrolment {
    pub identity: String,
    pub secret: Vec<u8>,
    pub slot: u8,
}

enum Standing {
    /// It has no schema of ours, or is a copy that was made past the proxy.
    Outside,
    Enrolled {
        format: usize,
        identity: String,
    },
}

async fn installed_format(client: &Client) -> Result<usize, Error> {
    if !client.query_one("select to_regclass('pgchorus.node') is not null", &[]).await?.get::<_, bool>(0) {
        return Ok(0);
    }
    Ok(client.query_one("select format from pgchorus.node", &[]).await?.get::<_, i32>(0).unsigned_abs() as usize)
}

async fn standing(client: &Client) -> Result<Standing, Error> {
    let format = installed_format(client).await?;
    let query =
        "select identity from pgchorus.node join pg_database d on d.oid = database where datname = current_database()";
    let row = if format > 0 { client.query_opt(query, &[]).await? } else { None };
    Ok(row.map_or(Standing::Outside, |row| Standing::Enrolled { format, identity: row.get(0) }))
}

pub(super) async fn is_enrolled(client: &Client) -> Result<bool, Error> {
    Ok(matches!(standing(client).await?, Standing::Enrolled { .. }))
}

/// Makes a database part of the cluster as it is, or brings its schema up to date.
pub(super) async fn enrol(client: &Client, enrolment: &Enrolment) -> Result<(), Error> {
    client.batch_execute("begin; set local pgchorus.mode = housekeeping; set local synchronous_commit = on").await?;
    let format = installed_format(client).await?;
    for migration in MIGRATIONS.iter().skip(format) {
        client.batch_execute(migration).await?;
    }
    let node = "with _ as (delete from pgchorus.node) insert into pgchorus.node (format, identity, secret, slot, stride, database) \
                select $1, $2, $3, $4, $5, oid from pg_database where datname = current_database()";
    let (slot, stride) = (i32::from(enrolment.slot), i32::from(SLOTS));
    client.execute(node, &[&(MIGRATIONS.len() as i32), &enrolment.identity, &enrolment.secret, &slot, &stride]).await?;
    if format < MIGRATIONS.len() {
        client.batch_execute("select pgchorus.adopt()").await?;
    }
    Ok(client.batch_execute("commit").await?)
}

pub(super) async fn database_names(client: &Client) -> Result<Vec<String>, Error> {
    let rows = client.query("select datname from pg_database where datallowconn and datconnlimit >= -1", &[]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

async fn check_server(home: &Client) -> Result<(), Error> {
    let query = "select current_setting('server_version_num')::int / 10000, current_setting('track_counts')::bool";
    let row = home.query_one(query, &[]).await?;
    match (row.get::<_, i32>(0), row.get(1)) {
        (major @ ..OLDEST_POSTGRES, _) => {
            Err(Error::Unfit(format!("PostgreSQL {major} is not supported; use {OLDEST_POSTGRES} or later")))
        }
        (_, false) => Err(Error::Unfit("PostgreSQL has track_counts off; turn it on".into())),
        (_, true) => Ok(()),
    }
}

/// Enrols a server that has never been in a cluster. Its home database goes last, and so marks the job as done.
async fn enrol_server(server: &Server, home: &Client, enrolment: &Enrolment) -> Result<(), Error> {
    let mut others = Vec::new();
    for name in database_names(home).await? {
        let connection = server.connect(&name).await?;
        let query = "select oid::regclass::text from pg_class where oid >= 16384 and relkind in ('r', 'm', 'S') \
                     and relpersistence <> 't' and relnamespace is distinct from to_regnamespace('pgchorus') limit 1";
        if let Some(row) = connection.client.query_opt(query, &[]).await? {
            let table: String = row.get(0);
            return Err(Error::Unfit(format!(
                "database {name} already holds {table}, which the other nodes would lack; start with an empty server, \
                 and restore a dump through the proxy"
            )));
        }
        others.extend((name != server.home()).then_some(connection));
    }
    for connection in others {
        enrol(&connection.client, enrolment).await?;
    }
    enrol(home, enrolment).await
}

/// The latest version committed in any database. Commits reach PostgreSQL's log in the order of their versions, so
/// even after a crash it holds every version up to that one.
pub(super) async fn survey(server: &Server, home: &Client, enrolment: &Enrolment) -> Result<Version, Error> {
    check_server(home).await?;
    if !is_enrolled(home).await? {
        enrol_server(server, home, enrolment).await?;
    }
    let mut latest = Version(0);
    for name in database_names(home).await? {
        let connection = server.connect(&name).await?;
        let Standing::Enrolled { format, identity } = standing(&connection.client).await? else { continue };
        if identity != enrolment.identity {
            return Err(Error::Unfit(format!("database {name} belongs with another state folder than this node's")));
        } else if format > MIGRATIONS.len() {
            return Err(Error::Unfit(format!("database {name} has format {format}, from a newer pgchorus; upgrade")));
        } else if format < MIGRATIONS.len() {
            enrol(&connection.client, enrolment).await?;
        }
        let row = connection.client.query_one("select coalesce(max(version), 0) from pgchorus.version", &[]).await?;
        latest = latest.max(Version::from_sql(row.get(0)));
    }
    Ok(latest)
}
