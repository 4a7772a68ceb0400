//! The side of the node whose client listens.

use std::collections::{BTreeSet, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::sync::{mpsc, oneshot};
use tokio_postgres::types::Type;

use super::{DELIVERIES_MAX, Delivery, Listener};
use crate::member::NodeId;
use crate::mesh::{Answer, LinkChange, Notification, Question};
use crate::proxy::Proxy;
use crate::proxy::operations::Caller;

impl Proxy {
    /// The future ends once every node in reach passes on these channels. It may be dropped.
    pub(in crate::proxy) fn listen(
        &self,
        Caller { database, pid, terminator, .. }: &Caller,
        channels: BTreeSet<String>,
    ) -> impl Future<Output = ()> + use<'_> {
        let mut absent: BTreeSet<_> = self.protocol.view().borrow().members.keys().copied().collect();
        let mut state = self.notifications.state();
        absent.retain(|&node| node != self.protocol.this_node() && state.may_notify(node));
        absent = &absent - &self.mesh.linked().borrow();
        let listeners = state.listeners.entry((*database).to_owned()).or_default();
        let has_changed = if channels.is_empty() || self.protocol.is_optimistic() {
            listeners.remove(pid).is_some()
        } else {
            let listener = listeners.entry(*pid).or_insert_with(|| Listener {
                channels: BTreeSet::new(),
                unaware: absent.into_iter().map(|node| (node, Instant::now())).collect(),
                terminator: terminator.clone(),
            });
            std::mem::replace(&mut listener.channels, channels) != listener.channels
        };
        state.listeners.retain(|_, listeners| !listeners.is_empty());
        state.drop_idle_attendants();
        let answers = has_changed.then(|| self.mesh.ask_all(&Question::Listen(state.own_channels())));
        OptionFuture::from(answers).map(|answers| answers.into_iter().flatten().for_each(|answer| self.heed(answer)))
    }

    /// They have no clients, so no notification is lost with one.
    pub fn note_witnesses(&self, witnesses: impl Iterator<Item = NodeId>) {
        self.notifications.state().witnesses.extend(witnesses);
    }

    fn heed(&self, answer: Option<Answer>) {
        if let Some(Answer::Missed { databases, .. }) = answer {
            databases.iter().for_each(|database| self.notifications.state().end_listeners(Some(database)));
        }
    }

    pub(in crate::proxy) fn on_missed(&self, node: NodeId, database: String) {
        if node == self.protocol.this_node() {
            self.notifications.state().end_listeners(Some(&database));
        } else {
            drop(self.mesh.ask(node, Question::Missed { node, database }));
        }
    }

    pub(in crate::proxy) fn on_listeners_link(self: Arc<Self>, node: NodeId, change: LinkChange) {
        let mut state = self.notifications.state();
        match change {
            LinkChange::Left => drop(state.departed.insert(node)),
            LinkChange::Up => {
                state.departed.remove(&node);
                let answer = self.mesh.ask(node, Question::Listen(state.own_channels()));
                drop(state);
                tokio::spawn(async move {
                    let answer = answer.await;
                    if let Some(Answer::Missed { remembered, .. }) = answer {
                        self.notifications.state().end_listeners_unknown_to(node, remembered);
                    }
                    self.heed(answer);
                });
            }
            LinkChange::Lost | LinkChange::CallerLost => {
                if change == LinkChange::CallerLost {
                    state.subscriptions.remove(&node);
                    state.drop_idle_attendants();
                }
                if state.may_notify(node) {
                    state.end_listeners(None);
                }
            }
        }
    }

    /// The answer says that they are in this server's queue.
    pub(in crate::proxy) fn on_notifications(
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

    pub(in crate::proxy) async fn deliver_notifications(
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
