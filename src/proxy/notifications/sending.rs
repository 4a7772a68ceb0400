//! The side of the node whose client notifies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, join_all};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::member::NodeId;
use crate::mesh::{Answer, Channels, Holder, Lock, LockMode, Notification, Question, Resource, ResourceKind};
use crate::proxy::Proxy;
use crate::proxy::attendant::Attendant;

/// A commit waits no longer than this for its turn, nor for a slow node. That node still gets its notifications.
const RELAY_TIMEOUT: Duration = Duration::from_secs(5);
const BATCH_BYTES: usize = 256 << 10;
const REMIND_EVERY: Duration = Duration::from_secs(1);

type Receipt = Shared<BoxFuture<'static, ()>>;
/// Asks for the receipts of all that the attendant has heard so far.
pub type Flush = oneshot::Sender<Vec<Receipt>>;

/// A commit that may notify is under way.
pub struct Notifying {
    has_subscribers: bool,
    /// None without those, or if it could not be made to listen.
    attendant: Option<Arc<Attendant>>,
    _lock: Option<Lock>,
}

impl Notifying {
    /// Other nodes' commits need no longer wait for it.
    pub fn out_of_turn(self) -> Self {
        Self { _lock: None, ..self }
    }
}

impl Proxy {
    /// A node that is not in touch may have some.
    pub(in crate::proxy) fn has_listeners(&self, database: &str) -> bool {
        let state = self.notifications.state();
        let is_in_touch = state.subscriptions.len() + 1 >= self.protocol.member_count();
        (!is_in_touch || state.has_subscribers(database) || state.has_own_listeners(database))
            && self.mesh.has_quorums()
    }

    pub(in crate::proxy) async fn order_notifications(self: &Arc<Self>, database: &str, pid: i32) -> Notifying {
        let (has_subscribers, has_own_listeners) = {
            let state = self.notifications.state();
            (state.has_subscribers(database), state.has_own_listeners(database))
        };
        let mut lock = None;
        if has_subscribers || has_own_listeners {
            let resource = Resource { database: database.to_owned(), kind: ResourceKind::Notifications };
            let holder = Holder::unconcerned(pid);
            lock = timeout(RELAY_TIMEOUT, self.mesh.lock(&holder, resource, LockMode::Node, true)).await.ok();
        }
        let attendant = if has_subscribers { self.follow_subscriptions(database).await.ok() } else { None };
        Notifying { has_subscribers, attendant, _lock: lock.and_then(Result::ok) }
    }

    /// Has the attendant listen to what other nodes' clients do.
    async fn follow_subscriptions(self: &Arc<Self>, database: &str) -> Result<Arc<Attendant>, tokio_postgres::Error> {
        let attendant = self.attendant(database).await?;
        let mut channels = attendant.channels.lock().await;
        let wanted: BTreeSet<_> = {
            let mut state = self.notifications.state();
            state.attendants.insert(database.to_owned(), Arc::clone(&attendant));
            state.drop_idle_attendants();
            state.subscriptions.values().filter_map(|it| it.get(database)).flatten().cloned().collect()
        };
        if wanted != *channels {
            let commands = |verb: &str, from: &BTreeSet<String>, to: &BTreeSet<String>| -> String {
                to.difference(from).map(|channel| format!("{verb} \"{}\";", channel.replace('"', "\"\""))).collect()
            };
            let commands = commands("listen", &channels, &wanted) + &commands("unlisten", &wanted, &channels);
            // If the caller stops waiting, these are sent again, which does no harm.
            channels.retain(|channel| wanted.contains(channel));
            attendant.connection.client.batch_execute(&commands).await?;
            *channels = wanted;
        }
        drop(channels);
        Ok(attendant)
    }

    /// Follows the commit. Whoever cannot have its notifications is told to end its listeners.
    pub(in crate::proxy) async fn relay_notifications(
        self: &Arc<Self>,
        database: &str,
        notifying: Notifying,
        are_lost: bool,
    ) {
        let mut receipts = (!notifying.has_subscribers).then(Vec::new).filter(|_| !are_lost);
        if let Some(attendant) = notifying.attendant.as_ref().filter(|_| !are_lost) {
            // A server sends what it has been notified of before it answers this.
            let (flush, flushed) = oneshot::channel();
            if attendant.connection.client.check_connection().await.is_ok() && attendant.flushes.send(flush).is_ok() {
                receipts = flushed.await.ok();
            }
        }
        self.note_missed(database, receipts.is_none());
        if are_lost {
            self.notifications.state().end_listeners(Some(database));
        }
        let _ = timeout(RELAY_TIMEOUT, join_all(receipts.unwrap_or_default())).await;
    }

