//! Keeps users' code from stopping the applier, whether it fails or never returns.
//!
//! A write set is tried plainly, and then forced, which skips checks, partition keys and generated columns. Each part
//! that still fails is then applied without users' code: functions are stubs, and indexes that need them are suspended.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tokio_postgres::error::SqlState;

use super::applier::{Applier, Trouble, cause, diverged};
use super::batch::{Manner, Writer};
use super::{Error, Replica, describe, lock};
use crate::format::Format;
use crate::metrics::{Metrics, Repair};
use crate::postgres::Connection;
use crate::protocol::Decided;
use crate::writeset::{Changes, Step};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Users' code can raise any error, so one that ought to pass is believed only this often.
const TRIES_MAX: u32 = 4;

/// A statement gets one more timeout for each such share of rows. None carries more than the most.
const BYTES_PER_TIMEOUT: usize = 256 << 10;
const STATEMENT_BYTES_MAX: usize = 4 << 20;

/// It also gets the time to read the tables that it has to scan, at this rate.
const SCANNED_BYTES_PER_SECOND: u64 = 2 << 20;

/// How many times as long as on its origin DDL may take, and how much longer any part may once its code is left out.
const SLACK: u32 = 10;

/// For how many timeouts the code of a table is avoided after it has run into one.
const TIMEOUTS_AVOIDED: u32 = 30;

/// A piece of a write set, to which a failure can be put down.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Rows(String),
    /// Any other step, by its place.
    Step(usize),
}

/// What a writer is doing, and is to do without users' code.
#[derive(Default)]
pub struct Position(Mutex<PositionState>);

#[derive(Default)]
struct PositionState {
    /// Known only while it is forced.
    part: Option<Part>,
    statements: u64,
    without_code: BTreeSet<Part>,
}

impl Position {
    /// Returns whether the part is to be applied without users' code.
    pub fn enter(&self, part: Part) -> bool {
        let mut state = lock(&self.0);
        let is_without_code = state.without_code.contains(&part);
        state.part = Some(part);
        is_without_code
    }

    pub fn count_statement(&self) {
        lock(&self.0).statements += 1;
    }

    fn start(&self, without_code: &BTreeSet<Part>) {
        *lock(&self.0) = PositionState { without_code: without_code.clone(), ..PositionState::default() };
    }

    fn statements(&self) -> u64 {
        lock(&self.0).statements
    }

    fn part(&self) -> Option<Part> {
        lock(&self.0).part.clone()
    }

    fn is_without_code(&self) -> bool {
        let state = lock(&self.0);
        state.part.as_ref().is_some_and(|part| state.without_code.contains(part))
    }
}

pub(super) struct Containment {
    timeout: Duration,
    metrics: Arc<Metrics>,
    /// The tables whose code has lately not returned, by database and name. Otherwise each commit would wait for it.
    suspects: HashMap<(String, String), Suspicion>,
}

#[derive(Clone, Copy)]
struct Suspicion {
    until: Instant,
    /// Forcing its rows was not enough.
    needs_stubs: bool,
}

impl Containment {
    pub(super) fn new(timeout: Duration, metrics: Arc<Metrics>) -> Self {
        Self { timeout, metrics, suspects: HashMap::new() }
    }

    /// None if the changes are to be tried plainly. Otherwise the parts that need no try with users' code.
    pub(super) fn suspicion(&mut self, database: &str, changes: &Changes) -> Option<BTreeSet<Part>> {
        self.suspects.retain(|_, suspicion| suspicion.until > Instant::now());
        let is_touched = |table: &str| changes.tables().any(|touched| touched == table);
        let touched: Vec<_> =
            self.suspects.iter().filter(|((of, table), _)| of == database && is_touched(table)).collect();
        let stubbed = touched.iter().filter(|(_, suspicion)| suspicion.needs_stubs);
        (!touched.is_empty()).then(|| stubbed.map(|((_, table), _)| Part::Rows(table.clone())).collect())
    }

    fn suspect(&mut self, database: &str, tables: Vec<String>, needs_stubs: bool) {
        let suspicion = Suspicion { until: Instant::now() + self.timeout * TIMEOUTS_AVOIDED, needs_stubs };
        self.suspects.extend(tables.into_iter().map(|table| ((database.to_owned(), table), suspicion)));
    }
}

