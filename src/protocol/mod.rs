//! The seam between a replication protocol and the rest of a node.
//!
//! The proxy submits a write set through a [`Protocol`] and awaits its [`Verdict`]. The replica subscribes, and is
//! handed every [`Decided`] write set in an order that is safe to apply. Neither knows which protocol runs.

pub mod certify;
mod decided;
pub mod elect;
mod feed;
mod fences;
mod frames;
mod links;
mod pace;
mod screen;
#[cfg(test)]
mod simulator;
mod stall;
pub mod vote;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot, watch};

pub use self::decided::{Decided, Origin, Turn, groups};
pub use self::frames::Error as JournalError;
use crate::member::{Change, Member, Members, NodeId, Refusal, Roll};
use crate::writeset::{Space, Terms, Version, WriteSet};

/// How a node without a journal comes to have one.
pub enum Beginning {
    Founding(Member),
    /// Through any of the nodes at these addresses. One that is returning has voted in an earlier life.
    Joining {
        addresses: Vec<String>,
        is_returning: bool,
    },
}

enum Request {
    Commit(Arc<WriteSet>, Origin, Option<Arc<Terms>>),
    Fence(Vec<(String, Space)>, oneshot::Receiver<()>),
    Barrier,
    Present,
    Landmark,
}

#[derive(Debug)]
pub enum Verdict {
    /// The version of the commit, or the latest one before the fence or barrier.
    Granted(Version),
    /// It commits here as this version, and may yet be undone. [`Protocol::fate`] can be asked about the id.
    Tentative { version: Version, id: String },
    /// It may have read what a tentative transaction wrote, which is undone as this version.
    Undermined(Version),
    /// Claim number `claim` lost to an earlier commit.
    Conflict { claim: usize, winner: Version, node: Source },
    /// Claim number `claim` clashes with an undecided transaction, which this node cannot show before its decision.
    Blocked { claim: usize, node: Source },
    /// Another node is about to change a table. `lifted` fires when asking again is worthwhile.
    Fenced { subject: String, node: Source, lifted: oneshot::Receiver<()> },
    /// No majority could be reached, and it will never take effect.
    Unavailable,
    /// It has to wait for every node, and those named are out of reach or slow. It will never take effect.
    OutOfReach { nodes: Vec<String> },
    /// Too much of what this node has committed is undecided.
    Backlogged { limit_bytes: usize },
    /// It was sent, and no decision came. [`Protocol::fate`] can be asked about the id.
    InDoubt { id: String },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Committed,
    Aborted,
    /// It waits for a node.
    Undecided,
    /// There is no majority to ask, or the id is too old or was never given out.
    Unknown,
}

/// A transaction that was committed tentatively.
#[derive(Clone, Debug, Serialize)]
pub struct Listing {
    #[serde(skip)]
    database: String,
    id: String,
    node: String,
    role: String,
    epoch_seconds: f64,
    state: &'static str,
}

/// The node that a write set or a fence came from.
#[derive(Clone, Debug)]
pub struct Source {
    pub id: NodeId,
    pub name: Arc<str>,
    pub is_this_node: bool,
}

impl Source {
    /// For a conflict whose winner cannot be named.
    fn unknown() -> Self {
        Self { id: NodeId::default(), name: "(unknown)".into(), is_this_node: false }
    }
}

/// The write sets that the replica needs are no longer kept. Only a full copy can help it.
#[derive(Debug)]
pub struct TooFarBehind;

/// Bounded by the room that each write set holds.
pub type Feed = mpsc::UnboundedReceiver<Result<Decided, TooFarBehind>>;

/// How far the replica has got. The protocol forgets nothing after `durable`, and slows writers for `applied`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    pub applied: Version,
    pub durable: Version,
    /// Rises while a large write set is being applied, when the version does not.
    pub runs_applied: u64,
    pub is_serving: bool,
}

