//! CREATE, DROP and RENAME of a database. The session only checks them; every node's applier runs them.

use std::sync::Arc;

use serde::Deserialize;

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::interface::Operation;
use super::prepared::Plan;
use super::replies::Audience;
use super::state::State;
use crate::wire::backend::command_complete;
use crate::wire::sql::DatabaseCommand::{Create, Drop, Rename};
use crate::wire::sql::{self, Kind};
use crate::writeset::{DatabaseAction, DatabaseCommand};

/// What `pgchorus.describe_session` returns.
#[derive(Deserialize)]
struct Description {
    role: String,
    /// The statement and its two names, in UTF-8.
    texts: (String, String, String),
    read_only: bool,
}

fn command(plan: &Plan) -> &sql::DatabaseCommand {
    let Kind::Database(command) = &plan.kind else { unreachable!("{plan:?} is no command on a database") };
    command
}

pub fn begin(cx: &mut Context, plan: Arc<Plan>) -> State {
    let (name, other): (&[u8], &[u8]) = match command(&plan) {
        Create { name, template } => (name, template.as_deref().unwrap_or(b"template1")),
        Drop { name, .. } => (name, b""),
        Rename { name, to } => (name, to),
    };
    cx.forgo_retry();
    cx.backend.check(&plan.text, Audience::Both);
    cx.backend.call(Call::DescribeSession(&[&plan.text, name, other]));
    State::DescribingSession(plan)
}

pub fn on_session(cx: &mut Context, plan: &Plan, answer: &Answer) -> State {
    let Some(Description { role, texts: (statement, name, other), read_only }) =
        answer.value().and_then(|json| serde_json::from_slice(json).ok())
    else {
        return State::BeforeAbort(ClientError::Internal("the session could not be described".into()));
    };
    let (action, tag) = match command(plan) {
        Create { .. } => (DatabaseAction::Create { template: other }, "CREATE DATABASE"),
        Drop { .. } => (DatabaseAction::Drop, "DROP DATABASE"),
        Rename { .. } => (DatabaseAction::Rename { to: other }, "ALTER DATABASE"),
    };
    if read_only {
        return on_done(cx, tag, Err(ClientError::ReadOnlyTransaction));
    }
    let is_forced = matches!(command(plan), Drop { force: true, .. });
    cx.start(Operation::Database { command: DatabaseCommand { role, statement, name, action }, is_forced });
    State::RunningDatabaseCommand(tag)
}

pub fn on_done(cx: &mut Context, tag: &str, result: Result<(), ClientError>) -> State {
    match result {
        Ok(()) => cx.client.say(&command_complete(tag)),
        Err(error) => cx.raise(error),
    }
    State::Ready
}
