//! A pipeline of requests to one peer, which connects on demand.
//!
//! openraft abandons a heartbeat after one interval. A link survives that at any point, so a slow peer is not dialled
//! afresh each time: the connection attempt carries on, and replies that nobody waits for any more are skipped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::message::{Intent, Purpose, Reply, Request};
use crate::member::NodeId;
use crate::peer::{self, Connection, Greeting, Service, Throttle};

/// Sending pauses while this many requests, or this many bytes, are unanswered.
pub const WINDOW_REQUESTS: usize = 256;
const WINDOW_BYTES: usize = 4 << 20;
/// A peer that owes a reply and stays silent for this long is dialled again.
const SILENCE_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Dialer {
    greeting: Greeting,
    refusals: Arc<Throttle>,
}

impl Dialer {
    pub fn new(greeting: Greeting) -> Self {
        Self { greeting, refusals: Arc::default() }
    }

    pub async fn dial(&self, target: NodeId, address: &str, purpose: Purpose) -> Result<Connection, peer::Error> {
        let mut connection =
            peer::call(target, address, &self.greeting, Service::Order).await.inspect_err(|error| {
                if error.is_mismatch() && self.refusals.allows() {
                    warn!("cannot link to node {target} at {address}: {error}");
                }
            })?;
        connection.send(&Intent { target, purpose }).await?;
        Ok(connection)
    }
}

pub struct Link {
    dialer: Dialer,
    target: NodeId,
    address: String,
    dialing: Option<JoinHandle<Result<Connection, peer::Error>>>,
    pipeline: Option<Pipeline>,
}

impl Link {
    pub fn new(dialer: Dialer, target: NodeId, address: String) -> Self {
        Self { dialer, target, address, dialing: None, pipeline: None }
    }

    /// Disowns the requests sent so far.
    pub fn begin(&mut self) {
        if let Some(pipeline) = &mut self.pipeline {
            pipeline.disowned = pipeline.unanswered.len();
        }
    }

    /// Keeps sending from `requests`, which must be fused, until the next reply. `None` once all are answered.
    pub async fn next_reply(
        &mut self,
        requests: &mut (impl Stream<Item = Request> + Unpin),
    ) -> Result<Option<Reply>, peer::Error> {
        let pipeline = match &mut self.pipeline {
            Some(pipeline) => pipeline,
            None => {
                // openraft backs off by holding requests back, so dialling without one would spin.
                let Some(first) = requests.next().await else { return Ok(None) };
                let mut pipeline = Pipeline::new(self.connect().await?);
                pipeline.queue(&first)?;
                self.pipeline.insert(pipeline)
            }
        };
        pipeline.next_reply(requests).await.inspect_err(|_| self.pipeline = None)
    }

    async fn connect(&mut self) -> Result<Connection, peer::Error> {
        let dialing = self.dialing.get_or_insert_with(|| {
            let (dialer, target, address) = (self.dialer.clone(), self.target, self.address.clone());
            tokio::spawn(async move { dialer.dial(target, &address, Purpose::Raft).await })
        });
        let outcome = dialing.await;
        self.dialing = None;
        outcome.map_err(std::io::Error::from)?
    }
}

struct Pipeline {
    connection: Connection,
    /// The size of each request that awaits its reply, oldest first.
    unanswered: VecDeque<usize>,
    unanswered_bytes: usize,
    /// How many of the oldest belong to an earlier exchange.
    disowned: usize,
    silent_since: Instant,
}

impl Pipeline {
    fn new(connection: Connection) -> Self {
        Self { connection, unanswered: VecDeque::new(), unanswered_bytes: 0, disowned: 0, silent_since: Instant::now() }
    }

    fn queue(&mut self, request: &Request) -> Result<(), peer::Error> {
        let bytes = self.connection.sender.queue(request)?;
        if self.unanswered.is_empty() {
            self.silent_since = Instant::now();
        }
        self.unanswered.push_back(bytes);
        self.unanswered_bytes += bytes;
        Ok(())
    }

    async fn next_reply(
        &mut self,
        requests: &mut (impl Stream<Item = Request> + Unpin),
    ) -> Result<Option<Reply>, peer::Error> {
        let mut exhausted = false;
        while !exhausted || self.unanswered.len() > self.disowned {
            let has_room = self.unanswered.len() < WINDOW_REQUESTS && self.unanswered_bytes < WINDOW_BYTES;
            let Connection { sender, receiver } = &mut self.connection;
            // In this order, all the requests that are ready leave in one write.
            tokio::select! {
                biased;
                request = requests.next(), if has_room && !exhausted => match request {
                    Some(request) => self.queue(&request)?,
                    None => exhausted = true,
                },
                flushed = sender.flush(), if sender.queued_bytes() > 0 => flushed?,
                reply = receiver.receive() => {
                    let reply = reply?;
                    self.unanswered_bytes -= self.unanswered.pop_front().ok_or(peer::Error::Unexpected)?;
                    self.silent_since = Instant::now();
                    match self.disowned.checked_sub(1) {
                        Some(disowned) => self.disowned = disowned,
                        None => return Ok(Some(reply)),
                    }
                }
                () = sleep_until(self.silent_since + SILENCE_LIMIT), if !self.unanswered.is_empty() => {
                    return Err(peer::Error::TimedOut);
                }
            }
        }
        Ok(None)
    }
}
