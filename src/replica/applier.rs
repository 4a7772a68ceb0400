//! Makes decided write sets visible, strictly in order and exactly once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_postgres::error::Severity;

use super::batch::Writer;
use super::containment::Containment;
use super::evict::Cause;
use super::upkeep::Upkeep;
use super::{Divergence, Error, Health, Replica, lock};
use crate::failpoint;
use crate::member::Change;
use crate::metrics::Metrics;
use crate::protocol::{Decided, Feed, Origin, Progress, Protocol, TooFarBehind, Turn, Verdict};
use crate::writeset::{Changes, Merger, Stamp, Step, Version, in_proportion};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// A node that is this close behind the cluster counts as having caught up.
const CLOSE_ENOUGH: Duration = Duration::from_millis(500);

/// A batch holds its row locks until it ends, so it is kept short.
const BATCH_WRITE_SETS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

/// A batch costs as much as many write sets in it. So while nobody waits, the applier rests in proportion to its work.
const REST_PER_BATCH: u32 = 20;
const LONGEST_REST: Duration = Duration::from_millis(50);

/// How many databases the applier stays connected to.
const WRITERS: usize = 8;

pub struct Applier {
    pub(super) replica: Arc<Replica>,
    protocol: Protocol,
    /// The most recently used comes first.
    pub(super) writers: VecDeque<(String, Arc<Writer>)>,
    pub(super) upkeep: Arc<Upkeep>,
    pub(super) containment: Containment,
}

impl Applier {
    pub fn new(replica: Arc<Replica>, protocol: Protocol, metrics: Arc<Metrics>) -> Self {
        let upkeep = Arc::new(Upkeep::new(Arc::clone(&replica)));
        let containment = Containment::new(replica.user_code_timeout, metrics);
        Self { replica, protocol, writers: VecDeque::new(), upkeep, containment }
    }

