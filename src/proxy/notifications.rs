//! Carries NOTIFY to the listeners of other nodes.
//!
//! Each node's attendant listens to the channels that the others' clients do, and sends them what it hears. The receiver
//! catches up, so that the rows come first, and then notifies in its own server. A commit that may notify waits for that,
//! and holds a lock against those of other nodes meanwhile. So every listener hears the same order, which is that of the
//! commits.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, join_all};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_postgres::types::Type;

use super::Proxy;
use super::attendant::Attendant;
use super::registry::Terminator;
use crate::member::NodeId;
use crate::mesh::{
    Answer, Channels, Holder, LinkChange, Lock, LockMode, Notification, Question, Resource, ResourceKind,
};
use crate::session::Disconnect;

/// A commit waits no longer than this for its turn, nor for a slow node. That node still gets its notifications.
const RELAY_TIMEOUT: Duration = Duration::from_secs(5);
/// Past this many waiting batches, a node's listeners count as having missed some.
const DELIVERIES_MAX: usize = 4096;
const BATCH_BYTES: usize = 256 << 10;
const REMIND_EVERY: Duration = Duration::from_secs(1);

type Receipt = Shared<BoxFuture<'static, ()>>;
/// Asks for the receipts of all that the attendant has heard so far.
pub type Flush = oneshot::Sender<Vec<Receipt>>;

pub struct Delivery {
    database: String,
    notifications: Vec<Notification>,
    _done: oneshot::Sender<()>,
}

pub struct Notifications {
    state: Mutex<State>,
    deliveries: mpsc::Sender<Delivery>,
}

#[derive(Default)]
struct State {
    /// By the process id of their backends.
    listeners: HashMap<i32, Listener>,
    /// Of each node that is in touch.
    subscriptions: BTreeMap<NodeId, Channels>,
    /// Keeps the attendants of the databases that anybody listens in.
    attendants: HashMap<String, Arc<Attendant>>,
    /// Who may have missed something and where, with when that was last said.
    missed: BTreeMap<(NodeId, String), Instant>,
    /// The nodes that have shut down in good order.
    departed: BTreeSet<NodeId>,
}

struct Listener {
    database: String,
    channels: BTreeSet<String>,
    terminator: Terminator,
}

impl State {
    fn own_channels(&self) -> Channels {
        let mut channels = Channels::new();
        for listener in self.listeners.values() {
            channels.entry(listener.database.clone()).or_default().extend(listener.channels.iter().cloned());
        }
        channels
    }

    fn has_subscribers(&self, database: &str) -> bool {
        self.subscriptions.values().any(|channels| channels.contains_key(database))
    }

    fn has_own_listeners(&self, database: &str) -> bool {
        self.listeners.values().any(|listener| listener.database == database)
    }

    fn drop_idle_attendants(&mut self) {
        let mut attendants = std::mem::take(&mut self.attendants);
        attendants.retain(|database, _| self.has_subscribers(database) || self.has_own_listeners(database));
        self.attendants = attendants;
    }

    /// In one database, or in all.
    fn end_listeners(&self, database: Option<&str>) {
        for listener in self.listeners.values().filter(|it| database.is_none_or(|name| it.database == name)) {
            listener.terminator.terminate(Disconnect::NotificationsMissed);
        }
    }
}

impl Notifications {
    pub fn new() -> (Self, mpsc::Receiver<Delivery>) {
        let (deliveries, received) = mpsc::channel(DELIVERIES_MAX);
        (Self { state: Mutex::default(), deliveries }, received)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }
}

/// A commit that may notify is under way.
pub struct Notifying {
    has_subscribers: bool,
    /// None without those, or if it could not be made to listen.
    attendant: Option<Arc<Attendant>>,
    _lock: Option<Lock>,
}

/// The sender's side.
impl Proxy {
    /// A node that is not in touch may have some.
    pub(super) fn has_listeners(&self, database: &str) -> bool {
        let state = self.notifications.state();
        let is_in_touch = state.subscriptions.len() + 1 >= self.protocol.member_count();
        (!is_in_touch || state.has_subscribers(database) || state.has_own_listeners(database))
            && self.mesh.has_quorums()
    }

