//! Stands between each client and a backend of its own, and does the I/O that its [`crate::session`] asks for.
//!
//! A connection passes from `listener` through `login` to `driver`. That hands whatever takes time to `operations`.

mod commit;
mod databases;
mod driver;
mod extraction;
mod listener;
mod login;
mod operations;
mod questions;
mod registry;
mod scram;
mod socket;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub use self::listener::{Listener, Rules};
use self::registry::Registry;
use crate::metrics::Metrics;
use crate::protocol::Protocol;
use crate::replica::{Replica, Trials};

const DRAIN_LIMIT: Duration = Duration::from_secs(5);

pub struct Limits {
    pub write_set_bytes: usize,
    pub autocommit_retries: u32,
    /// Whether a client on another machine may log in unasked for a password.
    pub allows_trust: bool,
}

/// Gives the status of every member, as JSON.
pub type Survey = Box<dyn Fn() -> BoxFuture<'static, String> + Send + Sync>;

pub struct Proxy {
    replica: Arc<Replica>,
    protocol: Protocol,
    trials: Trials,
    limits: Limits,
    metrics: Arc<Metrics>,
    survey: Survey,
    sessions: Registry,
}

impl Proxy {
    pub fn new(
        replica: Arc<Replica>,
        protocol: Protocol,
        trials: Trials,
        limits: Limits,
        metrics: Arc<Metrics>,
        survey: Survey,
    ) -> Arc<Self> {
        Arc::new(Self { replica, protocol, trials, limits, metrics, survey, sessions: Registry::default() })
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

    pub fn is_draining(&self) -> bool {
        self.sessions.is_closing()
    }

    /// Lets no new transaction start, and gives those under way some time to end.
    pub async fn drain(&self) {
        let _ = tokio::time::timeout(DRAIN_LIMIT, self.sessions.close_all()).await;
    }
}
