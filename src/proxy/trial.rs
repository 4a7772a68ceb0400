//! Has the other members replay a transaction's DDL before it is submitted. `replica::trial` explains why.

use std::sync::Arc;

use super::amend::Failure;
use super::certified::{Fate, Submission};
use super::problem::Problem;
use super::relay::Signal;
use super::replies::Audience;
use super::session::Session;
use crate::replica::{Definitions, Objection, Replays, Trial};
use crate::wire::backend::first_value;

impl Session {
    /// Asks for the definitions with these labels, or with none for those that the transaction has written.
    pub fn call_describe(&mut self, labels: &[String]) {
        let labels = serde_json::to_vec(labels).expect("strings are valid JSON");
        let arguments = [self.proxy.replica.secret(), &labels];
        self.relay.call(self.greeting.functions.describe_definitions, &arguments, Audience::Proxy);
    }

    /// Returns the trial if some member has replayed the write set, and none has objected.
    pub async fn try_out(
        &mut self,
        submission: &mut Submission,
        written: &Definitions,
    ) -> Result<Option<Trial>, (Problem, Failure)> {
        let age = self.transaction.opened_at.map(|opened_at| opened_at.elapsed()).unwrap_or_default();
        let (trial, answers) = self.proxy.trials.begin(&submission.write_set, written, age);
        let objection = match self.await_answers(answers, &mut submission.is_held).await? {
            Ok(replays) if replays.is_empty() => return Ok(None),
            Ok(replays) => match self.compare(replays, written, submission.is_held).await? {
                Ok(()) => return Ok(Some(trial)),
                Err(objection) => objection,
            },
            Err(objection) => objection,
        };
        drop(trial);

        // The member may have applied a commit that conflicts with this one, which only certification can tell.
        let write_set = Arc::new(submission.write_set.probe());
        match self.certify(Submission { write_set, terms: submission.terms.take(), ..*submission }).await {
            Fate::Certified { version, turn } => {
                // Or the client's next transaction could conflict with the probe.
                drop(turn);
                let _ = self.roll_back().await;
                self.proxy.replica.reach(version).await;
                Err((Problem::Unrepeatable(objection), Failure::Other))
            }
            Fate::Lost(problem, failure) => Err((problem, failure)),
        }
    }

    /// The client can still cancel. If its locks are needed, the transaction gives them up and goes on without, or two
    /// nodes' trials could each end the other's transaction.
    async fn await_answers<T>(
        &mut self,
        answers: impl Future<Output = T>,
        is_held: &mut bool,
    ) -> Result<T, (Problem, Failure)> {
        tokio::pin!(answers);
        loop {
            let eviction = tokio::select! {
                biased;
                answers = &mut answers => return Ok(answers),
                signal = self.relay.signal() => match signal {
                    Signal::Cancel => return Err((Problem::Cancelled, Failure::Other)),
                    Signal::Evict(eviction) => eviction,
                },
            };
            if *is_held && self.note_eviction(eviction) {
                *is_held = false;
                // If the backend has gone, so have its locks.
                let _ = self.roll_back().await;
            }
        }
    }

    async fn compare(
        &mut self,
        replays: Replays,
        written: &Definitions,
        is_held: bool,
    ) -> Result<Result<(), Objection>, (Problem, Failure)> {
        let beyond = replays.beyond(written);
        if beyond.is_empty() || !is_held {
            return Ok(replays.compare(written, None));
        }
        self.call_describe(&beyond);
        let answer = self.insist().await.ok().and_then(|answer| answer.value);
        let lost = || (Problem::Internal("the backend was lost before the commit".into()), Failure::Other);
        let found = answer.as_ref().and_then(first_value).and_then(Definitions::from_json).ok_or_else(lost)?;
        Ok(replays.compare(written, Some(&found)))
    }
}
