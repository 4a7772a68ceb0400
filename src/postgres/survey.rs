//! Finds out where a server stands, and changes nothing in it.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_postgres::error::SqlState;

use super::install::Record;
use super::{Connection, Enrolment, Error, SCAFFOLD, Server};
use crate::writeset::Version;

/// The installed schema leans on details of the catalog, so a later version is not taken on trust.
pub const POSTGRES_MAJORS: RangeInclusive<i32> = 15..=18;

/// What must be the same on every node for them to read rows alike and find the same ones equal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Platform(Vec<(String, String)>);

/// The versions that a server holds.
#[derive(Default)]
pub struct Committed {
    /// It has this one, and all before it.
    pub version: Version,
    /// Members of the next commit group, which have overtaken one that has yet to commit.
    pub ahead: BTreeSet<Version>,
}

impl Platform {
    /// That of a witness, which matches any.
    pub fn none() -> Self {
        Self(Vec::new())
    }

    pub fn major(&self) -> Option<i32> {
        self.0.first()?.1.parse().ok()
    }

    /// Names the first thing in which `joiner` differs. Its major version may be any from `oldest_major` on, if that
    /// is given. A newer one may have ICU where this has none, since the oldest tries all DDL first.
    pub fn mismatch(&self, joiner: &Self, oldest_major: Option<i32>) -> Option<String> {
        let tolerates_major = oldest_major.is_some() && joiner.major() >= oldest_major;
        let mut pairs = self.0.iter().zip(&joiner.0).skip(tolerates_major.into());
        let is_gain =
            |(what, ours): &(String, _)| what.ends_with("ICU") && ours == "none" && joiner.major() > self.major();
        let ((what, ours), (_, theirs)) = pairs.find(|(ours, theirs)| ours != theirs && !is_gain(ours))?;
        Some(format!("its {what} is {theirs}, and the cluster's is {ours}"))
    }
}

impl Connection {
    /// Those that can be connected to.
    pub async fn database_names(&self) -> Result<Vec<String>, Error> {
        self.texts("select datname from pg_database where datallowconn and datconnlimit >= -1").await
    }
}

impl Server {
    /// A connection to the home database, or to the scaffold if a full copy was cut short after dropping that.
    pub async fn connect_anywhere(&self) -> Result<Connection, Error> {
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

    pub async fn connect_home(&self) -> Result<Connection, Error> {
        let connection = self.connect_anywhere().await?;
        let is_half_copied = connection.database_names().await?.iter().any(|name| name == SCAFFOLD);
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
        let home = self.connect_anywhere().await?;
        let names = home.database_names().await?;
        if names.iter().any(|name| name == SCAFFOLD) {
            return Ok(None);
        }
        let is_ours = async |connection: &Connection| {
            Ok::<_, Error>(
                connection.record().await?.is_some_and(|it| it.cluster == cluster && it.is_enrolled && !it.is_restored),
            )
        };
        for name in names {
            let connection = self.connect(&name).await?;
            if !is_ours(&connection).await?
                && let Some(row) = connection.client.query_opt(include_str!("../../sql/contents.sql"), &[]).await?
            {
                return Ok(Some(format!("database {name} holds {}", row.get::<_, &str>(0))));
            }
        }
        let unseen = "select 'the closed database ' || datname from pg_database where not datallowconn and oid >= 16384
                      union all select 'the role ' || rolname from pg_roles where oid >= 16384 and rolname <> session_user";
        let found = if is_ours(&home).await? { Vec::new() } else { home.client.query(unseen, &[]).await? };
        Ok(found.first().map(|row| format!("the server holds {}", row.get::<_, &str>(0))))
    }

    pub(super) async fn check_none_closed(&self, home: &Connection) -> Result<(), Error> {
        let closed = "select datname from pg_database where not datallowconn and datname <> 'template0'";
        match home.texts(closed).await?.first() {
            Some(name) => {
                Err(Error::Unfit(format!("database {name} allows no connections; allow them for the time being")))
            }
            None => Ok(()),
        }
    }

    pub async fn version(&self, enrolment: &Enrolment) -> Result<Version, Error> {
        Ok(self.survey(&self.connect_home().await?, enrolment).await?.version)
    }

    /// What has been committed in all databases. Groups of commits reach PostgreSQL's log in the order of their
    /// versions, so even after a crash only the last group can have gaps.
    pub async fn survey(&self, home: &Connection, enrolment: &Enrolment) -> Result<Committed, Error> {
        self.survey_where(home, |record| !record.is_restored && record.token == enrolment.token).await
    }

    pub(super) async fn survey_where(
        &self,
        home: &Connection,
        is_own: impl Fn(&Record) -> bool,
    ) -> Result<Committed, Error> {
        self.platform().await?;
        let mut committed = Committed::default();
        for name in home.database_names().await? {
            let connection = self.connect(&name).await?;
            match connection.record().await?.filter(|record| record.is_enrolled) {
                None if name != self.home() => continue,
                Some(record) if record.is_from_later_release() => return Err(Error::too_old(&name)),
                Some(record) if is_own(&record) => {}
                Some(record) if record.is_restored => return Err(Error::restored()),
                _ => return Err(Error::NeedsCopy),
            }
            // The schema may still be that of release 0.1.0, which has no groups.
            let last_group = "with latest as (
                    select coalesce((to_jsonb(v) ->> 'follows')::bigint, version) as follows
                    from (select * from pgchorus.version where version >= 0 order by version desc limit 1) v)
                select follows, array(select version from pgchorus.version where version > follows) from latest";
            if let Some(row) = connection.client.query_opt(last_group, &[]).await? {
                committed.version = committed.version.max(Version::from_sql(row.get(0)));
                committed.ahead.extend(row.get::<_, Vec<i64>>(1).into_iter().map(Version::from_sql));
            }
        }
        committed.ahead.retain(|&version| version > committed.version);
        while committed.ahead.remove(&committed.version.next()) {
            committed.version = committed.version.next();
        }
        Ok(committed)
    }
}
