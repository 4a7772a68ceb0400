//! The client's messages up to a ReadyForQuery, and running them again while the client has seen nothing of them.

use std::time::Duration;

use bytes::BufMut;

use super::context::Context;
use super::error::{Disconnect, RetryClass};
use super::interface::{Action, Operation};
use super::state::{CommitPoint, State, Task};
use super::transaction::{Block, Stage};
use super::{extended, extraction, response, simple, snapshot, staged, statement};
use crate::wire::backend::TransactionStatus;
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, BIND, CLOSE, DESCRIBE, EXECUTE, PARSE, SYNC};

/// In a request that can be run again.
const MESSAGES_MAX: usize = 16;

/// The pause before another attempt doubles up to 2 to the power of this, in milliseconds.
const BACK_OFF_DOUBLINGS_MAX: u32 = 7;

/// Other nodes' writers of a table wait for a statement that has precedence. One that has taken longer gets none.
pub const LONGEST_PRECEDENCE: Duration = Duration::from_secs(2);

/// Takes up the next piece of work. None if there is none.
pub fn next(cx: &mut Context) -> Option<State> {
    if let Some(task) = cx.tasks.pop_front() {
        return Some(if cx.has_failed() && !task.ends_request() { State::Ready } else { run(cx, task) });
    }
    if let Some(message) = cx.retry.messages.pop_front() {
        return Some(receive(cx, message));
    }
    if cx.transaction.pending_eviction().is_some() {
        return Some(State::BeforeEviction);
    }
    if cx.is_backlogged() {
        cx.backend.flush();
    } else {
        match Frame::from_client(&mut cx.client.buffers.input, true) {
            Ok(Some(message)) => return Some(receive(cx, message)),
            Ok(None) if cx.client.buffers.has_ended => return Some(State::Closing(Disconnect::HungUp)),
            Ok(None) => {}
            Err(malformed) => return Some(State::Closing(malformed.into())),
        }
    }
    if cx.request.stage == Stage::Idle {
        if let Some(reason) = cx.shutdown.take_if(|_| !cx.transaction.block.is_open()) {
            return Some(State::Closing(reason));
        }
        cx.client.release_asynchronous();
    }
    None
}

fn run(cx: &mut Context, task: Task) -> State {
    match task {
        Task::PrepareSnapshot(plan) => snapshot::prepare(cx, &plan),
        Task::Forward(message) => {
            cx.backend.forward(&message);
            State::Ready
        }
        Task::RunPart(part) => simple::run_part(cx, part),
        Task::Execute(statement) => statement::execute(cx, statement),
        Task::Send(statement, hints) => statement::send(cx, statement, hints),
        Task::Stage(stage) => staged::run(cx, stage),
        Task::Drain => State::Draining,
        Task::CloseBlock if cx.transaction.block == Block::Ours => extraction::begin(cx, CommitPoint::Implicit),
        Task::CloseBlock => State::Ready,
        Task::CloseFailedBlock if cx.has_failed() => run(cx, Task::CloseBlock),
        Task::CloseFailedBlock => State::Ready,
        Task::Finish => State::BeforeReady,
    }
}

fn receive(cx: &mut Context, message: Frame) -> State {
    match message.tag() {
        frontend::TERMINATE => return State::BeforeTerminate,
        // Left over from a COPY that failed.
        frontend::COPY_DATA | frontend::COPY_DONE | frontend::COPY_FAIL => return State::Ready,
        frontend::FLUSH => {
            cx.client.release();
            cx.backend.forward(&message);
            return State::Ready;
        }
        _ => remember(cx, &message),
    }
    match message.tag() {
        SYNC => extended::sync(cx),
        // After an error in the extended protocol, everything is skipped up to a Sync.
        _ if cx.has_failed() => {}
        // So these wait, in case an earlier message is about to fail.
        frontend::QUERY => return State::BeforeQuery(message),
        frontend::FUNCTION_CALL => return State::BeforeFunctionCall(message),
        _ => extended::receive(cx, message),
    }
    State::Ready
}

