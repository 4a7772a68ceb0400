//! The first stage of a commit: has the backend hand over what the transaction has changed.

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::interface::{Extraction, Operation};
use super::state::{CommitPoint, Extracting, ExtractionCall, State, Submission};
use super::transaction::Block;
use super::{certification, commit, trial};
use crate::replica::CaptureError;

/// The call goes out right behind the client's last statement, without waiting for its reply.
pub fn begin(cx: &mut Context, point: CommitPoint) -> State {
    let is_blind = cx.backend.replies.includes_execution();
    if !cx.has_failed() {
        cx.backend.call(Call::ExtractWriteSet { hints: cx.transaction.hints, is_blind });
    }
    State::Extracting(Extracting { point, applied: cx.facts.applied, call: ExtractionCall::First { is_blind } })
}

pub fn on_result(cx: &mut Context, extracting: Extracting, mut answer: Answer) -> State {
    if cx.has_failed() {
        return match extracting.point {
            CommitPoint::Implicit => commit::discard(cx),
            // An error earlier in the pipeline has the COMMIT skipped.
            CommitPoint::Statement { .. } => State::Ready,
        };
    }
    if let Some(eviction) = cx.transaction.unreported_eviction() {
        return commit::refuse(cx, eviction);
    }
    match answer.error.take() {
        // The transaction had failed before, so its COMMIT is a ROLLBACK.
        Some(error) if error.code() == b"25P02" && cx.transaction.block == Block::Clients => {
            return commit::commit_locally(cx, extracting.point);
        }
        Some(error) => {
            cx.client.withdraw_completion();
            cx.pass_on(error);
            return commit::discard(cx);
        }
        None => {}
    }
    if let (ExtractionCall::First { is_blind }, Some([])) = (extracting.call, answer.value()) {
        cx.backend.call(Call::ExtractWriteSet { hints: cx.transaction.hints, is_blind });
        return State::Extracting(Extracting { call: ExtractionCall::Second, ..extracting });
    }

    // The extraction has aligned them.
    cx.transaction.hints.sets_sequence = false;
    match (answer.value().is_some(), answer.result) {
        (true, Some(result)) => {
            let (began, applied) = (cx.transaction.began.unwrap_or_default(), extracting.applied);
            let is_later = extracting.call == ExtractionCall::Later;
            cx.start(if is_later { Operation::Extend(result) } else { Operation::Extract { result, began, applied } });
            State::BuildingWriteSet(extracting)
        }
        _ if extracting.call == ExtractionCall::Later => commit::refuse(cx, CaptureError::Malformed.into()),
        _ => commit::commit_locally(cx, extracting.point),
    }
}

pub fn on_built(cx: &mut Context, extracting: Extracting, result: Result<Extraction, ClientError>) -> State {
    let call = match result {
        Ok(Extraction::NeedsChunk) => Call::NextChunk,
        Ok(Extraction::NeedsDefinitions) => Call::DescribeDefinitions(&[]),
        Ok(Extraction::NeedsDependencies) => Call::Dependencies,
        Ok(Extraction::Empty) => return commit::commit_locally(cx, extracting.point),
        Ok(Extraction::Complete { isolation, needs_trial }) => {
            let submission =
                Submission { point: extracting.point, isolation, is_held: true, objection: None, deadline: None };
            return if needs_trial {
                trial::begin(cx, submission)
            } else {
                certification::submit(cx, submission, None)
            };
        }
        Err(error) => return commit::refuse(cx, error),
    };
    cx.backend.call(call);
    State::Extracting(Extracting { call: ExtractionCall::Later, ..extracting })
}
