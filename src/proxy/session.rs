//! One client's connection after login: takes its messages in turn, and follows the state of its transaction.

use std::sync::Arc;
use std::time::Instant;

use super::Proxy;
use super::amend::Failure;
use super::prepared::Prepared;
use super::problem::{Ending, Problem};
use super::relay::{Answer, Relay, Signal};
use super::replies::Audience;
use super::request::{Request, Retry};
use super::socket::Socket;
use crate::protocol::Fence;
use crate::replica::Greeting;
use crate::wire::backend::{Report, Status};
use crate::wire::frame::Frame;
use crate::wire::frontend;
use crate::wire::sql::Hints;
use crate::writeset::Version;

/// How much of the client's next request is read while the present one runs.
const READ_AHEAD_BYTES: usize = 16 << 10;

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
    /// `pgchorus.consistency` has been acted on.
    pub is_consistent: bool,
    pub hints: Hints,
    /// Each with the tables that it covers.
    pub fences: Vec<(Fence, Vec<String>)>,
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
    pub has_set_event_triggers: bool,
    /// The backend is running something that must not be cancelled.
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
            has_set_event_triggers: false,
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
                self.relay.forward(&frontend::copy_fail(b"pgchorus has ended this transaction"));
            }
        }
        Ok(())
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

    /// Fails the statement at hand with an error of ours, and its transaction with it.
    pub async fn fail(&mut self, problem: Problem, failure: Failure) -> Result<(), Ending> {
        if self.succeeded().await? {
            self.relay.call(self.greeting.functions.abort_transaction, &[], Audience::Proxy);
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
}
