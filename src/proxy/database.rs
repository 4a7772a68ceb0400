//! CREATE, DROP and RENAME of a database. The session only checks them; every node's applier runs them.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::oneshot;
use tokio_postgres::error::DbError;

use super::amend::Failure;
use super::problem::{Ending, Problem};
use super::replies::Audience;
use super::session::Session;
use crate::protocol::{Origin, Verdict};
use crate::replica::{Definitions, Rehearsal};
use crate::wire::backend::{Report, command_complete, first_value};
use crate::wire::frontend::text_array;
use crate::wire::sql::{self, Refusal};
use crate::writeset::{DatabaseAction, DatabaseCommand};

const HOME: Refusal = Refusal {
    what: "dropping, renaming or copying the database in the node's connection string",
    hint: "pgchorus keeps its own records there.",
};

const STRAY_TEMPLATE: Refusal =
    Refusal { what: "a copy of a database that was made past the proxy", hint: "Restore a dump of it instead." };

/// The session's role, and the statement and its names in UTF-8.
#[derive(Deserialize)]
struct Introduction {
    role: String,
    texts: (String, String, String),
    read_only: bool,
}

impl Session {
    pub async fn database_command(&mut self, written: &sql::DatabaseCommand, text: &[u8]) -> Result<(), Ending> {
        use sql::DatabaseCommand::{Create, Drop, Rename};
        let (name, other): (&[u8], &[u8]) = match written {
            Create { name, template } => (name, template.as_deref().unwrap_or(b"template1")),
            Drop { name, .. } => (name, b""),
            Rename { name, to } => (name, to),
        };
        self.forgo_retry();
        self.relay.check(text, Audience::Both);
        self.relay.call(self.greeting.functions.describe_session, &[&text_array(&[text, name, other])], Audience::Both);
        let answer = self.answer().await?;
        let Some(json) = answer.value.as_ref().and_then(first_value).filter(|_| self.relay.failure.is_none()) else {
            return Ok(());
        };
        let Ok(Introduction { role, texts: (statement, name, other), read_only }) = serde_json::from_slice(json) else {
            return self.fail(Problem::Internal("the session could not be described".into()), Failure::Other).await;
        };
        let (action, tag) = match written {
            Create { .. } => (DatabaseAction::Create { template: other }, "CREATE DATABASE"),
            Drop { .. } => (DatabaseAction::Drop, "DROP DATABASE"),
            Rename { .. } => (DatabaseAction::Rename { to: other }, "ALTER DATABASE"),
        };
        let command = DatabaseCommand { role, statement, name, action };

        let forced = matches!(written, Drop { force: true, .. });
        match if read_only { Err(Problem::ReadOnlyTransaction) } else { self.order_command(command, forced).await } {
            Ok(None) => self.relay.say(&command_complete(tag)),
            Ok(Some(refusal)) => self.relay.pass_on(refusal),
            Err(problem) => self.relay.raise(&problem, Failure::Other),
        }
        Ok(())
    }

    /// Returns PostgreSQL's refusal, if it refused.
    async fn order_command(&mut self, command: DatabaseCommand, forced: bool) -> Result<Option<Report>, Problem> {
        let (replica, alone) = (Arc::clone(&self.proxy.replica), command.needs_alone());
        let internal = |error: crate::replica::Error| Problem::Internal(error.to_string());
        if command.name == self.greeting.database && !matches!(command.action, DatabaseAction::Create { .. }) {
            return Ok(Some(Report::new("ERROR", "55006", "cannot drop or rename the currently open database")));
        }
        if alone == replica.server().home() {
            return Err(Problem::Refused(HOME));
        } else if alone == self.greeting.database || !forced && replica.is_occupied(&command).await.map_err(internal)? {
            return Err(Problem::DatabaseInUse(alone.to_owned()));
        }

        match replica.rehearse(&command).await.map_err(internal)? {
            Rehearsal::Passed => {}
            Rehearsal::Refused(refusal) => return Ok(Some(report(&refusal))),
            Rehearsal::NameTaken(name) => {
                return Ok(Some(Report::new("ERROR", "42P04", format!("database \"{name}\" already exists"))));
            }
            Rehearsal::StrayTemplate => return Err(Problem::Refused(STRAY_TEMPLATE)),
        }

        let (reporter, refusal) = oneshot::channel();
        let write_set = Arc::new(replica.database_write_set(command));
        if self.proxy.trials.are_held() {
            let (_trial, answers) = self.proxy.trials.begin(&write_set, &Definitions::default(), Duration::ZERO);
            answers.await.map_err(Problem::Unrepeatable)?;
        }
        match self.proxy.protocol.commit(write_set, Origin::Waits(reporter), None).await {
            Verdict::Granted(version) if replica.reach(version).await => Ok(refusal.await.ok().as_ref().map(report)),
            Verdict::Granted(_) => Err(Problem::Internal(
                "the node stopped serving before it had run the command, which the others do".into(),
            )),
            Verdict::Conflict { node, .. } => Err(Problem::Conflict { subject: "a database".into(), node: node.name }),
            Verdict::Fenced { subject, node, .. } => Err(Problem::Fenced { subject, node: node.name }),
            setback => Err(setback.into()),
        }
    }
}

fn report(refusal: &DbError) -> Report {
    Report::new("ERROR", refusal.code().code(), refusal.message())
        .with(Report::DETAIL, refusal.detail().unwrap_or_default())
        .with(Report::HINT, refusal.hint().unwrap_or_default())
}
