//! What operators' commands, and nodes in need of a copy, ask of a running node.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Node;
use crate::format::Format;
use crate::member::{Change, Members, NodeId};
use crate::peer::{self, Conversation};
use crate::protocol::Verdict;
use crate::replica::{HOLD_LIMIT, Health, Question, SnapshotError};
use crate::writeset::Version;

/// How long a comparison may keep a schema change waiting.
const COMPARISON_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Status`], and from format 2 on then with its [`Formats`] and its writer.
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
    /// From release 0.2.0 on. Answered with an [`Outcome`] of a [`super::Reloaded`].
    Reload,
}

pub type Outcome<T> = Result<T, String>;
pub type Digests = BTreeMap<String, String>;

#[derive(Serialize, Deserialize)]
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
    pub formats: Formats,
    #[serde(skip)]
    pub writer: Option<NodeId>,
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

impl Node {
    pub(super) async fn answer_operator(&self, mut caller: Conversation) -> Result<(), peer::Error> {
        match caller.hear().await? {
            Request::Status => {
                let status = self.status();
                caller.say(&status).await?;
                if caller.0.format() >= Format::TWO {
                    caller.say(&(status.formats, status.writer)).await
                } else {
                    Ok(())
                }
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
            Request::Reload => match self.reloader.get() {
                Some(reloader) => caller.say(&reloader.reload().map_err(|error| error.to_string())).await,
                None => caller.say(&Outcome::<()>::Err("it is joining, and has yet to be run".into())).await,
            },
            Request::Lacks => caller.say(&self.lack()).await,
            Request::Donate { patience } => {
                self.replica.donate(&self.protocol, &mut caller, patience).await;
                Ok(())
            }
        }
    }

    pub(super) fn status(&self) -> Status {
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
            members: view.members,
            voters: view.voters.into_iter().collect(),
            weights: view.weights,
            leader: view.leader,
            formats: Formats { in_force: self.greeting.format.get(), newest: Format::NEWEST },
            writer: self.proxy.get().and_then(|proxy| proxy.writer()),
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
