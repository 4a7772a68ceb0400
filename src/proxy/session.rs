//! One client's connection after login: takes its messages in turn, and follows the state of its transaction.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Proxy;
use super::amend::{Evicted, Failure};
use super::prepared::Prepared;
use super::problem::{Ending, Problem};
use super::relay::{Answer, Relay, Signal};
use super::replies::Audience;
use super::socket::Socket;
use crate::protocol::Fence;
use crate::replica::{Eviction, Greeting};
use crate::wire::backend::{Report, Status};
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, Target};
use crate::wire::sql::Hints;
use crate::writeset::Version;

/// How much of the client's next request is read while the present one runs.
const READ_AHEAD_BYTES: usize = 16 << 10;

/// How long a second attempt waits for the transaction that beat the first to become visible.
const RETRY_PATIENCE: Duration = Duration::from_secs(5);

/// Who opened the transaction block.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Block {
    #[default]
    None,
    /// We did, around statements that PostgreSQL would have committed by itself.
    Ours,
    Clients,
}

#[derive(Default)]
pub struct Transaction {
    pub block: Block,
    /// It may have written, outside any block. Ours is opened at the last moment, so that the statements of a
    /// pipeline run just as they would without it.
    pub needs_block: bool,
    pub opened_at: Option<Instant>,
    /// A version that every snapshot of the transaction includes. Set just before the first can be taken.
    pub began: Option<Version>,
    pub hints: Hints,
    pub fences: Vec<Fence>,
    pub fenced_tables: Vec<String>,
}

/// The client's messages up to the next ReadyForQuery.
#[derive(Default)]
pub struct Request {
    pub open: bool,
    /// Its messages, while it is a lone autocommit statement that could be run again.
    pub messages: Option<Vec<Frame>>,
    pub executed: bool,
    /// A query has run outside any block, on the strength of looking like a read.
    pub unmanaged_read: bool,
    /// The commit to which it lost.
    pub winner: Option<Version>,
}

/// What carries over from one attempt at a request to the next.
#[derive(Default)]
pub struct Retry {
    pub attempts: u32,
    pub must_manage: bool,
    pub messages: VecDeque<Frame>,
}

pub struct Session {
    pub proxy: Arc<Proxy>,
    pub relay: Relay,
    pub pid: i32,
    pub greeting: Greeting,
    pub transaction: Transaction,
    pub request: Request,
    pub retry: Retry,
    pub prepared: Prepared,
    /// The value of `pgchorus.consistency`, unless it may have changed.
    pub consistency: Option<String>,
    /// Those of statements prepared in SQL, which EXECUTE does not show.
    pub standing_hints: Hints,
    /// The backend is committing, and must not be cancelled.
    pub shielded: bool,
}

impl Session {
    pub fn new(proxy: Arc<Proxy>, relay: Relay, pid: i32, greeting: Greeting) -> Self {
        Self {
            proxy,
            relay,
            pid,
            consistency: Some(greeting.consistency.clone()),
            greeting,
            transaction: Transaction::default(),
            request: Request::default(),
            retry: Retry::default(),
            prepared: Prepared::default(),
            standing_hints: Hints::default(),
            shielded: false,
        }
    }

    /// Returns the client's socket, and what to tell it last.
    pub async fn run(mut self) -> (Socket, Option<Report>) {
        self.relay.transcript.finish(Status::Idle, &mut self.relay.client.output);
        let ending = loop {
            if let Err(ending) = self.step().await {
                break ending;
            }
        };
        self.relay.release();
        let farewell = self.relay.farewell.take().or_else(|| ending.report()).filter(|_| !self.relay.is_mid_message());
        drop(self.relay.server);
        if self.transaction.hints.sets_sequence {
            self.proxy.replica.realign(&self.greeting.database).await;
        }
        (self.relay.client, farewell)
    }

    async fn step(&mut self) -> Result<(), Ending> {
        let frame = self.next_message().await?;
        match frame.tag() {
            b'X' => {
                self.settle().await?;
                return Err(Ending::Closed);
            }
            // Left over from a COPY that failed.
            b'd' | b'c' | b'f' => return Ok(()),
            b'H' => {
                self.relay.release();
                self.relay.forward(&frame);
                return Ok(());
            }
            _ => {}
        }
        self.note_message(&frame);
        match frame.tag() {
            b'S' => self.sync().await,
            // After an error in the extended protocol, everything is skipped up to a Sync.
            _ if self.relay.failure.is_some() => Ok(()),
            b'Q' => self.query(frame).await,
            b'F' => self.function_call(frame).await,
            _ => self.extended(frame).await,
        }
    }

