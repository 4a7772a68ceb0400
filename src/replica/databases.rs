//! CREATE, DROP and RENAME of databases, which cannot run in a transaction.
//!
//! They are rehearsed on their origin, ordered, and then run by every node's applier. One that has lost a race since
//! its rehearsal fails alike everywhere and counts as done, and the origin passes the error on. A crash can make one
//! run twice, and the second time it fails in such a way too. Any other failure is this server's own, and stops it.

use std::time::Duration;

use tokio_postgres::error::{DbError, SqlState};

use super::applier::{Applier, Trouble, cause, diverged};
use super::{Error, Replica};
use crate::postgres::Connection;
use crate::protocol::{Decided, Origin};
use crate::wire::sql;
use crate::writeset::{
    Basis, Changes, Claim, DatabaseAction, DatabaseCommand, Mode, Space, Spool, Step, Version, WriteSet,
};

/// Sessions in the way of a command, if its role has the right to run it at all.
const OCCUPANTS: &str = "
    from pg_stat_activity a join pg_database d on d.oid = a.datid join pg_roles r on r.rolname = $2
    where d.datname = $1 and a.pid <> pg_backend_pid() and a.backend_type <> 'autovacuum worker'
        and (not $3 or r.rolcreatedb or r.rolsuper) and (pg_has_role(r.oid, d.datdba, 'usage') or $3 and d.datistemplate)";

/// Each attempt waits five seconds for occupants to leave. A prepared transaction or a subscription never will.
const ATTEMPTS_WHILE_IN_USE: u32 = 6;

pub enum Rehearsal {
    Passed,
    Refused(Box<DbError>),
    NameTaken(String),
    /// Only this server has the template.
    StrayTemplate,
}

impl Replica {
    /// Finds the reasons to refuse a command that other servers might not share.
    pub async fn rehearse(&self, command: &DatabaseCommand) -> Result<Rehearsal, Error> {
        let connection = self.server.connect(self.server.home()).await?;
        if let DatabaseAction::Create { template } = &command.action {
            // PostgreSQL checks every option and privilege before it looks whether the name is taken.
            let trial = sql::with_database_name(&command.statement, "template0").unwrap_or_default();
            if let Err(error) = run_as(&connection, &command.role, &trial).await?
                && error.code() != Some(&SqlState::DUPLICATE_DATABASE)
            {
                return Ok(Rehearsal::Refused(Box::new(error.as_db_error().cloned().ok_or(error)?)));
            } else if self.is_stray(&connection, template).await? {
                return Ok(Rehearsal::StrayTemplate);
            }
        }
        match command.new_name() {
            Some(name) if exists(&connection, name).await? => Ok(Rehearsal::NameTaken(name.to_owned())),
            _ => Ok(Rehearsal::Passed),
        }
    }

    /// Whether a database was made past the proxy.
    pub(super) async fn is_stray(&self, home: &Connection, name: &str) -> Result<bool, Error> {
        let is_open = home.database_names().await?.iter().any(|open| open == name);
        Ok(is_open && !self.server.connect(name).await?.is_enrolled().await?)
    }

    pub fn database_write_set(&self, command: DatabaseCommand) -> WriteSet {
        // It is judged where it falls in the order, so nothing earlier can be in conflict with it.
        let claim = |subject, space, mode| Claim::whole(subject, space, mode, Basis::Snapshot, Version(u64::MAX));
        let alone = command.needs_alone();
        let claims = vec![
            claim("the roles".to_owned(), Space::roles(), Mode::Exclusive),
            claim(format!("database {alone}"), Space::database(alone), Mode::Exclusive),
        ];
        let changes = Changes { steps: vec![Step::Database(command)], sequences: Vec::new() }.encode();
        WriteSet { database: self.server.home().to_owned(), claims, changes, spool: Spool::default() }
    }

