//! The stage of a commit in which the cluster decides. The write set is submitted until it has a final verdict.

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::{ClientError, committed_tentatively};
use super::fence::FENCE_TIMEOUT;
use super::interface::{Action, Decision, Operation};
use super::replies::Audience;
use super::state::{Certified, Extracted, State, Submission};
use super::{commit, notification};
use crate::replica::Isolation;
use crate::wire::backend::TransactionStatus;
use crate::writeset::Version;

pub fn begin(cx: &mut Context, submission: Submission) -> State {
    // From now on readers wait for its outcome. One may have doomed it since the extraction.
    if submission.isolation == Isolation::Serializable && cx.settings.is_routed && submission.is_held {
        return on_obstacle_gone(cx, submission, Ok(()));
    }
    notification::order(cx, Extracted::Certification(submission, None))
}

pub fn submit(cx: &mut Context, mut submission: Submission, locks_checked_at: Option<Version>) -> State {
    submission.deadline.get_or_insert(cx.facts.now + FENCE_TIMEOUT);
    cx.start(Operation::Certify { is_held: submission.is_held, locks_checked_at });
    State::Certifying(submission)
}

pub fn on_decision(cx: &mut Context, mut submission: Submission, decision: Decision) -> State {
    let deadline = submission.deadline.expect("it has been submitted");
    match decision {
        Decision::Certified { version, tentative_id } => {
            if let Some(objection) = submission.objection.take() {
                // Or the client's next transaction could conflict with the probe.
                cx.start(Operation::AwaitVersion { version, timeout: None });
                return yield_locks(cx, submission, |_| State::AwaitingProbe(objection));
            }
            if let Some(id) = tentative_id {
                cx.client.append(committed_tentatively(&id).bytes());
            }
            let Submission { point, isolation, is_plain, is_held, .. } = submission;
            let certified = Certified { point, isolation, is_plain, version };
            if is_held { commit::await_turn(cx, certified) } else { commit::leave_to_applier(cx, certified) }
        }
        Decision::Lost { error, winner, is_locked, is_local } => {
            cx.request.winner = Some(winner);
            // If the winner has got past these locks, only a coarse key or a stale version made them conflict.
            let has_passed = is_local || (cx.facts.applied >= winner && cx.facts.now < deadline);
            if !(submission.is_held && is_locked && has_passed) {
                return commit::refuse(cx, error);
            }
            cx.start(Operation::AwaitVersion { version: winner, timeout: None });
            State::AwaitingWinner(submission, error)
        }
        Decision::Fenced(_) if submission.is_held => {
            // The fence's owner may be waiting for its own turn to notify.
            if std::mem::take(&mut cx.transaction.is_notifying) {
                cx.act(Action::PostponeNotifications);
            }
            cx.start(Operation::AwaitLift { deadline });
            State::AwaitingLift(submission)
        }
        Decision::Failed(error @ ClientError::InDoubt { .. }) => {
            cx.relay_notifications(true);
            commit::refuse(cx, error)
        }
        Decision::Fenced(error) | Decision::Failed(error) => commit::refuse(cx, error),
    }
}

/// The claims that rest on locks can move up to the present, if the backend still holds those locks.
pub fn on_obstacle_gone(cx: &mut Context, submission: Submission, result: Result<(), ClientError>) -> State {
    if let Err(error) = result {
        // Another attempt would only wait in vain again.
        cx.forgo_retry();
        return commit::refuse(cx, error);
    }
    if submission.isolation == Isolation::Serializable {
        cx.backend.call(Call::CheckSerializable);
    } else {
        cx.backend.sync(Audience::Proxy);
    }
    State::CheckingLocks(submission, cx.facts.applied)
}

pub fn on_locks_checked(cx: &mut Context, submission: Submission, applied: Version, answer: Answer) -> State {
    if let Some(error) = answer.error {
        return commit::pass_on_refusal(cx, error);
    }
    if answer.is_lost || cx.backend.status != TransactionStatus::Transaction {
        return commit::refuse(cx, ClientError::backend_lost());
    }
    notification::order(cx, Extracted::Certification(submission, Some(applied)))
}

/// Rolls the transaction back and goes on `waiting`. If the write set is certified, the applier commits it instead.
pub fn yield_locks(cx: &mut Context, submission: Submission, waiting: impl FnOnce(Submission) -> State) -> State {
    cx.act(Action::GiveUpTurn);
    cx.backend.roll_back();
    State::Yielding(Box::new(waiting(Submission { is_held: false, ..submission })))
}