/// Why an attempt has changed nothing.
pub(super) struct Refusal {
    error: tokio_postgres::Error,
    part: Option<Part>,
}

fn is_raised_by_code(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_some_and(|error| error.routine() == Some("exec_stmt_raise"))
}

/// What can run users' code in a write set, or in one part of it.
struct Exposure {
    /// The tables that have any.
    tables: Vec<String>,
    time_to_scan: Duration,
}

impl Applier {
    /// Applies the changes of one write set or of one commit group, in whatever manner that takes.
    pub(super) async fn apply_together(&mut self, batch: &[Decided], changes: &Changes<'_>) -> Result<(), Error> {
        let (decided, database) = (&batch[0], &batch[0].write_set.database);
        if self.commit_staged(decided, changes).await? {
            return Ok(());
        } else if self.containment.suspicion(database, changes).is_none() {
            let Err(Refusal { error, .. }) = self.attempt(batch, changes, None).await? else { return Ok(()) };
            tracing::debug!(version = %decided.version, error = describe(&error), "forcing a write set");
        }

        let mut without_code = self.containment.suspicion(database, changes).unwrap_or_default();
        let mut first_refusal = None;
        while let Err(refusal) = self.attempt(batch, changes, Some(&without_code)).await? {
            let may_be_code = !self.has_met_stray_row(database, &refusal).await?
                && self.exposure(database, changes, refusal.part.as_ref()).await?.is_some()
                && refusal.part.clone().is_some_and(|part| without_code.insert(part));
            if !may_be_code {
                let problem = self.writer(database).await?.diagnose(changes, &refusal.error).await;
                let table = if let Some(Part::Rows(table)) = refusal.part { Some(table) } else { None };
                return Err(diverged(decided, table, problem));
            }
            first_refusal.get_or_insert(refusal);
        }
        if let Some(Refusal { error, .. }) = first_refusal {
            let (version, error) = (decided.version, describe(&error));
            tracing::warn!(%version, database, error, "applied a commit without its users' code");
            self.report_suspensions(decided).await?;
        }
        Ok(())
    }

    /// Whether an index without users' code has met a row that should not be there.
    async fn has_met_stray_row(&mut self, database: &str, Refusal { error, part }: &Refusal) -> Result<bool, Error> {
        let is_violation = matches!(error.code(), Some(&SqlState::UNIQUE_VIOLATION | &SqlState::EXCLUSION_VIOLATION));
        let (Some(Part::Rows(table)), true) = (part, is_violation && !is_raised_by_code(error)) else {
            return Ok(false);
        };
        let (writer, index) = (self.writer(database).await?, error.as_db_error().and_then(|error| error.constraint()));
        let is_plain = "select pgchorus.is_plain_index($1, $2)";
        Ok(writer.connection.client.query_one(is_plain, &[table, &index]).await?.get(0))
    }

    async fn report_suspensions(&mut self, decided: &Decided) -> Result<(), Error> {
        let database = &decided.write_set.database;
        for table in self.writer(database).await?.connection.report_suspended_indexes().await? {
            // With that, its code has most likely been put out of reach.
            self.containment.suspects.remove(&(database.clone(), table));
        }
        self.containment.metrics.count_repair(Repair::Code);
        Ok(())
    }

    /// Sits out passing trouble. The changes are forced if it is given the parts to apply without users' code.
    pub(super) async fn attempt(
        &mut self,
        batch: &[Decided],
        changes: &Changes<'_>,
        without_code: Option<&BTreeSet<Part>>,
    ) -> Result<Result<(), Refusal>, Error> {
        let (first, last) = (&batch[0], &batch[batch.len() - 1]);
        let (database, manner) = (&first.write_set.database, without_code.map_or(Manner::Plain, |_| Manner::Forced));
        let versions = self.versions_of(batch);
        for tries in 1u32.. {
            let (writer, is_fresh) = self.writer_for(first, without_code).await?;
            let work = writer.apply(changes, &first.write_set.spool, &versions, manner);
            let mut overdue = None;
            let work = async {
                tokio::select! {
                    biased;
                    outcome = work => outcome,
                    Err(error) = self.end_if_overdue(&writer, first, changes, &mut overdue) => Err(error),
                }
            };
            let outcome = self.replica.with_right_of_way(writer.connection.pid, || cause(first), work).await;
            if is_fresh || overdue.is_some() {
                self.writers.retain(|(name, _)| name != database);
            }
            let error = match outcome {
                Ok(()) => break,
                Err(Error::Postgres(error)) => error,
                Err(error) => return Err(error),
            };
            if let Some(Exposure { tables, .. }) = overdue {
                self.containment.suspect(database, tables, manner == Manner::Forced);
            } else if !self.is_refused(&error, tries, &writer, changes).await? {
                if matches!(Trouble::of(&error), Trouble::Lost) {
                    return Err(error.into());
                } else if tries.is_power_of_two() {
                    tracing::warn!(error = describe(&error), "the applier will try again");
                }
                sleep(RETRY_AFTER).await;
                continue;
            }
            return Ok(Err(Refusal { error, part: writer.position.part() }));
        }
        self.advance(last);
        Ok(Ok(()))
    }

