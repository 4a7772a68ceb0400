//! Carries this node's proposals to the leader, and on the leader into the log.
//!
//! Proposals travel in sessions, within which none is overtaken. Whatever may lose one ends the session, and the
//! start of the next raises [`Status::epoch`].

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Fuse, FusedFuture};
use futures_util::stream::{self, FuturesOrdered};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use tokio::sync::{OwnedSemaphorePermit, RwLock, RwLockWriteGuard, Semaphore, mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::debug;

use super::format::{Batch, message_bytes};
use super::gathering::Gathering;
use super::leadership::CALL_INTERVAL;
use super::link::Dialer;
use super::message::Purpose;
use super::monitor::Route;
use super::{Raft, Status};
use crate::member::NodeId;
use crate::peer::{self, Connection};

const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// A batch takes no more messages once it is this large.
pub const FULL_BATCH_BYTES: usize = 256 << 10;
pub const MAX_BATCH_BYTES: usize = FULL_BATCH_BYTES + MAX_MESSAGE_BYTES;
const QUEUE_BYTES: usize = 4 << 20;
/// How much one node may have in the leader's log that is not yet committed.
const MAX_UNCOMMITTED_BYTES: usize = 4 << 20;
const MAX_UNCOMMITTED_ENTRIES: usize = 64;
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
pub struct Gate {
    open: Arc<RwLock<()>>,
    gathering: Gathering,
}

impl Gate {
    /// Holds all proposals back while the members change.
    pub async fn close(&self) -> RwLockWriteGuard<'_, ()> {
        self.open.write().await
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

/// Puts each batch in the log, until `batches` ends, `from` is no member or Raft turns one down.
pub async fn submit(raft: &Raft, gate: &Gate, from: NodeId, batches: impl Stream<Item = Batch>) {
    let mut batches = pin!(batches.fuse());
    let mut uncommitted = FuturesOrdered::new();
    let mut uncommitted_bytes = 0;
    let mut gathering = pin!(Fuse::terminated());
    let metrics = raft.metrics();
    loop {
        let has_room = uncommitted.len() < MAX_UNCOMMITTED_ENTRIES && uncommitted_bytes < MAX_UNCOMMITTED_BYTES;
        tokio::select! {
            biased;
            Some(committed) = uncommitted.next() => {
                let Some((bytes, sent_at)) = committed else { return };
                uncommitted_bytes -= bytes;
                gate.gathering.note_commit(sent_at);
            }
            batch = batches.next(), if has_room && gathering.is_terminated() => {
                let Some(batch) = batch else { return };
                gathering.set(gate.gathering.hold(batch).fuse());
            }
            mut batch = &mut gathering => {
                let mut bytes = batch.bytes();
                while bytes < FULL_BATCH_BYTES && let Some(Some(more)) = batches.next().now_or_never() {
                    bytes += more.bytes();
                    batch.messages.extend(more.messages);
                }
                batch.proposer = Some(from);
                let (responder, outcome) = ProgressResponder::complete_only();
                let _open = gate.open.read().await;
                let is_member = metrics.borrow_watched().membership_config.get_node(&from).is_some();
                if !is_member || raft.client_write_ff(batch, Some(responder)).await.is_err() {
                    return;
                }
                let sent_at = gate.gathering.note_entry();
                uncommitted_bytes += bytes;
                uncommitted.push_back(async move { matches!(outcome.await, Ok(Ok(_))).then_some((bytes, sent_at)) });
            }
        }
    }
}