    /// Follows the cluster through every outage of PostgreSQL. Returns only what waiting cannot mend.
    pub async fn run(mut self) -> Error {
        let mut reported = String::new();
        loop {
            let Err(error) = self.follow().await;
            self.writers.clear();
            if let Error::Unfit(_) | Error::Diverged(_) = error {
                self.replica.health.send_replace(Health::Stopped(error.to_string().into()));
                return error;
            }
            let was_serving = self.replica.health.send_replace(Health::Starting) == Health::Serving;
            if let Error::NeedsCopy = error {
                return error;
            }
            if std::mem::replace(&mut reported, error.to_string()) != reported || was_serving {
                tracing::warn!(%error, "waiting for PostgreSQL");
            }
            if !was_serving {
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }

    async fn follow(&mut self) -> Result<std::convert::Infallible, Error> {
        let replica = Arc::clone(&self.replica);
        let anchor = Arc::new(replica.server.connect_home().await?);
        let version = replica.server.survey(&anchor, &replica.enrolment).await?;
        anchor.client.check_connection().await?;
        replica.applied.send_replace(version);
        replica.brake.restart(version);
        replica.reads.forget();
        *lock(&replica.durable) = Version(0);
        *lock(&replica.anchor) = Some(Arc::clone(&anchor));
        replica.upgrade_databases().await?;

        let (protocol, upkeep) = (self.protocol.clone(), Arc::clone(&self.upkeep));
        let reporter = Arc::clone(&replica);
        let feed = protocol.subscribe(version, move || Progress {
            applied: reporter.applied(),
            durable: *lock(&reporter.durable),
            runs_applied: reporter.runs_applied.load(Ordering::Relaxed),
            is_serving: reporter.health() == Health::Serving,
        });
        let background = async {
            catch_up(&replica, &protocol).await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            result = self.apply_all(feed) => result,
            () = anchor.closed() => Err(Error::Unsure),
            never = background => never,
            never = upkeep.run() => match never {},
        }
    }

    async fn apply_all(&mut self, mut feed: Feed) -> Result<std::convert::Infallible, Error> {
        let (mut queue, mut next_batch_at) = (VecDeque::new(), Instant::now());
        loop {
            if queue.is_empty() {
                tokio::select! {
                    biased;
                    doubt = self.replica.next_doubt() => return Err(Error::Diverged(doubt)),
                    decided = receive(&mut feed) => queue.push_back(decided?),
                }
                self.linger(&mut feed, &mut queue, next_batch_at).await?;
            }
            while queue.len() < BATCH_WRITE_SETS {
                let Ok(decided) = feed.try_recv() else { break };
                queue.push_back(decided.map_err(|TooFarBehind| Error::NeedsCopy)?);
            }
            let allowed = self.replica.brake.allow(&queue[0], queue.len()).await;
            let next: &mut Decided = &mut queue[0];
            assert_eq!(next.version, self.replica.applied().next(), "versions are decided without gaps");
            if let Some(Origin::Holds(session)) = next.origin.take_if(|origin| matches!(origin, Origin::Holds(_))) {
                let (committed, confirmation) = oneshot::channel();
                if session.send(Turn { committed }).is_ok() && confirmation.await.is_ok() {
                    self.advance(next);
                    queue.pop_front();
                    continue;
                }
            }
            failpoint::reach("before-apply");
            let started = Instant::now();
            let applied = self.apply_some(&mut queue.make_contiguous()[..allowed]).await?;
            failpoint::reach("after-apply");
            next_batch_at = started + (started.elapsed() * REST_PER_BATCH).min(LONGEST_REST);
            queue.drain(..applied);
        }
    }

    /// Lets write sets gather behind the one in `queue`, until it is time or somebody has to wait for one of them.
    async fn linger(&self, feed: &mut Feed, queue: &mut VecDeque<Decided>, until: Instant) -> Result<(), Error> {
        let (first, mut wanted) = (queue[0].version, self.replica.wanted.subscribe());
        let mut is_due = std::pin::pin!(async {
            let _ = tokio::time::timeout_at(until.into(), wanted.wait_for(|&wanted| wanted >= first)).await;
        });
        while queue.len() < BATCH_WRITE_SETS && queue[queue.len() - 1].origin.is_none() && Instant::now() < until {
            tokio::select! {
                biased;
                decided = receive(feed) => queue.push_back(decided?),
                () = &mut is_due => break,
            }
        }
        Ok(())
    }

    pub(super) fn advance(&mut self, applied: &Decided) {
        if applied.write_set.changes_roles() {
            // A session takes the settings of its database only as it logs in, and users' code may read them.
            self.writers.clear();
            self.replica.staged.close_spare();
        }
        if applied.write_set.alters_schema() {
            self.replica.reads.forget();
            self.writers.iter().for_each(|(_, writer)| writer.forget_shortcuts());
        }
        self.replica.applied.send_replace(applied.version);
        self.upkeep.touched(&applied.write_set.database);
    }

    /// Applies the first write set, with as many of the next as can share its transaction. Returns how many that was.
    async fn apply_some(&mut self, waiting: &mut [Decided]) -> Result<usize, Error> {
        let origin = waiting[0].origin.take();
        let (head, mut size_bytes) = (&waiting[0], waiting[0].write_set.changes.len());
        let first = decode(head)?;
        if let [Step::Database(command)] = &first.steps[..] {
            return self.apply_database_command(head, command, origin).await.map(|()| 1);
        } else if let Some(format) = first.switches_to() {
            return self.apply_format_switch(head, format).await.map(|()| 1);
        } else if first.steps == [Step::Overrule] {
            return self.apply_overrule(head).await.map(|()| 1);
        }
        let (mut merger, mut count) = (Merger::default(), 1);
        if waiting.len() > 1 && merger.admits(&first) {
            merger.add(first);
            for next in &waiting[1..] {
                size_bytes += next.write_set.changes.len();
                let held = matches!(&next.origin, Some(Origin::Holds(session)) if !session.is_closed());
                if held || size_bytes > BATCH_BYTES || next.write_set.database != head.write_set.database {
                    break;
                }
                let Some(changes) = Some(decode(next)?).filter(|changes| merger.admits(changes)) else { break };
                merger.add(changes);
                count += 1;
            }
        }

        let batch = &waiting[..count];
        self.note_unchecked(batch);
        if count > 1
            && let merged = merger.finish()
            && self.containment.suspicion(&batch[0].write_set.database, &merged).is_none()
            && self.attempt(batch, &merged, None).await?.is_ok()
        {
            return Ok(count);
        }
        // Merging can order updates in a way that a unique index objects to.
        for decided in batch {
            self.apply_one(decided, &decode(decided)?).await?;
        }
        Ok(batch.len())
    }

    fn note_unchecked(&self, batch: &[Decided]) {
        let mut unchecked = lock(&self.replica.unchecked);
        for decided in batch {
            for claim in decided.write_set.claims.iter().filter(|claim| claim.unchecked) {
                unchecked.record(claim, Stamp { version: decided.version, origin: decided.node.id });
            }
        }
    }

    pub(super) async fn writer(&mut self, database: &str) -> Result<Arc<Writer>, Error> {
        let open =
            self.writers.iter().position(|(name, writer)| name == database && !writer.connection.client.is_closed());
        let entry = match open.and_then(|place| self.writers.remove(place)) {
            Some(entry) => entry,
            None => {
                let connection = self.replica.server.connect(database).await?;
                self.replica.anchor()?.client.check_connection().await?;
                (database.to_owned(), Arc::new(Writer::new(connection, Arc::clone(&self.replica.runs_applied)).await?))
            }
        };
        self.writers.push_front(entry);
        self.writers.truncate(WRITERS);
        Ok(Arc::clone(&self.writers[0].1))
    }
}

async fn receive(feed: &mut Feed) -> Result<Decided, Error> {
    feed.recv().await.ok_or(Error::Unsure)?.map_err(|TooFarBehind| Error::NeedsCopy)
}

/// Opens the node to clients once it is close behind the cluster, and has a vote in it.
async fn catch_up(replica: &Replica, protocol: &Protocol) {
    loop {
        let asked_at = Instant::now();
        let Verdict::Granted(target) = protocol.present().await else {
            tokio::time::sleep(RETRY_AFTER).await;
            continue;
        };
        let is_there = replica.applied() >= target;
        let _ = replica.applied.subscribe().wait_for(|&applied| applied >= target).await;
        if !is_there && asked_at.elapsed() > CLOSE_ENOUGH {
            continue;
        }
        let is_voter = protocol.view().borrow().voters.contains(&protocol.this_node());
        if is_voter || protocol.change_members(Change::Promote(protocol.this_node())).await.is_ok() {
            break;
        }
        tokio::time::sleep(RETRY_AFTER).await;
    }
    tracing::info!(version = %replica.applied(), "serving");
    replica.health.send_replace(Health::Serving);
}

fn decode(decided: &Decided) -> Result<Changes<'_>, Error> {
    let bytes = &decided.write_set.changes;
    in_proportion(bytes.len(), || Changes::decode(bytes)).map_err(|error| diverged(decided, None, error.to_string()))
}

pub(super) fn diverged(decided: &Decided, table: Option<String>, problem: String) -> Error {
    Error::Diverged(Divergence {
        version: decided.version,
        database: decided.write_set.database.clone(),
        origin: Some(decided.node.id),
        table,
        problem,
    })
}

pub(super) fn cause(decided: &Decided) -> Cause {
    let subject = decided.write_set.claims.first().map(|claim| claim.subject.clone()).unwrap_or_default();
    Cause { subject, node: decided.node.name.to_string() }
}

/// Errors, sorted by what the applier must do about them.
pub(super) enum Trouble {
    /// Find out afresh where PostgreSQL stands.
    Lost,
    /// Try the same again.
    Passing,
    /// The same will always fail.
    Refused,
}

impl Trouble {
    pub fn of(error: &tokio_postgres::Error) -> Self {
        let Some(error) = error.as_db_error() else { return Self::Lost };
        let is_among = |classes: &[&str]| classes.iter().any(|class| error.code().code().starts_with(class));
        // Users' code can raise an error with any fields, but only at the severity of an error and from its own routine.
        let is_fatal = matches!(error.parsed_severity(), Some(Severity::Fatal | Severity::Panic));
        let is_applied_twice = (error.schema(), error.routine()) == (Some("pgchorus"), Some("_bt_check_unique"));
        if is_fatal && is_among(&["57P", "08", "25P"]) || is_applied_twice {
            Self::Lost
        } else if is_among(&["08", "40", "53", "55P03", "57", "58"])
            || error.routine().is_some_and(|routine| routine.starts_with("simple_heap_"))
        {
            Self::Passing
        } else {
            Self::Refused
        }
    }
}
