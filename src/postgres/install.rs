//! Installs `sql/` in a database, brings it up to date, and removes it.

use super::source::{
    AUDIT, CODE, CODE_CHECKSUM, DEPENDENTS, DROP_CODE, MIGRATIONS, REVOKE, SEAL, Script, USERS_GRANTS,
};
use super::{Connection, Error, Server, describe};
use crate::failpoint;
use crate::format::Format;
use crate::member::SLOTS;
use crate::progress::Progress;

/// The row of `pgchorus.installed` that is no migration.
const CODE_NAME: &str = "code";

/// Each takes a few locks, of the 64 that PostgreSQL allows a transaction on average, out of a table of some thousands.
const RELATIONS_PER_RENEWAL: i32 = 50;

/// What ties a database to a cluster, and to this node's state folder.
pub struct Enrolment {
    pub cluster: String,
    pub token: String,
    pub secret: String,
    pub slot: u8,
}

/// The part of `pgchorus.node` that every release has.
pub(super) struct Record {
    migrations: usize,
    pub cluster: String,
    pub token: String,
    /// False in a copy of the database that was made past the proxy.
    pub is_enrolled: bool,
    /// The server has been started from a base backup since.
    pub is_restored: bool,
}

impl Record {
    pub fn is_from_later_release(&self) -> bool {
        self.migrations > MIGRATIONS.len()
    }
}

/// What an install found in a database.
#[derive(Clone, Copy, PartialEq)]
pub enum Found {
    Nothing,
    Outdated,
    Current,
}

impl Error {
    pub(super) fn too_old(database: &str) -> Self {
        Self::Unfit(format!("database {database} is from a newer pgchorus; upgrade this one"))
    }
}

impl Connection {
    pub(super) async fn record(&self) -> Result<Option<Record>, Error> {
        // Whoever owns a database could make such a schema, and have a superuser run what is in it.
        let ours = "select from pg_namespace join pg_roles r on r.oid = nspowner
                where nspname = 'pgchorus' and rolsuper and to_regclass('pgchorus.node') is not null";
        if self.client.query_opt(ours, &[]).await?.is_none() {
            return Ok(None);
        }
        // PostgreSQL keeps that file once it has recovered from a backup. `pg_upgrade` leaves it behind.
        let query = "select format, cluster, token, database = oid,
                         to_jsonb(node) ? 'backup_label' and label is distinct from to_jsonb(node) ->> 'backup_label' and label is not null
                     from pgchorus.node, pg_database, pg_read_file('backup_label.old', 0, 4096, true) label
                     where datname = current_database()";
        let row = self.client.query_one(query, &[]).await?;
        let migrations = row.get::<_, i32>(0).unsigned_abs() as usize;
        Ok(Some(Record {
            migrations,
            cluster: row.get(1),
            token: row.get(2),
            is_enrolled: row.get(3),
            is_restored: row.get(4),
        }))
    }

    pub async fn is_enrolled(&self) -> Result<bool, Error> {
        Ok(self.record().await?.is_some_and(|record| record.is_enrolled))
    }

    /// Opens a transaction in which the tables and the code are those of this build. Generated functions are left for
    /// [`Self::renew_relations`].
    pub async fn begin_install(&self) -> Result<Found, Error> {
        let begin =
            "begin; set local backtrace_functions = pgchorus_housekeeping; set local synchronous_commit = local";
        self.client.batch_execute(begin).await?;
        let Some(record) = self.record().await? else {
            self.migrate(0).await?;
            return self.install_code().await.map(|()| Found::Nothing);
        };
        if record.is_from_later_release() {
            return Err(Error::too_old(&self.database));
        } else if self.is_current().await? {
            return Ok(Found::Current);
        }

        let users_grants = self.texts(USERS_GRANTS).await?;
        self.drop_old_code().await?;
        self.migrate(record.migrations).await?;
        self.install_code().await?;
        self.client.batch_execute(&users_grants.join(";")).await?;
        self.client.batch_execute("select pgchorus.mark_all_stale(), pgchorus.adopt_routines()").await?;
        Ok(Found::Outdated)
    }

    /// Ends an install that PostgreSQL has refused, and says what may be in its way.
    pub async fn abandon_install(&self, refusal: &tokio_postgres::Error) -> Result<Error, Error> {
        self.client.batch_execute("rollback").await?;
        let remedy = match &self.texts(DEPENDENTS).await?[..] {
            [] => String::new(),
            dependents => format!(
                "; run the earlier release, and drop what is built on undocumented objects of pgchorus: {}",
                dependents.join(", ")
            ),
        };
        Ok(Error::Unfit(format!("database {} cannot be upgraded: {}{remedy}", self.database, describe(refusal))))
    }