    /// Where all sessions are routed to one writer, its server keeps the order by itself.
    pub(super) async fn order_notifications(
        self: &Arc<Self>,
        database: &str,
        pid: i32,
        (may_overtake, is_routed): (bool, bool),
    ) -> Notifying {
        let (has_subscribers, has_own_listeners) = {
            let state = self.notifications.state();
            (state.has_subscribers(database), state.has_own_listeners(database))
        };
        let mut lock = None;
        if !may_overtake && (has_subscribers || has_own_listeners && !is_routed) {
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
    pub(super) async fn relay_notifications(self: &Arc<Self>, database: &str, notifying: Notifying, are_lost: bool) {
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
    pub(super) async fn forward_notifications(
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

    pub(super) fn on_subscription(self: Arc<Self>, node: NodeId, channels: Channels) -> BoxFuture<'static, Answer> {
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
            Answer::Missed(missed)
        };
        follow.boxed()
    }
}

/// The listeners' side.
impl Proxy {
    /// Returns once every node in reach passes on these channels.
    pub(super) async fn listen(
        self: &Arc<Self>,
        pid: i32,
        database: &str,
        channels: BTreeSet<String>,
        terminator: Terminator,
    ) {
        if self.protocol.is_optimistic() {
            return;
        }
        let answers = {
            let mut state = self.notifications.state();
            if channels.is_empty() {
                state.listeners.remove(&pid);
            } else {
                state.listeners.insert(pid, Listener { database: database.to_owned(), channels, terminator });
            }
            state.drop_idle_attendants();
            self.mesh.ask_all(&Question::Listen(state.own_channels()))
        };
        answers.await.into_iter().for_each(|answer| self.heed(answer));
    }

    pub(super) fn stop_listening(self: &Arc<Self>, pid: i32, terminator: Terminator) {
        if self.notifications.state().listeners.contains_key(&pid) {
            let proxy = Arc::clone(self);
            tokio::spawn(async move { proxy.listen(pid, "", BTreeSet::new(), terminator).await });
        }
    }

    fn heed(&self, answer: Option<Answer>) {
        if let Some(Answer::Missed(databases)) = answer {
            databases.iter().for_each(|database| self.notifications.state().end_listeners(Some(database)));
        }
    }

    pub(super) fn on_missed(&self, node: NodeId, database: String) {
        if node == self.protocol.this_node() {
            self.notifications.state().end_listeners(Some(&database));
        } else {
            drop(self.mesh.ask(node, Question::Missed { node, database }));
        }
    }

    pub(super) fn on_listeners_link(self: Arc<Self>, node: NodeId, change: LinkChange) {
        let mut state = self.notifications.state();
        match change {
            LinkChange::Left => drop(state.departed.insert(node)),
            LinkChange::Up => {
                state.departed.remove(&node);
                let answer = self.mesh.ask(node, Question::Listen(state.own_channels()));
                drop(state);
                tokio::spawn(async move { self.heed(answer.await) });
            }
            LinkChange::Lost | LinkChange::CallerLost => {
                if change == LinkChange::CallerLost {
                    state.subscriptions.remove(&node);
                    state.drop_idle_attendants();
                }
                if !state.departed.contains(&node) {
                    state.end_listeners(None);
                }
            }
        }
    }

    /// The answer says that they are in this server's queue.
    pub(super) fn on_notifications(
        &self,
        database: String,
        notifications: Vec<Notification>,
    ) -> BoxFuture<'static, Answer> {
        let (_done, done) = oneshot::channel();
        if let Err(refused) = self.notifications.deliveries.try_send(Delivery { database, notifications, _done }) {
            self.notifications.state().end_listeners(Some(&refused.into_inner().database));
        }
        done.map(|_| Answer::Done).boxed()
    }

    pub(super) async fn deliver_notifications(
        self: &Arc<Self>,
        mut deliveries: mpsc::Receiver<Delivery>,
    ) -> Infallible {
        let mut waiting = Vec::new();
        loop {
            deliveries.recv_many(&mut waiting, DELIVERIES_MAX).await;
            let has_rows = self.catch_up().await.is_ok();
            for delivery in waiting.drain(..) {
                let is_wanted = self.notifications.state().has_own_listeners(&delivery.database);
                if is_wanted && !(has_rows && self.deliver(&delivery).await.is_ok()) {
                    self.notifications.state().end_listeners(Some(&delivery.database));
                }
            }
        }
    }

    async fn deliver(self: &Arc<Self>, delivery: &Delivery) -> Result<(), tokio_postgres::Error> {
        let attendant = self.attendant(&delivery.database).await?;
        self.notifications.state().attendants.insert(delivery.database.clone(), Arc::clone(&attendant));
        let mut rest = &delivery.notifications[..];
        while !rest.is_empty() {
            // One transaction would send equal ones only once.
            let mut seen = HashSet::new();
            let distinct =
                rest.split_off(..rest.iter().take_while(|&one| seen.insert(one)).count()).unwrap_or_default();
            let (channels, payloads): (Vec<_>, Vec<_>) = distinct.iter().map(|it| (&it.channel, &it.payload)).unzip();
            let query = "select count(pg_notify(channel, payload)) from unnest($1, $2) _ (channel, payload)";
            let parameters = [(&channels as _, Type::TEXT_ARRAY), (&payloads as _, Type::TEXT_ARRAY)];
            attendant.connection.client.query_typed(query, &parameters).await?;
        }
        Ok(())
    }
}
