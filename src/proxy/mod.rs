//! Stands between each client and a backend of its own, and does the I/O that its [`crate::session`] asks for.
//!
//! A connection passes from `listener` through `login` to `driver`. That hands whatever takes time to `operations`.
//! One that asks for the writer goes through `relay` first. `locks` and `notifications` make the nodes act as one server,
//! with the help of [`crate::mesh`].

mod attendant;
mod balancer;
mod chores;
mod commit;
mod databases;
mod deadlocks;
mod draining;
mod driver;
mod escort;
mod extraction;
mod fences;
mod host;
mod listener;
mod locks;
mod login;
mod notifications;
mod operations;
mod polling;
mod questions;
mod registry;
mod relay;
mod scram;
mod serializable;
mod socket;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::attendant::Attendants;
use self::chores::ChoreWaits;
use self::deadlocks::WaitGraph;
use self::draining::Draining;
use self::fences::FenceHolders;
use self::listener::Client;
pub use self::listener::{Limits, Listener, Rules};
use self::notifications::Notifications;
use self::polling::BusyPolling;
use self::registry::Registry;
use self::serializable::TrustedCommits;
use crate::member::NodeId;
use crate::mesh::Mesh;
use crate::metrics::Metrics;
use crate::peer::{self, Connection, Greeting};
use crate::protocol::Protocol;
use crate::replica::{Replica, Trials};
use crate::session::ClientError;

/// Gives the status of every member, as JSON.
pub type Survey = Box<dyn Fn() -> BoxFuture<'static, String> + Send + Sync>;

pub struct Proxy {
    replica: Arc<Replica>,
    protocol: Protocol,
    trials: Trials,
    rules: Arc<Rules>,
    metrics: Arc<Metrics>,
    survey: Survey,
    sessions: Registry,
    mesh: Arc<Mesh>,
    attendants: Attendants,
    notifications: Notifications,
    wait_graph: WaitGraph,
    chore_waits: ChoreWaits,
    fence_holders: FenceHolders,
    trusted_commits: TrustedCommits,
    polling: BusyPolling,
    draining: Draining,
}

impl Proxy {
    /// Starts its part in the mesh.
    pub fn start(
        replica: Arc<Replica>,
        protocol: Protocol,
        greeting: Greeting,
        rules: Arc<Rules>,
        metrics: Arc<Metrics>,
        survey: Survey,
    ) -> Arc<Self> {
        let (notifications, deliveries) = Notifications::new();
        let proxy = Arc::new(Self {
            trials: Trials::new(protocol.clone(), greeting.clone()),
            mesh: Mesh::new(protocol.clone(), greeting),
            sessions: Registry::default(),
            attendants: Attendants::default(),
            wait_graph: WaitGraph::default(),
            chore_waits: ChoreWaits::default(),
            fence_holders: FenceHolders::default(),
            trusted_commits: TrustedCommits::default(),
            polling: BusyPolling::default(),
            draining: Draining::default(),
            notifications,
            replica,
            protocol,
            rules,
            metrics,
            survey,
        });
        let polled = Arc::clone(&proxy);
        tokio::spawn(async move { polled.polling.run().await });
        let running = Arc::clone(&proxy);
        tokio::spawn(async move {
            tokio::select! {
                never = Arc::clone(&running.mesh).run(running.clone()) => never,
                never = running.deliver_notifications(deliveries) => never,
                never = running.follow_writer() => never,
            }
        });
        proxy
    }

    async fn follow_writer(&self) -> Infallible {
        let (mut writers, mut health) = (self.mesh.writer(), self.replica.watch_health());
        loop {
            tokio::select! {
                _ = writers.changed() => self.dismiss_if_replaced(),
                _ = health.changed() => self.mesh.observe(self),
            }
        }
    }

    pub async fn answer_mesh(self: Arc<Self>, connection: Connection) -> Result<(), peer::Error> {
        Arc::clone(&self.mesh).serve(self, connection).await
    }

    /// The other nodes that this one is in touch with.
    pub fn linked(&self) -> BTreeSet<NodeId> {
        self.mesh.linked().borrow().clone()
    }

    /// As far as this node knows.
    pub fn writer(&self) -> Option<NodeId> {
        *self.mesh.writer().borrow()
    }

    /// Waits until this node shows every commit that has been acknowledged anywhere. A site that works offline is content
    /// with its own.
    async fn catch_up(&self) -> Result<(), ClientError> {
        let works_offline = self.protocol.is_optimistic();
        if works_offline && !self.mesh.reaches_all() {
            return Ok(());
        }
        let has_caught_up = match self.mesh.latest_version().await {
            Some(version) => tokio::select! {
                biased;
                is_reached = self.replica.reach(version) => is_reached,
                () = self.protocol.majority_lost() => false,
            },
            None => false,
        };
        (has_caught_up || works_offline).then_some(()).ok_or(ClientError::NoMajority)
    }

    /// Every server's pg_cron starts every job. Where there is no writer, one member stands in for it.
    fn runs_jobs(&self) -> bool {
        let is_first = || self.protocol.view().borrow().members.keys().next() == Some(&self.protocol.this_node());
        if self.mesh.has_quorums() { self.is_writer() } else { is_first() }
    }

    fn needs_password(&self, client: &Client) -> bool {
        client.needs_password || !client.is_local && !self.rules.limits().allows_trust
    }

    pub async fn serve(self: Arc<Self>, listener: Listener) -> Infallible {
        listener.accept(move |request| login::serve(Arc::clone(&self), request)).await
    }

    /// For a node that is in no cluster yet.
    pub async fn turn_away(listener: &Listener) -> Infallible {
        listener.accept(login::turn_away).await
    }

    pub fn clients(&self) -> usize {
        self.sessions.count()
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }
}
