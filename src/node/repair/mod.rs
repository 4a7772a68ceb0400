//! Decides how a node that has stopped at a commit gets going again.
//!
//! A commit that any member has applied stands. The stopped node takes one table from a member that serves, or else a
//! full copy. But a majority that has stopped at the same row [outvotes](outvote) the origin.
//! If all have stopped, one overrules the others, and they then copy from that.

mod outvote;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::sleep;

pub use self::outvote::Complaints;
use self::outvote::Outvoting;
use super::keeper::FIRST_PATIENCE;
use super::operator::{Request, Status};
use super::state::State;
use super::{Contact, Error, Node, admission};
use crate::config::Config;
use crate::metrics::{Metrics, Repair};
use crate::replica::{CopyError, Digest, Divergence, Health, RepairError, Report};
use crate::writeset::Version;

/// A table can be amended, and then taken from a donor. One that fails a third time needs more.
const REPAIRS_PER_TABLE: usize = 2;

/// How often members that serve may fail to supply a table, before a full copy is tried.
const DECLINES_MAX: u32 = 5;

/// How long each member that should overrule before this one is waited for.
const STALEMATE_PATIENCE: Duration = Duration::from_secs(15);

/// After this long without a use, a backoff starts afresh.
const FORGIVEN_AFTER: Duration = Duration::from_secs(1800);

/// Which of the decided commits a member lacks. It answers [`Request::Lacks`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub enum Lack {
    #[default]
    Unknown,
    These(BTreeSet<Digest>),
    /// Its database is given up, and it waits for a full copy.
    All,
}

impl Lack {
    fn includes(&self, commit: Digest) -> bool {
        matches!(self, Self::All) || matches!(self, Self::These(commits) if commits.contains(&commit))
    }
}

/// Spaces out the uses of something, more with each use.
struct Backoff {
    first: Duration,
    longest: Duration,
    last_use: Option<(Instant, Duration)>,
}

impl Backoff {
    fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, last_use: None }
    }

    fn remaining(&self, now: Instant) -> Duration {
        self.last_use.map_or(Duration::ZERO, |(at, pause)| (at + pause).saturating_duration_since(now))
    }

    fn note_use(&mut self, now: Instant) {
        let recent = self.last_use.filter(|&(at, _)| now < at + FORGIVEN_AFTER);
        self.last_use = Some((now, recent.map_or(self.first, |(_, pause)| (pause * 2).min(self.longest))));
    }
}

/// What has been tried about one version.
#[derive(Default)]
struct Case {
    version: Version,
    /// Once for each time that they were repaired or amended.
    tables: Vec<String>,
    declines: u32,
    waits: u32,
    needs_copy: bool,
    /// The report that has the rows which a full copy replaces.
    saved_in: Option<PathBuf>,
    stalemate_since: Option<Instant>,
    /// Only a change of these is logged.
    problem: String,
    obstacle: String,
}