/// The cluster as this node sees it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    pub members: Members,
    pub voters: BTreeSet<NodeId>,
    /// Only those that are not 1.
    pub weights: BTreeMap<NodeId, u32>,
    pub leader: Option<NodeId>,
    /// It reaches the nodes that it needs to take writes.
    pub in_majority: bool,
    /// Commits can be tentative, so each must come with its [`Terms`].
    pub is_optimistic: bool,
    /// A version stands for the same commits on every node.
    pub shares_versions: bool,
}

impl View {
    /// Whether the voters that `counts` picks hold more than half of the weight.
    pub fn is_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        crate::member::is_majority(&self.voters, &self.weights, counts)
    }
}

fn name_among(members: &Members, node: NodeId) -> Arc<str> {
    members.get(&node).map_or("(since removed)", |member| &member.name).into()
}

/// The id of a commit in doubt is three numbers in hexadecimal, whose meaning is the protocol's own.
fn parse_id(id: &str) -> Option<[u64; 3]> {
    id.trim().split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// For those who watch the node. They may be a moment old.
#[derive(Clone, Copy, Default)]
pub struct Levels {
    pub decided: Version,
    pub log_bytes: u64,
    /// Where versions are a node's own: how many commits are final here, which means the same on every node.
    pub stable: Option<u64>,
    pub undecided: u64,
    /// Flow control is holding commits back.
    pub is_throttled: bool,
}

/// Lifts its fence when dropped.
pub struct Fence {
    _held: oneshot::Sender<()>,
}

struct Submission {
    request: Request,
    verdict: oneshot::Sender<Verdict>,
}

struct Subscription {
    after: Version,
    feed: mpsc::UnboundedSender<Result<Decided, TooFarBehind>>,
    progress: Box<dyn Fn() -> Progress + Send + Sync>,
}

enum Call {
    Submit(Submission),
    Subscribe(Subscription),
    Fate(String, oneshot::Sender<Fate>),
    ListTentative(String, oneshot::Sender<Vec<Listing>>),
    Locate(Version, oneshot::Sender<Option<Version>>),
    ChangeMembers(Change, oneshot::Sender<Result<Members, Refusal>>),
    Export(oneshot::Sender<(Version, Bytes)>),
    ExportEarlier(Version, oneshot::Sender<Bytes>),
    Import(Bytes, oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Protocol {
    this_node: NodeId,
    /// Bounded by the number of callers, each of which awaits its answer.
    calls: mpsc::UnboundedSender<Call>,
    view: watch::Receiver<View>,
    levels: watch::Receiver<Levels>,
}

/// The protocol's end of the seam.
pub struct Inbox {
    calls: mpsc::UnboundedReceiver<Call>,
    view: watch::Sender<View>,
    levels: watch::Sender<Levels>,
}

impl Inbox {
    /// Publishes `view`, with the members of `roll`.
    fn show(&self, roll: &Roll, view: View) {
        self.view.send_if_modified(|seen| {
            let is_same = (&seen.members, &seen.voters, &seen.weights) == (&roll.members, &roll.voters, roll.weights())
                && (seen.in_majority, seen.is_optimistic) == (view.in_majority, view.is_optimistic);
            if !is_same {
                let (members, voters, weights) = (roll.members.clone(), roll.voters.clone(), roll.weights().clone());
                *seen = View { members, voters, weights, ..view };
            }
            !is_same
        });
    }
}

impl Protocol {
    pub fn new(this_node: NodeId) -> (Self, Inbox) {
        let (calls, received) = mpsc::unbounded_channel();
        let (seen, view) = watch::channel(View::default());
        let (measured, levels) = watch::channel(Levels::default());
        (Self { this_node, calls, view, levels }, Inbox { calls: received, view: seen, levels: measured })
    }

    pub fn levels(&self) -> Levels {
        *self.levels.borrow()
    }

    pub fn this_node(&self) -> NodeId {
        self.this_node
    }

    pub fn view(&self) -> watch::Receiver<View> {
        self.view.clone()
    }

    pub fn is_optimistic(&self) -> bool {
        self.view.borrow().is_optimistic
    }

    pub async fn majority_lost(&self) {
        let _ = self.view().wait_for(|view| !view.in_majority).await;
    }

    pub fn member_count(&self) -> usize {
        self.view.borrow().members.len()
    }

    pub fn name_of(&self, node: NodeId) -> Arc<str> {
        name_among(&self.view.borrow().members, node)
    }

    /// The call is made at once, and not when the answer is first awaited.
    fn call<T>(&self, call: impl FnOnce(oneshot::Sender<T>) -> Call) -> oneshot::Receiver<T> {
        let (answer, answered) = oneshot::channel();
        // If the protocol has stopped, so that the process is ending, the answer is dropped with the call.
        let _ = self.calls.send(call(answer));
        answered
    }

    fn submit(&self, request: Request) -> impl Future<Output = Verdict> + use<> {
        let verdict = self.call(|verdict| Call::Submit(Submission { request, verdict }));
        // No verdict is better than a wrong one: the client is about to lose its connection, which says "unknown".
        async move { if let Ok(verdict) = verdict.await { verdict } else { std::future::pending().await } }
    }

    pub fn commit(
        &self,
        write_set: Arc<WriteSet>,
        origin: Origin,
        terms: Option<Arc<Terms>>,
    ) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Commit(write_set, origin, terms))
    }

    /// Keeps other nodes from committing to some tables.
    pub fn fence(&self, database: &str, tables: &[String]) -> (Fence, impl Future<Output = Verdict> + use<>) {
        let (held, dropped) = oneshot::channel();
        let tables = tables.iter().map(|table| (format!("table {table}"), Space::table(database, table))).collect();
        (Fence { _held: held }, self.submit(Request::Fence(tables, dropped)))
    }

    /// Finds a version at or past every commit that has been acknowledged anywhere.
    pub fn barrier(&self) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Barrier)
    }

    /// The version that a node must have applied to count as current. Unless it can work alone, this is a barrier.
    pub fn present(&self) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Present)
    }

    /// Like a barrier, but what it grants also stands for the same commits on every node.
    pub fn landmark(&self) -> impl Future<Output = Verdict> + use<> {
        self.submit(Request::Landmark)
    }

    /// This node's own version at a landmark. None if tentative transactions were visible here at that point.
    pub async fn locate(&self, landmark: Version) -> Option<Version> {
        self.call(|answer| Call::Locate(landmark, answer)).await.ok().flatten()
    }

    /// Those of a database that are undecided, or have lately been committed.
    pub async fn list_tentative(&self, database: &str) -> Vec<Listing> {
        self.call(|answer| Call::ListTentative(database.to_owned(), answer)).await.unwrap_or_default()
    }

    /// Settles a commit that was in doubt. Once the answer is `Aborted`, it stays so.
    pub async fn fate(&self, id: &str) -> Fate {
        self.call(|answer| Call::Fate(id.to_owned(), answer)).await.unwrap_or(Fate::Unknown)
    }

    /// Every write set with a later version than `after`, in order. It replaces any earlier subscription.
    pub fn subscribe(&self, after: Version, progress: impl Fn() -> Progress + Send + Sync + 'static) -> Feed {
        let (feed, decided) = mpsc::unbounded_channel();
        let _ = self.calls.send(Call::Subscribe(Subscription { after, feed, progress: Box::new(progress) }));
        decided
    }

    pub async fn change_members(&self, change: Change) -> Result<Members, Refusal> {
        self.call(|answer| Call::ChangeMembers(change, answer)).await.unwrap_or(Err(Refusal::TimedOut))
    }

    /// The protocol's own part of a full copy, for a database at the given version. No later one has been fed yet.
    pub async fn export(&self) -> Option<(Version, Bytes)> {
        self.call(Call::Export).await.ok()
    }

    /// The same as of `version` or before, if the protocol still has all that has been committed since.
    pub async fn export_earlier(&self, version: Version) -> Option<Bytes> {
        self.call(|answer| Call::ExportEarlier(version, answer)).await.ok()
    }

    /// Takes what another node exported in place of what this one has. False if it cannot be read.
    pub async fn import(&self, state: Bytes) -> bool {
        self.call(|done| Call::Import(state, done)).await.is_ok()
    }
}