    /// Fails if the database has had a migration that differs from this build's.
    async fn is_current(&self) -> Result<bool, Error> {
        // Release 0.1.0 kept no checksums.
        if self.client.query_opt("select where to_regclass('pgchorus.installed') is null", &[]).await?.is_some() {
            return Ok(false);
        }
        let rows = self.client.query("select name, checksum from pgchorus.installed", &[]).await?;
        let stored =
            |name: &str| rows.iter().find(|row| row.get::<_, &str>(0) == name).map(|row| row.get::<_, &str>(1));
        let differs = |script: &&Script| stored(script.name).is_some_and(|checksum| checksum != script.checksum());
        if let Some(Script { name, .. }) = MIGRATIONS.iter().find(differs) {
            return Err(Error::Unfit(format!(
                "database {} was set up by a build whose sql/{name} differs from this one's; run that build, or \
                 replace this node",
                self.database
            )));
        }
        Ok(MIGRATIONS.iter().all(|script| stored(script.name).is_some()) && stored(CODE_NAME) == Some(&CODE_CHECKSUM))
    }

    async fn migrate(&self, done: usize) -> Result<(), Error> {
        for script in &MIGRATIONS[done..] {
            self.client.batch_execute(script.text).await?;
        }
        self.client.execute("update pgchorus.node set format = $1", &[&(MIGRATIONS.len() as i32)]).await?;
        for script in MIGRATIONS {
            self.record_checksum(script.name, &script.checksum()).await?;
        }
        Ok(())
    }

    async fn install_code(&self) -> Result<(), Error> {
        let (grants, definitions): (String, Vec<_>) = CODE.iter().map(Script::grants_and_definitions).unzip();
        for definitions in definitions {
            self.client.batch_execute(&definitions).await?;
        }
        // What only the old definitions used.
        self.drop_old_code().await?;
        for script in [REVOKE, &grants, SEAL] {
            self.client.batch_execute(script).await?;
        }
        self.audit(true).await?;
        self.record_checksum(CODE_NAME, &CODE_CHECKSUM).await
    }

    async fn drop_old_code(&self) -> Result<(), Error> {
        Ok(self.client.batch_execute(&self.texts(DROP_CODE).await?.join(";")).await?)
    }

    async fn audit(&self, has_only_own_grants: bool) -> Result<(), Error> {
        let rows = self.client.query(AUDIT, &[&has_only_own_grants]).await?;
        match &rows.iter().map(|row| row.get(0)).collect::<Vec<&str>>()[..] {
            [] => Ok(()),
            faults => Err(Error::Unfit(format!(
                "the schema pgchorus in database {} would not be safe: {}",
                self.database,
                faults.join("; ")
            ))),
        }
    }

    async fn record_checksum(&self, name: &str, checksum: &str) -> Result<(), Error> {
        let upsert = "insert into pgchorus.installed values ($1, $2) on conflict (name) do update set checksum = $2";
        Ok(self.client.execute(upsert, &[&name, &checksum]).await.map(drop)?)
    }

    /// Follows the commit of an install. A crash may cut it short, and it can be repeated.
    pub async fn finish_install(&self) -> Result<(), Error> {
        self.finish_install_with(&Progress::hidden()).await
    }

    async fn finish_install_with(&self, progress: &Progress) -> Result<(), Error> {
        self.client.batch_execute("select pgchorus.unpublish_tables()").await?;
        self.renew_relations(progress).await
    }

    /// Generates the functions of the relations that are queued for it, a batch in each transaction.
    async fn renew_relations(&self, progress: &Progress) -> Result<(), Error> {
        let total: i64 = self.client.query_one("select count(*) from pgchorus.stale_relation", &[]).await?.get(0);
        if total == 0 {
            return Ok(());
        }
        let (renew, what) =
            ("select pgchorus.renew_relations($1)", format!("adopting the tables of {}", self.database));
        while let left @ 1.. = self.client.query_one(renew, &[&RELATIONS_PER_RENEWAL]).await?.get::<_, i64>(0) {
            progress.show(&what, total.abs_diff(left), total.unsigned_abs());
            failpoint::reach("upgrade-renewing");
        }
        self.audit(false).await
    }

    /// The format in force as of this database's version.
    pub async fn format(&self) -> Result<Format, Error> {
        Ok(Format::from_sql(self.client.query_one("select pgchorus.cluster_format()", &[]).await?.get(0)))
    }

    /// Those whose keys would be hashed differently in a later format.
    pub async fn rekeyed_tables(&self, format: Format) -> Result<Vec<String>, Error> {
        self.texts(&format!("select name from pgchorus.rekeyed_relations({format})")).await
    }

    pub async fn switch_format(&self, format: Format) -> Result<(), Error> {
        self.client.execute("select pgchorus.switch_format($1)", &[&format.to_sql()]).await?;
        self.renew_relations(&Progress::hidden()).await
    }