/// Keeps the message for another attempt, while there can be one.
fn remember(cx: &mut Context, message: &Frame) {
    if cx.request.stage == Stage::Idle {
        cx.request.stage = Stage::Open;
        if !cx.transaction.block.is_open() {
            cx.request.messages = Some(Vec::new());
            cx.client.hold();
        }
    }
    cx.transaction.opened_at.get_or_insert(cx.facts.now);
    match &mut cx.request.messages {
        Some(messages) if stays_repeatable(messages, message) => messages.push(message.clone()),
        _ => cx.forgo_retry(),
    }
}

/// Whether the messages would mean the same a second time, with one more.
fn stays_repeatable(messages: &[Frame], next: &Frame) -> bool {
    let has_sent = |tags: &[u8]| messages.iter().any(|sent| tags.contains(&sent.tag()));
    let may_replace_one_in_use = matches!(next.tag(), PARSE | CLOSE) && has_sent(&[BIND, DESCRIBE]);
    let follows_execution = next.tag() != SYNC && has_sent(&[EXECUTE]);
    messages.len() < MESSAGES_MAX && !may_replace_one_in_use && !follows_execution
}

/// Ends an attempt whose replies have all come.
pub fn finish(cx: &mut Context) -> State {
    cx.prepared.undo_unconfirmed();
    let can_retry = cx.can_retry() && cx.backend.status == TransactionStatus::Idle;
    let request = std::mem::take(&mut cx.request);
    let is_short = cx.transaction.opened_at.is_none_or(|opened_at| cx.facts.now < opened_at + LONGEST_PRECEDENCE);
    match cx.backend.status {
        TransactionStatus::Idle => cx.end_transaction(false),
        TransactionStatus::Transaction if request.is_within_pipeline && cx.transaction.block == Block::Ours => {}
        TransactionStatus::Transaction => cx.transaction.block = Block::Clients,
        TransactionStatus::Error => {
            cx.transaction.block = Block::Clients;
            // PostgreSQL lets go of locks at the error, however late the ROLLBACK comes.
            cx.lift_fences();
            cx.unsettled.advisory_locks |= cx.transaction.has_advisory_lock;
        }
    }

    match request.failure.zip(request.messages).filter(|_| can_retry) {
        Some((RetryClass::Conflict, messages)) if cx.retry.conflicts < cx.settings.autocommit_retries => {
            cx.retry.conflicts += 1;
            // If it has lost twice, then rivals on other nodes are retrying too.
            let has_rivals = cx.retry.conflicts > 1;
            if let Some(table) = request.contended_table.filter(|_| has_rivals && is_short) {
                cx.retry.has_precedence = true;
                cx.start(Operation::TakePrecedence(table));
            } else {
                let up_to_ms = if has_rivals { 1 << cx.retry.conflicts.min(BACK_OFF_DOUBLINGS_MAX) } else { 0 };
                cx.start(Operation::BackOff { winner: request.winner, up_to: Duration::from_millis(up_to_ms) });
            }
            State::BackingOff(messages)
        }
        Some((RetryClass::HiddenWrite, messages)) if !cx.retry.has_hidden_write => {
            cx.retry.has_hidden_write = true;
            run_again(cx, messages)
        }
        _ => response::respond(cx),
    }
}

pub fn run_again(cx: &mut Context, messages: Vec<Frame>) -> State {
    cx.client.forget();
    // Prepared statements outlive a rollback.
    for name in messages.iter().filter(|message| message.tag() == PARSE).filter_map(frontend::first_string) {
        cx.backend.close(name);
    }
    cx.retry.messages = messages.into();
    State::Ready
}

pub fn close(cx: &mut Context, reason: &Disconnect) -> State {
    cx.client.release();
    let servers = cx.backend.fatal_error.take().map(|report| report.frame());
    let fatal_error = cx.termination.as_ref().and_then(Disconnect::frame).or(servers).or_else(|| reason.frame());
    if let Some(message) = fatal_error.filter(|_| cx.backend.streaming_bytes == 0) {
        cx.client.buffers.output.put_slice(message.bytes());
    }
    cx.act(Action::Disconnect);
    if cx.transaction.hints.sets_sequence {
        cx.act(Action::AlignSequences);
    }
    State::Closed
}
