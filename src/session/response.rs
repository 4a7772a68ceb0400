//! The end of a request. What it has done to advisory locks and to LISTEN holds on every node before the client hears.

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
    // LISTEN takes effect at the commit.
    if cx.backend.status == TransactionStatus::Idle && std::mem::take(&mut cx.unsettled.channels) {
        cx.backend.call(Call::ListeningChannels);
        return State::ListingChannels;
    }
    cx.client.finish(cx.backend.status);
    State::Ready
}

pub fn on_channels(cx: &mut Context, answer: Answer) -> State {
    let had_listened = cx.settings.has_listened;
    cx.settings.has_listened = answer.value().map_or(had_listened, |channels| channels != b"[]");
    match answer.result.filter(|_| had_listened || cx.settings.has_listened) {
        Some(channels) => {
            cx.start(Operation::Listen(channels));
            State::Subscribing
        }
        None => respond(cx),
    }
}
