//! The stage of a commit that keeps notifications in order. Nothing shows them before the commit, so it comes for every
//! transaction that may have some, while anybody listens.

use super::context::Context;
use super::interface::Operation;
use super::state::{Extracted, State};
use super::{certification, commit};

pub fn order(cx: &mut Context, next: Extracted) -> State {
    let hints = cx.transaction.hints;
    let may_have_run_code = hints.is_opaque || !matches!(next, Extracted::LocalCommit(_));
    if cx.transaction.is_notifying
        || !(cx.facts.has_listeners && (hints.notifies || may_have_run_code && !cx.finding().routines_never_notify))
    {
        return proceed(cx, next);
    }
    cx.transaction.is_notifying = true;
    cx.start(Operation::OrderNotifications);
    State::OrderingNotifications(next)
}

pub fn proceed(cx: &mut Context, next: Extracted) -> State {
    match next {
        Extracted::LocalCommit(point) => commit::commit_locally(cx, point),
        Extracted::Certification(submission, checked_at) => certification::submit(cx, submission, checked_at),
    }
}
