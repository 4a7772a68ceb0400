//! Finds a version at or past every commit that has been acknowledged anywhere. A lease costs no message, asking every
//! other member costs no flush, and a barrier needs only a majority. Readers that wait share one answer.

use std::convert::Infallible;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use super::rules::Rules;
use super::{Answer, Mesh, Question};
use crate::protocol::Verdict;
use crate::writeset::Version;

/// Past this, a member is slow or far away, and a barrier can do without it.
const ASKING_LIMIT: Duration = Duration::from_millis(20);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Freshness {
    /// Those who came too late for the round under way.
    waiting: Mutex<Vec<oneshot::Sender<Option<Version>>>>,
    is_wanted: Notify,
    /// The latest version that a commit of this process has been given.
    last_granted: AtomicU64,
}

impl Mesh {
    /// What the lease vouches for, if this node holds one.
    pub fn leased_version(&self) -> Option<Version> {
        self.with_rules(Rules::leased_version)
    }

    /// None without a majority.
    pub async fn latest_version(&self) -> Option<Version> {
        if let Some(version) = self.leased_version() {
            return Some(version);
        }
        let (answer, answered) = oneshot::channel();
        self.freshness.waiting.lock().expect("a panic ends the process").push(answer);
        self.freshness.is_wanted.notify_one();
        answered.await.ok().flatten()
    }

    pub fn note_granted(&self, version: Version) {
        self.freshness.last_granted.fetch_max(version.0, Ordering::SeqCst);
    }

    /// For a node that is serving, and so has `applied` all that its earlier processes have acknowledged.
    pub fn tell_latest(&self, applied: Version) -> Answer {
        let version = applied.max(Version(self.freshness.last_granted.load(Ordering::SeqCst)));
        Answer::Latest { version, members: self.with_rules(|rules, _| rules.members) }
    }

    pub(super) async fn run_rounds(&self) -> Infallible {
        // A barrier covers the commits of those who are no longer members, and of this node's earlier processes.
        let (mut last_barrier, mut asks_from) = (None, Instant::now());
        let mut asked_for = Version(0);
        loop {
            self.freshness.is_wanted.notified().await;
            let waiting = std::mem::take(&mut *self.freshness.waiting.lock().expect("a panic ends the process"));
            if waiting.is_empty() {
                continue;
            }
            let (promises, members) = self.with_rules(|rules, _| (rules.lessee.promises(), rules.members));
            let mut version = None;
            if let Some((_, floor)) = last_barrier.filter(|&(known, _)| known == members && Instant::now() >= asks_from)
            {
                version = self.ask_latest(members, floor).await;
                asks_from = version.map_or(Instant::now() + ASK_AGAIN_AFTER, |_| asks_from);
                if let Some(version) = version.filter(|&version| version > asked_for) {
                    asked_for = version;
                    self.hasten_news(version);
                }
            }
            if version.is_none() {
                version = self.barrier().await;
                last_barrier = version.map(|version| (members, version));
            }
            if let Some(version) = version {
                self.with_rules(|rules, _| rules.lessee.note_barrier(version, promises));
            }
            waiting.into_iter().for_each(|answer| answer.send(version).unwrap_or_default());
        }
    }

    /// The leader holds back news from a node that has proposed nothing.
    fn hasten_news(&self, of: Version) {
        if of > self.protocol.levels().decided && !self.with_rules(|rules, _| rules.grantor.is_committing()) {
            drop(self.protocol.barrier());
        }
    }

    async fn barrier(&self) -> Option<Version> {
        tokio::select! {
            biased;
            () = self.protocol.majority_lost() => None,
            verdict = async { self.protocol.barrier().await } => match verdict {
                Verdict::Granted(version) => Some(version),
                _ => None,
            },
        }
    }

    /// None unless every other member answers in time, and knows of the same members.
    async fn ask_latest(&self, members: u64, floor: Version) -> Option<Version> {
        let can_compare = {
            let view = self.protocol.view();
            let view = view.borrow();
            view.shares_versions && view.in_majority && view.members.contains_key(&self.protocol.this_node())
        };
        let answers =
            timeout(ASKING_LIMIT, (can_compare && self.reaches_all()).then(|| self.ask_all(&Question::Latest))?);
        let answers = answers.await.ok().filter(|answers| answers.len() + 1 == self.protocol.member_count())?;
        answers.into_iter().try_fold(floor, |latest, answer| match answer? {
            Answer::Latest { version, members: theirs } if theirs == members => Some(latest.max(version)),
            _ => None,
        })
    }
}
