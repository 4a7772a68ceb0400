//! Wires one node together, and owns its start and its end.

mod admission;
mod contact;
mod diagnosis;
mod engine;
mod http;
mod joining;
mod keeper;
mod narrator;
mod observer;
pub mod offline;
pub mod operator;
mod overview;
mod reload;
mod repair;
mod state;
mod switch;
mod witness;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify, Semaphore, watch};

use self::admission::Quest;
pub use self::contact::Contact;
pub use self::diagnosis::Diagnosis;
use self::engine::{Engine, Work};
pub use self::joining::{Source, fetch_authority, join};
use self::observer::Observations;
pub use self::overview::Overview;
pub use self::reload::Reloaded;
use self::reload::Reloader;
use self::repair::Lack;
pub use self::state::Identity;
use self::state::State;
use crate::config::Config;
use crate::disk;
use crate::format::FormatInForce;
use crate::metrics::Metrics;
use crate::order;
use crate::peer::{self, Conversation, Greeting, Listener, Service};
use crate::postgres;
use crate::protocol::{JournalError, Protocol, certify, elect, vote};
use crate::proxy::{self, Proxy, Rules};
use crate::replica::{self, Health, Replica};
use crate::writeset::Version;

/// A process that already shows as ended keeps its ports and its state folder until the last of its threads has gone.
/// So one that is started in its place waits this long for them.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
const RELEASE_POLL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address} (`{key}`): {source}")]
    Listen { key: &'static str, address: String, source: io::Error },
    #[error("cannot handle signals: {0}")]
    Signals(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
    #[error("cannot talk to node {name} at {address}: {source}")]
    Unreachable { name: String, address: String, source: peer::Error },
    #[error("this node has been removed from its cluster; run `pgchorus join` or `pgchorus uninstall`")]
    Removed,
    #[error("stopped before the copy was complete; the same command takes it again")]
    Interrupted,
    #[error(transparent)]
    Setup(#[from] crate::config::setup::Error),
    #[error(transparent)]
    State(#[from] state::Error),
    #[error(transparent)]
    Order(#[from] order::Error),
    #[error(transparent)]
    Certify(#[from] certify::Error),
    #[error(transparent)]
    Vote(#[from] vote::Error),
    #[error(transparent)]
    Elect(#[from] elect::Error),
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error(transparent)]
    Replica(#[from] replica::Error),
}

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        Self::Replica(error.into())
    }
}

/// What answers other nodes and operators.
struct Node {
    greeting: Greeting,
    protocol: Protocol,
    engine: Engine,
    replica: Arc<Replica>,
    state_dir: PathBuf,
    metrics: Arc<Metrics>,
    observations: std::sync::Mutex<Observations>,
    rebuild: Notify,
    /// As of a version of the replica.
    lack: std::sync::Mutex<(Version, Lack)>,
    complaints: repair::Complaints,
    /// A node that is only joining has none.
    proxy: OnceLock<Arc<Proxy>>,
    reloader: Arc<Reloader>,
}

/// A node that takes part in its cluster's protocol.
struct Seated {
    node: Arc<Node>,
    work: tokio::task::JoinHandle<Result<std::convert::Infallible, Error>>,
    state: Mutex<State>,
}

/// For a caller that is not the running node, and so talks to any release.
pub fn greeting(config: &Config, cluster: u128) -> Greeting {
    Greeting::new(cluster, &config.protocol.to_string(), config.keys.peers.clone())
}

async fn bind<T, F>(key: &'static str, address: &str, attempt: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = io::Result<T>>,
{
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    loop {
        match attempt().await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                tracing::debug!(address, "waiting for the port to be released");
            }
            bound => return bound.map_err(|source| Error::Listen { key, address: address.to_owned(), source }),
        }
        tokio::time::sleep(RELEASE_POLL).await;
    }
}

async fn bind_peers(config: &Config, greeting: Greeting) -> Result<Listener, Error> {
    bind("peer_listen", &config.peer_listen, || Listener::bind(&config.peer_listen, greeting.clone())).await
}

async fn listen(key: &'static str, address: &str) -> Result<TcpListener, Error> {
    bind(key, address, || peer::listen_on(address)).await
}

fn rules_for_clients(config: &Config, reloader: &Reloader) -> Arc<Rules> {
    Arc::new(Rules {
        port: config.listen.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(0),
        certificate: config.keys.clients.clone(),
        limits: reloader.limits.subscribe(),
        slots: Arc::new(Semaphore::new(config.max_clients as usize)),
    })
}

impl Node {
    /// Why the node takes no writes, in words that anybody may see.
    fn unreadiness(&self, proxy: &Proxy) -> Option<&'static str> {
        match self.replica.health() {
            _ if proxy.is_drained() => Some("drained"),
            _ if proxy.is_draining() => Some("shutting down"),
            _ if disk::is_full() => Some("its disk is full"),
            Health::Witness => Some("a witness"),
            Health::Starting => Some("starting"),
            Health::Copying { .. } => Some("taking a full copy"),
            Health::Stopped(_) => Some("stopped"),
            Health::Serving => (!self.protocol.view().borrow().in_majority).then_some("cannot reach a majority"),
        }
    }

    fn start_proxy(self: &Arc<Self>, rules: Arc<Rules>) -> Arc<Proxy> {
        let (node, metrics) = (Arc::clone(self), Arc::clone(&self.metrics));
        let survey = move || Overview::gather(node.status(), node.greeting.clone()).map(|it| it.json()).boxed();
        let (replica, protocol, greeting) = (Arc::clone(&self.replica), self.protocol.clone(), self.greeting.clone());
        Arc::clone(
            self.proxy.get_or_init(|| Proxy::start(replica, protocol, greeting, rules, metrics, Box::new(survey))),
        )
    }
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
    let (reloader, hang_ups) = (Arc::new(Reloader::new(&config)), signal(SignalKind::hangup())?);
    let state = State::open(&config)?;
    let rules = rules_for_clients(&config, &reloader);
    let clients = match config.is_witness {
        true => None,
        false => Some(proxy::Listener { socket: listen("listen", &config.listen).await?, rules: Arc::clone(&rules) }),
    };
    narrator::tell_start(&config.name);
    let following = Arc::clone(&reloader);
    tokio::spawn(async move { following.follow(hang_ups).await });
    let (metrics, subject) = (Arc::new(Metrics::new()), watch::Sender::new(None));
    if let Some(address) = &config.http_listen {
        tokio::spawn(http::serve(listen("http_listen", address).await?, Arc::clone(&metrics), subject.subscribe()));
    }
    let Seated { node, work, state } = tokio::select! {
        seated = take_part(&config, state, Quest::JoinOrFound, reloader, metrics) => seated?,
        Some(never) = OptionFuture::from(clients.as_ref().map(Proxy::turn_away)) => match never {},
        () = &mut stop => return Ok(()),
    };

    let proxy = node.start_proxy(rules);
    subject.send_replace(Some((Arc::clone(&node), Arc::clone(&proxy))));
    clients.map(|clients| tokio::spawn(Arc::clone(&proxy).serve(clients)));
    let stopping = async {
        stop.await;
        narrator::tell_stop();
        let successor = node.observations().successor;
        node.engine.hand_over(successor).await;
        proxy.shut_down().await;
    };
    let outcome = tokio::select! {
        () = stopping => Ok(()),
        never = node.narrate(&proxy) => match never {},
        Ok(Err(error)) = work => Err(error),
        Err(error) = node.keep_replica(&config, &state) => Err(error),
        Err(error) = node.observe(&config, &state) => Err(error),
        Err(error) = node.keep_seat(&config, &state) => Err(error),
        Err(error) = node.keep_format(&state) => Err(error),
    };
    node.engine.shutdown().await;
    outcome
}

/// Starts the protocol, first finding a seat if the node has none or has lost the log that went with it.
async fn start_engine(
    config: &Config,
    state: &mut State,
    mut quest: Quest,
) -> Result<(Protocol, Engine, Work, state::Seat, Greeting), Error> {
    loop {
        let Some(seat) = state.identity.seat else {
            admission::find_seat(config, state, quest).await?;
            continue;
        };
        let now_s = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |now| now.as_secs());
        state.identity.starts = now_s.max(state.identity.starts + 1);
        let (protocol, inbox) = Protocol::new(state.identity.id);
        let greeting = Greeting { format: FormatInForce::new(state.identity.format), ..greeting(config, seat.cluster) };
        greeting.addresses.note(state.identity.id, config.own_address());
        let problem = if seat.has_log && !engine::has_log(config, state) {
            format!("the log in {} is gone", state.log().display())
        } else {
            match Engine::start(config, state, seat, greeting.clone(), inbox).await {
                Err(error) if error.is_damaged_log() => error.to_string(),
                started => return started.map(|(engine, work)| (protocol, engine, work, seat, greeting)),
            }
        };
        if state.identity.peers.len() < 2 {
            let remedy = "with no other member to copy from, run `pgchorus uninstall --force` and then `pgchorus init`";
            return Err(Error::Refused(format!("{problem}; {remedy}")));
        }
        tracing::warn!("{problem}; this node will join again");
        state.forget_seat();
        if quest == Quest::JoinOrFound {
            quest = Quest::JoinAny;
        }
    }
}

async fn take_part(
    config: &Config,
    mut state: State,
    quest: Quest,
    reloader: Arc<Reloader>,
    metrics: Arc<Metrics>,
) -> Result<Seated, Error> {
    let (protocol, engine, work, seat, greeting) = start_engine(config, &mut state, quest).await?;
    state.identity.seat = Some(state::Seat { has_log: true, ..seat });
    state.save()?;

    let work = tokio::spawn(work);
    let (mut server, enrolment) = (state.identity.server(config), state.identity.enrolment(seat));
    server.passwords = reloader.passwords.clone();
    let replica =
        Replica::new(server, enrolment, greeting.format.clone(), state.spill_folder(), config.user_code_timeout);
    replica.note_majors(state.identity.majors.clone());
    if config.is_witness {
        replica.become_witness();
    }
    let node = Arc::new(Node {
        greeting: greeting.clone(),
        protocol,
        engine,
        replica,
        state_dir: config.state_dir.clone(),
        metrics,
        observations: Default::default(),
        rebuild: Notify::new(),
        lack: Default::default(),
        complaints: Default::default(),
        proxy: OnceLock::new(),
        reloader,
    });

    let served_node = Arc::clone(&node);
    tokio::spawn(bind_peers(config, greeting).await?.serve(move |service, connection| {
        let node = Arc::clone(&served_node);
        // A caller that goes away is its own concern.
        match service {
            Service::Order | Service::Vote | Service::Elect => node.engine.accept(service, connection),
            Service::Operator => {
                drop(tokio::spawn(async move { node.answer_operator(Conversation(connection)).await }))
            }
            Service::Trial => {
                let (replica, protocol) = (Arc::clone(&node.replica), node.protocol.clone());
                drop(tokio::spawn(replica.answer_trials(protocol, Conversation(connection))))
            }
            Service::Mesh => drop(node.proxy.get().map(|it| tokio::spawn(Arc::clone(it).answer_mesh(connection)))),
            Service::Relay => drop(node.proxy.get().map(|it| tokio::spawn(Arc::clone(it).answer_relay(connection)))),
            Service::Chore => {
                drop(node.proxy.get().map(|it| tokio::spawn(Arc::clone(it).answer_chore(Conversation(connection)))))
            }
            Service::Admission => {
                drop(tokio::spawn(async move { node.answer_admission(Conversation(connection)).await }))
            }
        }
    }));
    Ok(Seated { node, work, state: Mutex::new(state) })
}
