//! What a node counts: figures for Prometheus, and its latest conflicts.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use serde::Serialize;

use crate::disk;

pub const PREFIX: &str = "pgchorus";
const CONFLICTS_KEPT: usize = 1000;

/// Why the cluster did not commit a transaction, or cannot say that it did.
#[derive(Clone, Copy)]
pub enum Cause {
    Conflict,
    Evicted,
    Fenced,
    TooLarge,
    Unavailable,
    InDoubt,
}

const CAUSES: [&str; 6] = ["conflict", "evicted", "fenced", "too_large", "unavailable", "in_doubt"];

/// How a node got past a commit that it could not apply.
#[derive(Clone, Copy)]
pub enum Repair {
    Table,
    Copy,
    Amendment,
    Omission,
    /// It applied the commit without users' code.
    Code,
}

const REPAIRS: [&str; 5] = ["table", "copy", "amendment", "omission", "code"];

/// From the take to the verdict and its turn, and from there until it is visible.
const PHASES: [&str; 2] = ["decide", "commit"];

#[derive(Serialize)]
struct Conflict {
    epoch_seconds: f64,
    #[serde(skip)]
    database: Arc<str>,
    subject: String,
    other_node: String,
    cause: &'static str,
}

pub struct Metrics {
    registry: Registry,
    commits: Counter,
    copies: Counter,
    aborts: [Counter; CAUSES.len()],
    repairs: [Counter; REPAIRS.len()],
    phases: [Histogram; PHASES.len()],
    conflicts: Mutex<VecDeque<Conflict>>,
}

impl Metrics {
    pub fn new() -> Self {
        type Label = [(&'static str, &'static str); 1];
        let (mut registry, commits) = (Registry::with_prefix(PREFIX), Counter::default());
        let (aborts, repairs) = (Family::<Label, Counter>::default(), Family::<Label, Counter>::default());
        let phases =
            Family::<Label, Histogram>::new_with_constructor(|| Histogram::new(exponential_buckets(1e-4, 2.0, 18)));
        registry.register("commits", "Transactions of this node's clients that wrote and committed", commits.clone());
        registry.register("aborts", "Attempts of this node's clients that the cluster turned down", aborts.clone());
        registry.register("repairs", "Times that this node got past a commit that it could not apply", repairs.clone());
        registry.register("commit_phase_seconds", "Time in each phase of a commit that writes", phases.clone());
        let copies = Counter::default();
        registry.register("copies", "Full copies that this node has taken", copies.clone());
        registry.register("log_flush_seconds", "Time for each flush of the log", disk::FLUSH_SECONDS.clone());
        Self {
            registry,
            commits,
            copies,
            aborts: CAUSES.map(|cause| aborts.get_or_create(&[("cause", cause)]).clone()),
            repairs: REPAIRS.map(|kind| repairs.get_or_create(&[("kind", kind)]).clone()),
            phases: PHASES.map(|phase| phases.get_or_create(&[("phase", phase)]).clone()),
            conflicts: Mutex::default(),
        }
    }

    pub fn count_commit(&self, phases: [Duration; PHASES.len()]) {
        self.commits.inc();
        self.phases.iter().zip(phases).for_each(|(phase, took)| phase.observe(took.as_secs_f64()));
    }

    pub fn count_repair(&self, repair: Repair) {
        self.repairs[repair as usize].inc();
    }

    /// `rival` is what the conflict was about, and with which node.
    pub fn count_abort(&self, cause: Cause, database: &Arc<str>, rival: Option<(&str, &str)>) {
        self.aborts[cause as usize].inc();
        if let Some((subject, node)) = rival {
            let epoch_seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            let (database, cause) = (Arc::clone(database), CAUSES[cause as usize]);
            let mut conflicts = self.conflicts.lock().unwrap_or_else(PoisonError::into_inner);
            conflicts.truncate(CONFLICTS_KEPT - 1);
            conflicts.push_front(Conflict {
                epoch_seconds,
                database,
                subject: subject.into(),
                other_node: node.into(),
                cause,
            });
        }
    }

    pub fn conflicts_as_json(&self, database: &str) -> String {
        let conflicts = self.conflicts.lock().unwrap_or_else(PoisonError::into_inner);
        let conflicts: Vec<_> = conflicts.iter().filter(|conflict| &*conflict.database == database).collect();
        serde_json::to_string(&conflicts).expect("it is plain data")
    }

    pub fn count_copy(&self) {
        self.copies.inc();
    }

    /// How many of its clients' commits this node has made so far, and how many they have lost to other transactions.
    pub fn commits_and_conflicts(&self) -> [u64; 2] {
        let lost = [Cause::Conflict, Cause::Evicted, Cause::Fenced].map(|cause| self.aborts[cause as usize].get());
        [self.commits.get(), lost.iter().sum()]
    }

    /// In the OpenMetrics text format, followed by gauges that have just been read.
    pub fn expose(&self, gauges: &Registry) -> String {
        use prometheus_client::encoding::text::{encode, encode_registry};
        let mut text = String::new();
        let encoded = encode_registry(&mut text, &self.registry).and_then(|()| encode(&mut text, gauges));
        encoded.expect("writing to memory cannot fail");
        text
    }
}
