//! Orders a CREATE, DROP or RENAME of a database, once it is known that every node can run it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_postgres::error::DbError;

use super::Proxy;
use crate::protocol::{Origin, Verdict};
use crate::replica::{self, Definitions, Rehearsal};
use crate::session::ClientError;
use crate::wire::sql::Refusal;
use crate::writeset::{DatabaseAction, DatabaseCommand};

const HOME: Refusal = Refusal {
    what: "dropping, renaming or copying the database in the node's connection string",
    hint: "pgchorus keeps its own records there.",
};

const STRAY_TEMPLATE: Refusal =
    Refusal { what: "a copy of a database that was made past the proxy", hint: "Restore a dump of it instead." };

/// `current` is the database that the client is connected to.
pub async fn run(proxy: &Proxy, current: &str, command: DatabaseCommand, is_forced: bool) -> Result<(), ClientError> {
    check(proxy, current, &command, is_forced).await?;
    let write_set = Arc::new(proxy.replica.database_write_set(command));
    if proxy.trials.are_held() {
        let (_trial, answers) =
            proxy.trials.begin(&write_set, &Definitions::default(), Duration::ZERO, &proxy.replica.majors());
        answers.await.map_err(ClientError::Unrepeatable)?;
    }
    let (reporter, refusal) = oneshot::channel();
    match proxy.commit(write_set, Origin::Waits(reporter), None).await {
        Verdict::Granted(version) if proxy.replica.reach(version).await => {
            refusal.await.map_or(Ok(()), |refusal| Err(refused(&refusal)))
        }
        Verdict::Granted(_) => Err(ClientError::Internal(
            "the node stopped serving before it had run the command, which the others do".into(),
        )),
        Verdict::Conflict { node, .. } => Err(ClientError::Conflict { subject: "a database".into(), node: node.name }),
        Verdict::Fenced { subject, node, .. } => Err(ClientError::Fenced { subject, node: node.name }),
        verdict => Err(verdict.into()),
    }
}

async fn check(proxy: &Proxy, current: &str, command: &DatabaseCommand, is_forced: bool) -> Result<(), ClientError> {
    let (replica, alone) = (&proxy.replica, command.needs_alone());
    let internal = |error: replica::Error| ClientError::Internal(error.to_string());
    if command.name == current && !matches!(command.action, DatabaseAction::Create { .. }) {
        return Err(ClientError::postgres("55006", "cannot drop or rename the currently open database"));
    } else if alone == replica.server().home() {
        return Err(ClientError::Refused(HOME));
    } else if alone == current || (!is_forced && replica.is_occupied(command).await.map_err(internal)?) {
        return Err(ClientError::postgres("55006", format!("database \"{alone}\" is being accessed by other users")));
    }
    match replica.rehearse(command).await.map_err(internal)? {
        Rehearsal::Passed => Ok(()),
        Rehearsal::Refused(refusal) => Err(refused(&refusal)),
        Rehearsal::NameTaken(name) => {
            Err(ClientError::postgres("42P04", format!("database \"{name}\" already exists")))
        }
        Rehearsal::StrayTemplate => Err(ClientError::Refused(STRAY_TEMPLATE)),
    }
}

fn refused(refusal: &DbError) -> ClientError {
    ClientError::Postgres {
        code: refusal.code().code().into(),
        message: refusal.message().into(),
        detail: refusal.detail().unwrap_or_default().into(),
        hint: refusal.hint().unwrap_or_default().into(),
    }
}
