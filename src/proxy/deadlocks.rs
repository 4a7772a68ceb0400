//! Gathers who waits for whom on all nodes, for the sessions that have long been waiting for an advisory lock.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Proxy;
use crate::mesh::{Answer, Party, Question, Wait, is_deadlocked};

/// PostgreSQL's default.
const DEADLOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// The nodes are not asked at the same instant, so a deadlock counts only if a second look shows the same waits.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(200);

/// The latest look at the waits of all nodes, which the sessions that wait share.
#[derive(Default)]
pub struct WaitGraph(tokio::sync::Mutex<Option<(Instant, Arc<BTreeSet<Wait>>)>>);

impl Proxy {
    /// Returns only if this backend should give way.
    pub(super) async fn find_deadlock(&self, pid: i32) {
        let party = Party { node: self.protocol.this_node(), pid };
        loop {
            sleep(DEADLOCK_TIMEOUT).await;
            let first = self.waits_since(Instant::now() - DEADLOCK_TIMEOUT / 2).await;
            if is_deadlocked(party, &first) {
                sleep(SECOND_LOOK_AFTER).await;
                if is_deadlocked(party, &(&*self.waits_since(Instant::now()).await & &first)) {
                    return;
                }
            }
        }
    }

    async fn waits_since(&self, since: Instant) -> Arc<BTreeSet<Wait>> {
        let mut latest = self.wait_graph.0.lock().await;
        if let Some((_, waits)) = latest.as_ref().filter(|(taken_at, _)| *taken_at >= since) {
            return Arc::clone(waits);
        }
        let (taken_at, answers) = (Instant::now(), self.mesh.ask_all(&Question::Waits));
        let mut waits = BTreeSet::from_iter(self.own_waits().await);
        for answer in answers.await {
            if let Some(Answer::Waits(theirs)) = answer {
                waits.extend(theirs);
            }
        }
        Arc::clone(&latest.insert((taken_at, Arc::new(waits))).1)
    }

    pub(super) async fn own_waits(&self) -> Vec<Wait> {
        let party = |pid| Party { node: self.protocol.this_node(), pid };
        let in_server = self.replica.lock_waits().await.unwrap_or_default().into_iter();
        let in_server =
            in_server.map(|(waiter, blocker)| Wait { waiter: party(waiter), blocker: party(blocker), ticket: None });
        in_server.chain(self.mesh.lock_waits()).chain(self.chore_waits.all()).collect()
    }
}
