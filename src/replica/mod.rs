//! All that touches the local PostgreSQL on the node's own behalf.

mod applier;
mod backends;
mod batch;
mod brake;
mod capture;
mod chores;
mod claims;
mod compare;
mod containment;
mod copy;
mod counters;
mod databases;
mod ddl;
mod evict;
mod findings;
mod indexes;
mod large_objects;
mod majors;
mod record;
mod repair;
mod snapshot;
mod tentative;
mod terms;
mod trial;
mod upgrade;
mod upkeep;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

pub use self::applier::Applier;
use self::applier::Trouble;
use self::brake::Brake;
pub use self::capture::{Capture, CaptureError, Isolation, Taken};
pub use self::chores::{Chore, Settings, Worker};
pub use self::compare::Question;
pub use self::copy::CopyError;
pub use self::databases::Rehearsal;
use self::evict::Tenants;
pub use self::evict::{Cause, Eviction, Tenancy};
pub use self::findings::Finding;
use self::findings::Findings;
pub use self::indexes::IndexReport;
pub use self::majors::Majors;
pub use self::repair::{Digest, Divergence, RepairError, Report};
pub use self::snapshot::{HOLD_LIMIT, SnapshotError};
pub use self::terms::draw_up_terms;
use self::trial::Staged;
pub use self::trial::{Definitions, Objection, Replays, Trial, Trials};
use crate::format::FormatInForce;
use crate::postgres::{self, Connection, Enrolment, Server, describe};
use crate::protocol::Protocol;
use crate::writeset::{Basis, Claim, Sequencer, Stamp, Version, WriteSet};

