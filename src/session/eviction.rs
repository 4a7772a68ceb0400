//! Gives up a transaction whose locks the applier needs, and keeps its connection.

use std::time::Duration;

use super::calls::Call;
use super::context::Context;
use super::replies::Audience;
use super::state::State;
use super::transaction::{Block, Evicted};
use crate::replica::Eviction;
use crate::wire::backend::TransactionStatus;

/// A statement that is only being prepared is done within this time, unless it waits for the applier itself.
const PREPARE_GRACE: Duration = Duration::from_millis(200);

/// Whether the eviction is of the present transaction, which is then doomed.
pub fn note(cx: &mut Context, Eviction { seen_at, cause }: Eviction) -> bool {
    let is_current = cx.transaction.opened_at.is_some_and(|opened_at| opened_at <= seen_at);
    if is_current {
        let evicted = Evicted { cause, since: seen_at, is_rolled_back: false, is_reported: false };
        // The stand-in for a transaction that has been rolled back can take locks too, by preparing statements.
        cx.transaction.eviction.get_or_insert(evicted).is_rolled_back = false;
    }
    is_current
}

pub fn is_worth_cancelling(cx: &Context) -> bool {
    let is_overdue =
        cx.transaction.eviction.as_ref().is_some_and(|evicted| cx.facts.now > evicted.since + PREPARE_GRACE);
    cx.backend.replies.includes_execution() || (is_overdue && !cx.backend.replies.is_empty())
}

/// Frees the transaction's locks, and leaves an empty one in its place. That fails at the client's next statement, and
/// not sooner: no driver expects to lose a conflict while preparing one.
pub fn give_way(cx: &mut Context) -> State {
    // An error is always followed by a ReadyForQuery, so after one the status is up to date.
    if cx.has_failed() && cx.backend.status == TransactionStatus::Idle {
        return on_given_way(cx);
    }
    cx.backend.roll_back();
    cx.backend.run(b"BEGIN", Audience::Proxy);
    if cx.backend.status == TransactionStatus::Error {
        cx.backend.call(Call::AbortTransaction);
    } else {
        cx.backend.sync(Audience::Proxy);
    }
    if !cx.transaction.block.is_open() {
        cx.transaction.block = Block::Ours;
    }
    State::Evicting
}

pub fn on_given_way(cx: &mut Context) -> State {
    cx.lift_fences();
    if cx.transaction.has_advisory_lock {
        cx.review_locks();
    }
    cx.transaction.opened_at = Some(cx.facts.now);
    if let Some(evicted) = &mut cx.transaction.eviction {
        evicted.is_rolled_back = true;
    }
    State::Ready
}
