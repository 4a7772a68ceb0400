//! Which transition follows from each state and event. A transition is a function that returns the next state.

use std::ops::ControlFlow::{self, Break, Continue};

use pgwire::messages::copy::CopyFail;

use super::backend::Answer;
use super::context::Context;
use super::error::{ClientError, Disconnect};
use super::interface::{Action, Event, Interest, Outcome};
use super::replies::{Audience, Replies};
use super::state::{Reader, State, Wait};
use super::transaction::Stage;
use super::{
    block, certification, commit, database, eviction, extraction, fence, notification, request, response, routine,
    routing, serializable, simple, snapshot, staged, statement, trial,
};
use crate::wire::frame::Frame;
use crate::wire::frontend;

/// How much of the client's next request is read while the present one runs.
const READ_AHEAD_BYTES: usize = 16 << 10;

/// Returns the first state that has to wait.
pub fn handle(cx: &mut Context, state: State, event: Event) -> State {
    let mut state = react(cx, state, event);
    loop {
        match advance(cx, state) {
            Continue(next) => state = next,
            Break(waiting) => return waiting,
        }
    }
}

pub fn interest(cx: &Context, state: &State) -> Interest {
    let reads_client = match state.wait() {
        Wait::Operation { .. } => return Interest::Operation,
        Wait::Client => !cx.is_backlogged(),
        _ if cx.backend.is_copying && !cx.is_backlogged() => true,
        _ => cx.client.buffers.input.len() < READ_AHEAD_BYTES,
    };
    Interest::Sockets {
        reads_client,
        reads_backend: awaits_own_reply(cx) || !cx.client.is_backlogged(),
        writes_client: !matches!(state, State::Committing { .. }),
        deadline: if let State::Committing { deadline, .. } = state { Some(*deadline) } else { None },
        is_idle: matches!(state, State::Ready) && cx.request.stage == Stage::Idle,
    }
}

/// A commit goes through whether or not its client is reading, or is there at all.
fn awaits_own_reply(cx: &Context) -> bool {
    matches!(cx.backend.replies.audience(), Audience::Proxy | Audience::Both)
}

fn react(cx: &mut Context, state: State, event: Event) -> State {
    match (event, state.wait()) {
        (_, Wait::Never) => {}
        (Event::Moved, _) => {
            if routing::route(cx).is_err() {
                // Nothing more can be read from it.
                cx.backend.buffers.input.clear();
                cx.backend.buffers.has_ended = true;
            }
        }
        (Event::Done(outcome), _) => return on_outcome(cx, state, outcome),
        (Event::Timeout, _) => return commit::on_timeout(cx, state),
        (Event::Shutdown(reason), _) => cx.shutdown = Some(reason),
        (Event::Terminated(reason), _) => cx.termination = Some(reason),

        (Event::Cancel, Wait::Operation { ends_on_cancel: true, .. }) => {
            return on_interruption(cx, state, ClientError::Cancelled);
        }
        (Event::Cancel, Wait::Client | Wait::Replies | Wait::Success) if !cx.backend.replies.is_empty() => cancel(cx),
        (Event::Cancel, _) => {}

        (Event::Evict(eviction), Wait::Operation { ends_on_eviction: true, .. }) => drop(eviction::note(cx, eviction)),
        (Event::Evict(eviction), Wait::Client | Wait::Replies | Wait::Success) => {
            if eviction::note(cx, eviction) && eviction::is_worth_cancelling(cx) {
                cancel(cx);
            }
        }
        (Event::Evict(_), _) => {}
    }
    state
}

fn cancel(cx: &mut Context) {
    cx.act(Action::CancelBackend);
    // A backend that waits for COPY data does not notice a cancel.
    if cx.transaction.eviction.is_some() && std::mem::take(&mut cx.backend.is_copying) {
        cx.backend.forward(&Frame::of(&CopyFail::new("pgchorus has ended this transaction".into())));
    }
}

/// Takes one transition, or returns the state as it is if what it waits for has not come.
fn advance(cx: &mut Context, state: State) -> ControlFlow<State, State> {
    let wait = state.wait();
    match wait {
        Wait::Never => return Break(state),
        Wait::Nothing => return Continue(on_replies(cx, state, Answer::default())),
        Wait::Operation { ends_on_eviction, .. } => {
            return match cx.transaction.pending_eviction().filter(|_| ends_on_eviction) {
                Some(error) => Continue(on_interruption(cx, state, error)),
                None => Break(state),
            };
        }
        Wait::Client => {
            if let Some(next) = request::next(cx) {
                return Continue(next);
            }
        }
        Wait::Replies | Wait::Success | Wait::Shielded | Wait::Owed => {
            if wait == Wait::Owed && cx.backend.buffers.has_ended && !cx.backend.replies.is_empty() {
                cx.backend.replies = Replies::default();
                cx.backend.answer.is_lost = true;
            }
            if cx.backend.replies.is_empty() {
                let answer = std::mem::take(&mut cx.backend.answer);
                let is_dropped = wait == Wait::Success && cx.has_failed();
                return Continue(if is_dropped { State::Ready } else { on_replies(cx, state, answer) });
            }
            cx.backend.flush();
            if let Err(reason) = relay_copy_data(cx) {
                return Continue(State::Closing(reason));
            }
        }
    }
    // PostgreSQL's own check then finds the proxy gone.
    let is_abandoned = cx.settings.checks_connection
        && cx.client.buffers.has_ended
        && matches!(wait, Wait::Replies | Wait::Success)
        && cx.backend.replies.includes_clients_statement();
    let is_cut_off =
        cx.backend.buffers.has_ended || is_abandoned || (cx.client.buffers.is_broken && !awaits_own_reply(cx));
    if is_cut_off { Continue(State::Closing(Disconnect::HungUp)) } else { Break(state) }
}

