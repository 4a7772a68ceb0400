//! Keeps a link open to each other member, serves theirs, and tells the rules of all that happens on them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::message::{Hello, Reply, Request};
use super::{Host, LinkChange, Mesh, State};
use crate::member::NodeId;
use crate::peer::{self, Connection, Receiver, Sender, Service};

pub const TICK: Duration = Duration::from_millis(200);
/// About as long as an election takes.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(2);
const REDIAL_AFTER: Duration = Duration::from_millis(100);
const FLUSH_BYTES: usize = 1 << 20;

impl Mesh {
    pub async fn run(self: Arc<Self>, host: Arc<dyn Host>) -> Infallible {
        tokio::select! {
            never = self.run_rounds() => never,
            never = self.follow_members(&host) => never,
        }
    }

    /// For a change that should not wait for the next tick.
    pub fn observe(&self, host: &dyn Host) {
        let (view, fitness) = (self.protocol.view().borrow().clone(), host.fitness());
        self.with_rules(|rules, now| rules.observe(view, fitness, now));
    }

    async fn follow_members(self: &Arc<Self>, host: &Arc<dyn Host>) -> Infallible {
        let mut view = self.protocol.view();
        // Dropping a sender ends that link.
        let mut links: BTreeMap<NodeId, oneshot::Sender<()>> = BTreeMap::new();
        loop {
            let members = view.borrow_and_update().members.clone();
            self.observe(&**host);
            links.retain(|node, _| members.contains_key(node));
            for (node, member) in members.into_iter().filter(|&(node, _)| node != self.protocol.this_node()) {
                links.entry(node).or_insert_with(|| {
                    let (keep, removed) = oneshot::channel();
                    tokio::spawn(Arc::clone(self).keep_link(Arc::clone(host), node, member.address, removed));
                    keep
                });
            }
            tokio::select! {
                Ok(()) = view.changed() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn keep_link(
        self: Arc<Self>,
        host: Arc<dyn Host>,
        node: NodeId,
        address: String,
        mut removed: oneshot::Receiver<()>,
    ) {
        let mut is_member = true;
        while is_member {
            tokio::select! {
                Err(error) = self.call(&host, node, &address) => tracing::trace!(%node, %error, "no link in the mesh"),
                _ = &mut removed => is_member = false,
            }
            if self.linked.send_if_modified(|linked| linked.remove(&node)) {
                let mut state = self.state();
                state.outbound.remove(&node);
                state.questions.retain(|&(asked, _), _| asked != node);
                self.step(&mut state, |rules, now| rules.on_link_lost(node, now));
                drop(state);
                Arc::clone(&host).on_link(node, LinkChange::Lost);
            }
            sleep(REDIAL_AFTER).await;
        }
    }

    async fn call(&self, host: &Arc<dyn Host>, node: NodeId, address: &str) -> Result<Infallible, peer::Error> {
        let mut connection = peer::call(node, address, &self.greeting, Service::Mesh).await?;
        connection.send(&Hello { from: self.protocol.this_node(), to: node }).await?;
        let Connection { sender, mut receiver } = connection;
        receive::<()>(&mut receiver).await?;

        let (requests, queue) = mpsc::unbounded_channel();
        {
            let mut state = self.state();
            state.outbound.insert(node, requests);
            state.link_opened_at = Instant::now();
            self.step(&mut state, |rules, now| rules.on_link_opened(node, now));
        }
        self.linked.send_modify(|linked| linked.extend([node]));
        Arc::clone(host).on_link(node, LinkChange::Up);

        let hear = async {
            loop {
                match receive(&mut receiver).await? {
                    Reply::Answer(number, answer) => {
                        self.state().questions.remove(&(node, number)).map(|asker| asker.send(answer));
                    }
                    reply => self.with_rules(|rules, now| rules.on_reply(node, reply, now)),
                }
            }
        };
        let ping = async {
            let mut ticks = interval(TICK);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                self.with_rules(|rules, now| rules.ping(node, now));
            }
        };
        tokio::select! {
            ended = hear => ended,
            ended = send_all(sender, queue) => ended,
            never = ping => never,
        }
    }

    /// Serves a link that another node has opened.
    pub async fn serve(self: Arc<Self>, host: Arc<dyn Host>, mut connection: Connection) -> Result<(), peer::Error> {
        let Hello { from, to } = receive(&mut connection.receiver).await?;
        if to != self.protocol.this_node() || !self.protocol.view().borrow().members.contains_key(&from) {
            return Ok(());
        }
        connection.send(&()).await?;
        let Connection { sender, mut receiver } = connection;
        let (replies, queue) = mpsc::unbounded_channel();
        // Once another link has taken its place, this one has no sender, and nothing more that it carries counts.
        let own = replies.downgrade();
        let earlier = self.state().inbound.insert(from, replies);
        earlier.into_iter().for_each(|_| Arc::clone(&host).on_link(from, LinkChange::CallerLost));
        let is_current = |state: &State| {
            own.upgrade().zip(state.inbound.get(&from)).is_some_and(|(own, current)| own.same_channel(current))
        };

        let hear = async {
            loop {
                let request = receive(&mut receiver).await?;
                let mut state = self.state();
                is_current(&state).then_some(()).ok_or(peer::Error::Closed)?;
                let Request::Ask(number, question) = request else {
                    let has_left = matches!(request, Request::Leave);
                    self.step(&mut state, |rules, now| rules.on_request(from, request, now));
                    drop(state);
                    has_left.then(|| Arc::clone(&host).on_link(from, LinkChange::Left));
                    continue;
                };
                drop(state);
                let (answer, own) = (Arc::clone(&host).answer(from, question), own.clone());
                tokio::spawn(async move {
                    let reply = Reply::Answer(number, answer.await);
                    own.upgrade().map(|link| link.send(reply).is_ok())
                });
            }
        };
        let Err(error) = tokio::select! {
            ended = hear => ended,
            ended = send_all(sender, queue) => ended,
        };
        let mut state = self.state();
        if is_current(&state) || !state.inbound.contains_key(&from) {
            state.inbound.remove(&from);
            drop(state);
            host.on_link(from, LinkChange::CallerLost);
        }
        Err(error)
    }
}

async fn receive<T: DeserializeOwned>(receiver: &mut Receiver) -> Result<T, peer::Error> {
    timeout(SILENCE_LIMIT, receiver.receive()).await.map_err(|_| peer::Error::TimedOut)?
}

/// The queue is bounded by the silence limit, after which a link that takes nothing is closed.
async fn send_all(
    mut sender: Sender,
    mut queue: mpsc::UnboundedReceiver<impl Serialize>,
) -> Result<Infallible, peer::Error> {
    loop {
        sender.queue(&queue.recv().await.ok_or(peer::Error::Closed)?)?;
        while sender.queued_bytes() < FLUSH_BYTES
            && let Ok(message) = queue.try_recv()
        {
            sender.queue(&message)?;
        }
        timeout(SILENCE_LIMIT, sender.flush()).await.map_err(|_| peer::Error::TimedOut)??;
    }
}
