//! The first stage of a commit: has the backend hand over what the transaction has changed.

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::interface::{Extraction, Operation};
use super::state::{CommitPoint, Extracting, ExtractionCall, State, Submission};
use super::transaction::{Block, Transaction};
use super::{certification, commit, serializable, trial};
use crate::replica::CaptureError;

/// The call goes out right behind the client's last statement, without waiting for its reply.
pub fn begin(cx: &mut Context, point: CommitPoint) -> State {
    // A request that can be run again does without the exact version. If that makes it lose, it is submitted again.
    let is_blind = cx.backend.replies.includes_execution() && !cx.can_retry();
    let is_plain = is_plain(cx);
    if !cx.has_failed() {
        cx.backend.call(if is_plain {
            Call::ExtractPlain { is_blind }
        } else {
            Call::ExtractWriteSet { transaction: &cx.transaction, is_blind }
        });
    }
    let call = ExtractionCall::First { is_blind };
    State::Extracting(Extracting { point, applied: cx.facts.applied, is_plain, call })
}

/// Whether the transaction can have done nothing but read and change rows, so that the rare checks can be left out.
fn is_plain(cx: &mut Context) -> bool {
    let Transaction { hints, opened_at, .. } = cx.transaction;
    !hints.is_opaque
        && !hints.calls_for_thorough_look()
        && cx.finding().plain_since.is_some_and(|since| Some(since) <= opened_at)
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
        Some(error) => return commit::pass_on_refusal(cx, error),
        None => {}
    }
    // The schema may have changed while the last statement ran.
    let is_declined = matches!(answer.value(), Some([])) || extracting.is_plain && !is_plain(cx);
    if let (ExtractionCall::First { is_blind }, true) = (extracting.call, is_declined) {
        cx.backend.call(Call::ExtractWriteSet { transaction: &cx.transaction, is_blind });
        let call = if extracting.is_plain { extracting.call } else { ExtractionCall::Second };
        return State::Extracting(Extracting { is_plain: false, call, ..extracting });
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
        _ => serializable::confirm_reads(cx, extracting.point),
    }
}

pub fn on_built(cx: &mut Context, extracting: Extracting, result: Result<Extraction, ClientError>) -> State {
    let call = match result {
        Ok(Extraction::NeedsChunk) => Call::NextChunk,
        Ok(Extraction::NeedsDefinitions) => Call::DescribeDefinitions(&[]),
        Ok(Extraction::NeedsDependencies) => Call::Dependencies,
        Ok(Extraction::Empty) => return serializable::confirm_reads(cx, extracting.point),
        Ok(Extraction::Complete { isolation, needs_trial }) => {
            let Extracting { point, is_plain, .. } = extracting;
            let submission = Submission { point, isolation, is_plain, is_held: true, objection: None, deadline: None };
            return if needs_trial { trial::begin(cx, submission) } else { certification::begin(cx, submission) };
        }
        Err(error) => return commit::refuse(cx, error),
    };
    cx.backend.call(call);
    State::Extracting(Extracting { call: ExtractionCall::Later, ..extracting })
}