fn relay_copy_data(cx: &mut Context) -> Result<(), Disconnect> {
    while cx.backend.is_copying && !cx.is_backlogged() {
        let Some(message) = Frame::from_client(&mut cx.client.buffers.input, true)? else {
            return if cx.client.buffers.has_ended { Err(Disconnect::HungUp) } else { Ok(()) };
        };
        // The backend would ignore these.
        if !matches!(message.tag(), frontend::SYNC | frontend::FLUSH) {
            cx.backend.forward(&message);
            cx.backend.is_copying = message.tag() == frontend::COPY_DATA;
        }
    }
    Ok(())
}

/// The backend owes no more replies.
fn on_replies(cx: &mut Context, state: State, answer: Answer) -> State {
    match state {
        State::Draining => State::Ready,
        State::BeforeTerminate => State::Closing(Disconnect::HungUp),
        State::Closing(reason) => request::close(cx, &reason),

        State::BeforeQuery(message) => simple::query(cx, message),
        State::BeforeSyntaxCheck(query) => simple::check_syntax(cx, query),
        State::CheckingSyntax(query) => simple::on_syntax_checked(cx, query, &answer),
        State::BeforeFunctionCall(message) => simple::function_call(cx, message),
        State::BeforeReady => request::finish(cx),
        State::ListingChannels { ends_request } => response::on_channels(cx, ends_request, answer),

        State::BeforeReadingConsistency => snapshot::read_consistency(cx),
        State::ReadingConsistency => snapshot::on_consistency(cx, &answer),
        State::BeforeFence(names) => fence::resolve(cx, &names),
        State::ResolvingTables => fence::on_tables(cx, &answer),
        State::BeforeFollowUp(plan) => statement::follow_up(cx, &plan),
        State::DescribingSession(plan) => database::on_session(cx, &plan, &answer),
        State::BeforeEscort(statement) => routine::ask_for_escort(cx, statement),
        State::RunningRoutine => routine::on_returned(cx, answer),
        State::DescribingTargets => staged::on_targets(cx, &answer),
        State::Rehearsing(plan) => staged::on_rehearsed(cx, plan, answer),
        State::BeforeAbort(error) => block::abort(cx, error),
        State::Aborting(error) => block::on_aborted(cx, error, answer),

        State::BeforeAdoptingBlock(message) => block::adopt(cx, &message),
        State::AdoptingBlock => block::on_begun(cx),
        State::BeforeLeavingBlock(plan) => block::leave(cx, plan),
        State::LeavingBlock(plan) => block::on_left(cx, &plan),
        State::BeforeRollback(statement) => block::roll_back(cx, &statement),
        State::RollingBack { chain } => block::on_ended(cx, chain),
        State::CommittingWithoutBlock => block::on_ended(cx, false),
        State::BeforeRefusingPrepare => block::refuse_prepare(cx),
        State::RefusingPrepare => block::on_prepare_refused(cx, answer),
        State::BeforeEviction => eviction::give_way(cx),
        State::Evicting => eviction::on_given_way(cx),

        State::Extracting(extracting) => extraction::on_result(cx, extracting, answer),
        State::ReadingIsolation(point) => serializable::on_isolation(cx, point, answer),
        State::CommittingLocally { chain } => commit::on_committed_locally(cx, chain),
        State::DescribingDefinitions(submission) => trial::on_definitions(cx, submission, answer),
        State::Yielding(waiting) => *waiting,
        State::CheckingLocks(submission, applied) => certification::on_locks_checked(cx, submission, applied, answer),
        State::Committing { certified, .. } => commit::on_committed(cx, certified, &answer),
        State::LeavingToApplier(certified) => commit::await_applier(cx, certified, &answer),
        State::Chaining(certified) => commit::acknowledge(cx, &certified, answer.is_lost.then_some(Disconnect::HungUp)),
        State::Discarding => commit::conclude(cx, false),
        state => unreachable!("{state:?} waits for no replies"),
    }
}

