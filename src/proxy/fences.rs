//! Raises a session's fences, and waits behind those of other nodes.
//!
//! PostgreSQL cannot see such a wait, and so could not break a deadlock that runs through it. It therefore lasts only while
//! the fence's holder is at work, and for [`FENCE_TIMEOUT`] more.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Proxy;
use crate::mesh::{Answer, Question};
use crate::protocol::{Fence, Source, Verdict};
use crate::session::{ClientError, FENCE_TIMEOUT};

const ASK_EVERY: Duration = Duration::from_secs(1);

/// The database and the tables that each backend has fenced.
#[derive(Default)]
pub struct FenceHolders(Mutex<HashMap<i32, (String, Vec<String>)>>);

impl FenceHolders {
    fn lock(&self) -> MutexGuard<'_, HashMap<i32, (String, Vec<String>)>> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// A session lifts all its fences together.
pub struct HeldFence {
    proxy: Arc<Proxy>,
    pid: i32,
    _fence: Fence,
}

impl Drop for HeldFence {
    fn drop(&mut self) {
        self.proxy.fence_holders.lock().remove(&self.pid);
    }
}

/// Another node's fence.
pub struct Obstacle {
    pub subject: String,
    pub node: Source,
    pub lifted: oneshot::Receiver<()>,
}

impl Obstacle {
    pub fn error(&self) -> ClientError {
        ClientError::Fenced { subject: self.subject.clone(), node: Arc::clone(&self.node.name) }
    }
}

impl Proxy {
    /// Also waits for what other nodes have committed to the tables.
    pub(super) async fn fence(&self, database: &str, tables: &[String]) -> Result<Fence, ClientError> {
        let deadline = Instant::now() + FENCE_TIMEOUT;
        loop {
            let (fence, verdict) = self.protocol.fence(database, tables);
            match verdict.await {
                Verdict::Granted(version) if self.replica.reach(version).await => return Ok(fence),
                Verdict::Granted(_) => return Err(ClientError::NoMajority),
                Verdict::Fenced { subject, node, lifted } => {
                    self.await_lift(database.to_owned(), Obstacle { subject, node, lifted }, deadline).await?;
                }
                verdict => return Err(verdict.into()),
            }
        }
    }

    pub(super) async fn hold_fence(
        self: &Arc<Self>,
        database: &str,
        pid: i32,
        tables: Vec<String>,
    ) -> Result<HeldFence, ClientError> {
        let fence = self.fence(database, &tables).await?;
        self.fence_holders.lock().entry(pid).or_insert_with(|| (database.to_owned(), Vec::new())).1.extend(tables);
        Ok(HeldFence { proxy: Arc::clone(self), pid, _fence: fence })
    }

    pub(super) async fn await_lift(
        &self,
        database: String,
        mut obstacle: Obstacle,
        mut deadline: Instant,
    ) -> Result<(), ClientError> {
        let question = Question::IsWorking { database, subject: obstacle.subject.clone() };
        while timeout(ASK_EVERY, &mut obstacle.lifted).await.is_err() {
            if let Ok(Some(Answer::Working)) =
                timeout(ASK_EVERY, self.mesh.ask(obstacle.node.id, question.clone())).await
            {
                deadline = Instant::now() + FENCE_TIMEOUT;
            } else if Instant::now() >= deadline {
                return Err(obstacle.error());
            }
        }
        Ok(())
    }

    /// Whether a backend that has fenced a table is running a statement, and waiting for no lock.
    pub(super) async fn is_working_on(&self, database: &str, subject: &str) -> bool {
        let table = subject.strip_prefix("table ").unwrap_or(subject);
        let holds =
            |(of, tables): &(String, Vec<String>)| of == database && tables.iter().any(|fenced| fenced == table);
        let pids: Vec<i32> =
            self.fence_holders.lock().iter().filter(|(_, held)| holds(held)).map(|(&pid, _)| pid).collect();
        self.replica.is_any_working(&pids).await.unwrap_or(false)
    }
}
