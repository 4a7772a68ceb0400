//! A CALL or DO that may commit. It runs outside any block, and an escort certifies its commits. `proxy::escort` explains.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::backend::Answer;
use super::context::Context;
use super::error::{ClientError, ROLES_IN_ROUTINE, committed_tentatively};
use super::interface::{EscortReport, Extraction, Operation, Routine};
use super::state::{State, Statement};
use super::statement;
use super::transaction::Block;
use crate::wire::backend::Report;
use crate::wire::frontend;
use crate::wire::sql::Kind;

/// A notice from `pgchorus.tell_escort`, or an imitation of one.
#[derive(Debug)]
pub struct Handover {
    pub token: Vec<u8>,
    pub part: Part,
    pub content: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub enum Part {
    Begin,
    Supplies(Extraction),
    Commit { transaction: i64 },
}

impl Handover {
    pub fn read(notice: &Report) -> Option<Self> {
        (notice.code() == b"CH004").then_some(())?;
        let content = BASE64_STANDARD.decode(notice.get(Report::DETAIL)).ok()?;
        let part = match notice.get(Report::MESSAGE) {
            b"begin" => Part::Begin,
            b"records" => Part::Supplies(Extraction::NeedsChunk),
            b"definitions" => Part::Supplies(Extraction::NeedsDefinitions),
            b"dependencies" => Part::Supplies(Extraction::NeedsDependencies),
            b"commit" => Part::Commit { transaction: i64::from_be_bytes(content[..].try_into().ok()?) },
            _ => return None,
        };
        Some(Self { token: notice.get(Report::HINT).into(), part, content })
    }
}

/// For one that is alone in its transaction. Without event triggers, DDL between two commits would make no record.
pub fn begin(cx: &mut Context, statement: Statement, mentions_commit: bool) -> State {
    cx.transaction.is_lone_routine = true;
    if (mentions_commit || !cx.finding().routines_never_commit) && !cx.settings.has_set_event_triggers {
        State::BeforeEscort(statement)
    } else {
        run_in_block(cx, statement)
    }
}

pub fn run_in_block(cx: &mut Context, statement: Statement) -> State {
    let Kind::Routine { tables, .. } = &statement.plan.kind else { unreachable!("{statement:?} is no routine") };
    statement::send_behind_fence(cx, tables.clone(), statement, cx.transaction.hints)
}

pub fn ask_for_escort(cx: &mut Context, statement: Statement) -> State {
    cx.start(Operation::Escort(Routine {
        text: String::from_utf8_lossy(&statement.plan.text).into(),
        lockings: serde_json::to_string(&cx.transaction.lockings).expect("their parameters have been bound"),
        began: cx.transaction.began.unwrap_or_default(),
        notifies: cx.transaction.hints.notifies,
    }));
    State::AwaitingEscort(statement)
}

pub fn on_escort(cx: &mut Context, statement: Statement, result: Result<bool, ClientError>) -> State {
    match result {
        Ok(true) => {}
        Ok(false) => return run_in_block(cx, statement),
        Err(error) => return State::BeforeAbort(error),
    }
    cx.forgo_retry();
    cx.client.defer_completion();
    (cx.transaction.is_escorted, cx.transaction.is_lone_routine) = (true, false);
    cx.request.has_escorted = true;
    cx.unsettled.analyzing_since.get_or_insert(cx.facts.now);
    if cx.transaction.hints.changes_setting {
        cx.settings.consistency = None;
    }
    cx.backend.forward(&statement.message);
    // After an Execute, its last transaction stays open, and is committed like any other.
    if statement.message.tag() == frontend::EXECUTE {
        cx.transaction.block = Block::Due;
    }
    State::RunningRoutine
}

/// The backend's error has been kept, since the escort may know better.
pub fn on_returned(cx: &mut Context, answer: Answer) -> State {
    cx.transaction.is_escorted = false;
    cx.start(Operation::EndEscort);
    State::EndingEscort(answer.error)
}

pub fn on_report(cx: &mut Context, failure: Option<Report>, report: EscortReport) -> State {
    cx.transaction.began = Some(report.began);
    report.tentative_ids.iter().for_each(|id| cx.client.append(committed_tentatively(id).bytes()));
    let error = match report.error {
        _ if report.has_undone_roles => Some(ClientError::Refused(ROLES_IN_ROUTINE)),
        // A routine in another language than PL/pgSQL may have caught it.
        error => error.filter(|_| failure.is_some()),
    };
    match (error, failure) {
        (Some(error), _) => {
            cx.client.withdraw_completion();
            return State::BeforeAbort(error);
        }
        (None, Some(failure)) => cx.pass_on(failure),
        // After an Execute, the client may wait for this before it sends a Sync.
        (None, None) if cx.transaction.block == Block::Due => cx.client.stop_deferring(),
        (None, None) => {}
    }
    State::Ready
}