    fn note_message(&mut self, frame: &Frame) {
        const MOST_MESSAGES: usize = 16;
        if !std::mem::replace(&mut self.request.open, true) && self.transaction.block == Block::None {
            self.request.messages = Some(Vec::new());
            self.relay.transcript.hold();
        }
        self.transaction.opened_at.get_or_insert_with(Instant::now);
        let is_more = self.request.executed && frame.tag() != b'S';
        match &mut self.request.messages {
            Some(messages) if !is_more && messages.len() < MOST_MESSAGES => messages.push(frame.clone()),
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

    async fn next_message(&mut self) -> Result<Frame, Ending> {
        if let Some(frame) = self.retry.messages.pop_front() {
            return Ok(frame);
        }
        loop {
            self.give_way().await?;
            let backlogged = self.relay.is_backlogged();
            if backlogged {
                self.relay.flush();
            } else if let Some(frame) = Frame::from_client(&mut self.relay.client.input, true)? {
                return Ok(frame);
            } else if self.relay.client.ended {
                return Err(Ending::Closed);
            }
            if !self.request.open {
                if self.relay.calls.is_closing() && self.transaction.block == Block::None {
                    return Err(Ending::ShuttingDown);
                }
                self.relay.transcript.release_asides(&mut self.relay.client.output);
                self.relay.client.shrink();
                self.relay.server.shrink();
            }
            self.pump(if backlogged { 0 } else { usize::MAX }).await?;
        }
    }

    async fn pump(&mut self, wanted_bytes: usize) -> Result<(), Ending> {
        let is_running = match self.relay.pump(wanted_bytes).await? {
            None => false,
            Some(Signal::Cancel) => !self.relay.is_settled(),
            Some(Signal::Evict(eviction)) => self.note_eviction(eviction) && self.relay.is_worth_cancelling(),
        };
        if let Some(question) = self.relay.question.take() {
            self.proxy.answer(&self.greeting.database, question).await;
        }
        if is_running && !self.shielded {
            self.proxy.replica.cancel(self.pid).await;
            // A backend that waits for COPY data does not notice a cancel.
            if self.relay.amendments.eviction.is_some() && std::mem::take(&mut self.relay.copying) {
                frontend::copy_fail(&mut self.relay.server.output, b"pgchorus has ended this transaction");
                self.relay.flush();
            }
        }
        Ok(())
    }

    /// Whether the eviction is of the present transaction, which is then doomed.
    pub fn note_eviction(&mut self, Eviction { seen_at, cause }: Eviction) -> bool {
        let is_current = self.transaction.opened_at.is_some_and(|opened_at| opened_at <= seen_at) && !self.shielded;
        if is_current {
            let evicted = Evicted { cause, since: seen_at, rolled_back: false, reported: false };
            // The stand-in for a transaction that has been rolled back can take locks too, by preparing statements.
            self.relay.amendments.eviction.get_or_insert(evicted).rolled_back = false;
        }
        is_current
    }

    /// Waits for every reply that the server owes, and relays a COPY from the client meanwhile.
    pub async fn settle(&mut self) -> Result<(), Ending> {
        self.relay.flush();
        while !self.relay.is_settled() {
            while self.relay.copying && !self.relay.is_backlogged() {
                let Some(frame) = Frame::from_client(&mut self.relay.client.input, true)? else {
                    if self.relay.client.ended { return Err(Ending::Closed) } else { break }
                };
                // The server would ignore these.
                if !matches!(frame.tag(), b'S' | b'H') {
                    self.relay.forward(&frame);
                    self.relay.copying = frame.tag() == b'd';
                }
                if !self.relay.copying {
                    self.relay.flush();
                }
            }
            self.pump(if self.relay.copying && !self.relay.is_backlogged() { usize::MAX } else { READ_AHEAD_BYTES })
                .await?;
        }
        Ok(())
    }

    /// Settles, and says whether the request is still free of errors.
    pub async fn succeeded(&mut self) -> Result<bool, Ending> {
        self.settle().await?;
        Ok(self.relay.failure.is_none())
    }

    pub async fn answer(&mut self) -> Result<Answer, Ending> {
        self.settle().await?;
        Ok(self.relay.take_answer())
    }

    /// Settles requests of ours that no cancel may hit.
    pub async fn insist(&mut self) -> Result<Answer, Ending> {
        self.shielded = true;
        let answer = self.answer().await;
        self.shielded = false;
        answer
    }

    pub fn open_block(&mut self) {
        if self.transaction.block == Block::None {
            self.relay.run(b"BEGIN", Audience::Both);
            self.transaction.block = Block::Ours;
        }
    }

    pub fn open_block_if_needed(&mut self) {
        if self.transaction.needs_block && self.relay.failure.is_none() {
            self.open_block();
        }
    }

    /// Must follow a settle. The transaction's bookkeeping stays, for the caller to end or keep.
    pub async fn roll_back(&mut self) -> Result<(), Ending> {
        self.relay.run(b"ROLLBACK", Audience::Proxy);
        self.relay.sync(Audience::Proxy);
        self.insist().await.map(drop)
    }

    /// Frees the locks of an evicted transaction, and leaves an empty one in its place. That fails at the client's
    /// next statement, and not sooner: no driver expects to lose a conflict while preparing one.
    async fn give_way(&mut self) -> Result<(), Ending> {
        if self.relay.amendments.eviction.as_ref().is_none_or(|evicted| evicted.rolled_back) {
            return Ok(());
        }
        self.settle().await?;
        let has_failed = self.relay.status == Status::Failed || self.relay.failure.is_some();
        self.roll_back().await?;
        self.relay.run(b"BEGIN", Audience::Proxy);
        if has_failed {
            self.relay.call(self.greeting.fail, &[], Audience::Proxy);
        } else {
            self.relay.sync(Audience::Proxy);
        }
        self.insist().await?;
        self.transaction.opened_at = Some(Instant::now());
        self.transaction.fences.clear();
        if self.transaction.block == Block::None {
            self.transaction.block = Block::Ours;
        }
        self.relay.amendments.eviction.iter_mut().for_each(|evicted| evicted.rolled_back = true);
        Ok(())
    }

    /// Fails the statement at hand with an error of ours, and its transaction with it.
    pub async fn fail(&mut self, problem: Problem, failure: Failure) -> Result<(), Ending> {
        if self.succeeded().await? {
            self.relay.call(self.greeting.fail, &[], Audience::Proxy);
            match self.insist().await?.error {
                Some(error) if error.code() == b"25P02" => self.relay.pass_on(error),
                _ => self.relay.raise(&problem, failure),
            }
        }
        Ok(())
    }

    pub async fn end_transaction(&mut self, next: Block) {
        let opened_at = (self.request.open || next != Block::None).then(Instant::now);
        let ended =
            std::mem::replace(&mut self.transaction, Transaction { block: next, opened_at, ..Default::default() });
        self.relay.amendments.eviction = None;
        self.relay.amendments.routine_in_our_block = false;
        self.request.unmanaged_read = false;
        self.prepared.close_portals();
        if ended.hints.changes_setting {
            self.consistency = None;
        }
        if ended.hints.sets_sequence {
            self.proxy.replica.realign(&self.greeting.database).await;
        }
    }

    /// Ends a request that has been settled: tells the client that we are ready, or sets up another attempt.
    pub async fn finish(&mut self) -> Result<(), Ending> {
        self.prepared.reconcile(std::mem::take(&mut self.relay.confirmed), true);
        let failure = self.relay.failure.take();
        let can_retry = self.can_retry();
        let request = std::mem::take(&mut self.request);
        self.relay.take_answer();
        self.relay.amendments.position_offset = 0;
        match self.relay.status {
            Status::Idle => self.end_transaction(Block::None).await,
            Status::InBlock | Status::Failed => self.transaction.block = Block::Clients,
        }

        let again = match failure {
            Some(Failure::Conflict) => self.retry.attempts < self.proxy.limits.autocommit_retries,
            Some(Failure::Unmanaged) => !std::mem::replace(&mut self.retry.must_manage, true),
            Some(Failure::Other) | None => false,
        };
        if again && can_retry && self.relay.status == Status::Idle {
            return self.set_up_retry(request, failure == Some(Failure::Conflict)).await;
        }
        self.retry = Retry::default();
        self.relay.transcript.finish(self.relay.status, &mut self.relay.client.output);
        Ok(())
    }

    async fn set_up_retry(&mut self, request: Request, lost: bool) -> Result<(), Ending> {
        self.relay.transcript.forget();
        self.retry.messages = request.messages.unwrap_or_default().into();
        for parse in self.retry.messages.iter().filter(|frame| frame.tag() == b'P') {
            if let Some(name) = frontend::first_string(parse) {
                self.relay.close(Target::Statement(name));
            }
        }
        if lost {
            self.retry.attempts += 1;
            if let Some(winner) = request.winner {
                let _ = tokio::time::timeout(RETRY_PATIENCE, self.proxy.replica.reach(winner)).await;
            }
            // Rivals on other nodes are retrying too.
            if self.retry.attempts > 1 {
                let longest_ms = 1 << self.retry.attempts.min(7);
                tokio::time::sleep(Duration::from_millis(rand::random_range(0..longest_ms))).await;
            }
        }
        Ok(())
    }
}
