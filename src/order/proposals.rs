//! Carries this node's proposals to the leader, and on the leader into the log.
//!
//! Proposals travel in sessions, within which none is overtaken. Whatever may lose one ends the session, and the
//! start of the next raises [`Status::epoch`].

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, FuturesOrdered};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use tokio::sync::{OwnedSemaphorePermit, RwLock, RwLockWriteGuard, Semaphore, mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until};
use tracing::debug;

use super::format::{Batch, message_bytes};
use super::leadership::CALL_INTERVAL;
use super::link::Dialer;
use super::message::Purpose;
use super::monitor::Route;
use super::{Raft, Status};
use crate::member::NodeId;
use crate::peer::{self, Connection};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// A batch takes no more messages once it is this large.
const FULL_BATCH_BYTES: usize = 256 << 10;
pub const MAX_BATCH_BYTES: usize = FULL_BATCH_BYTES + MAX_MESSAGE_BYTES;
const QUEUE_BYTES: usize = 4 << 20;
/// How much one node may have in the leader's log that is not yet committed.
const MAX_UNCOMMITTED_BYTES: usize = 4 << 20;
const MAX_UNCOMMITTED_ENTRIES: usize = 64;
const LONGEST_GATHERING: Duration = Duration::from_millis(20);
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// Each message holds its share of [`QUEUE_BYTES`], which is what bounds the channel.
type Queued = (Bytes, OwnedSemaphorePermit);

pub fn queue() -> (Inlet, Outlet) {
    let (sender, receiver) = mpsc::unbounded_channel();
    (Inlet { sender, room: Arc::new(Semaphore::new(QUEUE_BYTES)) }, Outlet(receiver))
}

pub struct Inlet {
    sender: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

impl Inlet {
    pub async fn push(&self, message: Bytes) {
        let bytes = message_bytes(&message);
        assert!(bytes <= MAX_MESSAGE_BYTES, "a proposal of {bytes} bytes should have been split");
        if let Ok(permit) = self.room.clone().acquire_many_owned(bytes as u32).await {
            // This fails only after Raft has stopped, which the reader is told.
            self.sender.send((message, permit)).ok();
        }
    }
}

pub struct Outlet(mpsc::UnboundedReceiver<Queued>);

impl Outlet {
    /// Waits for one message, and takes along those that are already there. Cancel-safe.
    async fn next_batch(&mut self) -> Batch {
        let Some((first, _)) = self.0.recv().await else { return std::future::pending().await };
        let mut bytes = message_bytes(&first);
        let mut messages = vec![first];
        while bytes < FULL_BATCH_BYTES
            && let Ok((message, _)) = self.0.try_recv()
        {
            bytes += message_bytes(&message);
            messages.push(message);
        }
        messages.into()
    }
}

/// Lets only the proposals of members into the log, so that none follows the entry that removes its sender.
#[derive(Clone, Default)]
pub struct Gate(Arc<RwLock<()>>);

impl Gate {
    /// Holds all proposals back while the members change.
    pub async fn close(&self) -> RwLockWriteGuard<'_, ()> {
        self.0.write().await
    }
}

pub struct Forwarder {
    pub gate: Gate,
    pub raft: Raft,
    pub dialer: Dialer,
    pub outlet: Outlet,
    pub status: watch::Sender<Status>,
}

impl Forwarder {
    pub async fn run(mut self, mut routes: watch::Receiver<Option<Route>>) {
        loop {
            let route = routes.borrow_and_update().clone();
            tokio::select! {
                biased;
                changed = routes.changed() => if changed.is_err() { return },
                () = self.follow(route) => {}
            }
        }
    }

