//! Answers the other nodes' proxies.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::Proxy;
use super::registry::Route;
use crate::member::NodeId;
use crate::mesh::{Answer, Fitness, Host, LinkChange, Question};
use crate::replica::Health;
use crate::session::Disconnect;

impl Host for Proxy {
    fn fitness(&self) -> Fitness {
        match self.replica.health() {
            Health::Serving if self.mesh.has_quorums() && !self.is_draining() => Fitness::Fit,
            Health::Serving if self.sessions.has_writers_sessions() => Fitness::Draining,
            _ => Fitness::Unfit,
        }
    }

    fn answer(self: Arc<Self>, from: NodeId, question: Question) -> BoxFuture<'static, Answer> {
        match question {
            Question::Sync => {}
            Question::Cancel { key_data } => drop(self.sessions.cancel(&key_data)),
            Question::Drain => {
                self.sessions.close_where(|route| route == Route::Writer { via: from }, || Disconnect::ShuttingDown);
            }
            Question::Waits => return async move { Answer::Waits(self.own_waits().await) }.boxed(),
            Question::Listen(channels) => return self.on_subscription(from, channels),
            Question::Notify { database, notifications } => return self.on_notifications(database, notifications),
            Question::Latest => {
                let latest = self.mesh.tell_latest(self.replica.applied());
                if matches!(self.replica.health(), Health::Serving | Health::Witness) {
                    return std::future::ready(latest).boxed();
                }
            }
            Question::IsWorking { database, subject } => {
                return async move {
                    if self.is_working_on(&database, &subject).await { Answer::Working } else { Answer::Done }
                }
                .boxed();
            }
            Question::Missed { node, database } => self.on_missed(node, database),
        }
        std::future::ready(Answer::Done).boxed()
    }

    fn on_link(self: Arc<Self>, node: NodeId, change: LinkChange) {
        // Nobody else would notice that their clients have gone, and they may hold locks.
        if change == LinkChange::CallerLost {
            self.sessions.terminate_all_of(Route::Writer { via: node });
        }
        self.on_listeners_link(node, change);
    }
}