    /// A session caches functions in places that no change reaches, so one that meets stubs is used for nothing else.
    async fn writer_for(
        &mut self,
        decided: &Decided,
        without_code: Option<&BTreeSet<Part>>,
    ) -> Result<(Arc<Writer>, bool), Error> {
        let (database, is_fresh) = (&decided.write_set.database, without_code.is_some_and(|parts| !parts.is_empty()));
        self.writers.retain(|(name, _)| !is_fresh || name != database);
        let writer = match self.writer(database).await {
            Err(Error::Postgres(error)) if is_absent(&error) => return Err(diverged(decided, None, describe(&error))),
            writer => writer?,
        };
        writer.position.start(without_code.unwrap_or(&BTreeSet::new()));
        Ok((writer, is_fresh))
    }

    /// Whether trying the same again is of no use. Users' code can feign any trouble, and even end its session.
    async fn is_refused(
        &mut self,
        error: &tokio_postgres::Error,
        tries: u32,
        writer: &Writer,
        changes: &Changes<'_>,
    ) -> Result<bool, Error> {
        let is_suspicious = match Trouble::of(error) {
            Trouble::Refused => return Ok(true),
            Trouble::Passing => {
                tries >= TRIES_MAX && (error.code() != Some(&SqlState::DISK_FULL) || is_raised_by_code(error))
            }
            Trouble::Lost => {
                writer.connection.client.check_connection().await.is_err()
                    && self.replica.anchor()?.client.check_connection().await.is_ok()
            }
        };
        Ok(is_suspicious
            && !writer.position.is_without_code()
            && self.exposure(&writer.connection.database, changes, writer.position.part().as_ref()).await?.is_some())
    }

    /// Ends the writer's backend once a statement that can run users' code has had its time. Code can catch a cancel.
    async fn end_if_overdue(
        &self,
        writer: &Writer,
        decided: &Decided,
        changes: &Changes<'_>,
        overdue: &mut Option<Exposure>,
    ) -> Result<std::convert::Infallible, Error> {
        let (timeout, pid) = (self.containment.timeout, writer.connection.pid);
        let (mut statements, mut since) = (writer.position.statements(), Instant::now());
        loop {
            sleep(timeout / 2).await;
            let anchor = self.replica.anchor()?;
            let is_blocked = "select cardinality(pg_blocking_pids($1)) > 0";
            if writer.position.statements() != statements || anchor.client.query_one(is_blocked, &[&pid]).await?.get(0)
            {
                (statements, since) = (writer.position.statements(), Instant::now());
            }
            // An origin of release 0.1.0 does not say how long its DDL took.
            if since.elapsed() < timeout || self.replica.format.get() < Format::TWO {
                continue;
            }
            let database = &decided.write_set.database;
            let Some(exposure) = self.exposure(database, changes, writer.position.part().as_ref()).await? else {
                continue;
            };
            let slack = if writer.position.is_without_code() { SLACK } else { 1 };
            let allowed = allowance(timeout, decided, changes, &exposure).saturating_mul(slack);
            if since.elapsed() >= allowed && writer.position.statements() == statements {
                let version = decided.version;
                tracing::warn!(%version, database, "ending a statement in which users' code seems not to return");
                *overdue = Some(exposure);
                anchor.client.execute("select pg_terminate_backend($1)", &[&pid]).await?;
                return std::future::pending().await;
            }
        }
    }