    fn note_missed(&self, database: &str, has_failed: bool) {
        let (now, linked) = (Instant::now(), self.mesh.linked().borrow().clone());
        let members: Vec<_> = self.protocol.view().borrow().members.keys().copied().collect();
        let mut state = self.notifications.state();
        state.missed.retain(|(node, _), _| members.contains(node));
        for node in members.into_iter().filter(|&node| node != self.protocol.this_node()) {
            let news = Question::Missed { node, database: database.to_owned() };
            match state.subscriptions.get(&node).filter(|_| linked.contains(&node)) {
                Some(channels) if has_failed && channels.contains_key(database) => drop(self.mesh.ask(node, news)),
                Some(_) => {}
                None => {
                    let key = (node, database.to_owned());
                    if state.missed.get(&key).is_none_or(|&said_at| now >= said_at + REMIND_EVERY) {
                        state.missed.insert(key, now);
                        drop(self.mesh.ask_all(&news));
                    }
                }
            }
        }
    }

    /// Runs for as long as the attendant whose backend is `own_pid`.
    pub(in crate::proxy) async fn forward_notifications(
        self: Arc<Self>,
        database: String,
        own_pid: i32,
        mut heard: mpsc::UnboundedReceiver<tokio_postgres::Notification>,
        mut flushes: mpsc::UnboundedReceiver<Flush>,
    ) {
        let mut receipts = BTreeMap::new();
        loop {
            let (first, flush) = tokio::select! {
                Some(first) = heard.recv() => (Some(first), None),
                Some(flush) = flushes.recv() => (None, Some(flush)),
                else => return,
            };
            let mut next = first.or_else(|| heard.try_recv().ok());
            while let Some(first) = next {
                receipts.extend(self.send_batch(&database, own_pid, first, &mut heard));
                next = heard.try_recv().ok();
            }
            flush.map(|flush| flush.send(receipts.values().cloned().collect()));
        }
    }

    fn send_batch(
        &self,
        database: &str,
        own_pid: i32,
        first: tokio_postgres::Notification,
        heard: &mut mpsc::UnboundedReceiver<tokio_postgres::Notification>,
    ) -> Vec<(NodeId, Receipt)> {
        let (mut batch, mut size_bytes, mut next) = (Vec::new(), 0, Some(first));
        while let Some(one) = next {
            size_bytes += one.channel().len() + one.payload().len();
            // Its own have come from other nodes.
            if one.process_id() != own_pid {
                batch.push(Notification { channel: one.channel().to_owned(), payload: one.payload().to_owned() });
            }
            next = (size_bytes < BATCH_BYTES).then(|| heard.try_recv().ok()).flatten();
        }
        let send = |(&node, channels): (&NodeId, &Channels)| {
            let channels = channels.get(database)?;
            let notifications: Vec<_> = batch.iter().filter(|it| channels.contains(&it.channel)).cloned().collect();
            let question = (!notifications.is_empty())
                .then(|| Question::Notify { database: database.to_owned(), notifications })?;
            Some((node, self.mesh.ask(node, question).map(drop).boxed().shared()))
        };
        self.notifications.state().subscriptions.iter().filter_map(send).collect()
    }

    pub(in crate::proxy) fn on_subscription(
        self: Arc<Self>,
        node: NodeId,
        channels: Channels,
    ) -> BoxFuture<'static, Answer> {
        let mut state = self.notifications.state();
        let missed = state.missed.extract_if(.., |(behind, _), _| *behind == node).map(|((_, it), _)| it).collect();
        let before = state.subscriptions.insert(node, channels.clone()).unwrap_or_default();
        state.drop_idle_attendants();
        drop(state);
        let follow = async move {
            for (database, _) in channels.iter().filter(|&(database, wanted)| before.get(database) != Some(wanted)) {
                // The next commit that may notify tries again.
                let _ = self.follow_subscriptions(database).await;
            }
            Answer::Missed { databases: missed, remembered: self.notifications.started_at.elapsed() }
        };
        follow.boxed()
    }
}
