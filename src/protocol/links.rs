//! One connection to each other member. What does not get through is lost.
//!
//! The one with the lower id calls first. The other calls too, since a node that was away may not know of it yet.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::member::{Member, NodeId};
use crate::peer::{self, Connection, Conversation, Greeting, Receiver, Sender, Service};
use crate::writeset::in_proportion;

const BEAT_EVERY: Duration = Duration::from_millis(100);
const REDIAL_AFTER: Duration = Duration::from_millis(50);
const REDIAL_OUT_OF_TURN_AFTER: Duration = Duration::from_secs(1);
const SLOW_INTRODUCTION: Duration = Duration::from_secs(5);
const QUEUED_PACKETS: usize = 4096;
const QUEUED_ARRIVALS: usize = 64;
const BATCH_BYTES: usize = 1 << 20;

/// What one protocol sends over its links.
pub trait Cargo: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    const SERVICE: Service;
    /// A link is given up unless each part arrives within the limit, so together these set its least speed.
    const PART_BYTES: usize;
    const SILENCE_LIMIT: Duration;

    fn size_bytes(&self) -> usize;
}

#[derive(Serialize, Deserialize)]
enum Hello {
    Link {
        from: Caller,
        to: NodeId,
    },
    /// Answered with what a new member starts from.
    Introduce,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Caller {
    pub node: NodeId,
    /// One in which both were members.
    epoch: u64,
}

pub enum Arrival<P> {
    Packets(NodeId, Vec<P>),
    Lost(NodeId),
    Call(Caller, Connection),
    /// A node without a journal, which wants to know who the members are.
    Stranger(Conversation),
}

/// Where the peer port hands in its calls.
#[derive(Clone)]
pub struct Door<P> {
    this: NodeId,
    arrivals: mpsc::Sender<Arrival<P>>,
}

impl<P: Cargo> Door<P> {
    pub fn accept(&self, mut connection: Connection) {
        let Self { this, arrivals } = self.clone();
        tokio::spawn(async move {
            let arrival = match timeout(P::SILENCE_LIMIT, connection.receive()).await {
                Ok(Ok(Hello::Link { from, to })) if to == this => Arrival::Call(from, connection),
                Ok(Ok(Hello::Introduce)) => Arrival::Stranger(Conversation(connection)),
                _ => return,
            };
            let _ = arrivals.send(arrival).await;
        });
    }
}

async fn ask_for_introduction<P: Cargo, T: DeserializeOwned>(
    address: &str,
    greeting: &Greeting,
) -> Result<T, peer::Error> {
    let mut connection = peer::connect(address, greeting, P::SERVICE).await?;
    connection.send(&Hello::Introduce).await?;
    Conversation(connection).hear().await
}

/// Asks the nodes at `addresses`, until one has an introduction that `includes` this node.
pub async fn be_introduced<P: Cargo, T: DeserializeOwned>(
    addresses: &[String],
    greeting: &Greeting,
    includes: impl Fn(&T) -> bool,
) -> T {
    let (warnings, started) = (peer::Throttle::default(), std::time::Instant::now());
    loop {
        for address in addresses {
            if let Some(introduction) = ask_for_introduction::<P, T>(address, greeting).await.ok().filter(&includes) {
                return introduction;
            }
        }
        if started.elapsed() > SLOW_INTRODUCTION && warnings.allows() {
            tracing::warn!("this node has been admitted, but reaches no member that knows of it");
        }
        sleep(REDIAL_AFTER).await;
    }
}

/// Answers a call with one packet, and no link.
pub async fn dismiss<P: Cargo>(mut connection: Connection, packet: P) {
    if write_batch(&mut connection.sender, &[packet]).await.is_ok() {
        // Hanging up on a caller that is still sending would make it discard the answer.
        sleep(P::SILENCE_LIMIT).await;
    }
}

pub struct Links<P> {
    door: Door<P>,
    greeting: Greeting,
    links: BTreeMap<NodeId, Link<P>>,
    pub arrivals: mpsc::Receiver<Arrival<P>>,
}

struct Link<P> {
    /// None for a caller from an epoch that this node has yet to reach.
    address: Option<String>,
    epoch: u64,
    packets: mpsc::Sender<P>,
    calls: mpsc::Sender<Connection>,
    task: JoinHandle<()>,
}

impl<P> Drop for Link<P> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<P: Cargo> Links<P> {
    pub fn new(this: NodeId, greeting: Greeting) -> Self {
        let (sender, arrivals) = mpsc::channel(QUEUED_ARRIVALS);
        Self { door: Door { this, arrivals: sender }, greeting, links: BTreeMap::new(), arrivals }
    }

    pub fn door(&self) -> Door<P> {
        self.door.clone()
    }

    pub fn includes(&self, node: NodeId) -> bool {
        self.links.contains_key(&node)
    }

    pub fn follow<'a>(&mut self, members: impl Iterator<Item = (&'a NodeId, &'a Member)> + Clone, epoch: u64) {
        self.links.retain(|node, link| match members.clone().find(|(id, _)| *id == node) {
            Some((_, member)) => link.address.as_ref() == Some(&member.address),
            None => link.epoch > epoch,
        });
        for (&node, member) in members {
            if node != self.door.this && !self.includes(node) {
                self.open(node, Some(member.address.clone()), epoch);
            }
        }
    }

