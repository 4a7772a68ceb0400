//! The end of a request. What it has done to advisory locks, to LISTEN and to statistics holds on every node before the client hears.

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::interface::{Action, Operation};
use super::state::State;
use crate::wire::backend::TransactionStatus;

/// Lets the last attempt stand.
pub fn respond(cx: &mut Context) -> State {
    if std::mem::take(&mut cx.retry).has_precedence {
        cx.act(Action::EndPrecedence);
    }
    if std::mem::take(&mut cx.unsettled.advisory_locks) {
        cx.start(Operation::ReviewLocks);
        return State::ReviewingLocks;
    }
    if cx.backend.status == TransactionStatus::Idle && cx.unsettled.channels {
        return list_channels(cx, true);
    }
    if let Some(since) = cx.unsettled.analyzing_since.take_if(|_| cx.backend.status == TransactionStatus::Idle) {
        cx.start(Operation::RelayAnalysis { age: cx.facts.now - since });
        return State::RelayingAnalysis;
    }
    cx.client.finish(cx.backend.status);
    State::Ready
}

/// LISTEN takes effect at the commit, and the request may go on to look at the tables.
pub fn after_transaction(cx: &mut Context) -> State {
    if !cx.unsettled.channels || cx.has_failed() {
        return State::Ready;
    }
    if cx.transaction.block.is_open() {
        // The call takes the first snapshot of a chained transaction.
        cx.transaction.began = Some(cx.facts.applied);
    }
    list_channels(cx, false)
}

fn list_channels(cx: &mut Context, ends_request: bool) -> State {
    cx.unsettled.channels = false;
    cx.backend.call(Call::ListeningChannels);
    State::ListingChannels { ends_request }
}

pub fn on_channels(cx: &mut Context, ends_request: bool, answer: Answer) -> State {
    let had_listened = cx.settings.has_listened;
    cx.settings.has_listened = answer.value().map_or(had_listened, |channels| channels != b"[]");
    match answer.result.filter(|_| had_listened || cx.settings.has_listened) {
        Some(channels) => {
            cx.start(Operation::Listen(channels));
            State::Subscribing { ends_request }
        }
        None => on_subscribed(cx, ends_request),
    }
}

pub fn on_subscribed(cx: &mut Context, ends_request: bool) -> State {
    if ends_request { respond(cx) } else { State::Ready }
}
