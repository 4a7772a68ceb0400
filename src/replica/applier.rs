//! Makes decided write sets visible exactly once, and one commit group after another.

use std::collections::{BTreeSet, VecDeque};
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
use crate::format::Format;
use crate::member::Change;
use crate::metrics::Metrics;
use crate::protocol::{Decided, Feed, Origin, Progress, Protocol, TooFarBehind, Turn, Verdict, groups};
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
/// So much idle time counts as rest, and a few commits on a quiet cluster are applied at once.
const REST_IN_ADVANCE: Duration = Duration::from_millis(200);

/// How many databases the applier stays connected to.
const WRITERS: usize = 8;

pub struct Applier {
    pub(super) replica: Arc<Replica>,
    protocol: Protocol,
    /// The versions that sessions have committed, and that do not count as applied yet.
    ahead: BTreeSet<Version>,
    /// The most recently used comes first.
    pub(super) writers: VecDeque<(String, Arc<Writer>)>,
    pub(super) upkeep: Arc<Upkeep>,
    pub(super) containment: Containment,
}

impl Applier {
    pub fn new(replica: Arc<Replica>, protocol: Protocol, metrics: Arc<Metrics>) -> Self {
        let upkeep = Arc::new(Upkeep::new(Arc::clone(&replica)));
        let containment = Containment::new(replica.user_code_timeout, metrics);
        Self { replica, protocol, ahead: BTreeSet::new(), writers: VecDeque::new(), upkeep, containment }
    }

    /// Follows the cluster through every outage of PostgreSQL. Returns only what waiting cannot mend.
    pub async fn run(mut self) -> Error {
        let mut reported = String::new();
        loop {
            let error = match self.follow().await {
                // A repair would take the tables to be as of one version.
                Err(Error::Diverged(_)) if !self.ahead.is_empty() => Error::NeedsCopy,
                Err(error) => error,
            };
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
        let major = replica.server.platform().await?.major();
        lock(&replica.majors).own = major;
        let anchor = Arc::new(replica.server.connect_home().await?);
        let committed = replica.server.survey(&anchor, &replica.enrolment).await?;
        let (version, latest) = (committed.version, committed.ahead.last().copied());
        self.ahead = committed.ahead;
        anchor.client.check_connection().await?;
        replica.applied.send_replace(version);
        replica.brake.restart(version);
        replica.findings.forget();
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
            catch_up(&replica, &protocol, latest).await?;
            tracing::info!(version = %replica.applied(), "serving");
            replica.health.send_replace(Health::Serving);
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
        let replica = Arc::clone(&self.replica);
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
            let Some(last) = queue.iter().rposition(|decided| decided.version == decided.group_end) else {
                queue.push_back(receive(&mut feed).await?);
                continue;
            };
            let allowed = self.replica.brake.allow(&queue[0], last + 1).await;
            let waiting = &mut queue.make_contiguous()[..allowed];
            assert_eq!(waiting[0].version, self.replica.applied().next(), "versions are decided without gaps");
            let _change = waiting[0].write_set.alters_schema().then(|| replica.findings.expect_change());
            replica.role_changes.fetch_or(waiting[0].write_set.changes_roles().into(), Ordering::SeqCst);

            self.give_turns(waiting).await;
            let committed = waiting.iter().take_while(|decided| self.ahead.remove(&decided.version)).count();
            if committed > 0 {
                self.advance(&waiting[committed - 1]);
                queue.drain(..committed);
                continue;
            }

            failpoint::reach("before-apply");
            let uncommitted = waiting.iter().take_while(|decided| !self.ahead.contains(&decided.version)).count();
            let started = Instant::now();
            let applied = self.apply_some(&mut waiting[..uncommitted]).await?;
            failpoint::reach("after-apply");
            let rest = (started.elapsed() * REST_PER_BATCH).min(LONGEST_REST);
            next_batch_at = next_batch_at.clamp(started - REST_IN_ADVANCE, started) + rest;
            queue.drain(..applied);
        }
    }

    /// Lets the sessions of the first commit group commit side by side, and waits until each has, or has declined.
    async fn give_turns(&mut self, waiting: &mut [Decided]) {
        // A node of release 0.1.0 may show the members of a group one by one.
        let is_side_by_side = self.replica.format.get() >= Format::TWO;
        let end = if is_side_by_side { waiting[0].group_end } else { waiting[0].version };
        let (follows, mut turns) = (self.replica.applied(), Vec::new());
        for member in waiting.iter_mut().take_while(|member| member.version <= end) {
            if let Some(Origin::Holds(session)) = member.origin.take_if(|origin| matches!(origin, Origin::Holds(_))) {
                if member.version < end && failpoint::is_armed("within-group") {
                    continue;
                }
                let (committed, confirmation) = oneshot::channel();
                // A session that has gone drops its turn.
                let _ = session.send(Turn { follows, committed });
                turns.push((member.version, confirmation));
            }
        }
        for (version, confirmation) in turns {
            self.ahead.extend(confirmation.await.ok().map(|()| version));
        }
        if self.ahead.first().is_some_and(|&first| first > follows.next()) {
            failpoint::reach("within-group");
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
            self.replica.role_changes.fetch_or(1, Ordering::SeqCst);
            self.replica.role_changes.fetch_add(1, Ordering::SeqCst);
            // A session takes the settings of its database only as it logs in, and users' code may read them.
            self.writers.clear();
            self.replica.staged.close_spare();
        }
        if applied.write_set.alters_schema() {
            self.writers.iter().for_each(|(_, writer)| writer.forget_shortcuts());
        }
        self.replica.applied.send_replace(applied.version);
        self.upkeep.touched(&applied.write_set.database);
    }

