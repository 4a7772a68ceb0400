//! The simple query protocol. A Query is forwarded whole unless the proxy has something to do between its statements.

use std::sync::Arc;

use super::backend::Answer;
use super::context::Context;
use super::prepared::Plan;
use super::replies::Audience;
use super::segments::{self, Query, Segment};
use super::state::{Opener, Part, State, Statement, Task};
use super::statement;
use super::transaction::{Block, Stage};
use crate::wire::backend::{Report, TransactionStatus};
use crate::wire::frame::Frame;
use crate::wire::frontend;
use crate::wire::sql::{Hints, Kind};

pub fn query(cx: &mut Context, message: Frame) -> State {
    cx.prepared.drop_unnamed();
    let follows_another = cx.request.stage == Stage::Executed;
    let may_adopt = match cx.transaction.block {
        Block::Ours => true,
        Block::Clients => false,
        Block::None | Block::Skipped | Block::Due => follows_another,
    };
    let query = Query::new(message, cx.client.dialect, may_adopt);
    if query.has_lasting_effect {
        cx.forgo_retry();
    }
    if !query.needs_syntax_check() {
        return schedule(cx, query);
    }
    // The check must not end the transaction that a pipeline has begun.
    if follows_another {
        cx.open_block();
        cx.backend.sync(Audience::Proxy);
    }
    State::BeforeSyntaxCheck(query)
}

/// Asked to prepare several statements, the backend parses them all, and only then objects to there being several.
pub fn check_syntax(cx: &mut Context, query: Query) -> State {
    let needs_savepoint = cx.backend.status == TransactionStatus::Transaction;
    if needs_savepoint {
        cx.backend.run(b"SAVEPOINT \"pgchorus proxy\"", Audience::Proxy);
    }
    cx.backend.check(segments::text(&query.message), Audience::Proxy);
    cx.backend.sync(Audience::Proxy);
    if needs_savepoint {
        cx.backend.run(b"ROLLBACK TO \"pgchorus proxy\"", Audience::Proxy);
        cx.backend.run_and_sync(b"RELEASE \"pgchorus proxy\"", Audience::Proxy);
    }
    State::CheckingSyntax(query)
}

pub fn on_syntax_checked(cx: &mut Context, query: Query, answer: &Answer) -> State {
    let objects_to_several =
        |error: &Report| error.code() == b"42601" && error.get(Report::ROUTINE) == b"exec_parse_message";
    schedule(cx, if answer.error.as_ref().is_some_and(objects_to_several) { query } else { query.undivided() })
}

fn schedule(cx: &mut Context, Query { message, segments, has_several_statements, .. }: Query) -> State {
    let (text, count) = (segments::text(&message), segments.len());
    // Several statements end the pipeline's block with their own.
    let ending = ending(cx, !has_several_statements);
    let mut position_offset = 0;
    for (place, Segment { range, plan, opens_block }) in segments.into_iter().enumerate() {
        let restated = plan.restated(&text[range.clone()], cx.client.dialect);
        let own_query = restated.as_deref().or((count > 1).then(|| &text[range.clone()])).map(frontend::query);
        let is_control = plan.ends_transaction() || matches!(plan.kind, Kind::Begin | Kind::Savepoint);
        let is_only_reads = count == 1 && plan.kind == Kind::Read;
        let opens = match opens_block {
            true => Some(Opener::Client),
            // PostgreSQL runs several statements in one transaction.
            false => (has_several_statements && !is_control && !is_only_reads).then_some(Opener::Proxy),
        };
        let (plan, is_last) = (Arc::new(plan), place + 1 == count);
        let statement = Statement { plan: Arc::clone(&plan), message: own_query.unwrap_or_else(|| message.clone()) };
        cx.tasks
            .extend([Task::PrepareSnapshot(plan), Task::RunPart(Part { statement, opens, position_offset, is_last })]);
        if !is_last {
            cx.tasks.push_back(Task::Drain);
            position_offset += cx.client.dialect.encoding.count_chars(&text[range]);
        }
    }
    cx.tasks.extend(ending);
    State::Ready
}

/// The tasks that follow a Query or a FunctionCall.
fn ending(cx: &mut Context, may_stay_in_pipeline: bool) -> Vec<Task> {
    let is_in_pipeline = match cx.transaction.block {
        Block::Ours => true,
        Block::Clients => false,
        Block::None | Block::Skipped | Block::Due => {
            cx.request.stage == Stage::Executed && !cx.backend.replies.is_synced()
        }
    };
    if !(may_stay_in_pipeline && is_in_pipeline && cx.client.has_pipeline_blocks) {
        return vec![Task::CloseBlock, Task::Finish];
    }
    cx.open_block();
    cx.request.is_within_pipeline = true;
    vec![Task::Drain, Task::CloseFailedBlock, Task::Finish]
}

pub fn run_part(cx: &mut Context, part: Part) -> State {
    match part.opens {
        Some(Opener::Client) => {
            cx.forgo_retry();
            cx.transaction.block = Block::Clients;
        }
        Some(Opener::Proxy) => cx.open_block(),
        None => {}
    }
    cx.request.position_offset = part.position_offset;
    if part.is_last && cx.transaction.block != Block::Clients {
        cx.client.defer_completion();
    }
    statement::execute(cx, part.statement)
}

pub fn function_call(cx: &mut Context, message: Frame) -> State {
    let ending = ending(cx, true);
    let plan = Arc::new(Plan::new(Kind::Write, Hints { draws_sequence: true, ..Hints::unknown() }, b""));
    let statement = Statement { plan: Arc::clone(&plan), message: cx.backend.redirect(message) };
    cx.tasks.extend([Task::PrepareSnapshot(plan), Task::Execute(statement)].into_iter().chain(ending));
    State::Ready
}
