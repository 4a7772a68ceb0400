//! The clusters that most tests share. A test has one to itself for its turn, because DDL in one test can conflict with
//! DDL in any other, and finds it as if it were new.

use std::ops::Deref;
use std::sync::{Condvar, Mutex};
use std::thread;

use super::replica::{Lines, definitions};
use super::{Client, Cluster, default_protocol, eventually};

/// One turn keeps about one core busy, and even an idle cluster has its cost.
const TURNS_AT_ONCE: usize = 2;

const LEFTOVERS: &str = include_str!("leftovers.sql");

/// Never dropped: each sandbox cleans up after the process has exited.
static POOL: Mutex<Pool> = Mutex::new(Pool { idle: Vec::new(), turns: 0 });
static TURN_ENDED: Condvar = Condvar::new();

struct Pool {
    idle: Vec<Venue>,
    turns: usize,
}

/// The right to one of the turns.
struct Ticket;

impl Ticket {
    fn wait() -> Self {
        TURN_ENDED.wait_while(POOL.lock().unwrap(), |pool| pool.turns == TURNS_AT_ONCE).unwrap().turns += 1;
        Self
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        POOL.lock().unwrap().turns -= 1;
        TURN_ENDED.notify_one();
    }
}

struct Venue {
    /// Sets up and clears away through node 1. It stays, because a session's first DDL costs several times its next.
    caretaker: Client,
    caretaker_pid: String,
    definitions_when_new: Lines,
    cluster: Cluster,
}

impl Venue {
    fn new(protocol: &str) -> Self {
        let cluster = Cluster::start_with(protocol, "");
        let mut caretaker = cluster.client(1);
        let caretaker_pid = caretaker.run("select pg_backend_pid()");
        let definitions_when_new = definitions(&mut cluster.inspectors()[0]).unwrap();
        Self { caretaker, caretaker_pid, definitions_when_new, cluster }
    }

    #[track_caller]
    fn set_up(&mut self, setup: &str) {
        self.cluster.schema = format!("test_{:08x}", rand::random::<u32>());
        self.caretaker.run(&format!("set search_path = {}", self.cluster.schema));
        self.caretaker.run(&in_new_schema(&self.cluster.schema, setup));
        self.cluster.settle();
    }

    fn clear_away(&mut self) {
        let dismiss = format!(
            "select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend'
             and application_name !~ '^pgchorus' and pid not in (pg_backend_pid(), {})",
            self.caretaker_pid
        );
        self.cluster.schema = "public".into();
        self.cluster.inspectors().iter_mut().for_each(|inspector| drop(inspector.run(&dismiss)));
        self.caretaker.run("reset all");
        // The last commit of a client that has gone may still get in the way.
        eventually(|| {
            let statements = self.caretaker.attempt(LEFTOVERS)?;
            statements.split_terminator(';').try_for_each(|statement| self.caretaker.attempt(statement).map(drop))
        });
        self.cluster.settle();
        let definitions = definitions(&mut self.cluster.inspectors()[0]).unwrap();
        let changes: Vec<_> = definitions.symmetric_difference(&self.definitions_when_new).collect();
        assert!(changes.is_empty(), "the test must undo what it did to these: {changes:#?}");
    }
}

pub struct Turn {
    venue: Option<Venue>,
    _ticket: Ticket,
}

/// Waits for a shared cluster, and runs `setup` in a new schema there.
#[track_caller]
pub fn shared(setup: &str) -> Turn {
    Turn::take(&default_protocol(), setup)
}

pub fn in_new_schema(schema: &str, setup: &str) -> String {
    format!("create schema {schema}; {setup}")
}

impl Turn {
    /// Like [`shared`], for a test of one protocol.
    #[track_caller]
    pub fn take(protocol: &str, setup: &str) -> Self {
        let ticket = Ticket::wait();
        let idle = POOL.lock().unwrap().idle.extract_if(.., |venue| venue.cluster.protocol == protocol).next();
        let mut venue = idle.unwrap_or_else(|| Venue::new(protocol));
        venue.set_up(setup);
        Self { venue: Some(venue), _ticket: ticket }
    }
}

impl Deref for Turn {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.venue.as_ref().unwrap().cluster
    }
}

impl Drop for Turn {
    /// Every test ends by checking that the replicas agree. One that fails takes the cluster with it, which shows the
    /// logs and spares the next test any damage.
    fn drop(&mut self) {
        if let Some(mut venue) = self.venue.take().filter(|_| !thread::panicking()) {
            venue.cluster.settle();
            venue.clear_away();
            POOL.lock().unwrap().idle.push(venue);
        }
    }
}
