//! The last stage of a commit: ends the backend's transaction as the cluster has decided, and tells the client.

use std::time::Duration;

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::{ClientError, Disconnect, committed_elsewhere};
use super::interface::{Action, Operation, Visibility};
use super::replies::Audience;
use super::response;
use super::state::{Certified, CommitPoint, State, Task};
use crate::replica::Isolation;
use crate::wire::backend::{Report, TransactionStatus, command_complete};
use crate::writeset::Version;

/// A COMMIT runs the queries of held cursors, while every later commit on the node waits. After this long it is
/// cancelled, and left to the applier.
pub const TURN_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a commit whose backend has died waits to become visible before it is acknowledged all the same.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(2);

/// For a transaction that has nothing for other nodes.
pub fn commit_locally(cx: &mut Context, point: CommitPoint) -> State {
    match &point {
        CommitPoint::Implicit => cx.backend.run(b"COMMIT", Audience::Both),
        CommitPoint::Statement { message, .. } => cx.backend.forward(message),
    }
    cx.backend.sync(Audience::Proxy);
    State::CommittingLocally { chain: point.chains() }
}

pub fn on_committed_locally(cx: &mut Context, chain: bool) -> State {
    if cx.has_failed() {
        return discard(cx);
    }
    cx.relay_notifications(false);
    conclude(cx, chain)
}

/// Tells the client why the transaction cannot commit, and rolls it back.
pub fn refuse(cx: &mut Context, error: ClientError) -> State {
    cx.client.withdraw_completion();
    cx.raise(error);
    discard(cx)
}

/// The same, with an error of the backend's.
pub fn pass_on_refusal(cx: &mut Context, error: Report) -> State {
    cx.client.withdraw_completion();
    cx.pass_on(error);
    discard(cx)
}

pub fn discard(cx: &mut Context) -> State {
    cx.act(Action::DropWriteSet);
    cx.backend.roll_back();
    State::Discarding
}

pub fn conclude(cx: &mut Context, chain: bool) -> State {
    cx.end_transaction(chain);
    response::after_transaction(cx)
}

/// From here on the transaction commits, whatever becomes of this session, and the client must hear so.
pub fn await_turn(cx: &mut Context, certified: Certified) -> State {
    cx.start(Operation::AwaitTurn);
    State::AwaitingTurn(certified)
}

/// `follows` is the version before the transaction's commit group. If recording the version fails, nothing commits.
pub fn commit(cx: &mut Context, certified: Certified, follows: Version) -> State {
    let (version, verb) = (certified.version, if certified.point.chains() { "COMMIT AND CHAIN" } else { "COMMIT" });
    let statement = if certified.is_plain {
        // `pgchorus.record_added` reads this. Past the semicolon, pg_stat_statements takes it for no part of the text.
        format!("{verb}; -- pgchorus {version} {follows}")
    } else {
        cx.backend.call(Call::RecordVersion { version, follows });
        verb.to_owned()
    };
    if cx.prepared.has_unnamed_statement() {
        cx.backend.run_and_sync(statement.as_bytes(), Audience::Proxy);
    } else {
        cx.backend.query(statement.as_bytes());
    }
    State::Committing { certified, deadline: cx.facts.now + TURN_TIMEOUT }
}

pub fn on_timeout(cx: &mut Context, state: State) -> State {
    let State::Committing { certified, .. } = state else { return state };
    cx.act(Action::CancelBackend);
    State::Committing { certified, deadline: cx.facts.now + TURN_TIMEOUT }
}

pub fn on_committed(cx: &mut Context, certified: Certified, answer: &Answer) -> State {
    if !answer.is_success() {
        return leave_to_applier(cx, certified);
    }
    cx.act(Action::ConfirmTurn);
    // The client's next transaction must know that it comes after this one.
    cx.start(Operation::AwaitVersion { version: certified.version, timeout: None });
    State::Publishing(certified)
}

pub fn leave_to_applier(cx: &mut Context, certified: Certified) -> State {
    cx.act(Action::GiveUpTurn);
    cx.backend.roll_back();
    State::LeavingToApplier(certified)
}

pub fn await_applier(cx: &mut Context, certified: Certified, rollback: &Answer) -> State {
    let timeout = rollback.is_lost.then_some(ORPHAN_TIMEOUT);
    cx.start(Operation::AwaitVersion { version: certified.version, timeout });
    State::AwaitingApplier { certified, has_backend: !rollback.is_lost }
}

pub fn on_applied(cx: &mut Context, certified: Certified, has_backend: bool, visibility: Visibility) -> State {
    cx.relay_notifications(true);
    let reason =
        if has_backend { Disconnect::NotServing("this node has stopped serving".into()) } else { Disconnect::HungUp };
    match visibility {
        // If no member can apply it, a repair leaves it out. Losing the connection says that the outcome is unknown.
        Visibility::Stopped => return State::Closing(reason),
        Visibility::Visible if has_backend => {}
        Visibility::Visible | Visibility::Delayed => return acknowledge(cx, &certified, Some(reason)),
    }
    cx.client.append(committed_elsewhere().bytes());
    if !certified.point.chains() {
        return acknowledge(cx, &certified, None);
    }
    let begin: &[u8] = match certified.isolation {
        Isolation::ReadCommitted => b"BEGIN ISOLATION LEVEL READ COMMITTED",
        Isolation::RepeatableRead => b"BEGIN ISOLATION LEVEL REPEATABLE READ",
        Isolation::Serializable => b"BEGIN ISOLATION LEVEL SERIALIZABLE",
    };
    cx.backend.run_and_sync(begin, Audience::Proxy);
    State::Chaining(certified)
}

/// `disconnect` is why the session cannot go on afterwards, if it cannot.
pub fn acknowledge(cx: &mut Context, certified: &Certified, disconnect: Option<Disconnect>) -> State {
    cx.relay_notifications(false);
    cx.act(Action::Acknowledge);
    if let CommitPoint::Statement { .. } = certified.point {
        cx.client.say(&command_complete("COMMIT"));
    }
    let Some(reason) = disconnect else { return conclude(cx, certified.point.chains()) };
    // A statement with stages left has not succeeded.
    if !cx.tasks.iter().any(|task| matches!(task, Task::Stage(_))) {
        // Drivers report nothing before ReadyForQuery. The next statement will find the connection gone.
        cx.client.finish(TransactionStatus::Idle);
    }
    State::Closing(reason)
}
