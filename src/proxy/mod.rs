//! Stands between each client and a backend of its own, and holds every commit for the cluster's verdict.
//!
//! From the bottom up: `socket` buffers, `relay` routes replies, `session` follows the transaction, `simple` and
//! `extended` speak the two query protocols, `statement` knows what each kind of statement needs, and `commit` and
//! `certified` take a transaction through the cluster.

mod amend;
mod certified;
mod commit;
mod database;
mod extended;
mod login;
mod prepared;
mod problem;
mod relay;
mod replies;
mod session;
mod simple;
mod socket;
mod statement;
mod transcript;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;

use self::login::CancelKeys;
use crate::protocol::Protocol;
use crate::replica::Replica;

pub struct Limits {
    pub write_set_bytes: usize,
    pub autocommit_retries: u32,
}

pub struct Proxy {
    replica: Arc<Replica>,
    protocol: Protocol,
    limits: Limits,
    cancel_keys: CancelKeys,
}

impl Proxy {
    pub fn new(replica: Arc<Replica>, protocol: Protocol, limits: Limits) -> Arc<Self> {
        Arc::new(Self { replica, protocol, limits, cancel_keys: CancelKeys::default() })
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> Infallible {
        loop {
            match listener.accept().await.and_then(|(client, _)| client.set_nodelay(true).map(|()| client)) {
                Ok(client) => drop(tokio::spawn(login::serve(Arc::clone(&self), Box::new(client)))),
                Err(error) => {
                    // Most likely out of file descriptors, which trying again at once would not mend.
                    tracing::warn!(%error, "could not accept a client");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
