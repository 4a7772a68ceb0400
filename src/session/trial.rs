//! The stage of a commit that only DDL and large write sets have: the other members replay it first.
//! `replica::trial` explains why.

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::interface::{Operation, TrialResult};
use super::state::{State, Submission};
use super::{certification, commit};

pub fn begin(cx: &mut Context, submission: Submission) -> State {
    let age = cx.transaction.opened_at.map(|opened_at| cx.facts.now - opened_at).unwrap_or_default();
    cx.start(Operation::Trial { age });
    State::OnTrial(submission)
}

pub fn on_result(cx: &mut Context, submission: Submission, result: TrialResult) -> State {
    match result {
        TrialResult::Passed => certification::begin(cx, submission),
        TrialResult::NeedsDefinitions(labels) if submission.is_held => {
            cx.backend.call(Call::DescribeDefinitions(&labels));
            State::DescribingDefinitions(submission)
        }
        TrialResult::NeedsDefinitions(_) => {
            cx.start(Operation::Compare(None));
            State::OnTrial(submission)
        }
        // The member may have applied a commit that conflicts with this one, which only certification can tell.
        TrialResult::Objected(objection) => {
            certification::submit(cx, Submission { objection: Some(objection), ..submission }, None)
        }
    }
}

pub fn on_definitions(cx: &mut Context, submission: Submission, answer: Answer) -> State {
    if !answer.is_success() {
        return commit::refuse(cx, ClientError::backend_lost());
    }
    cx.start(Operation::Compare(answer.result));
    State::OnTrial(submission)
}
