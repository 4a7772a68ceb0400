//! The stage of a commit that a reader has while serializable writers trust their server's checks. `proxy::serializable`
//! explains why.

use super::backend::Answer;
use super::context::Context;
use super::error::ClientError;
use super::interface::Operation;
use super::replies::Audience;
use super::state::{CommitPoint, Extracted, State};
use super::{commit, notification};

/// For a transaction that has nothing for other nodes.
pub fn confirm_reads(cx: &mut Context, point: CommitPoint) -> State {
    if cx.transaction.began.zip(cx.facts.doubtful_before).is_none_or(|(began, doubtful)| began >= doubtful) {
        return on_confirmed(cx, point, Ok(()));
    }
    cx.backend.run_and_sync(b"SHOW transaction_isolation", Audience::Proxy);
    State::ReadingIsolation(point)
}

pub fn on_isolation(cx: &mut Context, point: CommitPoint, answer: Answer) -> State {
    if let Some(error) = answer.error {
        return commit::pass_on_refusal(cx, error);
    } else if answer.value() != Some(b"serializable") {
        return on_confirmed(cx, point, Ok(()));
    }
    cx.start(Operation::ConfirmReads { began: cx.transaction.began.unwrap_or_default() });
    State::ConfirmingReads(point)
}

pub fn on_confirmed(cx: &mut Context, point: CommitPoint, result: Result<(), ClientError>) -> State {
    match result {
        Ok(()) => notification::order(cx, Extracted::LocalCommit(point)),
        Err(error) => commit::refuse(cx, error),
    }
}