    /// Makes the database part of the cluster, with what it holds. `format` is for one that has no schema of ours yet.
    pub async fn enrol(&self, enrolment: &Enrolment, format: Format) -> Result<(), Error> {
        if self.begin_enrolment(enrolment, format).await? == Found::Nothing {
            self.adopt(false, &Progress::hidden()).await?;
        }
        self.client.batch_execute("commit").await?;
        self.finish_install().await
    }

    pub(super) async fn begin_enrolment(&self, enrolment: &Enrolment, format: Format) -> Result<Found, Error> {
        let found = self.begin_install().await?;
        let node = "with old as (delete from pgchorus.node returning cluster_format)
                    insert into pgchorus.node (format, cluster_format, cluster, token, secret_hash, slot, stride, database, backup_label)
                    select $1, coalesce((table old), $2), $3, $4, sha256($5), $6, $7, oid, pg_read_file('backup_label.old', 0, 4096, true)
                    from pg_database where datname = current_database()";
        let Enrolment { cluster, token, secret, slot } = enrolment;
        let (migrations, slot, stride) = (MIGRATIONS.len() as i32, i32::from(*slot), i32::from(SLOTS));
        let (format, secret) = (format.to_sql(), secret.as_bytes());
        self.client.execute(node, &[&migrations, &format, cluster, token, &secret, &slot, &stride]).await?;
        Ok(found)
    }

    /// Starts the capture of what a full copy has defined. It refuses nothing, since the other nodes have it too.
    pub async fn adopt_copied(&self) -> Result<(), Error> {
        self.adopt(true, &Progress::hidden()).await?;
        self.renew_relations(&Progress::hidden()).await
    }

    /// Accepts all that the database holds, or fails. Capture starts with [`Self::renew_relations`].
    pub(super) async fn adopt(&self, is_accepted: bool, progress: &Progress) -> Result<(), Error> {
        if !is_accepted {
            self.client.batch_execute("select pgchorus.check_login_triggers()").await?;
        }
        let relations = "select oid from pg_class c where pgchorus.is_replicated(c) order by oid";
        let adopt = self.client.prepare("select pgchorus.adopt_relation($1, $2)").await?;
        let (rows, what) =
            (self.client.query(relations, &[]).await?, format!("checking the tables of {}", self.database));
        for (row, done) in rows.iter().zip(0..) {
            progress.show(&what, done, rows.len() as u64);
            self.client.execute(&adopt, &[&row.get::<_, u32>(0), &is_accepted]).await?;
        }
        Ok(self.client.batch_execute("select pgchorus.adopt_routines()").await?)
    }

    /// The sequences of a database that `stays_member` keep their stride.
    pub(super) async fn uninstall(&self, stays_member: bool) -> Result<(), Error> {
        // It may be from an earlier release, whose functions have other names.
        self.begin_install().await?;
        self.client.batch_execute("commit").await?;
        for statement in self.texts(&format!("select pgchorus.release_relations({stays_member})")).await? {
            self.client.execute("select pgchorus.execute_internal($1)", &[&statement]).await?;
        }
        self.client.batch_execute(include_str!("../../sql/uninstall.sql")).await?;
        Ok(self.flush().await?)
    }
}

impl Server {
    /// Enrols every database with what it holds, or none.
    pub async fn found(&self, enrolment: &Enrolment, progress: &Progress) -> Result<(), Error> {
        self.check_unclaimed().await?;
        let mut connections = Vec::new();
        for name in self.connect_home().await?.database_names().await? {
            let connection = self.connect(&name).await?;
            if connection.record().await?.is_some_and(|record| record.token != enrolment.token) {
                let remedy = "to start a new cluster from it, run `pgchorus uninstall` and then `pgchorus init`";
                return Err(Error::Unfit(format!("database {name} has been part of a cluster before; {remedy}")));
            }
            let enrolling = async {
                match connection.begin_enrolment(enrolment, Format::NEWEST).await? {
                    Found::Nothing => connection.adopt(false, progress).await,
                    Found::Outdated | Found::Current => Ok(()),
                }
            };
            enrolling.await.map_err(|error| Error::Unfit(format!("database {name} cannot be adopted: {error}")))?;
            connections.push(connection);
        }
        for connection in &connections {
            connection.client.batch_execute("commit").await?;
        }
        for connection in &connections {
            connection.finish_install_with(progress).await?;
        }
        Ok(())
    }

    /// Returns the databases that it was removed from.
    pub async fn uninstall(&self) -> Result<Vec<String>, Error> {
        self.check_unclaimed().await?;
        let mut cleaned = Vec::new();
        for name in self.connect_anywhere().await?.database_names().await? {
            let connection = self.connect(&name).await?;
            if connection.record().await?.is_some() {
                connection.uninstall(false).await?;
                cleaned.push(name);
            }
        }
        Ok(cleaned)
    }
}
