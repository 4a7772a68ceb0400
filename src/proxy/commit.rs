//! Commit points: takes the transaction's write set, and ends the transaction as the cluster decides.

use super::amend::Failure;
use super::certified::Closing;
use super::problem::{Ending, Problem};
use super::replies::Audience;
use super::session::{Block, Session};
use crate::replica::Taken;
use crate::wire::backend::{Status, first_value};
use crate::wire::frame::Frame;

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
            Take::Nothing => self.commit_locally().await?,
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
                Ok(())
            }
            Block::Ours => {
                if !chain {
                    self.close_our_block().await?;
                } else if self.succeeded().await? {
                    self.conclude(false, false).await?;
                }
                if self.relay.failure.is_none() { self.repeat_outside_block(text).await } else { Ok(()) }
            }
            Block::Clients => {
                let committed = match self.take().await? {
                    // An error earlier in the pipeline has the COMMIT skipped.
                    Take::Failed if self.relay.failure.is_some() => return Ok(()),
                    Take::Nothing | Take::Failed => {
                        self.relay.forward(carrier);
                        self.relay.sync(Audience::Proxy);
                        self.insist().await?;
                        self.relay.failure.is_none()
                    }
                    Take::Changes(taken) => self.commit_everywhere(taken, Closing::Commit { chain }).await?,
                    Take::Refused => false,
                };
                self.conclude(committed, chain).await
            }
        }
    }

    async fn conclude(&mut self, committed: bool, chain: bool) -> Result<(), Ending> {
        if !committed {
            self.roll_back().await?;
        }
        self.end_transaction(if committed && chain { Block::Clients } else { Block::None }).await;
        Ok(())
    }

    async fn commit_locally(&mut self) -> Result<bool, Ending> {
        self.relay.run(b"COMMIT", Audience::Both);
        self.relay.sync(Audience::Proxy);
        self.insist().await?;
        Ok(self.relay.failure.is_none())
    }

    /// Goes out right behind the client's last statement, without waiting for its reply.
    async fn take(&mut self) -> Result<Take, Ending> {
        let (replica, hints) = (self.proxy.replica.clone(), self.transaction.hints);
        let applied = replica.applied();
        let known_failed =
            self.relay.failure.is_some() || self.relay.is_settled() && self.relay.status == Status::Failed;
        if !known_failed {
            let scan_sequences = u8::from(hints.sets_sequence || hints.draws_sequence);
            self.relay.call(self.greeting.take, &[replica.secret(), &[scan_sequences]], Audience::ProxyWithNotices);
        }
        let answer = self.answer().await?;
        if self.relay.failure.is_some() {
            return Ok(Take::Failed);
        }
        if let Some(problem) = self.relay.unreported_eviction() {
            self.refuse_commit(&problem, Failure::Conflict);
            return Ok(Take::Refused);
        }
        match answer.error {
            None if known_failed => return Ok(Take::Failed),
            Some(error) if error.code() == b"25P02" => return Ok(Take::Failed),
            Some(error) => {
                self.relay.transcript.withdraw_completion();
                self.relay.pass_on(error);
                return Ok(Take::Refused);
            }
            None => {}
        }
        // The take has aligned them.
        self.transaction.hints.sets_sequence = false;
        let Some(records) = answer.value.as_ref().and_then(first_value) else { return Ok(Take::Nothing) };

        let (began, limit_bytes) = (self.transaction.began.unwrap_or_default(), self.proxy.limits.write_set_bytes);
        let problem = match replica.write_set(&self.greeting.database, records, began, applied).await {
            Ok(None) => return Ok(Take::Nothing),
            Ok(Some(taken)) if taken.write_set.size_bytes() <= limit_bytes => return Ok(Take::Changes(taken)),
            Ok(Some(_)) => Problem::TooLarge { limit_bytes },
            Err(error) => error.into(),
        };
        self.refuse_commit(&problem, Failure::Other);
        Ok(Take::Refused)
    }

    pub fn refuse_commit(&mut self, problem: &Problem, failure: Failure) {
        self.relay.transcript.withdraw_completion();
        self.relay.raise(problem, failure);
    }
}
