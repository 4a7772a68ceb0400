//! Total order: a replicated log of opaque messages, which every node reads in the same sequence.
//!
//! This is the only module that knows Raft, and it knows nothing of what the messages mean. Any node may propose. A
//! proposal may be lost, and one that is made again may appear twice; the log alone says what happened. The reader
//! pulls committed entries at its own pace, and says when it no longer needs them.

mod backfill;
mod cadence;
mod format;
mod gathering;
mod leadership;
mod link;
mod membership;
mod message;
mod monitor;
mod network;
mod proposals;
mod server;
mod store;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::{LogIdOptionExt, RaftMetrics};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::{debug, warn};

use self::backfill::Backfill;
use self::format::{Payload, Record, Roster, Types};
use self::leadership::Callers;
use self::link::Dialer;
use self::membership::Registrar;
use self::monitor::{Contact, Monitor};
use self::network::Network;
use self::proposals::{Forwarder, Gate, Inlet};
use self::server::Hangup;
use self::store::{Machine, Store};
use crate::member::{Change, Member, Members, NodeId, Refusal};
use crate::peer::{Connection, Greeting, Throttle};

type Raft = openraft::Raft<Types, Machine>;

/// Where a run of entries for the reader is cut.
const READ_BYTES: usize = 2 << 20;
/// How long a trim waits for each of its steps to show.
const TRIM_STEP_LIMIT: Duration = Duration::from_secs(1);

/// The place of an entry in the log. The first is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogIndex(pub u64);

impl fmt::Display for LogIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A committed entry. Those that Raft writes for itself have no messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub index: LogIndex,
    pub messages: Vec<Bytes>,
}

impl From<Record> for Entry {
    fn from(record: Record) -> Self {
        let messages = match record.payload {
            Payload::Messages(batch) => batch.messages,
            Payload::Blank | Payload::Roster(_) => Vec::new(),
        };
        Self { index: LogIndex(record.position.index), messages }
    }
}

pub struct Settings {
    pub id: NodeId,
    pub folder: PathBuf,
    pub greeting: Greeting,
    /// With this, the node founds a cluster of one if its log is empty. `None` waits to be admitted.
    pub founder: Option<Member>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// `None` during an election, and whenever this node is not in a majority.
    pub leader: Option<NodeId>,
    /// Rises when earlier proposals of this node may have been lost and there is a way to the leader again.
    pub epoch: u64,
    /// Whether this node has lately heard from a majority, or from a leader that has. A prompt election keeps it true.
    pub in_majority: bool,
    /// Voters and learners, by the latest entry that this node holds. A node is not told of its own removal.
    pub members: Members,
    pub voters: BTreeSet<NodeId>,
}

/// Why the log cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the log at {}: {source}", path.display())]
    Storage { path: PathBuf, source: io::Error },
    #[error("{} says {found:?}, but this build reads {expected:?}; run the build that wrote it", file.display())]
    Format { file: PathBuf, found: String, expected: &'static str },
    #[error("the log is damaged or incomplete at byte {offset} of {}", file.display())]
    Damaged { file: PathBuf, offset: usize },
    #[error("cannot resume from the log at {}: {reason}", folder.display())]
    Resume { folder: PathBuf, reason: String },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("the entry has been trimmed from every log in reach")]
    Trimmed,
    #[error("the log has stopped: {0}")]
    Stopped(String),
}

/// A handle on this node's part in the log, which runs until [`Order::shutdown`] or a failure of its disk.
#[derive(Clone)]
pub struct Order(Arc<Shared>);

struct Shared {
    raft: Raft,
    store: Store,
    backfill: Backfill,
    proposals: Inlet,
    registrar: Registrar,
    contact: Contact,
    callers: Callers,
    status: watch::Sender<Status>,
    /// Why Raft stopped, once it has.
    stopped: watch::Sender<Option<String>>,
    misdirections: Throttle,
}

