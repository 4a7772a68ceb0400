//! Commit points: takes the transaction's write set, and ends the transaction as the cluster decides.

use super::amend::Failure;
use super::certified::Closing;
use super::problem::{Ending, Problem};
use super::relay::Answer;
use super::replies::Audience;
use super::session::{Block, Session};
use crate::replica::{Capture, CaptureError, Definitions, Taken, draw_up_terms};
use crate::wire::backend::{Report, first_value};
use crate::wire::frame::Frame;
use crate::writeset::{Version, in_proportion};

/// What a take found.
enum Take {
    Nothing,
    Changes(Taken),
    /// The transaction had failed before.
    Failed,
    /// The client has just been given the reason why it cannot commit.
    Refused,
}

impl Session {
    /// The end of a Query, or a Sync, where PostgreSQL would commit by itself.
    pub async fn close_our_block(&mut self) -> Result<(), Ending> {
        let committed = match self.take().await? {
            Take::Nothing => {
                self.relay.run(b"COMMIT", Audience::Both);
                self.end_local_commit().await?
            }
            Take::Changes(taken) => self.commit_everywhere(taken, Closing::Implicit).await?,
            Take::Failed | Take::Refused => false,
        };
        self.conclude(committed, false).await
    }

    pub async fn commit_statement(&mut self, chain: bool, text: &[u8], carrier: &Frame) -> Result<(), Ending> {
        self.forgo_retry();
        match self.transaction.block {
            Block::None => {
                self.relay.forward(carrier);
                if self.succeeded().await? {
                    self.end_transaction(Block::None).await;
                }
                return Ok(());
            }
            Block::Ours if chain => return self.repeat_outside_block(text).await,
            // PostgreSQL warns that there is no block. Its warning about this BEGIN is amended into that one.
            Block::Ours => self.relay.run(b"BEGIN", Audience::Both),
            Block::Clients => {}
        }
        let committed = match self.take().await? {
            // An error earlier in the pipeline has the COMMIT skipped.
            Take::Failed if self.relay.failure.is_some() => return Ok(()),
            Take::Nothing | Take::Failed => {
                self.relay.forward(carrier);
                self.end_local_commit().await?
            }
            Take::Changes(taken) => self.commit_everywhere(taken, Closing::Commit { chain }).await?,
            Take::Refused => false,
        };
        self.conclude(committed, chain).await
    }

    async fn conclude(&mut self, committed: bool, chain: bool) -> Result<(), Ending> {
        if !committed {
            self.roll_back().await?;
        }
        self.end_transaction(if committed && chain { Block::Clients } else { Block::None }).await;
        Ok(())
    }

    /// Such a commit can be cancelled, and may need to be: it runs the queries of held cursors.
    async fn end_local_commit(&mut self) -> Result<bool, Ending> {
        self.relay.sync(Audience::Proxy);
        self.succeeded().await
    }

    /// Goes out right behind the client's last statement, without waiting for its reply.
    async fn call_take(&mut self, is_blind: bool) -> Result<Answer, Ending> {
        if self.relay.failure.is_none() {
            let hints = self.transaction.hints;
            let flags = [hints.calls_for_thorough_look(), is_blind, hints.sets_event_triggers].map(|it| [u8::from(it)]);
            let arguments = [self.proxy.replica.secret(), &flags[0], &flags[1], &flags[2]];
            self.relay.call(self.greeting.functions.extract_write_set, &arguments, Audience::ProxyWithNotices);
        }
        self.answer().await
    }

    async fn take(&mut self) -> Result<Take, Ending> {
        let replica = self.proxy.replica.clone();
        // A statement that is still running may be waiting for a row, and so for a later version than this.
        let (applied, is_blind) = (replica.applied(), self.relay.is_executing());
        let mut answer = self.call_take(is_blind).await?;
        // It has only lifted the session's timeouts.
        if answer.value.as_ref().and_then(first_value).is_some_and(<[u8]>::is_empty) {
            answer = self.call_take(is_blind).await?;
        }
        let (began, limit_bytes) = (self.transaction.began.unwrap_or_default(), self.proxy.limits.write_set_bytes);
        let mut capture = Capture::new(&replica, &self.greeting.database, began, applied);
        let problem = loop {
            if let Some(setback) = self.setback(answer.error) {
                return Ok(setback);
            }
            // The take has aligned them.
            self.transaction.hints.sets_sequence = false;
            let page = match answer.value.as_ref().and_then(first_value) {
                Some(page) => page,
                None if capture.taken_bytes() == 0 => return Ok(Take::Nothing),
                None => break CaptureError::Malformed.into(),
            };
            match capture.add(page).await {
                _ if capture.taken_bytes() > limit_bytes => break Problem::TooLarge { limit_bytes },
                Ok(true) => self.relay.call(self.greeting.functions.next_chunk, &[replica.secret()], Audience::Proxy),
                Ok(false) => match capture.finish() {
                    Ok(Some(taken)) => return self.complete(taken, began).await,
                    Ok(None) => return Ok(Take::Nothing),
                    Err(error) => break error.into(),
                },
                Err(error) => break error.into(),
            }
            answer = self.answer().await?;
        };
        self.refuse_commit(&problem, Failure::Other);
        Ok(Take::Refused)
    }

    /// Adds what only some write sets need.
    async fn complete(&mut self, mut taken: Taken, began: Version) -> Result<Take, Ending> {
        if taken.definitions.is_some() {
            self.call_describe(&[]);
            let answer = self.answer().await?;
            if let Some(setback) = self.setback(answer.error) {
                return Ok(setback);
            }
            taken.definitions = answer.value.as_ref().and_then(first_value).and_then(Definitions::from_json);
            if taken.definitions.is_none() {
                self.refuse_commit(&CaptureError::Malformed.into(), Failure::Other);
                return Ok(Take::Refused);
            }
        }
        if self.proxy.protocol.is_optimistic() { self.add_terms(taken, began).await } else { Ok(Take::Changes(taken)) }
    }

    async fn add_terms(&mut self, mut taken: Taken, began: Version) -> Result<Take, Ending> {
        self.relay.call(self.greeting.functions.dependencies, &[self.proxy.replica.secret()], Audience::Proxy);
        let answer = self.answer().await?;
        if let Some(setback) = self.setback(answer.error) {
            return Ok(setback);
        }
        let (json, write_set) = (answer.value.as_ref().and_then(first_value).unwrap_or_default(), &mut taken.write_set);
        match in_proportion(write_set.size_bytes(), || draw_up_terms(json, write_set, began)) {
            Ok(terms) => Ok(Take::Changes(Taken { terms: Some(terms.into()), ..taken })),
            Err(error) => {
                self.refuse_commit(&error.into(), Failure::Other);
                Ok(Take::Refused)
            }
        }
    }

    /// What has come of a take that cannot go on.
    fn setback(&mut self, error: Option<Report>) -> Option<Take> {
        if self.relay.failure.is_some() {
            return Some(Take::Failed);
        }
        if let Some(problem) = self.relay.unreported_eviction() {
            self.refuse_commit(&problem, Failure::Conflict);
            return Some(Take::Refused);
        }
        let error = error?;
        if error.code() == b"25P02" && self.transaction.block == Block::Clients {
            return Some(Take::Failed);
        }
        self.relay.transcript.withdraw_completion();
        self.relay.pass_on(error);
        Some(Take::Refused)
    }

    pub fn refuse_commit(&mut self, problem: &Problem, failure: Failure) {
        self.relay.transcript.withdraw_completion();
        self.relay.raise(problem, failure);
    }
}
