//! Transaction control. The client must not notice a block that we have opened, nor one that we have rolled back.

use std::sync::Arc;

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::prepared::Plan;
use super::replies::Audience;
use super::state::{CommitPoint, State, Statement};
use super::transaction::Block;
use super::{commit, extraction, response};
use crate::wire::backend::command_complete;
use crate::wire::frame::Frame;
use crate::wire::sql::{Kind, Refusal};

pub fn begin(cx: &mut Context, message: Frame) -> State {
    cx.forgo_retry();
    if cx.transaction.block == Block::Ours {
        return State::BeforeAdoptingBlock(message);
    }
    cx.backend.forward(&message);
    on_begun(cx)
}

pub fn adopt(cx: &mut Context, begin: &Frame) -> State {
    cx.backend.forward(begin);
    State::AdoptingBlock
}

pub fn on_begun(cx: &mut Context) -> State {
    cx.transaction.block = Block::Clients;
    State::Ready
}

pub fn commit(cx: &mut Context, Statement { plan, message }: Statement, chain: bool) -> State {
    cx.forgo_retry();
    match cx.transaction.block {
        Block::None | Block::Skipped | Block::Due => {
            cx.backend.forward(&message);
            return State::CommittingWithoutBlock;
        }
        Block::Ours if chain => return State::BeforeLeavingBlock(plan),
        // PostgreSQL warns that there is no block. Its warning about this BEGIN is rewritten into that one.
        Block::Ours => cx.backend.run(b"BEGIN", Audience::Both),
        Block::Clients => {}
    }
    extraction::begin(cx, CommitPoint::Statement { message, chain })
}

/// ROLLBACK, or a statement about a savepoint.
pub fn undo(cx: &mut Context, statement: Statement) -> State {
    cx.forgo_retry();
    if cx.transaction.block == Block::Ours {
        return State::BeforeLeavingBlock(statement.plan);
    }
    if statement.plan.kind != Kind::Savepoint {
        return State::BeforeRollback(statement);
    }
    cx.backend.forward(&statement.message);
    cx.unsettled.advisory_locks |= cx.transaction.has_advisory_lock;
    if cx.transaction.hints.changes_setting {
        cx.settings.consistency = None;
    }
    State::Ready
}

pub fn roll_back(cx: &mut Context, Statement { plan, message }: &Statement) -> State {
    if cx.transaction.eviction.as_ref().is_some_and(|evicted| evicted.is_rolled_back) {
        // Its portal may have gone with the evicted transaction.
        cx.backend.run_and_sync(&plan.text, Audience::Client);
    } else {
        cx.backend.forward(message);
    }
    State::RollingBack { chain: cx.transaction.block == Block::Clients && plan.kind == Kind::Rollback { chain: true } }
}

pub fn on_ended(cx: &mut Context, chain: bool) -> State {
    if !cx.has_failed() {
        cx.end_transaction(chain);
    }
    response::after_transaction(cx)
}

/// Rolls back our block, to get the client the warning or error that its statement deserves outside one.
pub fn leave(cx: &mut Context, plan: Arc<Plan>) -> State {
    cx.backend.roll_back();
    State::LeavingBlock(plan)
}

pub fn on_left(cx: &mut Context, plan: &Plan) -> State {
    cx.end_transaction(false);
    cx.backend.run_and_sync(&plan.text, Audience::Client);
    State::Draining
}

/// PREPARE TRANSACTION ends its transaction, whether or not it succeeds.
pub fn refuse_prepare(cx: &mut Context) -> State {
    cx.forgo_retry();
    cx.backend.call(Call::AbortTransaction);
    State::RefusingPrepare
}

pub fn on_prepare_refused(cx: &mut Context, answer: Answer) -> State {
    // In a transaction that had failed before, it is a ROLLBACK.
    if answer.error.is_some_and(|error| error.code() == b"25P02") {
        cx.client.say(&command_complete("ROLLBACK"));
        return commit::discard(cx);
    }
    commit::refuse(cx, ClientError::Refused(Refusal::TWO_PHASE_COMMIT))
}

/// Fails the statement at hand after a wait on the cluster, which another attempt would only repeat.
pub fn fail(cx: &mut Context, error: ClientError) -> State {
    cx.forgo_retry();
    State::BeforeAbort(error)
}

pub fn abort(cx: &mut Context, error: ClientError) -> State {
    cx.backend.call(Call::AbortTransaction);
    State::Aborting(error)
}

pub fn on_aborted(cx: &mut Context, error: ClientError, answer: Answer) -> State {
    match answer.error {
        // It had failed before, and PostgreSQL says that first.
        Some(report) if report.code() == b"25P02" => cx.pass_on(report),
        _ => cx.raise(error),
    }
    State::Ready
}