impl Order {
    pub async fn start(settings: Settings) -> Result<Order, Error> {
        let Settings { id, folder, greeting, founder } = settings;
        let store = Store::open(folder.clone(), founder.map(|member| Roster::of_one(id, member))).await?;
        let dialer = Dialer::new(greeting);
        let status = watch::Sender::new(Status::default());
        let network =
            Network { dialer: dialer.clone(), status: status.subscribe(), committed_end: store.committed_end() };

        let config = Arc::new(leadership::config());
        let resume_error =
            |reason: &dyn fmt::Display| Error::Resume { folder: folder.clone(), reason: reason.to_string() };
        let raft = Raft::new(id, config, network, store.clone(), Machine::new(store.clone())).await;
        let raft = raft.map_err(|fatal| resume_error(&fatal))?;
        // Once Raft has answered, its metrics describe the log that it found.
        let applied = raft.with_raft_state(|state| state.local_committed().copied()).await;
        if let Some(applied) = applied.map_err(|fatal| resume_error(&fatal))? {
            store.mark_committed(applied.index);
        }

        let contact = Contact::default();
        let (route, routes) = watch::channel(None);
        let monitor = Monitor { raft: raft.clone(), contact: contact.clone(), status: status.clone(), route };
        monitor.publish(&raft.metrics().borrow_watched());
        let stopped = watch::Sender::new(None);
        tokio::spawn({
            let stopped = stopped.clone();
            async move { stopped.send_replace(Some(monitor.run().await)) }
        });

        let backfill = Backfill::new(dialer.clone());
        let (proposals, outlet) = proposals::queue();
        let gate = Gate::default();
        let registrar =
            Registrar { raft: raft.clone(), dialer: dialer.clone(), gate: gate.clone(), status: status.subscribe() };
        tokio::spawn(Forwarder { gate, raft: raft.clone(), dialer, outlet, status: status.clone() }.run(routes));
        tokio::spawn(leadership::hasten_first_election(raft.clone(), status.subscribe()));

        let callers = Callers::default();
        tokio::spawn(leadership::yield_when_uncalled(raft.clone(), callers.clone()));

        let misdirections = Throttle::default();
        Ok(Order(Arc::new(Shared {
            raft,
            store,
            backfill,
            proposals,
            registrar,
            contact,
            callers,
            status,
            stopped,
            misdirections,
        })))
    }

    /// Whether a log was ever started in `folder`, be it empty or damaged now.
    pub fn has_log(folder: &Path) -> bool {
        store::exists(folder)
    }

    /// The term and index of the last entry of a log that is not running. The greatest marks the best survivor.
    pub fn last_position(folder: &Path) -> Result<Option<(u64, LogIndex)>, Error> {
        Ok(store::last_position(folder)?.map(|last| (last.term, LogIndex(last.index))))
    }

    /// Makes a node that is not running the only member, so that it commits all that it holds when it next starts.
    ///
    /// Its former peers know nothing of this, so it must come back with another [`Greeting::cluster`].
    pub async fn reform(settings: &Settings, survivor: Member) -> Result<(), Error> {
        let folder = &settings.folder;
        if !Self::has_log(folder) {
            return Err(Error::Resume { folder: folder.clone(), reason: "there is none".into() });
        }
        let store = Store::open(folder.clone(), None).await?;
        let reformed = store.reform(settings.id, survivor).await;
        store.close().await;
        reformed.map_err(|source| Error::Storage { path: folder.clone(), source })
    }

    /// Has the leader make `change`, and returns the members once that is committed. Gives up after 10 s.
    ///
    /// It is safe to ask again. A removal is then refused as unknown if this node has seen it take effect.
    pub async fn change_members(&self, change: Change) -> Result<Members, Refusal> {
        self.0.registrar.request(change).await
    }

    /// Serves an incoming connection of [`Service::Order`](crate::peer::Service::Order), in a task of its own.
    pub fn accept(&self, connection: Connection) {
        let order = self.clone();
        tokio::spawn(async move {
            let Shared { misdirections, .. } = &*order.0;
            let served = tokio::select! {
                served = server::serve(&order, connection) => served,
                _ = order.stopped() => Ok(()),
            };
            match served {
                Err(hangup @ Hangup::Misdirected(_)) if misdirections.allows() => warn!("refused a peer: {hangup}"),
                Err(hangup) => debug!("a connection from a peer ended: {hangup}"),
                Ok(()) => {}
            }
        });
    }