    /// Whether clients of this node are in the command's way, after the five seconds that PostgreSQL would give them.
    pub async fn is_occupied(&self, command: &DatabaseCommand) -> Result<bool, Error> {
        let query = format!("select exists (select {OCCUPANTS} and a.application_name !~ '^pgchorus [0-9]+$')");
        let (anchor, creates) = (self.anchor()?, matches!(command.action, DatabaseAction::Create { .. }));
        for _ in 0..50 {
            if !anchor
                .client
                .query_one(&query, &[&command.needs_alone(), &command.role, &creates])
                .await?
                .get::<_, bool>(0)
            {
                return Ok(false);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(true)
    }
}

impl Applier {
    pub(super) async fn apply_database_command(
        &mut self,
        decided: &Decided,
        command: &DatabaseCommand,
        origin: Option<Origin>,
    ) -> Result<(), Error> {
        let home = self.replica.server.home().to_owned();
        self.writers.retain(|(name, _)| *name == home);
        let writer = self.writer(&home).await?;
        // The database about to go may hold the only record of the latest version.
        let keep = "insert into pgchorus.version values ($1) on conflict do nothing";
        writer.connection.client.execute(keep, &[&self.replica.applied().to_sql()]).await?;

        let connection = self.replica.server.connect(&home).await?;
        let intent = -decided.version.to_sql();
        let is_ours_to_enrol = self.claim_new_name(&connection, decided, command, intent).await?;
        let work = async {
            let refusal = run(&connection, decided, command).await?;
            if is_ours_to_enrol && exists(&connection, &command.name).await? {
                self.enrol_new(&connection, &command.name).await?;
            }
            Ok(refusal)
        };
        let refusal = self.replica.with_right_of_way(connection.pid, || cause(decided), work).await?;

        crate::failpoint::reach("after-database-command");
        writer.record(decided.version).await?;
        connection.client.batch_execute("delete from pgchorus.version where version < 0").await?;
        if let (Some(refusal), Some(Origin::Waits(session))) = (refusal, origin) {
            let _ = session.send(refusal);
        }
        self.advance(decided);
        Ok(())
    }

    /// Whether this command is the one that creates its database. That is noted beforehand, as a negative version,
    /// because after a crash a database that is not enrolled yet would look like one made past the proxy.
    async fn claim_new_name(
        &self,
        home: &Connection,
        decided: &Decided,
        command: &DatabaseCommand,
        intent: i64,
    ) -> Result<bool, Error> {
        let (Some(name), creates) = (command.new_name(), matches!(command.action, DatabaseAction::Create { .. }))
        else {
            return Ok(false);
        };
        if creates && !exists(home, name).await? {
            home.client.execute("insert into pgchorus.version values ($1) on conflict do nothing", &[&intent]).await?;
        }
        let is_ours =
            home.client.query_opt("select from pgchorus.version where version = $1", &[&intent]).await?.is_some();
        if !is_ours && self.replica.is_stray(home, name).await? {
            return Err(diverged(decided, None, format!("a database {name} was made on this server, past the proxy")));
        }
        Ok(is_ours)
    }

    async fn enrol_new(&self, home: &Connection, name: &str) -> Result<(), Error> {
        let visit = self.replica.server.visit(home, name).await?;
        if !visit.connection.is_enrolled().await? {
            visit.connection.enrol(&self.replica.enrolment, home.format().await?).await?;
        }
        Ok(visit.end().await?)
    }
}

async fn exists(home: &Connection, name: &str) -> Result<bool, Error> {
    Ok(home.client.query_opt("select from pg_database where datname = $1", &[&name]).await?.is_some())
}

/// The inner error is the statement's own.
async fn run_as(
    connection: &Connection,
    role: &str,
    statement: &str,
) -> Result<Result<(), tokio_postgres::Error>, Error> {
    let outcome = async {
        connection.client.execute("select set_config('role', $1, false)", &[&role]).await?;
        connection.client.execute(statement, &[]).await.map(drop)
    };
    let outcome = outcome.await;
    connection.client.batch_execute("reset role").await?;
    Ok(outcome)
}

/// Runs the command, and returns PostgreSQL's refusal if it is one that every node gets.
async fn run(connection: &Connection, decided: &Decided, command: &DatabaseCommand) -> Result<Option<DbError>, Error> {
    let creates = matches!(command.action, DatabaseAction::Create { .. });
    let evict = format!("select pg_terminate_backend(a.pid) {OCCUPANTS}");
    let mut attempts = 0;
    loop {
        connection.client.execute(&evict, &[&command.needs_alone(), &command.role, &creates]).await?;
        let Err(error) = run_as(connection, &command.role, &command.statement).await? else { return Ok(None) };
        let (Trouble::Refused, Some(refusal)) = (Trouble::of(&error), error.as_db_error()) else {
            return Err(error.into());
        };
        attempts += 1;
        match refusal.code().code() {
            "55006" if attempts < ATTEMPTS_WHILE_IN_USE => tokio::time::sleep(Duration::from_millis(100)).await,
            // These follow from the roles and databases, which are the same everywhere: a name that is taken or
            // unknown, a missing privilege, a role that is gone, and a template that may not be dropped.
            "42P04" | "3D000" | "42501" => return Ok(Some(refusal.clone())),
            "42704" | "22023" if matches!(refusal.routine(), Some("get_role_oid" | "call_string_check_hook")) => {
                return Ok(Some(refusal.clone()));
            }
            "42809" if !creates => return Ok(Some(refusal.clone())),
            _ => return Err(diverged(decided, None, refusal.to_string())),
        }
    }
}
