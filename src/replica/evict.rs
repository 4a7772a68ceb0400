//! No local lock may stall the applier: whoever holds one in its way loses (MADIS-SI, section 2.1.1).

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Error, Replica, lock};

const FIRST_LOOK: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// How long a session has to let go before its backend is terminated. It may be stuck writing to a client that has
/// stopped reading, or be a direct connection, which nobody can roll back.
const GRACE: Duration = Duration::from_secs(1);

/// How long maintenance is waited for. It is in the way only while it rebuilds a catalog or a table of ours, or a table
/// that it could not fence.
const PATIENCE: Duration = Duration::from_secs(2);

/// Tells a session to give up its transaction's locks.
#[derive(Clone, Debug)]
pub struct Eviction {
    /// A transaction that began after this is not the one meant.
    pub seen_at: Instant,
    pub cause: Arc<Cause>,
}

/// What the applier was doing.
#[derive(Debug)]
pub struct Cause {
    pub subject: String,
    pub node: String,
}

/// Whom a backend of the node's own may end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rank {
    /// Anybody.
    Applier,
    /// Clients. It waits for the node's other backends, or asks those that are tenants.
    Trial,
}

#[derive(Default)]
pub(super) struct Tenants(Mutex<HashMap<i32, Tenant>>);

#[derive(Clone)]
struct Tenant {
    evictions: mpsc::Sender<Eviction>,
    /// How long it may be in the way before it is asked to leave.
    patience: Duration,
}

/// A session's place among those that can be asked to give way.
pub struct Tenancy {
    replica: Arc<Replica>,
    pid: i32,
    pub evictions: mpsc::Receiver<Eviction>,
}

impl Tenancy {
    pub fn ask_patience(&self, is_asked: bool) {
        if let Some(tenant) = lock(&self.replica.tenants.0).get_mut(&self.pid) {
            tenant.patience = if is_asked { PATIENCE } else { Duration::ZERO };
        }
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.evictions.close();
        let mut tenants = lock(&self.replica.tenants.0);
        // The process id may already be another session's.
        if tenants.get(&self.pid).is_some_and(|tenant| tenant.evictions.is_closed()) {
            tenants.remove(&self.pid);
        }
    }
}

impl Replica {
    pub fn admit(self: &Arc<Self>, pid: i32) -> Tenancy {
        let (sender, evictions) = mpsc::channel(1);
        lock(&self.tenants.0).insert(pid, Tenant { evictions: sender, patience: Duration::ZERO });
        Tenancy { replica: Arc::clone(self), pid, evictions }
    }

    /// Runs `work`, which uses the backend `pid`, and evicts whoever blocks that backend meanwhile.
    pub(super) async fn with_right_of_way<T>(
        &self,
        pid: i32,
        cause: impl FnOnce() -> Cause,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.with_rank(Rank::Applier, pid, cause, work).await
    }

    pub(super) async fn with_rank<T>(
        &self,
        rank: Rank,
        pid: i32,
        cause: impl FnOnce() -> Cause,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::select! {
            biased;
            result = work => result,
            Err(error) = self.clear_the_way(rank, pid, cause) => Err(error),
        }
    }

    async fn clear_the_way(&self, rank: Rank, pid: i32, cause: impl FnOnce() -> Cause) -> Result<(), Error> {
        tokio::time::sleep(FIRST_LOOK).await;
        let (anchor, cause) = (self.anchor()?, Arc::new(cause()));
        let mut blocking_since: HashMap<i32, Instant> = HashMap::new();
        let mut pause = FIRST_LOOK;
        let condition = match rank {
            Rank::Applier => "",
            Rank::Trial => {
                "from pg_stat_get_activity($1) where application_name <> current_setting('application_name')"
            }
        };
        loop {
            let seen_at = Instant::now();
            let row = anchor.client.query_typed_one("select pg_blocking_pids($1)", &[(&pid, INT4)]).await?;
            let blockers: Vec<i32> = row.get(0);
            let newcomer = blockers.iter().any(|blocker| !blocking_since.contains_key(blocker));
            blocking_since.retain(|blocker, _| blockers.contains(blocker));
            for blocker in blockers {
                let tenant = lock(&self.tenants.0).get(&blocker).cloned();
                let patience = tenant.as_ref().map_or(Duration::ZERO, |tenant| tenant.patience);
                let Some(waited) =
                    seen_at.checked_duration_since(*blocking_since.entry(blocker).or_insert(seen_at + patience))
                else {
                    continue;
                };
                let signal = match tenant {
                    _ if waited >= GRACE => "select pg_terminate_backend($1)",
                    None => "select pg_cancel_backend($1)",
                    Some(tenant) => {
                        let _ = tenant.evictions.try_send(Eviction { seen_at, cause: Arc::clone(&cause) });
                        continue;
                    }
                };
                anchor.client.query_typed(&format!("{signal} {condition}"), &[(&blocker, INT4)]).await?;
            }
            pause = if newcomer { FIRST_LOOK } else { (pause * 2).min(LONGEST_PAUSE) };
            tokio::time::sleep(pause).await;
        }
    }
}

const INT4: tokio_postgres::types::Type = tokio_postgres::types::Type::INT4;