    fn open(&mut self, node: NodeId, address: Option<String>, epoch: u64) {
        let ((packets, queue), (calls, called)) = (mpsc::channel(QUEUED_PACKETS), mpsc::channel(1));
        let (door, greeting) = (self.door.clone(), self.greeting.clone());
        let end = End { door, greeting, node, address: address.clone(), epoch, queue, called };
        self.links.insert(node, Link { address, epoch, packets, calls, task: tokio::spawn(end.run()) });
    }

    /// A caller that is no member in `epoch` has either been removed, or has joined since.
    pub fn connect(&mut self, caller: Caller, connection: Connection, epoch: u64) {
        if caller.epoch > epoch && !self.includes(caller.node) {
            self.open(caller.node, None, caller.epoch);
        }
        if let Some(link) = self.links.get(&caller.node) {
            let _ = link.calls.try_send(connection);
        }
    }

    pub fn send(&self, node: NodeId, packet: P) {
        if let Some(link) = self.links.get(&node) {
            let _ = link.packets.try_send(packet);
        }
    }

    pub fn send_to_all(&self, packet: &P) {
        self.links.keys().for_each(|&node| self.send(node, packet.clone()));
    }
}

/// This node's end of a link.
struct End<P> {
    door: Door<P>,
    greeting: Greeting,
    node: NodeId,
    address: Option<String>,
    epoch: u64,
    queue: mpsc::Receiver<P>,
    called: mpsc::Receiver<Connection>,
}

impl<P: Cargo> End<P> {
    async fn run(mut self) {
        let mut next = None;
        loop {
            let Connection { sender, receiver } = match next.take() {
                Some(connection) => connection,
                None => self.establish().await,
            };
            tokio::select! {
                Err(error) = write(sender, &mut self.queue) => tracing::debug!(node = %self.node, %error, "link lost"),
                Err(error) = read(receiver, self.node, &self.door) => tracing::debug!(node = %self.node, %error, "link lost"),
                Some(connection) = self.called.recv() => next = Some(connection),
            }
            let _ = self.door.arrivals.send(Arrival::Lost(self.node)).await;
        }
    }

    async fn establish(&mut self) -> Connection {
        let (from, to) = (Caller { node: self.door.this, epoch: self.epoch }, self.node);
        let dialing = async {
            let address = self.address.as_ref()?;
            loop {
                sleep(if from.node < to { REDIAL_AFTER } else { REDIAL_OUT_OF_TURN_AFTER }).await;
                if let Ok(mut connection) = peer::call(to, address, &self.greeting, P::SERVICE).await
                    && connection.send(&Hello::Link { from, to }).await.is_ok()
                {
                    return Some(connection);
                }
            }
        };
        tokio::select! {
            Some(connection) = dialing => connection,
            Some(connection) = self.called.recv() => connection,
            never = discard(&mut self.queue) => match never {},
        }
    }
}

async fn discard<P>(queue: &mut mpsc::Receiver<P>) -> Infallible {
    while queue.recv().await.is_some() {}
    std::future::pending().await
}

/// Packets go in batches, and those in parts, each of which says whether it is the last. An empty batch is a beat.
async fn write<P: Cargo>(mut sender: Sender, queue: &mut mpsc::Receiver<P>) -> Result<Infallible, peer::Error> {
    loop {
        let (mut batch, mut size_bytes) = (Vec::new(), 0);
        let mut next = timeout(BEAT_EVERY, queue.recv()).await.ok().flatten();
        while let Some(packet) = next {
            size_bytes += packet.size_bytes();
            batch.push(packet);
            next = (size_bytes < BATCH_BYTES).then(|| queue.try_recv().ok()).flatten();
        }
        write_batch(&mut sender, &batch).await?;
    }
}

async fn write_batch<P: Cargo>(sender: &mut Sender, batch: &[P]) -> Result<(), peer::Error> {
    let size_bytes = batch.iter().map(P::size_bytes).sum();
    let mut rest = Bytes::from(in_proportion(size_bytes, || postcard::to_stdvec(batch))?);
    while !rest.is_empty() {
        let part = rest.split_to(rest.len().min(P::PART_BYTES));
        sender.queue(&(part, rest.is_empty()))?;
        sender.flush().await?;
    }
    Ok(())
}

async fn read<P: Cargo>(mut receiver: Receiver, node: NodeId, door: &Door<P>) -> Result<Infallible, peer::Error> {
    let mut bytes = Vec::new();
    loop {
        let part = timeout(P::SILENCE_LIMIT, receiver.receive::<(Bytes, bool)>());
        let (part, is_last) = part.await.map_err(|_| peer::Error::TimedOut)??;
        bytes.extend_from_slice(&part);
        if is_last {
            let bytes = std::mem::take(&mut bytes);
            let packets: Vec<P> = in_proportion(bytes.len(), || postcard::from_bytes(&bytes))?;
            if !packets.is_empty() {
                door.arrivals.send(Arrival::Packets(node, packets)).await.map_err(|_| peer::Error::Closed)?;
            }
        }
    }
}
