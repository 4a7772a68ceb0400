//! CREATE, DROP and RENAME of databases, which cannot run in a transaction.
//!
//! They are ordered first and then run by every node's applier. One that is wrong fails alike everywhere and counts
//! as done, and the origin passes the error on. A crash can make one run twice, and the second time it fails so too.

use std::time::Duration;

use tokio_postgres::error::{DbError, SqlState};

use super::applier::{Applier, Trouble, cause, diverged};
use super::batch::Manner;
use super::server::Connection;
use super::{Error, Replica, install};
use crate::protocol::{Decided, Origin};
use crate::writeset::{Basis, Changes, Claim, DatabaseAction, DatabaseCommand, Mode, Space, Step, Version, WriteSet};

/// Sessions in the way of a command, if its role has the right to run it at all.
const OCCUPANTS: &str = "
    from pg_stat_activity a join pg_database d on d.oid = a.datid join pg_roles r on r.rolname = $2
    where d.datname = $1 and a.pid <> pg_backend_pid() and a.backend_type = 'client backend'
        and (not $3 or r.rolcreatedb or r.rolsuper) and (pg_has_role(r.oid, d.datdba, 'usage') or $3 and d.datistemplate)";

impl Replica {
    pub fn database_write_set(&self, command: DatabaseCommand) -> WriteSet {
        // It is judged where it falls in the order, so nothing earlier can be in conflict with it.
        let claim = |subject, space, mode| Claim::whole(subject, space, mode, Basis::Snapshot, Version(u64::MAX));
        let mut claims = vec![claim("the roles".to_owned(), Space::roles(), Mode::Shared)];
        if !matches!(command.action, DatabaseAction::Create { .. }) {
            claims.push(claim(format!("database {}", command.name), Space::database(&command.name), Mode::Exclusive));
        }
        let changes = Changes { steps: vec![Step::Database(command)], sequences: Vec::new() }.encode();
        WriteSet { database: self.server.home().to_owned(), claims, changes }
    }

    /// Whether clients of this node are in the command's way, after the five seconds that PostgreSQL would give them.
    pub async fn is_occupied(&self, command: &DatabaseCommand) -> Result<bool, Error> {
        let query = format!("select exists (select {OCCUPANTS} and a.application_name <> 'pgchorus')");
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
        let work = async {
            let refusal = run(&connection, decided, command).await?;
            let exists = refusal.as_ref().is_none_or(|refusal| *refusal.code() == SqlState::DUPLICATE_DATABASE);
            if matches!(command.action, DatabaseAction::Create { .. }) && exists {
                self.enrol_new(&connection, &command.name).await?;
            }
            Ok(refusal)
        };
        let refusal = self.replica.with_right_of_way(connection.pid, || cause(decided), work).await?;

        crate::failpoint::reach("after-database-command");
        writer.apply(&Changes::default(), decided.version, decided.version, Manner::Plain).await?;
        if let (Some(refusal), Some(Origin::Waits(session))) = (refusal, origin) {
            let _ = session.send(refusal);
        }
        self.advance(decided);
        Ok(())
    }

    async fn enrol_new(&self, home: &Connection, name: &str) -> Result<(), Error> {
        let query = "select format('alter database %I allow_connections ', datname) from pg_database \
                     where datname = $1 and not datallowconn";
        let toggle: Option<String> = home.client.query_opt(query, &[&name]).await?.map(|row| row.get(0));
        if name == "template0" {
            return Ok(());
        }
        if let Some(toggle) = &toggle {
            home.client.batch_execute(&format!("{toggle} true")).await?;
        }
        let connection = self.replica.server.connect(name).await?;
        if !install::is_enrolled(&connection.client).await? {
            install::enrol(&connection.client, &self.replica.enrolment).await?;
        }
        if let Some(toggle) = &toggle {
            home.client.batch_execute(&format!("{toggle} false")).await?;
        }
        Ok(())
    }
}

/// Runs the command as its role, and returns PostgreSQL's refusal if it is one that every node gets.
async fn run(connection: &Connection, decided: &Decided, command: &DatabaseCommand) -> Result<Option<DbError>, Error> {
    let (client, creates) = (&connection.client, matches!(command.action, DatabaseAction::Create { .. }));
    let evict = format!("select pg_terminate_backend(a.pid) {OCCUPANTS}");
    loop {
        client.execute(&evict, &[&command.needs_alone(), &command.role, &creates]).await?;
        let outcome = async {
            client.execute("select set_config('role', $1, false)", &[&command.role]).await?;
            client.execute(&command.statement, &[]).await
        };
        let outcome = outcome.await;
        client.batch_execute("reset role").await?;
        let Err(error) = outcome else { return Ok(None) };
        match (Trouble::of(&error), error.as_db_error()) {
            (Trouble::Refused, Some(refusal)) if *refusal.code() == SqlState::OBJECT_IN_USE => {}
            (Trouble::Refused, Some(refusal)) if refusal.code().code().starts_with("XX") => {
                return Err(diverged(decided, refusal.to_string()));
            }
            (Trouble::Refused, Some(refusal)) => return Ok(Some(refusal.clone())),
            _ => return Err(error.into()),
        }
    }
}
