//! If a majority has stopped at the same row, the commit's origin is the node that differs.
//!
//! The commit stands all the same. So the majority makes the table fit it, and any further ones from that origin, and
//! then tells the origin to take the rest of the table from them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::{DECLINES_MAX, Obstacle, Repairer, donors};
use crate::member::NodeId;
use crate::node::Contact;
use crate::node::operator::{Request, Status};
use crate::replica::{Divergence, Health, RepairError};

/// How often a member that is starting, and may yet stop at the same row, is waited for.
const WAITS_MAX: u32 = 4;

const COMPLAINTS_KEPT: usize = 256;
const DOUBT_AGAIN_AFTER: Duration = Duration::from_secs(2);

/// Each member of the majority tells the origin. Within this time, they all mean the same.
const SAME_DOUBT_WITHIN: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Complaints {
    /// The latest problems at which this node has stopped. Having got past a row, it still counts for it.
    own: Mutex<VecDeque<String>>,
    /// When others have last doubted a table of this node's, by database and name.
    heard: Mutex<BTreeMap<(String, String), Instant>>,
}

impl Complaints {
    pub(super) fn add(&self, problem: &str) {
        let mut problems = lock(&self.own);
        problems.push_front(problem.to_owned());
        problems.truncate(COMPLAINTS_KEPT);
    }

    pub fn include(&self, problem: &str) -> bool {
        lock(&self.own).iter().any(|known| known == problem)
    }

    /// Notes another member's doubt, and returns whether it is a new one.
    pub fn hear(&self, database: &str, table: &str) -> bool {
        let mut heard = lock(&self.heard);
        heard.retain(|_, at| at.elapsed() < SAME_DOUBT_WITHIN);
        heard.insert((database.to_owned(), table.to_owned()), Instant::now()).is_none()
    }
}

#[derive(Default)]
pub(super) struct Outvoting {
    /// The origins, with a database and a table, that have been outvoted and have yet to be told.
    untold: Arc<Mutex<BTreeSet<(NodeId, String, String)>>>,
    /// How often in a row this node, as such an origin, has failed to take the table.
    failures: u32,
}

impl Repairer<'_> {
    /// Returns whether the origin is outvoted, and this node has made the table fit the commit.
    pub(super) async fn outvote(
        &mut self,
        divergence: &Divergence,
        table: &str,
        (origin, id): (&Contact, NodeId),
        others: &[(Contact, Option<Status>)],
    ) -> Result<bool, Obstacle> {
        let finding = (id, divergence.database.clone(), table.to_owned());
        let is_known = lock(&self.outvoting.untold).contains(&finding);
        if !is_known && !has_majority(&divergence.problem, id, others).await {
            self.case.waits += 1;
            let is_any_starting = others.iter().flat_map(|(_, status)| status).any(|it| it.health == Health::Starting);
            let is_patient = is_any_starting && self.case.waits <= WAITS_MAX;
            return if is_patient { Err(Obstacle::Waiting("another member is starting")) } else { Ok(false) };
        } else if self.case.tables.iter().any(|tried| tried == table) || !self.amend(divergence, table).await? {
            return Ok(false);
        }
        if lock(&self.outvoting.untold).insert(finding.clone()) {
            self.tell_once_serving(origin.clone(), finding);
        }
        Ok(true)
    }

    fn tell_once_serving(&self, origin: Contact, finding: (NodeId, String, String)) {
        let (untold, mut health) = (Arc::clone(&self.outvoting.untold), self.node.replica.watch_health());
        tokio::spawn(async move {
            // After a full copy, this node has nothing of its own to hold against the origin.
            let settled = health.wait_for(|health| matches!(health, Health::Serving | Health::Copying { .. }));
            let is_serving = settled.await.is_ok_and(|health| *health == Health::Serving);
            lock(&untold).remove(&finding);
            let (_, database, table) = finding;
            if is_serving && let Err(error) = origin.ask::<()>(&Request::Doubt { database, table }).await {
                tracing::error!(%error, "node {} may differ from the others; run `pgchorus verify`", origin.name);
            }
        });
    }

    /// The origin's side. It has failed at no commit, so it goes on whatever comes of this.
    pub(super) async fn settle_doubt(&mut self, doubt: &Divergence) {
        let (others, table) = (self.survey().await, doubt.table.clone().unwrap_or_default());
        let outcome = match donors(&others).next() {
            _ if !self.config.auto_repair => Err(Obstacle::Waiting("auto_repair is off")),
            Some((donor, _)) => self.take_table(doubt, &table, donor).await,
            None => Err(Obstacle::Waiting("no other member is serving")),
        };
        self.node.replica.resume();
        let failures = std::mem::take(&mut self.outvoting.failures) + 1;
        match outcome {
            Ok(()) | Err(Obstacle::Repair(RepairError::Needless)) => {}
            Err(_) if self.config.auto_repair && failures < DECLINES_MAX => {
                self.outvoting.failures = failures;
                let (replica, database) = (Arc::clone(&self.node.replica), doubt.database.clone());
                tokio::spawn(async move {
                    sleep(DOUBT_AGAIN_AFTER).await;
                    replica.doubt(database, table);
                });
            }
            Err(obstacle) => tracing::error!("{}, and it was not repaired: {obstacle}", doubt.problem),
        }
    }
}

/// Whether most members, with this one, have had a problem.
async fn has_majority(problem: &str, origin: NodeId, others: &[(Contact, Option<Status>)]) -> bool {
    let question = Request::HasStoppedAt { problem: problem.to_owned() };
    let witnesses = others.iter().filter(|(_, status)| status.as_ref().is_some_and(|status| status.id != origin));
    let answers = join_all(witnesses.map(|(witness, _)| witness.ask::<bool>(&question))).await;
    2 * (1 + answers.into_iter().filter(|answer| matches!(answer, Ok(true))).count()) > 1 + others.len()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}