    /// Sends `message` towards the log, waiting only for room in the queue. Cancel-safe.
    ///
    /// Messages keep their order within one [`Status::epoch`]. If this one is lost, the epoch will rise.
    ///
    /// # Panics
    /// If the message comes close to 1 MiB. Larger payloads are the caller's to split.
    pub async fn propose(&self, message: Bytes) {
        self.0.proposals.push(message).await;
    }

    /// Waits until the entry at `from` is committed, and returns it with a bounded run of later ones. Cancel-safe.
    pub async fn read(&self, from: LogIndex) -> Result<Vec<Entry>, ReadError> {
        match self.read_own(from).await {
            Err(ReadError::Trimmed) => {
                let mut others = self.0.status.borrow().members.clone();
                others.remove(self.0.raft.node_id());
                self.0.backfill.read(from, others).await.ok_or(ReadError::Trimmed)
            }
            read => read,
        }
    }

    async fn read_own(&self, from: LogIndex) -> Result<Vec<Entry>, ReadError> {
        let mut committed_end = self.0.store.committed_end();
        let end = tokio::select! {
            biased;
            Ok(end) = async { committed_end.wait_for(|&end| end > from.0).await.map(|end| *end) } => end,
            reason = self.stopped() => return Err(ReadError::Stopped(reason)),
        };
        let records = self.0.store.read(from.0..end, READ_BYTES).await;
        let records = records.map_err(|error| ReadError::Stopped(error.to_string()))?;
        if records.first().is_none_or(|first| first.position.index != from.0) {
            return Err(ReadError::Trimmed);
        }
        Ok(records.into_iter().map(Entry::from).collect())
    }

    pub fn status(&self) -> watch::Receiver<Status> {
        self.0.status.subscribe()
    }

    /// Gives up the committed entries up to and including `upto`. A follower that still lacks them loses its place.
    ///
    /// A leader puts off removing entries that it is in the middle of sending, so they may outlive this call. A
    /// follower that has fallen silent holds that up for a few seconds.
    pub async fn trim(&self, upto: LogIndex) {
        let raft = &self.0.raft;
        let end = upto.0.saturating_add(1).min(*self.0.store.committed_end().borrow());
        let Some(last) = end.checked_sub(1) else { return };
        // A snapshot that is already being built, or that comes before the last apply, may fall short.
        while raft.metrics().borrow_watched().snapshot.next_index() < end {
            if raft.trigger().snapshot().await.is_err() {
                return;
            }
            self.trim_step(|metrics| metrics.snapshot.next_index() >= end).await;
        }
        if raft.trigger().purge_log(last).await.is_ok() {
            self.trim_step(|metrics| metrics.purged.next_index() >= end).await;
        }
    }

    async fn trim_step(&self, is_done: impl Fn(&RaftMetrics<Types>) -> bool + Send) {
        self.0.raft.wait(Some(TRIM_STEP_LIMIT)).metrics(is_done, "trim").await.ok();
    }

    /// The size of the log on disk. Trimming frees it in whole chunks.
    pub fn log_bytes(&self) -> u64 {
        self.0.store.disk_bytes()
    }

    /// If this node leads, lets another take over: the one that is given, or else the one that is furthest ahead.
    pub async fn hand_over(&self, successor: Option<NodeId>) {
        leadership::hand_over(&self.0.raft, successor).await;
    }

    /// Hands over leadership if this node has it, then stops and flushes.
    pub async fn shutdown(&self) {
        self.hand_over(None).await;
        self.halt().await;
    }

    async fn halt(&self) {
        if let Err(error) = self.0.raft.shutdown().await {
            warn!("Raft did not stop cleanly: {error}");
        }
        self.stopped().await;
        self.0.store.close().await;
    }

    async fn stopped(&self) -> String {
        let mut stopped = self.0.stopped.subscribe();
        let reason = stopped.wait_for(Option::is_some).await;
        reason.ok().and_then(|reason| reason.clone()).unwrap_or_default()
    }
}

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzed {
    pub use super::format::Batch;
    pub use super::membership::Petition;
    pub use super::message::{Intent, Reply, Request};
}