    /// Runs one session after another, for ever.
    async fn follow(&mut self, route: Option<Route>) {
        let Some(route) = route else {
            // With no leader in sight, holding on to proposals would only block their sender.
            loop {
                self.outlet.next_batch().await;
            }
        };
        loop {
            if route.leader == *self.raft.node_id() {
                self.raise_epoch();
                let batches =
                    stream::unfold(&mut self.outlet, |outlet| async { Some((outlet.next_batch().await, outlet)) });
                submit(&self.raft, &self.gate, route.leader, batches).await;
            } else if let Err(error) = self.forward(&route).await {
                debug!("cannot forward proposals to node {}: {error}", route.leader);
            }
            sleep(RETRY_DELAY).await;
            while self.outlet.0.try_recv().is_ok() {}
        }
    }

    async fn forward(&mut self, route: &Route) -> Result<(), peer::Error> {
        let Connection { mut sender, mut receiver } =
            self.dialer.dial(route.leader, &route.address, Purpose::Proposals { from: *self.raft.node_id() }).await?;
        self.raise_epoch();
        let mut calls = interval(CALL_INTERVAL);
        calls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let batch = tokio::select! {
                batch = self.outlet.next_batch() => batch,
                _ = calls.tick() => Batch::default(),
                // The leader says nothing here, but its hanging up must be noticed even when there is nothing to send.
                hangup = receiver.receive::<()>() => return hangup,
            };
            sender.queue(&batch)?;
            sender.flush().await?;
        }
    }

    fn raise_epoch(&self) {
        self.status.send_modify(|status| status.epoch += 1);
    }
}

/// An entry costs a flush on several nodes, however little it holds, so proposals gather while one is under way. They
/// do so only for as long as the last entry took beyond the quickest: that is load, where the rest is distance.
struct Gathering {
    quickest: Duration,
    limit: Duration,
}

impl Gathering {
    fn note_commit(&mut self, took: Duration) {
        self.quickest = self.quickest.min(took);
        self.limit = (took - self.quickest).min(LONGEST_GATHERING);
    }
}

/// Puts each batch in the log, until `batches` ends, `from` is no member or Raft turns one down.
pub async fn submit(raft: &Raft, gate: &Gate, from: NodeId, batches: impl Stream<Item = Batch>) {
    let mut batches = pin!(batches.fuse());
    let mut uncommitted = FuturesOrdered::new();
    let mut uncommitted_bytes = 0;
    let (mut gathering, mut gather_until) = (Gathering { quickest: Duration::MAX, limit: Duration::ZERO }, None);
    let metrics = raft.metrics();
    loop {
        let has_room = uncommitted.len() < MAX_UNCOMMITTED_ENTRIES && uncommitted_bytes < MAX_UNCOMMITTED_BYTES;
        tokio::select! {
            biased;
            Some(committed) = uncommitted.next() => {
                let Some((bytes, took)) = committed else { return };
                uncommitted_bytes -= bytes;
                gathering.note_commit(took);
                gather_until = gather_until.filter(|_| !uncommitted.is_empty());
            }
            () = sleep_until(gather_until.unwrap_or_else(Instant::now)), if gather_until.is_some() => gather_until = None,
            batch = batches.next(), if has_room && gather_until.is_none() => {
                let Some(mut batch) = batch else { return };
                let mut bytes = batch.bytes();
                while bytes < FULL_BATCH_BYTES && let Some(Some(more)) = batches.next().now_or_never() {
                    bytes += more.bytes();
                    batch.messages.extend(more.messages);
                }
                batch.proposer = Some(from);
                let (responder, outcome) = ProgressResponder::complete_only();
                let _open = gate.0.read().await;
                let is_member = metrics.borrow_watched().membership_config.get_node(&from).is_some();
                if !is_member || raft.client_write_ff(batch, Some(responder)).await.is_err() {
                    return;
                }
                let sent_at = Instant::now();
                // The timer counts whole milliseconds.
                let gathers = bytes < FULL_BATCH_BYTES && gathering.limit.as_millis() > 0;
                gather_until = gathers.then(|| sent_at + gathering.limit);
                uncommitted_bytes += bytes;
                uncommitted.push_back(async move { matches!(outcome.await, Ok(Ok(_))).then(|| (bytes, sent_at.elapsed())) });
            }
        }
    }
}
