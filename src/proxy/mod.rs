//! Stands between each client and a backend of its own, and holds every commit for the cluster's verdict.
//!
//! From the bottom up: `socket` buffers, `relay` routes replies, `session` follows the transaction, `request` runs a
//! loser again, `eviction` makes way for the applier, `simple` and `extended` speak the two query protocols, `statement`
//! knows what each kind of statement needs, and `commit` and `certified` take a transaction through the cluster.

mod amend;
mod certified;
mod commit;
mod database;
mod eviction;
mod extended;
mod login;
mod prepared;
mod problem;
mod questions;
mod registry;
mod relay;
mod replies;
mod request;
mod session;
mod simple;
mod socket;
mod statement;
mod transcript;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;

use self::registry::Registry;
use crate::protocol::Protocol;
use crate::replica::Replica;
use crate::wire::Stream;

const DRAIN_LIMIT: Duration = Duration::from_secs(5);

pub struct Limits {
    pub write_set_bytes: usize,
    pub autocommit_retries: u32,
}

pub struct Proxy {
    replica: Arc<Replica>,
    protocol: Protocol,
    limits: Limits,
    sessions: Registry,
}

impl Proxy {
    pub fn new(replica: Arc<Replica>, protocol: Protocol, limits: Limits) -> Arc<Self> {
        Arc::new(Self { replica, protocol, limits, sessions: Registry::default() })
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> Infallible {
        accept(&listener, |client| login::serve(Arc::clone(&self), client)).await
    }

    /// For a node that is in no cluster yet.
    pub async fn turn_away(listener: &TcpListener) -> Infallible {
        accept(listener, login::turn_away).await
    }

    /// Lets no new transaction start, and gives those under way some time to end.
    pub async fn drain(&self) {
        let _ = tokio::time::timeout(DRAIN_LIMIT, self.sessions.close_all()).await;
    }
}

async fn accept<F>(listener: &TcpListener, serve: impl Fn(Box<dyn Stream>) -> F) -> Infallible
where
    F: Future<Output = ()> + Send + 'static,
{
    loop {
        match listener.accept().await.and_then(|(client, _)| client.set_nodelay(true).map(|()| client)) {
            Ok(client) => drop(tokio::spawn(serve(Box::new(client)))),
            Err(error) => {
                // Most likely out of file descriptors, which trying again at once would not mend.
                tracing::warn!(%error, "could not accept a client");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
