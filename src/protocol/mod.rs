//! The seam between a replication protocol and the rest of a node.
//!
//! The proxy submits a write set through a [`Protocol`] and awaits its [`Verdict`]. The replica subscribes, and is
//! handed every [`Decided`] write set in an order that is safe to apply. Neither knows which protocol runs.

pub mod certify;

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};

use crate::member::{Members, NodeId};
use crate::writeset::{Space, Version, WriteSet};

pub enum Request {
    Commit(Arc<WriteSet>, Origin),
    /// Keeps other nodes from committing to some tables, until the `Fence` is dropped.
    Fence(Vec<(String, Space)>, oneshot::Receiver<()>),
    /// Finds a version at or past every commit that has been acknowledged anywhere.
    Barrier,
}

#[derive(Debug)]
pub enum Verdict {
    /// The version of the commit, or the latest one before the fence or barrier.
    Granted(Version),
    /// Claim number `claim` lost to an earlier commit.
    Conflict { claim: usize, winner: Version, node: Source },
    /// Another node is about to change a table. `lifted` fires when asking again is worthwhile.
    Fenced { subject: String, node: Source, lifted: oneshot::Receiver<()> },
    /// No majority could be reached, and nothing was sent.
    Unavailable,
    /// It was sent, and then the majority was lost.
    InDoubt,
}

/// The node that a write set or a fence came from.
#[derive(Clone, Debug)]
pub struct Source {
    pub id: NodeId,
    pub name: Arc<str>,
    pub is_this_node: bool,
}

/// How the applier reaches the session that submitted a write set.
pub enum Origin {
    /// The session has done the work and commits it when given its turn. If it declines, the applier does it.
    Holds(oneshot::Sender<Turn>),
    /// The applier does the work, and says if PostgreSQL refused.
    Waits(oneshot::Sender<tokio_postgres::error::DbError>),
}

/// Leave to commit as `version`. Nothing else commits on this node until `committed` is used or dropped.
pub struct Turn {
    pub version: Version,
    pub committed: oneshot::Sender<()>,
}

pub struct Decided {
    pub version: Version,
    pub node: Source,
    pub write_set: Arc<WriteSet>,
    pub origin: Option<Origin>,
    /// Its share of the bound on write sets that wait to be applied.
    pub _room: OwnedSemaphorePermit,
}

struct Submission {
    request: Request,
    verdict: oneshot::Sender<Verdict>,
}

struct Subscription {
    after: Version,
    feed: mpsc::UnboundedSender<Decided>,
}

/// Lifts its fence when dropped.
pub struct Fence {
    _held: oneshot::Sender<()>,
}

#[derive(Clone)]
pub struct Protocol {
    /// Bounded by the number of sessions, each of which awaits its verdict.
    submissions: mpsc::UnboundedSender<Submission>,
    subscriptions: mpsc::UnboundedSender<Subscription>,
    view: watch::Receiver<View>,
}

/// The cluster as this node sees it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    pub members: Members,
}

impl View {
    fn name_of(&self, node: NodeId) -> Arc<str> {
        self.members.get(&node).map_or("(since removed)", |member| &member.name).into()
    }
}

/// The protocol's end of the seam.
pub struct Inbox {
    submissions: mpsc::UnboundedReceiver<Submission>,
    subscriptions: mpsc::UnboundedReceiver<Subscription>,
    view: watch::Sender<View>,
}

impl Protocol {
    pub fn new() -> (Self, Inbox) {
        let (submissions, submitted) = mpsc::unbounded_channel();
        let (subscriptions, subscribed) = mpsc::unbounded_channel();
        let (seen, view) = watch::channel(View::default());
        (
            Self { submissions, subscriptions, view },
            Inbox { submissions: submitted, subscriptions: subscribed, view: seen },
        )
    }

    pub fn name_of(&self, node: NodeId) -> Arc<str> {
        self.view.borrow().name_of(node)
    }

    fn submit(&self, request: Request) -> impl Future<Output = Verdict> + use<> {
        let (verdict, decided) = oneshot::channel();
        let sent = self.submissions.send(Submission { request, verdict }).is_ok();
        async move { decided.await.unwrap_or(if sent { Verdict::InDoubt } else { Verdict::Unavailable }) }
    }

    pub fn commit(&self, write_set: Arc<WriteSet>, origin: Origin) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Commit(write_set, origin))
    }

    pub fn fence(&self, database: &str, tables: &[String]) -> (Fence, impl Future<Output = Verdict> + use<>) {
        let (held, dropped) = oneshot::channel();
        let tables = tables.iter().map(|table| (format!("table {table}"), Space::table(database, table))).collect();
        (Fence { _held: held }, self.submit(Request::Fence(tables, dropped)))
    }

    pub fn barrier(&self) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Barrier)
    }

    /// Every write set with a later version than `after`, in order. It replaces any earlier subscription.
    pub fn subscribe(&self, after: Version) -> mpsc::UnboundedReceiver<Decided> {
        let (feed, decided) = mpsc::unbounded_channel();
        // If the protocol has stopped, the feed is closed, which says so.
        let _ = self.subscriptions.send(Subscription { after, feed });
        decided
    }
}