/// The operation under way has ended.
fn on_outcome(cx: &mut Context, state: State, outcome: Outcome) -> State {
    match (state, outcome) {
        (State::BackingOff(messages), Outcome::Finished(_)) => request::run_again(cx, messages),
        (State::ReviewingLocks | State::RelayingAnalysis, Outcome::Finished(_)) => response::respond(cx),
        (State::Subscribing { ends_request }, Outcome::Finished(_)) => response::on_subscribed(cx, ends_request),
        (State::CatchingUp(reader), Outcome::Finished(result)) => snapshot::on_caught_up(cx, reader, result.is_ok()),
        (State::ConfirmingReads(point), Outcome::Finished(result)) => serializable::on_confirmed(cx, point, result),
        (State::OrderingNotifications(next), Outcome::Finished(_)) => notification::proceed(cx, next),
        (State::AwaitingBarrier, Outcome::Finished(Ok(()))) => snapshot::on_consistent(cx),
        (State::Fencing(tables), Outcome::Finished(Ok(()))) => fence::on_fenced(cx, tables),
        (State::Fencing(_), Outcome::Finished(Err(_))) if cx.transaction.is_maintaining => State::Ready,
        (State::AwaitingBarrier | State::Fencing(_), Outcome::Finished(Err(error))) => block::fail(cx, error),
        (State::RunningDatabaseCommand(tag), Outcome::Finished(result)) => database::on_done(cx, tag, result),
        (State::AwaitingEscort(statement), Outcome::Escorted(result)) => routine::on_escort(cx, statement, result),
        (State::EndingEscort(failure), Outcome::EscortEnded(report)) => routine::on_report(cx, failure, report),
        (State::DoingChore, Outcome::Finished(result)) => staged::on_chore(cx, result),

        (State::BuildingWriteSet(extracting), Outcome::Extracted(result)) => {
            extraction::on_built(cx, extracting, result)
        }
        (State::OnTrial(submission), Outcome::Tried(result)) => trial::on_result(cx, submission, result),
        (State::Certifying(submission), Outcome::Decided(decision)) => {
            certification::on_decision(cx, submission, decision)
        }
        (State::AwaitingWinner(submission, error), Outcome::Reached(visibility)) => {
            certification::on_obstacle_gone(cx, submission, visibility.or(error))
        }
        (State::AwaitingLift(submission), Outcome::Finished(result)) => {
            certification::on_obstacle_gone(cx, submission, result)
        }
        (State::AwaitingProbe(objection), Outcome::Reached(_)) => {
            commit::refuse(cx, ClientError::Unrepeatable(objection))
        }
        (State::AwaitingTurn(certified), Outcome::Turn(Some(follows))) => commit::commit(cx, certified, follows),
        (State::AwaitingTurn(certified), Outcome::Turn(None)) => commit::leave_to_applier(cx, certified),
        (State::Publishing(certified), Outcome::Reached(_)) => commit::acknowledge(cx, &certified, None),
        (State::AwaitingApplier { certified, has_backend }, Outcome::Reached(visibility)) => {
            commit::on_applied(cx, certified, has_backend, visibility)
        }
        (state, outcome) => unreachable!("{state:?} does not wait for {outcome:?}"),
    }
}

/// The client has cancelled, or the applier needs the transaction's locks, while an operation is under way.
fn on_interruption(cx: &mut Context, state: State, error: ClientError) -> State {
    let is_eviction = matches!(error, ClientError::Evicted(_));
    // These give up their locks and go on without. Otherwise two nodes' trials could each end the other's transaction,
    // and a write set that has been submitted cannot be taken back.
    let state = match state {
        State::OnTrial(submission) if is_eviction => return certification::yield_locks(cx, submission, State::OnTrial),
        State::Certifying(submission) => return certification::yield_locks(cx, submission, State::Certifying),
        state => state,
    };
    cx.act(Action::Abandon);
    match state {
        State::BackingOff(_) | State::RelayingAnalysis => response::respond(cx),
        State::DoingChore => staged::on_chore(cx, Err(error)),
        // The statement may only be about to be prepared.
        State::AwaitingBarrier | State::CatchingUp(_) if is_eviction => State::BeforeEviction,
        State::CatchingUp(Reader::DeferredTriggers) => State::Ready,
        State::AwaitingBarrier | State::CatchingUp(_) | State::Fencing(_) | State::AwaitingEscort(_) => {
            State::BeforeAbort(error)
        }
        State::BuildingWriteSet(_)
        | State::ConfirmingReads(_)
        | State::OrderingNotifications(_)
        | State::OnTrial(_)
        | State::AwaitingWinner(..)
        | State::AwaitingLift(_) => commit::refuse(cx, error),
        State::AwaitingTurn(certified) => commit::leave_to_applier(cx, certified),
        state => unreachable!("{state:?} cannot be interrupted"),
    }
}