    /// Applies the first write set, with as many of the next as can share its transaction. Returns how many that was.
    async fn apply_some(&mut self, waiting: &mut [Decided]) -> Result<usize, Error> {
        let origin = waiting[0].origin.take();
        let head = &waiting[0];
        let first = decode(head)?;
        if let [Step::Database(command)] = &first.steps[..] {
            return self.apply_database_command(head, command, origin).await.map(|()| 1);
        } else if let Some(format) = first.switches_to() {
            return self.apply_format_switch(head, format).await.map(|()| 1);
        } else if first.steps == [Step::Overrule] {
            return self.apply_overrule(head).await.map(|()| 1);
        }
        let (count, merged) = if waiting.len() > 1 { merge(waiting)? } else { (0, Changes::default()) };
        let batch = &waiting[..count.max(1)];
        self.note_unchecked(batch);
        if count < 2 {
            return self.apply_together(batch, &first).await.map(|()| 1);
        } else if self.containment.suspicion(&head.write_set.database, &merged).is_none()
            && self.attempt(batch, &merged, None).await?.is_ok()
        {
            return Ok(count);
        }
        // Merging can order updates in a way that a unique index objects to.
        for group in groups(batch) {
            self.apply_group(group).await?;
        }
        Ok(count)
    }

    /// Splits the group only to stop at the very commit that this node cannot apply.
    async fn apply_group(&mut self, group: &[Decided]) -> Result<(), Error> {
        if group.len() > 1 {
            match self.apply_together(group, &merge(group)?.1).await {
                Err(Error::Diverged(_)) => {}
                applied => return applied,
            }
        }
        for decided in group {
            self.apply_together(std::slice::from_ref(decided), &decode(decided)?).await?;
        }
        Ok(())
    }

    /// The versions to record for a batch. Beside the first and the last, those are any that a session which was given
    /// up for lost may yet commit, and any that would otherwise look like a gap in their group.
    pub(super) fn versions_of(&self, batch: &[Decided]) -> Vec<Version> {
        let ends = [batch[0].version, batch[batch.len() - 1].version];
        let is_needed = |one: &&Decided| ends.contains(&one.version) || one.node.is_this_node || !self.ahead.is_empty();
        batch.iter().filter(is_needed).map(|decided| decided.version).collect()
    }

    fn note_unchecked(&self, batch: &[Decided]) {
        let mut unchecked = lock(&self.replica.unchecked);
        for decided in batch {
            let stamp = Stamp { version: decided.version, origin: decided.node.id };
            *lock(&self.replica.last_applied) = stamp;
            for claim in decided.write_set.claims.iter().filter(|claim| claim.unchecked) {
                unchecked.record(claim, stamp);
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

/// Joins as many whole groups as can share a transaction. Also returns how many write sets those hold.
fn merge(waiting: &[Decided]) -> Result<(usize, Changes<'_>), Error> {
    let (mut merger, mut count, mut size_bytes) = (Merger::default(), 0, 0);
    for group in groups(waiting) {
        size_bytes += group.iter().map(|member| member.write_set.changes.len()).sum::<usize>();
        let is_held = |one: &Decided| matches!(&one.origin, Some(Origin::Holds(session)) if !session.is_closed());
        let is_elsewhere = group[0].write_set.database != waiting[0].write_set.database;
        if count > 0 && (size_bytes > BATCH_BYTES || is_elsewhere || group.iter().any(is_held)) {
            break;
        }
        let members = group.iter().map(decode).collect::<Result<Vec<_>, _>>()?;
        if !members.iter().all(|changes| merger.admits(changes)) {
            break;
        }
        members.into_iter().for_each(|changes| merger.add(changes));
        count += group.len();
    }
    Ok((count, merger.finish()))
}

async fn receive(feed: &mut Feed) -> Result<Decided, Error> {
    feed.recv().await.ok_or(Error::Unsure)?.map_err(|TooFarBehind| Error::NeedsCopy)
}

/// Returns once the node is close behind the cluster, and has a vote in it. `latest` is the last version that
/// the server holds beyond a gap, if it has one.
pub(super) async fn catch_up(replica: &Replica, protocol: &Protocol, latest: Option<Version>) -> Result<(), Error> {
    loop {
        let asked_at = Instant::now();
        let Verdict::Granted(target) = protocol.present().await else {
            tokio::time::sleep(RETRY_AFTER).await;
            continue;
        };
        if let Some(latest) = latest.filter(|&latest| latest > target) {
            // The log has lost that group, as it can with a majority. Nobody was told that the rest of it had committed.
            let close_gap =
                "insert into pgchorus.version values ($1) on conflict (version) do update set follows = null";
            replica.anchor()?.client.execute(close_gap, &[&latest.to_sql()]).await?;
            return Err(Error::Unsure);
        }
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
    Ok(())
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