    /// None if no code of users can run in `part`, or with no part, anywhere in `changes`.
    async fn exposure(
        &self,
        database: &str,
        changes: &Changes<'_>,
        part: Option<&Part>,
    ) -> Result<Option<Exposure>, Error> {
        let tables: Vec<&str> = match part {
            Some(Part::Rows(table)) => vec![table],
            _ => changes.tables().collect(),
        };
        // DDL can run any code, or give some to a table.
        let has_commands = !changes.steps.iter().all(Step::is_rows);
        self.replica.exposure(database, &tables, has_commands).await
    }
}

impl Replica {
    async fn exposure(&self, database: &str, tables: &[&str], has_commands: bool) -> Result<Option<Exposure>, Error> {
        let connection = self.server.connect(database).await?;
        let row =
            connection.client.query_one("select * from pgchorus.exposure($1, $2)", &[&tables, &has_commands]).await?;
        let time_to_scan = Duration::from_secs(row.get::<_, i64>(1).unsigned_abs() / SCANNED_BYTES_PER_SECOND);
        let exposure = Exposure { tables: row.get(0), time_to_scan };
        Ok((has_commands || !exposure.tables.is_empty()).then_some(exposure))
    }

    /// Runs `work`, which stores rows in a table. If that has users' code and takes too long, its backend is ended.
    pub(super) async fn limit_user_code<T>(
        &self,
        connection: &Connection,
        table: &str,
        size_bytes: usize,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = async {
            sleep(time_for_rows(self.user_code_timeout, size_bytes)).await;
            let Some(exposure) = self.exposure(&connection.database, &[table], false).await? else { return Ok(()) };
            sleep(exposure.time_to_scan).await;
            let other = self.server.connect(&connection.database).await?;
            other.client.execute("select pg_terminate_backend($1)", &[&connection.pid]).await?;
            Err(Error::Overdue)
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            Err(error) = limit => Err(error),
        }
    }
}

/// How long one statement may take.
fn allowance(timeout: Duration, decided: &Decided, changes: &Changes, exposure: &Exposure) -> Duration {
    let on_origin =
        changes.steps.iter().filter_map(|step| if let Step::Ddl(ddl) = step { ddl.duration() } else { None });
    // Its size says little about its runs, which may be compressed.
    let has_runs = changes.steps.iter().any(|step| matches!(step, Step::Bulk(_)));
    let size_bytes = if has_runs { STATEMENT_BYTES_MAX } else { decided.write_set.size_bytes() };
    time_for_rows(timeout, size_bytes.min(STATEMENT_BYTES_MAX))
        .saturating_add(exposure.time_to_scan)
        .saturating_add(on_origin.max().unwrap_or_default().saturating_mul(SLACK))
}

fn time_for_rows(timeout: Duration, size_bytes: usize) -> Duration {
    timeout.saturating_mul((1 + size_bytes / BYTES_PER_TIMEOUT) as u32)
}

fn is_absent(error: &tokio_postgres::Error) -> bool {
    matches!(error.code(), Some(&SqlState::INVALID_CATALOG_NAME | &SqlState::INVALID_SCHEMA_NAME))
}

impl Connection {
    /// If the error says that a row does not fit one of these tables, prepares another way to store it, and returns true.
    pub async fn make_room(&self, tables: &[&str], error: &tokio_postgres::Error) -> Result<bool, Error> {
        let Some(error) = error.as_db_error() else { return Ok(false) };
        let (call, code) = ("select pgchorus.make_room($1, $2, $3)", error.code().code());
        let may_help = self.client.query_one(call, &[&tables, &code, &error.message()]).await?.get(0);
        if may_help {
            tracing::warn!(database = self.database, error = error.message(), "making room for a row");
            self.report_suspended_indexes().await?;
        }
        Ok(may_help)
    }

    /// Logs each index that is out of use, and returns their tables.
    pub async fn report_suspended_indexes(&self) -> Result<Vec<String>, tokio_postgres::Error> {
        let rows = self.client.query("select name, table_name from pgchorus.suspended_index", &[]).await?;
        for index in rows.iter().map(|row| row.get::<_, &str>(0)) {
            let database = &self.database;
            tracing::error!(
                database,
                "index {index} is out of use on this node; remove the cause, and REINDEX it here"
            );
        }
        Ok(rows.iter().map(|row| row.get(1)).collect())
    }
}
