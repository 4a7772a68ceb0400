//! What operators' commands, and nodes in need of a copy, ask of a running node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, TryFutureExt};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Node;
use crate::config::keys::Rotation;
use crate::disk;
use crate::format::Format;
use crate::member::{Change, Members, NodeId};
use crate::peer::{self, Conversation};
use crate::protocol::Verdict;
use crate::proxy::Proxy;
use crate::replica::{HOLD_LIMIT, Health, Question, SnapshotError};
use crate::writeset::Version;

/// How long a comparison may keep a schema change waiting.
const COMPARISON_PATIENCE: Duration = Duration::from_secs(10);
const DRAIN_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Status`], and from format 2 on then with its [`Extras`].
    Status,
    /// Answered with an [`Outcome`] of nothing.
    Remove {
        name: String,
        force: bool,
    },
    /// Answered with nothing, once the node has left service.
    Rebuild,
    /// Answered with an [`Outcome`] of nothing once the node has caught up. Then, in turn: nothing, and the node holds
    /// its commits; the version for the snapshot; and any number of [`Question`]s.
    Compare,
    /// Answered with an [`Outcome`] of a version that no node has passed, and that is the same on all.
    Landmark,
    Donate {
        patience: Duration,
    },
    /// From format 2 on. Asks for one table, for a repair.
    Table {
        database: String,
        table: String,
    },
    /// From format 2 on. Answered with a [`super::repair::Lack`].
    Lacks,
    /// From format 2 on. Answered with an [`Outcome`] of a [`crate::replica::IndexReport`].
    CheckIndexes,
    /// From format 2 on. A majority has stopped at a row of this table that came from this node. Answered with nothing.
    Doubt {
        database: String,
        table: String,
    },
    /// From format 2 on. Answered with whether the node has lately stopped with this problem.
    HasStoppedAt {
        problem: String,
    },
    /// From format 2 on, as are all that follow. Answered with an [`Outcome`] of a [`super::Reloaded`].
    Reload,
    /// A member says where it is. Answered as `Status` is.
    Greet {
        node: NodeId,
        address: String,
    },
    /// Answered with an [`Outcome`] of nothing, once the node has no clients left.
    Drain {
        delay: Duration,
    },
    /// Answered with an [`Outcome`] of nothing, as are the next four.
    Resume,
    /// For the leader.
    HandOverTo(NodeId),
    /// For the writer, which takes no sessions that want it until the caller hangs up.
    StepAside,
    BecomeWriter,
    Rotate(Rotation),
    /// Answered with an [`Outcome`] of a [`super::Diagnosis`].
    Diagnose,
    /// Answered with an [`Outcome`] of a [`crate::postgres::Platform`].
    Platform,
}

impl Request {
    pub(super) fn least_format(&self) -> Format {
        let is_old = matches!(
            self,
            Self::Status | Self::Remove { .. } | Self::Rebuild | Self::Compare | Self::Landmark | Self::Donate { .. }
        );
        if is_old { Format::ONE } else { Format::TWO }
    }
}

pub type Outcome<T> = Result<T, String>;
pub type Digests = BTreeMap<String, String>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    /// Of pgchorus.
    pub release: String,
    pub health: Health,
    /// It means the same on every node, or at least counts the same commits.
    pub version: Version,
    pub undecided: u64,
    pub in_majority: bool,
    pub members: Members,
    pub voters: Vec<NodeId>,
    /// Only those that are not 1.
    pub weights: BTreeMap<NodeId, u32>,
    pub leader: Option<NodeId>,
    #[serde(skip)]
    pub extras: Extras,
}

/// What release 0.1.0 does not say.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extras {
    pub formats: Formats,
    pub writer: Option<NodeId>,
    /// Of its server, once it has reached that.
    pub major: Option<i32>,
    pub majors_of_others: BTreeMap<NodeId, i32>,
    pub is_drained: bool,
    pub is_disk_full: bool,
}

impl Status {
    pub(super) async fn ask(node: &mut Conversation, request: &Request) -> Result<Self, peer::Error> {
        let status: Self = node.ask(request).await?;
        Ok(if node.0.format() >= Format::TWO { Self { extras: node.hear().await?, ..status } } else { status })
    }

    async fn tell(&self, caller: &mut Conversation) -> Result<(), peer::Error> {
        caller.say(self).await?;
        if caller.0.format() >= Format::TWO { caller.say(&self.extras).await } else { Ok(()) }
    }

    pub fn takes_writes(&self) -> bool {
        self.health == Health::Serving && self.in_majority && !self.extras.is_drained && !self.extras.is_disk_full
    }

    pub fn could_lead(&self) -> bool {
        self.takes_writes() && self.voters.contains(&self.id)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Formats {
    pub in_force: Format,
    /// The newest that the node's release knows.
    pub newest: Format,
}

impl Default for Formats {
    /// Of release 0.1.0, which does not say.
    fn default() -> Self {
        Self { in_force: Format::ONE, newest: Format::ONE }
    }
}

enum Interruption {
    Peer(peer::Error),
    Snapshot(SnapshotError),
}

impl From<peer::Error> for Interruption {
    fn from(error: peer::Error) -> Self {
        Self::Peer(error)
    }
}

impl From<SnapshotError> for Interruption {
    fn from(error: SnapshotError) -> Self {
        Self::Snapshot(error)
    }
}

/// Keeps the caller waiting for some work, and then gives its outcome.
async fn answer<T: Serialize>(
    caller: &mut Conversation,
    work: impl Future<Output = Outcome<T>>,
) -> Result<(), peer::Error> {
    let outcome = caller.busy(work).await?;
    caller.say(&outcome).await
}

impl Node {
    pub(super) async fn answer_operator(&self, mut caller: Conversation) -> Result<(), peer::Error> {
        match caller.hear().await? {
            Request::Status => self.status().tell(&mut caller).await,
            Request::Greet { node, address } => {
                if node != self.protocol.this_node() {
                    self.greeting.addresses.note(node, &address);
                }
                self.status().tell(&mut caller).await
            }
            Request::Remove { name, force } => {
                let change = if force && self.protocol.is_optimistic() {
                    Change::Abandon { name }
                } else {
                    Change::Remove { name }
                };
                let removed = caller.busy(self.protocol.change_members(change)).await?;
                caller.say(&Outcome::from(removed.map(drop).map_err(|refusal| refusal.to_string()))).await
            }
            Request::Rebuild => {
                let mut health = self.replica.watch_health();
                self.rebuild.notify_waiters();
                let withdrawn =
                    async { health.wait_for(|health| matches!(health, Health::Copying { .. })).await.is_ok() };
                caller.busy(withdrawn).await?;
                caller.say(&()).await
            }
            Request::Compare => match self.compare(&mut caller).await {
                Ok(()) => Ok(()),
                Err(Interruption::Peer(error)) => Err(error),
                Err(Interruption::Snapshot(error)) => caller.say(&Outcome::<()>::Err(error.to_string())).await,
            },
            Request::Landmark => {
                let landmark = match caller.busy(self.protocol.landmark()).await? {
                    Verdict::Granted(version) => Ok(version),
                    _ => Err(SnapshotError::NotServing.to_string()),
                };
                caller.say(&landmark).await
            }
            Request::Table { database, table } => {
                self.replica.donate_table(&self.protocol, &database, &table, &mut caller).await;
                Ok(())
            }
            Request::CheckIndexes => {
                let report = caller.busy(self.replica.check_indexes()).await?;
                caller.say(&report.map_err(|error| error.to_string())).await
            }
            Request::Doubt { database, table } => {
                if self.complaints.hear(&database, &table) {
                    self.replica.doubt(database, table);
                }
                caller.say(&()).await
            }
            Request::HasStoppedAt { problem } => caller.say(&self.complaints.include(&problem)).await,
            Request::Reload => caller.say(&self.reloader.reload().map_err(|error| error.to_string())).await,
            Request::Rotate(step) => caller.say(&self.reloader.rotate(&step)).await,
            Request::Drain { delay } => answer(&mut caller, self.drain(delay)).await,
            Request::Resume => caller.say(&self.running().map(|proxy| proxy.resume())).await,
            Request::HandOverTo(successor) => answer(&mut caller, self.engine.hand_over(Some(successor)).map(Ok)).await,
            Request::StepAside => {
                let stepping_aside = caller.busy(async { Outcome::Ok(self.running()?.step_aside().await) }).await?;
                caller.ask(&stepping_aside.as_ref().map(drop)).await
            }
            Request::BecomeWriter => caller.say(&self.running().map(|proxy| proxy.become_writer())).await,
            Request::Diagnose => answer(&mut caller, self.diagnose().map(Ok)).await,
            Request::Platform => {
                answer(&mut caller, self.replica.server().platform().map_err(|error| error.to_string())).await
            }
            Request::Lacks => caller.say(&self.lack()).await,
            Request::Donate { patience } => {
                self.replica.donate(&self.protocol, &mut caller, patience).await;
                Ok(())
            }
        }
    }

    fn running(&self) -> Outcome<&Proxy> {
        self.proxy.get().map(Arc::as_ref).ok_or_else(|| "it is joining, and has yet to be run".into())
    }

    /// `delay` is for the balancer to notice.
    async fn drain(&self, delay: Duration) -> Outcome<()> {
        let (proxy, successor) = (self.running()?, self.observations().successor);
        proxy.leave_balancer();
        self.engine.hand_over(successor).await;
        sleep(delay).await;
        proxy.is_drained().then_some(()).ok_or("it was told to resume meanwhile")?;
        match proxy.dismiss_clients(DRAIN_PATIENCE).await {
            0 => Ok(()),
            left => Err(format!(
                "it takes no new clients, but {left} are still in a transaction; end those, or run this again"
            )),
        }
    }

    pub(super) fn status(&self) -> Status {
        let (proxy, majors) = (self.proxy.get(), self.replica.majors());
        let view = self.protocol.view().borrow().clone();
        let (levels, applied) = (self.protocol.levels(), self.replica.applied());
        let unapplied = levels.decided.0.saturating_sub(applied.0);
        Status {
            id: self.protocol.this_node(),
            release: env!("CARGO_PKG_VERSION").into(),
            health: self.replica.health(),
            version: levels.stable.map_or(applied, |stable| Version(stable.saturating_sub(unapplied))),
            undecided: levels.undecided,
            in_majority: view.in_majority,
            members: self.greeting.addresses.locate_all(view.members),
            voters: view.voters.into_iter().collect(),
            weights: view.weights,
            leader: view.leader,
            extras: Extras {
                formats: Formats { in_force: self.greeting.format.get(), newest: Format::NEWEST },
                writer: proxy.and_then(|proxy| proxy.writer()),
                major: majors.own,
                majors_of_others: majors.others,
                is_drained: proxy.is_some_and(|proxy| proxy.is_drained()),
                is_disk_full: disk::is_full(),
            },
        }
    }

    async fn compare(&self, caller: &mut Conversation) -> Result<(), Interruption> {
        caller.busy(self.replica.catch_up(&self.protocol)).await??;
        caller.ask::<()>(&Outcome::Ok(())).await?;

        let mut hold = caller.busy(self.replica.hold()).await?;
        let agreed = timeout(HOLD_LIMIT, caller.ask(&Outcome::Ok(()))).await;
        let agreed: Version = agreed.map_err(|_| SnapshotError::Slow)??;
        hold.extend(caller.busy(self.protocol.locate(agreed)).await?.ok_or(SnapshotError::Tentative)?);
        let snapshot = caller.busy(self.replica.snapshot(hold)).await??;
        caller.say(&Outcome::Ok(())).await?;

        let answering = async {
            loop {
                let question: Question = caller.hear().await?;
                let digests = caller.busy(snapshot.digests(&question)).await??;
                caller.say(&Outcome::<Digests>::Ok(digests)).await?;
            }
        };
        snapshot.guard(COMPARISON_PATIENCE, answering).await
    }
}