const UNCHECKED_KEYS_PER_GENERATION: usize = 50_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Postgres(#[from] tokio_postgres::Error),
    /// The server may have lost commits, or made one that was given up for lost.
    #[error("PostgreSQL's version is no longer known")]
    Unsure,
    /// It is empty, half copied, from another node, or further behind than the log reaches.
    #[error("the database needs a full copy")]
    NeedsCopy,
    #[error("cannot read back a large write set: {0}")]
    Spool(#[from] std::io::Error),
    /// Only an operator can mend this.
    #[error("{0}")]
    Unfit(String),
    #[error(transparent)]
    Diverged(Divergence),
    #[error("the code of a table has not returned within user_code_timeout")]
    Overdue,
}

impl Error {
    /// Whether the same would fail again, and the server is not merely down or busy.
    pub fn is_lasting(&self) -> bool {
        match self {
            Self::Postgres(error) => matches!(Trouble::of(error), Trouble::Refused),
            other => matches!(other, Self::Overdue),
        }
    }
}

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        match error {
            postgres::Error::Query(error) => Self::Postgres(error),
            postgres::Error::NeedsCopy => Self::NeedsCopy,
            postgres::Error::Unfit(reason) => Self::Unfit(reason),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Health {
    /// Waiting for PostgreSQL or for a majority, or replaying what was missed.
    Starting,
    /// The total is the donor's estimate.
    Copying {
        rows: u64,
        total_rows: u64,
    },
    Serving,
    Stopped(Arc<str>),
    /// It has no database. From format 2 on.
    Witness,
}

/// What the proxy learns of a client's session at login.
#[derive(Debug, Deserialize)]
pub struct Greeting {
    pub database: String,
    pub consistency: String,
    pub route: String,
    pub has_event_triggers: bool,
    pub checks_connection: bool,
    pub functions: Functions,
}

/// The OIDs of the functions in `sql/` that the proxy calls in a client's session.
#[derive(Debug, Deserialize)]
pub struct Functions {
    pub extract_plain: u32,
    pub extract_write_set: u32,
    pub next_chunk: u32,
    pub dependencies: u32,
    pub record_version: u32,
    pub align_used_sequences: u32,
    pub record_untriggered_ddl: u32,
    pub record_clustering: u32,
    pub describe_definitions: u32,
    pub describe_session: u32,
    pub tables_named: u32,
    pub abort_transaction: u32,
    pub listening_channels: u32,
    pub check_serializable: u32,
    pub describe_targets: u32,
    pub prepare_concurrently: u32,
    pub finish_indexes: u32,
    pub validate_bounds: u32,
    /// Ours, by the OID of PostgreSQL's function. A FunctionCall would run that one's code, whatever its body.
    pub stand_ins: BTreeMap<u32, u32>,
}

impl Greeting {
    /// The owner is checked because the secret is about to be passed to whatever the answer names.
    pub const QUERY: &str = "select pgchorus.session_info() from pg_catalog.pg_namespace \
        where nspname operator(pg_catalog.=) 'pgchorus' and (select rolsuper from pg_catalog.pg_roles \
        where oid operator(pg_catalog.=) nspowner)";

    pub fn from_hex(hex: &[u8]) -> Option<Self> {
        let byte = |pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
        serde_json::from_slice(&hex.chunks(2).map(byte).collect::<Option<Vec<u8>>>()?).ok()
    }
}

pub struct Replica {
    server: Server,
    majors: Mutex<Majors>,
    /// The server's own values of some settings, and when they were read.
    server_settings: Mutex<Option<(Instant, BTreeMap<String, String>)>>,
    enrolment: Enrolment,
    format: FormatInForce,
    /// Where the changes of large transactions go.
    spill_folder: PathBuf,
    user_code_timeout: Duration,
    health: watch::Sender<Health>,
    applied: watch::Sender<Version>,
    /// The latest version that anyone has had to wait for.
    wanted: watch::Sender<Version>,
    /// What PostgreSQL has flushed, as far as is known.
    durable: Mutex<Version>,
    runs_applied: Arc<AtomicU64>,
    /// Odd while a change is under way.
    role_changes: AtomicU64,
    brake: Brake,
    /// Opened before the server's version was read. While it lives, the server has not crashed since.
    anchor: Mutex<Option<Arc<Connection>>>,
    tenants: Tenants,
    staged: Staged,
    findings: Findings,
    /// The tables, by database and name, that are to be compared with another member's.
    doubts: watch::Sender<BTreeSet<(String, String)>>,
    /// The unchecked keys that the applier has written. No lock told a local transaction about these.
    unchecked: Mutex<Sequencer>,
    /// The latest commit that the applier has begun to make, and no session of a client.
    last_applied: Mutex<Stamp>,
}

impl Replica {
    pub fn new(
        server: Server,
        enrolment: Enrolment,
        format: FormatInForce,
        spill_folder: PathBuf,
        user_code_timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            server,
            majors: Mutex::default(),
            server_settings: Mutex::default(),
            enrolment,
            format,
            spill_folder,
            user_code_timeout,
            health: watch::Sender::new(Health::Starting),
            applied: watch::Sender::new(Version(0)),
            wanted: watch::Sender::new(Version(0)),
            durable: Mutex::default(),
            runs_applied: Arc::default(),
            role_changes: AtomicU64::default(),
            brake: Brake::default(),
            anchor: Mutex::new(None),
            tenants: Tenants::default(),
            staged: Staged::default(),
            findings: Findings::default(),
            doubts: watch::Sender::default(),
            unchecked: Mutex::new(Sequencer::new(UNCHECKED_KEYS_PER_GENERATION)),
            last_applied: Mutex::default(),
        })
    }

    pub fn server(&self) -> &Server {
        &self.server
    }

    pub fn enrolment(&self) -> &Enrolment {
        &self.enrolment
    }

    pub fn secret(&self) -> &[u8] {
        self.enrolment.secret.as_bytes()
    }

    pub fn health(&self) -> Health {
        self.health.borrow().clone()
    }

    /// For when what had stopped the applier has been mended.
    pub fn resume(&self) {
        self.health.send_replace(Health::Starting);
    }

    pub fn watch_health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    /// Every snapshot taken from now on includes this version.
    pub fn applied(&self) -> Version {
        *self.applied.borrow()
    }

    /// Rises with each commit that changes roles or databases. None while one is under way.
    pub fn role_changes(&self) -> Option<u64> {
        Some(self.role_changes.load(Ordering::SeqCst)).filter(|count| count.is_multiple_of(2))
    }

    /// Waits until `version` is visible here. False if the node stops serving first.
    pub async fn reach(&self, version: Version) -> bool {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, version.max(*wanted)) < version);
        let (mut applied, mut health) = (self.applied.subscribe(), self.health.subscribe());
        tokio::select! {
            biased;
            _ = applied.wait_for(|&applied| applied >= version) => true,
            _ = health.wait_for(|health| *health != Health::Serving) => false,
        }
    }

    /// Whether its server is up, and lacks commits that have been decided.
    pub fn is_catching_up(&self, protocol: &Protocol) -> bool {
        self.anchor().is_ok_and(|anchor| !anchor.client.is_closed()) && self.applied() < protocol.levels().decided
    }

    fn anchor(&self) -> Result<Arc<Connection>, Error> {
        lock(&self.anchor).clone().ok_or(Error::Unsure)
    }

    /// Whether a backend that is already connected to `database` may be used. After a crash, PostgreSQL admits clients
    /// before anyone has replayed what it lost. It also admits them while the node itself has a closed database open.
    pub async fn vouch(&self, database: &str) -> Result<(), Error> {
        let anchor = self.anchor()?;
        let is_serving = self.health() == Health::Serving;
        (anchor.is_open_to_clients(database).await? && is_serving).then_some(()).ok_or(Error::Unsure)
    }

    /// Has PostgreSQL write all that it has committed to disk.
    pub async fn flush(&self) -> Result<(), Error> {
        Ok(self.anchor()?.flush().await?)
    }

    /// Replies to `pgchorus.ask_proxy`.
    pub async fn reply(&self, database: &str, question: i64, answer: &str) -> Result<(), Error> {
        let connection = self.server.connect(database).await?;
        connection.client.execute("insert into pgchorus.answer values ($1, $2)", &[&question, &answer]).await?;
        Ok(())
    }

    /// The latest commit after `version` that no client's session on this server has made.
    pub fn applied_since(&self, version: Version) -> Option<Stamp> {
        Some(*lock(&self.last_applied)).filter(|stamp| stamp.version > version)
    }

    /// The first claim that rests on a lock which the applier has gone past since `began`.
    pub fn overtaken<'a>(&self, write_set: &'a WriteSet, began: Version) -> Option<(&'a Claim, Stamp)> {
        let mut exposed = write_set.claims.iter().filter(|claim| claim.basis == Basis::Lock);
        exposed.find_map(|claim| Some((claim, lock(&self.unchecked).likely_conflict(claim, began, &write_set.spool)?)))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}
