//! Wires one node together, and owns its start and its end.

use std::io;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::Config;
use crate::member::{Change, Members};
use crate::order::{self, Order};
use crate::peer::{Greeting, Listener, Service};
use crate::protocol::Protocol;
use crate::protocol::certify::{self, Certify};
use crate::proxy::{Limits, Proxy};
use crate::replica::{self, Applier, Enrolment, Replica, Server};
use crate::state::{self, State};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address} (`{key}`): {source}")]
    Listen { key: &'static str, address: String, source: io::Error },
    #[error("cannot start: {0}")]
    Runtime(#[from] io::Error),
    #[error(transparent)]
    State(#[from] state::Error),
    #[error(transparent)]
    Order(#[from] order::Error),
    #[error(transparent)]
    Certify(#[from] certify::Error),
    #[error(transparent)]
    Replica(#[from] replica::Error),
}

/// Runs until SIGTERM or Ctrl-C.
pub fn run(config: Config) -> Result<(), Error> {
    // One thread relays more than a PostgreSQL server answers, and hands nothing between cores to do it.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let outcome = runtime.block_on(runtime.spawn(serve(config))).expect("a panic ends the process");
    runtime.shutdown_background();
    outcome
}

async fn serve(config: Config) -> Result<(), Error> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let state = State::open(&config)?;
    let identity = &state.identity;
    let greeting = Greeting { cluster: identity.cluster, protocol: config.protocol.to_string() };
    let refused = |key, address: &str| {
        let address = address.to_owned();
        move |source| Error::Listen { key, address, source }
    };
    let clients = TcpListener::bind(&config.listen).await.map_err(refused("listen", &config.listen))?;
    let peers = Listener::bind(&config.peer_listen, greeting.clone()).await;
    let peers = peers.map_err(refused("peer_listen", &config.peer_listen))?;

    let founders = identity.founders.clone().unwrap_or_default();
    let founder = founders.first_key_value().filter(|(id, _)| **id == identity.id).map(|(_, member)| member.clone());
    let is_founder = founder.is_some();
    let order =
        Order::start(order::Settings { id: identity.id, folder: state.folder.join("log"), greeting, founder }).await?;
    if is_founder {
        tokio::spawn(gather(order.clone(), founders));
    }
    let (protocol, inbox) = Protocol::new();
    let enrolment =
        Enrolment { identity: identity.token.clone(), secret: identity.secret.clone().into(), slot: identity.slot };
    let replica = Replica::new(Server::new(config.postgres), enrolment);
    let limits = Limits { write_set_bytes: config.max_write_set_bytes, autocommit_retries: config.autocommit_retries };

    let served = order.clone();
    tokio::spawn(peers.serve(move |service, connection| match service {
        Service::Order => served.accept(connection),
        Service::Operator | Service::Admission => {}
    }));
    tokio::spawn(Proxy::new(Arc::clone(&replica), protocol.clone(), limits).serve(clients));
    let certify = tokio::spawn(Certify::new(identity.id, identity.run, order.clone(), inbox).run());
    let applier = tokio::spawn(async move {
        match Applier::new(replica, protocol).run().await {
            // The node still votes, so that one bad replica does not cost the others their majority.
            error @ replica::Error::Diverged { .. } => {
                tracing::error!(%error, "this node has stopped serving");
                std::future::pending().await
            }
            error => error,
        }
    });

    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Ok(error) = certify => Err(error.into()),
        Ok(error) = applier => Err(error.into()),
    };
    order.shutdown().await;
    outcome
}

/// Makes voters of the configured members. Admitted in order, each gets the slot that it expects.
async fn gather(order: Order, members: Members) {
    let promotions: Vec<_> = members.keys().copied().map(Change::Promote).collect();
    let admissions =
        members.into_iter().map(|(id, member)| Change::Admit { id, name: member.name, address: member.address });
    for change in admissions.chain(promotions) {
        while order.change_members(change.clone()).await.is_err_and(|refusal| refusal.is_passing()) {}
    }
}
