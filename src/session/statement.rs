//! What each kind of statement needs around it, in either protocol.

use super::calls::Call;
use super::context::Context;
use super::error::{ClientError, stays_logged};
use super::prepared::Plan;
use super::state::{State, Statement, Task};
use super::transaction::{Block, Stage};
use super::{block, database, fence, routine, staged};
use crate::wire::frontend;
use crate::wire::sql::{self, Hints, Kind, Locking};

pub fn execute(cx: &mut Context, statement: Statement) -> State {
    let (plan, is_pipelined) = (&statement.plan, statement.message.tag() == frontend::EXECUTE);
    if let Some(eviction) = cx
        .transaction
        .unreported_eviction()
        .filter(|_| !plan.ends_transaction() && plan.kind != Kind::PrepareTransaction)
    {
        return State::BeforeAbort(eviction);
    }
    cx.transaction.block.distrust_read();
    let would_commit = match plan.kind {
        Kind::Begin => false,
        Kind::Commit { .. } => true,
        _ => !is_pipelined,
    };
    if would_commit {
        cx.open_block_if_due();
    }
    let block = cx.transaction.block;
    cx.request.stage = Stage::Executed;
    let is_alone = !std::mem::replace(&mut cx.transaction.has_statement, true) && !block.is_open();
    cx.transaction.is_lone_routine &= !matches!(plan.kind, Kind::Routine { .. });
    let hints = note_hints(cx, plan);

    match &plan.kind {
        Kind::Begin => return block::begin(cx, statement.message),
        &Kind::Commit { chain } => return block::commit(cx, statement, chain),
        Kind::Rollback { .. } | Kind::Savepoint => return block::undo(cx, statement),
        Kind::Refused(refusal) => return State::BeforeAbort(ClientError::Refused(*refusal)),
        Kind::Database(_) if is_alone => return database::begin(cx, statement.plan),
        // With no transaction to prepare, PostgreSQL only warns.
        Kind::PrepareTransaction if is_alone => cx.transaction.has_statement = false,
        Kind::PrepareTransaction => return State::BeforeRefusingPrepare,
        Kind::Invalid(setting) => return State::BeforeAbort(ClientError::InvalidSetting(setting.clone())),
        &Kind::Routine { mentions_commit, .. } if is_alone => return routine::begin(cx, statement, mentions_commit),
        Kind::Ddl(ddl) if is_alone && ddl.concurrently.is_some() => return staged::begin_concurrently(cx, statement),
        Kind::Routine { .. } | Kind::Ddl(_) => {
            return send_behind_fence(cx, plan.kind.tables().into(), statement, hints);
        }
        Kind::Maintenance(maintenance) => {
            let maintenance = maintenance.clone();
            return staged::begin_maintenance(cx, statement, &maintenance, is_alone);
        }

        Kind::Session | Kind::ImportSnapshot | Kind::Local | Kind::Forget(_) => {}
        Kind::Read if block == Block::None && may_skip_extraction(cx) => cx.transaction.block = Block::Skipped,
        _ if block.is_open() => {}
        Kind::Read | Kind::Write | Kind::Copy if is_pipelined && !hints.sets_sequence => {
            cx.transaction.block = Block::Due
        }
        // PostgreSQL refuses it in a pipeline, with an error of its own.
        Kind::Database(_) if is_pipelined && block == Block::Due => {}
        Kind::Read | Kind::Write | Kind::Copy | Kind::Database(_) => cx.open_block(),
    }
    send(cx, statement, hints)
}

/// Returns what this statement may do that no trigger reports.
fn note_hints(cx: &mut Context, plan: &Plan) -> Hints {
    let mut hints = plan.hints | cx.settings.standing_hints;
    // Aligning is dear, and the other kinds can only mention setval.
    hints.sets_sequence &=
        matches!(plan.kind, Kind::Write | Kind::Copy | Kind::Local | Kind::Routine { .. } | Kind::Ddl(_));
    hints.is_ddl |= matches!(plan.kind, Kind::Ddl(_));
    // RESET ALL may turn them on again.
    cx.settings.has_set_event_triggers |= hints.sets_event_triggers;
    hints.sets_event_triggers |= cx.settings.has_set_event_triggers && hints.changes_setting;
    cx.transaction.hints |= hints;
    // A simple Query has no parameters.
    plan.lockings.iter().for_each(|locking| cx.transaction.note_locking(locking.bind(|_| None)));
    if cx.settings.standing_hints.locks && plan.hints.is_opaque {
        cx.transaction.note_locking(Locking::unknown());
    }
    if hints.names_temporary_schema && hints.is_ddl {
        // No survey sees a temporary routine.
        let Hints { locks, notifies, listens, .. } = hints;
        cx.settings.standing_hints |= Hints { locks, notifies, listens, ..Hints::default() };
    }
    let may_call_routine = matches!(plan.kind, Kind::Write | Kind::Copy | Kind::Routine { .. });
    if hints.analyzes {
        cx.unsettled.analyzing_since.get_or_insert(cx.facts.now);
    }
    cx.unsettled.channels |= hints.listens || may_call_routine && !cx.finding().routines_never_listen;
    hints
}

/// If the query writes after all, the database's guard fails it, and it is run again inside a block.
fn may_skip_extraction(cx: &mut Context) -> bool {
    if !cx.can_retry() || cx.retry.has_hidden_write || cx.facts.doubtful_before.is_some() {
        return false;
    }
    cx.finding().reads_are_harmless
}

pub fn send_behind_fence(cx: &mut Context, names: Vec<Vec<u8>>, statement: Statement, hints: Hints) -> State {
    cx.tasks.push_front(Task::Send(statement, hints));
    fence::begin(cx, names)
}

pub fn send(cx: &mut Context, Statement { plan, message }: Statement, hints: Hints) -> State {
    cx.backend.forward(&message);
    if hints.changes_setting {
        cx.settings.consistency = None;
    }
    if plan.kind == Kind::Session
        && let Some(is_on) = sql::connection_check(&plan.text, cx.client.dialect)
    {
        cx.settings.checks_connection = is_on;
    }
    match &plan.kind {
        // Nothing of ours can be sent while the backend may be reading COPY data.
        Kind::Copy => State::Draining,
        Kind::Forget(_) => State::BeforeFollowUp(plan),
        Kind::Ddl(ddl) if ddl.silent || ddl.sets_unlogged => State::BeforeFollowUp(plan),
        _ if hints.sets_sequence && cx.transaction.block.is_open() => State::BeforeFollowUp(plan),
        _ => State::Ready,
    }
}

/// The statement has succeeded.
pub fn follow_up(cx: &mut Context, plan: &Plan) -> State {
    match &plan.kind {
        Kind::Forget(name) => {
            cx.prepared.forget(name.as_deref());
            cx.unsettled.advisory_locks |= cx.settings.has_locked && name.is_none();
            cx.unsettled.channels |= cx.settings.has_listened && name.is_none();
            let standing = &mut cx.settings.standing_hints;
            *standing =
                if name.is_some() { *standing | Hints { is_opaque: false, ..plan.hints } } else { Hints::default() };
        }
        Kind::Ddl(ddl) if ddl.sets_unlogged => cx.client.append(stays_logged().bytes()),
        Kind::Ddl(ddl) if ddl.silent => cx.backend.call(Call::RecordUntriggeredDdl(&plan.text)),
        _ => cx.backend.call(Call::AlignUsedSequences),
    }
    State::Ready
}
