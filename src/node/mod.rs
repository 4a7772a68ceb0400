//! Wires one node together, and owns its start and its end.

mod admission;
mod keeper;
pub mod offline;
pub mod operator;
mod state;

use std::io;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify, watch};

use self::admission::Quest;
pub use self::state::Identity;
use self::state::State;
use crate::config::Config;
use crate::member::Member;
use crate::order::{self, Order};
use crate::peer::{Conversation, Greeting, Listener, Service};
use crate::protocol::Protocol;
use crate::protocol::certify::{self, Certify};
use crate::proxy::{Limits, Proxy};
use crate::replica::{self, Health, Replica};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address} (`{key}`): {source}")]
    Listen { key: &'static str, address: String, source: io::Error },
    #[error("cannot handle signals: {0}")]
    Signals(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
    #[error("this node has been removed from its cluster; run `pgchorus join` or `pgchorus uninstall`")]
    Removed,
    #[error("stopped before the copy was complete; the same command takes it again")]
    Interrupted,
    #[error(transparent)]
    State(#[from] state::Error),
    #[error(transparent)]
    Order(#[from] order::Error),
    #[error(transparent)]
    Certify(#[from] certify::Error),
    #[error(transparent)]
    Replica(#[from] replica::Error),
}

/// What answers other nodes and operators.
struct Node {
    greeting: Greeting,
    protocol: Protocol,
    replica: Arc<Replica>,
    rebuild: Notify,
}

/// A node that takes part in its cluster's protocol.
struct Seated {
    node: Arc<Node>,
    order: Order,
    certify: tokio::task::JoinHandle<Result<std::convert::Infallible, certify::Error>>,
    state: Mutex<State>,
}

pub fn greeting(config: &Config, cluster: u128) -> Greeting {
    Greeting { cluster, protocol: config.protocol.to_string() }
}

async fn bind_peers(config: &Config, cluster: u128) -> Result<Listener, Error> {
    let listener = Listener::bind(&config.peer_listen, greeting(config, cluster)).await;
    listener.map_err(|source| Error::Listen { key: "peer_listen", address: config.peer_listen.clone(), source })
}

/// Listens at once, so that a signal which comes during start-up is not fatal.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Runs until SIGTERM or Ctrl-C.
pub async fn run(config: Config) -> Result<(), Error> {
    let mut stop = std::pin::pin!(stop_signal()?);
    let state = State::open(&config)?;
    let clients = TcpListener::bind(&config.listen).await;
    let clients = clients.map_err(|source| Error::Listen { key: "listen", address: config.listen.clone(), source })?;
    let Seated { node, order, certify, state } = tokio::select! {
        seated = take_part(&config, state, Quest::JoinOrFound) => seated?,
        never = Proxy::turn_away(&clients) => match never {},
        () = &mut stop => return Ok(()),
    };

    let limits = Limits { write_set_bytes: config.max_write_set_bytes, autocommit_retries: config.autocommit_retries };
    let proxy = Proxy::new(Arc::clone(&node.replica), node.protocol.clone(), limits);
    tokio::spawn(Arc::clone(&proxy).serve(clients));
    let outcome = tokio::select! {
        () = async { stop.await; proxy.drain().await } => Ok(()),
        Ok(Err(error)) = certify => Err(error.into()),
        Err(error) = node.keep_replica(&state) => Err(error),
        Err(error) = node.keep_seat(&config, &state) => Err(error),
    };
    order.shutdown().await;
    outcome
}

/// Joins a cluster as a new member and takes a full copy. `watch` is handed the copy's progress.
pub async fn join(
    config: Config,
    address: Option<String>,
    force: bool,
    watch: impl FnOnce(watch::Receiver<Health>),
) -> Result<(), Error> {
    let mut state = State::open(&config)?;
    state.identity.peers.extend(address.clone());
    let mut answers = admission::survey(&config, &state.identity.peers).await;
    answers.retain(|(asked, _)| address.as_ref().is_none_or(|address| address == asked));
    let Some(standing) =
        answers.iter().filter_map(|(_, answer)| answer.as_ref().ok()?.as_ref()).find(|it| it.is_serving)
    else {
        let tried = answers.iter().map(|(address, answer)| match answer {
            Ok(Some(_)) => format!("; {address} is not serving"),
            Ok(None) => format!("; {address} is in no cluster"),
            Err(error) => format!("; {address}: {error}"),
        });
        let tried: String = tried.collect();
        return Err(Error::Refused(format!(
            "found no cluster to join{tried}; give the peer address of a running member"
        )));
    };
    if !standing.members.contains(&state.identity.id) {
        state.forget_seat();
    }
    state.identity.may_overwrite = force;
    let quest = Quest::Join(standing.cluster);

    let stop = stop_signal()?;
    let joining = async {
        let Seated { node, order, certify, state } = take_part(&config, state, quest).await?;
        watch(node.replica.watch_health());
        let outcome = tokio::select! {
            copied = node.copy(&state) => copied,
            Ok(Err(error)) = certify => Err(error.into()),
        };
        order.shutdown().await;
        outcome
    };
    tokio::select! {
        outcome = joining => outcome,
        () = stop => Err(Error::Interrupted),
    }
}

fn order_settings(config: &Config, state: &State, seat: state::Seat) -> order::Settings {
    let founder = seat.is_founder.then(|| member(config, seat));
    order::Settings { id: state.identity.id, folder: state.log(), greeting: greeting(config, seat.cluster), founder }
}

fn member(config: &Config, seat: state::Seat) -> Member {
    Member { name: config.name.clone(), address: config.members[&config.name].clone(), slot: seat.slot }
}

/// Opens the log, first finding a seat if the node has none or has lost the log that went with it.
async fn open_log(config: &Config, state: &mut State, mut quest: Quest) -> Result<(Order, state::Seat), Error> {
    loop {
        let Some(seat) = state.identity.seat else {
            admission::find_seat(config, state, quest).await?;
            continue;
        };
        let problem = if seat.has_log && !Order::has_log(&state.log()) {
            format!("the log in {} is gone", state.log().display())
        } else {
            match Order::start(order_settings(config, state, seat)).await {
                Err(error @ order::Error::Damaged { .. }) => error.to_string(),
                order => return Ok((order?, seat)),
            }
        };
        if state.identity.peers.len() < 2 {
            let remedy = "with no other member to copy from, run `pgchorus uninstall --force` and then `pgchorus init`";
            return Err(Error::Refused(format!("{problem}; {remedy}")));
        }
        tracing::warn!("{problem}; this node will join again as a new member");
        state.forget_seat();
        if quest == Quest::JoinOrFound {
            quest = Quest::JoinAny;
        }
    }
}

async fn take_part(config: &Config, mut state: State, quest: Quest) -> Result<Seated, Error> {
    let (order, seat) = open_log(config, &mut state, quest).await?;
    state.identity.seat = Some(state::Seat { has_log: true, ..seat });
    let now_s = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |now| now.as_secs());
    state.identity.starts = now_s.max(state.identity.starts + 1);
    state.save()?;

    let Identity { id, starts, .. } = state.identity;
    let (protocol, inbox) = Protocol::new(id);
    let settings = certify::Settings {
        node: id,
        starts,
        checkpoint: state.checkpoint(),
        spill_folder: state.spill_folder(),
        max_log_bytes: config.max_log_bytes,
    };
    let certify = tokio::spawn(Certify::new(settings, order.clone(), inbox).run());
    let replica = Replica::new(state.identity.server(config), state.identity.enrolment(seat), state.spill_folder());
    let node = Arc::new(Node { greeting: greeting(config, seat.cluster), protocol, replica, rebuild: Notify::new() });

    let (served_order, served_node) = (order.clone(), Arc::clone(&node));
    tokio::spawn(bind_peers(config, seat.cluster).await?.serve(move |service, connection| {
        let node = Arc::clone(&served_node);
        // A caller that goes away is its own concern.
        match service {
            Service::Order => served_order.accept(connection),
            Service::Operator => {
                drop(tokio::spawn(async move { node.answer_operator(Conversation(connection)).await }))
            }
            Service::Admission => {
                drop(tokio::spawn(async move { node.answer_admission(Conversation(connection)).await }))
            }
        }
    }));
    Ok(Seated { node, order, certify, state: Mutex::new(state) })
}