/// What keeps a repair from going ahead for now.
#[derive(Debug, thiserror::Error)]
enum Obstacle {
    #[error("{0}")]
    Waiting(&'static str),
    #[error(transparent)]
    Repair(#[from] RepairError),
    #[error(transparent)]
    Copy(#[from] CopyError),
    #[error(transparent)]
    Node(#[from] Error),
}

pub(super) struct Repairer<'a> {
    node: &'a Node,
    config: &'a Config,
    state: &'a Mutex<State>,
    metrics: &'a Metrics,
    case: Case,
    attempts: Backoff,
    /// Of full copies and overrulings, which cost other members much.
    upheavals: Backoff,
    donor_patience: Duration,
    /// The version of this node's overruling, and what each other member lacked then.
    overruling: Option<(Version, Vec<Lack>)>,
    outvoting: Outvoting,
}

impl<'a> Repairer<'a> {
    pub fn new(node: &'a Node, config: &'a Config, state: &'a Mutex<State>, metrics: &'a Metrics) -> Self {
        Self {
            node,
            config,
            state,
            metrics,
            case: Case::default(),
            attempts: Backoff::new(Duration::from_millis(100), Duration::from_secs(5)),
            upheavals: Backoff::new(Duration::from_secs(5), Duration::from_secs(600)),
            donor_patience: FIRST_PATIENCE,
            overruling: None,
            outvoting: Outvoting::default(),
        }
    }

    /// Makes one attempt. The applier is to run again after it, since an operator may also have removed the cause.
    pub async fn attempt(&mut self, divergence: &Divergence) {
        if divergence.origin.is_none() {
            return self.settle_doubt(divergence).await;
        } else if self.case.version != divergence.version {
            self.case = Case { version: divergence.version, ..Case::default() };
        }
        if std::mem::replace(&mut self.case.problem, divergence.problem.clone()) != divergence.problem {
            tracing::error!(error = %divergence, "this node has stopped serving, and will repair itself");
            self.node.complaints.add(&divergence.problem);
        }
        let outcome = match self.overruling.take_if(|(version, _)| divergence.version < *version) {
            Some(overruling) => self.force_past(divergence, overruling).await,
            None => {
                // Unevenly, so that nodes which have stopped together do not stay in step.
                sleep(self.attempts.remaining(Instant::now()).mul_f64(rand::random_range(1.0..1.5))).await;
                let outcome = self.seek_help(divergence).await;
                self.attempts.note_use(Instant::now());
                outcome
            }
        };
        if let Err(obstacle) = outcome
            && std::mem::replace(&mut self.case.obstacle, obstacle.to_string()) != self.case.obstacle
        {
            tracing::warn!("this node cannot repair itself yet: {obstacle}");
        }
    }

    async fn seek_help(&mut self, divergence: &Divergence) -> Result<(), Obstacle> {
        let others = self.survey().await;
        // Any other than the origin has checked the commit against its own rows.
        let Some((donor, status)) = donors(&others).min_by_key(|(_, status)| Some(status.id) == divergence.origin)
        else {
            return self.break_stalemate(divergence, &others).await;
        };
        self.case.stalemate_since = None;

        if let Some(table) = self.table_to_try(divergence).filter(|_| !self.case.needs_copy) {
            if Some(status.id) == divergence.origin
                && self.outvote(divergence, table, (donor, status.id), &others).await?
            {
                return Ok(());
            }
            match self.take_table(divergence, table, donor).await {
                Err(Obstacle::Repair(reason @ (RepairError::Insufficient(_) | RepairError::Needless))) => {
                    tracing::warn!("repairing table {table} will not do: {reason}");
                    self.case.needs_copy = true;
                }
                Err(obstacle) => {
                    self.case.declines += 1;
                    self.case.needs_copy = self.case.declines >= DECLINES_MAX;
                    return Err(obstacle);
                }
                Ok(()) => return Ok(()),
            }
        }
        self.take_copy(divergence, donor).await
    }

    /// The other members but witnesses, in any order, and how each is if it answers.
    async fn survey(&self) -> Vec<(Contact, Option<Status>)> {
        let mut members = self.node.members();
        members.remove(&self.node.protocol.this_node());
        let mut contacts = Contact::all(&members, &self.node.greeting);
        contacts.shuffle(&mut rand::rng());
        let answers = join_all(contacts.iter().map(Contact::status)).await;
        let members = contacts.into_iter().zip(answers.into_iter().map(Result::ok));
        members.filter(|(_, status)| status.as_ref().is_none_or(|status| status.health != Health::Witness)).collect()
    }

    fn table_to_try<'d>(&self, divergence: &'d Divergence) -> Option<&'d str> {
        let table = divergence.table.as_deref()?;
        (self.case.tables.iter().filter(|tried| *tried == table).count() < REPAIRS_PER_TABLE).then_some(table)
    }

    async fn report(&self, divergence: &Divergence) -> Result<Report, RepairError> {
        Report::create(&self.state.lock().await.repairs_folder(), divergence, self.config.max_log_bytes)
    }

    fn conclude(&self, repair: Repair, report: &std::path::Path, what: &str) {
        tracing::warn!(report = %report.display(), "this node has repaired itself: {what}");
        self.metrics.count_repair(repair);
        self.node.replica.resume();
    }

    async fn take_table(&mut self, divergence: &Divergence, table: &str, donor: &Contact) -> Result<(), Obstacle> {
        let (database, mut report) = (&*divergence.database, self.report(divergence).await?);
        let mut conversation = donor.open().await?;
        let request = Request::Table { database: database.to_owned(), table: table.to_owned() };
        conversation.say(&request).await.map_err(RepairError::from)?;
        self.node.replica.repair_table(&self.node.protocol, (database, table), &mut conversation, &mut report).await?;
        self.case.tables.push(table.to_owned());
        self.conclude(Repair::Table, report.path(), &format!("it took table {table} from {}", donor.name));
        Ok(())
    }

    async fn take_copy(&mut self, divergence: &Divergence, donor: &Contact) -> Result<(), Obstacle> {
        let node = self.node;
        self.check_backoff()?;
        self.check_no_other_copies().await?;
        admission::check_overwrite(node.replica.server(), &*self.state.lock().await, node.greeting.cluster).await?;
        if self.case.saved_in.is_none() {
            let mut report = self.report(divergence).await?;
            node.replica.save_tables(&node.protocol, divergence, &mut report).await?;
            report.keep()?;
            self.case.saved_in = Some(report.path().to_owned());
        }

        // Of two that have got this far at once, at least one now sees the other.
        node.replica.withdraw();
        self.check_no_other_copies().await?;
        let copied = node.copy_from(donor, self.donor_patience).await;
        match copied {
            Err(CopyError::Declined(_)) => {}
            Err(CopyError::GaveWay) => self.donor_patience *= 2,
            _ => self.upheavals.note_use(Instant::now()),
        }
        copied?;
        self.note_copy();
        Ok(())
    }

    /// For when a full copy is complete, which may be one that a repair began and that was cut short.
    pub fn note_copy(&mut self) {
        if let Some(report) = std::mem::take(&mut self.case).saved_in {
            self.conclude(Repair::Copy, &report, "it took a full copy");
        }
        self.overruling = None;
    }

    fn check_backoff(&self) -> Result<(), Obstacle> {
        let is_due = self.upheavals.remaining(Instant::now()).is_zero();
        is_due.then_some(()).ok_or(Obstacle::Waiting("it backs off, after its last full copy or overruling"))
    }

    /// A copy first empties its server. If most voters did that at once, one more failure could lose all the data.
    async fn check_no_other_copies(&self) -> Result<(), Obstacle> {
        let is_emptied = |it: &Status| matches!(it.health, Health::Copying { .. }) && it.voters.contains(&it.id);
        let is_clear = !self.survey().await.iter().filter_map(|(_, status)| status.as_ref()).any(is_emptied);
        is_clear.then_some(()).ok_or(Obstacle::Waiting("another member is taking a full copy"))
    }

    /// Overruling discards every other member's data, so it waits until all are known to have stopped. The one that lacks
    /// the least goes first.
    async fn break_stalemate(
        &mut self,
        divergence: &Divergence,
        others: &[(Contact, Option<Status>)],
    ) -> Result<(), Obstacle> {
        let node = self.node;
        let unapplied = node.replica.list_unapplied(&node.protocol).await?;
        let own_rank = (unapplied.len(), Some(node.protocol.this_node()));
        node.set_lack(Lack::These(unapplied));

        let lacks = join_all(others.iter().map(|(other, _)| other.ask::<Lack>(&Request::Lacks))).await;
        let lacks: Vec<Lack> = lacks.into_iter().map(Result::unwrap_or_default).collect();
        let goes_first = |(lack, (_, status)): &(&Lack, &(Contact, Option<Status>))| match lack {
            Lack::These(commits) => (commits.len(), status.as_ref().map(|status| status.id)) < own_rank,
            Lack::Unknown | Lack::All => false,
        };
        if lacks.iter().any(|lack| matches!(lack, Lack::Unknown)) {
            return Err(Obstacle::Waiting(
                "no member serves, and one that may be sound is away, or does not repair itself",
            ));
        }
        let turns = lacks.iter().zip(others).filter(goes_first).count() as u32;
        if self.case.stalemate_since.get_or_insert_with(Instant::now).elapsed() < STALEMATE_PATIENCE * turns {
            return Err(Obstacle::Waiting("no other member is serving"));
        }

        self.check_backoff()?;
        let version = node.replica.overrule(&node.protocol).await.ok_or(Obstacle::Waiting("it cannot commit"))?;
        tracing::error!("no member is serving, so this node overrules the others, which will each take a full copy");
        self.upheavals.note_use(Instant::now());
        self.force_past(divergence, (version, lacks)).await
    }

    /// Makes the table fit the commit. Failing that, leaves the commit out, unless any member may have applied it.
    async fn force_past(&mut self, divergence: &Divergence, overruling: (Version, Vec<Lack>)) -> Result<(), Obstacle> {
        let Node { replica, protocol, .. } = self.node;
        if let Some(table) = self.table_to_try(divergence)
            && self.amend(divergence, table).await?
        {
            self.overruling = Some(overruling);
            return Ok(());
        }
        let mut report = self.report(divergence).await?;
        let nobody_has = |commit| overruling.1.iter().all(|lack| lack.includes(commit));
        replica.leave_out(protocol, divergence, nobody_has, &mut report).await?;
        self.conclude(Repair::Omission, report.path(), "it left out a commit that no member could apply");
        self.overruling = Some(overruling);
        Ok(())
    }

    /// Returns whether the table could be made to fit the commit.
    async fn amend(&mut self, divergence: &Divergence, table: &str) -> Result<bool, Obstacle> {
        let (Node { replica, protocol, .. }, mut report) = (self.node, self.report(divergence).await?);
        match replica.amend_table(protocol, (&divergence.database, table), &mut report).await {
            Ok(()) => {
                self.case.tables.push(table.to_owned());
                self.conclude(Repair::Amendment, report.path(), &format!("it made table {table} fit the commit"));
                Ok(true)
            }
            Err(reason @ (RepairError::Insufficient(_) | RepairError::Needless)) => {
                tracing::warn!("amending table {table} will not do: {reason}");
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn donors(members: &[(Contact, Option<Status>)]) -> impl Iterator<Item = (&Contact, &Status)> {
    let answering = members.iter().filter_map(|(contact, status)| Some((contact, status.as_ref()?)));
    answering.filter(|(_, status)| status.health == Health::Serving && status.in_majority)
}

impl Node {
    pub(super) fn set_lack(&self, lack: Lack) {
        *self.lack.lock().unwrap_or_else(PoisonError::into_inner) = (self.replica.applied(), lack);
    }

    /// What was noted, unless the replica has got further since.
    pub(super) fn lack(&self) -> Lack {
        match (&*self.lack.lock().unwrap_or_else(PoisonError::into_inner), self.replica.health()) {
            ((_, Lack::All), Health::Copying { .. }) => Lack::All,
            ((version, lack @ Lack::These(_)), Health::Stopped(_)) if *version == self.replica.applied() => {
                lack.clone()
            }
            _ => Lack::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backoff_doubles_up_to_its_limit_and_is_forgotten_in_time() {
        let (mut backoff, start) = (Backoff::new(Duration::from_secs(1), Duration::from_secs(3)), Instant::now());
        assert_eq!(backoff.remaining(start), Duration::ZERO);
        let mut pause_after_use_at = |now| {
            backoff.note_use(now);
            backoff.remaining(now).as_secs()
        };
        assert_eq!([start; 4].map(&mut pause_after_use_at), [1, 2, 3, 3]);
        assert_eq!(pause_after_use_at(start + FORGIVEN_AFTER), 1);
    }
}
