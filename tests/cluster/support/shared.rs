//! The cluster that most tests share. They take turns, because DDL in one can conflict with DDL in any other.

use std::ops::Deref;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use super::Cluster;

/// Never dropped: its sandbox cleans up after the process has exited.
static CLUSTER: Mutex<Option<Cluster>> = Mutex::new(None);

pub struct Turn(MutexGuard<'static, Option<Cluster>>);

/// Waits for the shared cluster, and runs `setup` in a new schema there.
#[track_caller]
pub fn shared(setup: &str) -> Turn {
    let mut turn = Turn(CLUSTER.lock().unwrap_or_else(PoisonError::into_inner));
    let cluster = turn.0.get_or_insert_with(|| Cluster::start(""));
    cluster.schema = format!("test_{:08x}", rand::random::<u32>());
    cluster.set_up(&in_new_schema(&cluster.schema, setup));
    turn
}

/// The empty table lets a comparison of replicas see whether the schema has arrived, whatever `setup` does.
pub fn in_new_schema(schema: &str, setup: &str) -> String {
    format!("create schema {schema}; create table schema_has_arrived (id int); {setup}")
}

impl Deref for Turn {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        self.0.as_ref().unwrap()
    }
}

impl Drop for Turn {
    /// Every test ends by checking that the replicas agree. One that fails takes the cluster with it, which shows the
    /// logs and spares the next test any damage.
    fn drop(&mut self) {
        let cluster = self.0.take();
        if !thread::panicking() {
            cluster.iter().for_each(Cluster::settle);
            *self.0 = cluster;
        }
    }
}
