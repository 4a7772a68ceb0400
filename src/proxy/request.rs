//! The client's messages up to a ReadyForQuery, and running them again while the client has seen nothing of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::amend::Failure;
use super::problem::Ending;
use super::session::{Block, Session};
use crate::wire::backend::Status;
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, Target};
use crate::writeset::Version;

/// How long a second attempt waits for the transaction that beat the first to become visible.
const RETRY_PATIENCE: Duration = Duration::from_secs(5);

const MOST_MESSAGES: usize = 16;

#[derive(Default)]
pub struct Request {
    pub open: bool,
    /// Its messages, while it is a lone autocommit statement that could be run again.
    messages: Option<Vec<Frame>>,
    pub executed: bool,
    /// A query has run outside any block, on the strength of looking like a read.
    pub unmanaged_read: bool,
    /// The commit to which it lost.
    pub winner: Option<Version>,
}

/// What carries over from one attempt at a request to the next.
#[derive(Default)]
pub struct Retry {
    attempts: u32,
    pub must_manage: bool,
    pub messages: VecDeque<Frame>,
}

/// Whether the messages would mean the same a second time, with one more.
fn stays_repeatable(messages: &[Frame], next: &Frame) -> bool {
    let may_replace_one_in_use = b"PC".contains(&next.tag()) && messages.iter().any(|sent| b"BD".contains(&sent.tag()));
    let follows_execution = next.tag() != b'S' && messages.iter().any(|sent| sent.tag() == b'E');
    messages.len() < MOST_MESSAGES && !may_replace_one_in_use && !follows_execution
}

impl Session {
    pub fn note_message(&mut self, frame: &Frame) {
        if !std::mem::replace(&mut self.request.open, true) && self.transaction.block == Block::None {
            self.request.messages = Some(Vec::new());
            self.relay.transcript.hold();
        }
        self.transaction.opened_at.get_or_insert_with(Instant::now);
        match &mut self.request.messages {
            Some(messages) if stays_repeatable(messages, frame) => messages.push(frame.clone()),
            _ => self.forgo_retry(),
        }
    }

    pub fn forgo_retry(&mut self) {
        self.request.messages = None;
        self.relay.release();
    }

    pub fn can_retry(&self) -> bool {
        self.request.messages.is_some() && self.relay.transcript.is_unseen()
    }

    /// Ends a request that has been settled: tells the client that we are ready, or sets up another attempt.
    pub async fn finish(&mut self) -> Result<(), Ending> {
        self.prepared.reconcile(std::mem::take(&mut self.relay.confirmed), true);
        let failure = self.relay.failure.take().filter(|_| self.can_retry() && self.relay.status == Status::Idle);
        let request = std::mem::take(&mut self.request);
        self.relay.take_answer();
        self.relay.amendments.position_offset = 0;
        match self.relay.status {
            Status::Idle => self.end_transaction(Block::None).await,
            Status::InBlock => self.transaction.block = Block::Clients,
            Status::Failed => {
                self.transaction.block = Block::Clients;
                // PostgreSQL lets go of locks at the error, however late the ROLLBACK comes.
                self.transaction.fences.clear();
            }
        }

        let again = match failure {
            Some(Failure::Conflict) => self.back_off(request.winner).await,
            Some(Failure::Unmanaged) => !std::mem::replace(&mut self.retry.must_manage, true),
            Some(Failure::Other) | None => false,
        };
        if again {
            self.rewind(request.messages.unwrap_or_default());
        } else {
            self.retry = Retry::default();
            self.relay.transcript.finish(self.relay.status, &mut self.relay.client.output);
        }
        Ok(())
    }

    /// Waits until another attempt stands a chance. False if there is to be none.
    async fn back_off(&mut self, winner: Option<Version>) -> bool {
        self.retry.attempts += 1;
        let (attempts, replica) = (self.retry.attempts, Arc::clone(&self.proxy.replica));
        let pause = async {
            if let Some(winner) = winner {
                let _ = timeout(RETRY_PATIENCE, replica.reach(winner)).await;
            }
            // Rivals on other nodes are retrying too.
            if attempts > 1 {
                sleep(Duration::from_millis(rand::random_range(0..1 << attempts.min(7)))).await;
            }
        };
        attempts <= self.proxy.limits.autocommit_retries && self.interruptible(pause).await.is_ok()
    }

    fn rewind(&mut self, messages: Vec<Frame>) {
        self.relay.transcript.forget();
        // Prepared statements outlive a rollback.
        for name in messages.iter().filter(|frame| frame.tag() == b'P').filter_map(frontend::first_string) {
            self.relay.close(Target::Statement(name));
        }
        self.retry.messages = messages.into();
    }
}
