//! Certifies the commits inside a procedure or a DO block. `sql/code/escort.sql` is the backend's side.
//!
//! The backend waits in its guard, holding its locks. To make it let go, the session cancels the routine. A write set that
//! has been certified by then is left to the applier, as any other would be.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::Proxy;
use super::attendant::Attendant;
use super::commit::Commit;
use super::extraction::{Builder, Built};
use super::notifications::Notifying;
use crate::postgres::{Connection, describe};
use crate::replica::{CaptureError, Taken};
use crate::session::{
    ClientError, Decision, EscortReport, Extraction, FENCE_TIMEOUT, Handover, Outcome, Part, Routine, TURN_TIMEOUT,
    TrialResult,
};
use crate::writeset::{Claim, Version};

/// Each holds about a megabyte.
const PARTS_QUEUED: usize = 2;

/// The session's end. Once it is dropped, no further write set is submitted.
pub struct Escort {
    token: String,
    /// Each with the claims for the advisory locks that the session holds.
    parts: mpsc::Sender<(Handover, Vec<Claim>)>,
    is_running: watch::Sender<()>,
    task: JoinHandle<EscortReport>,
}

struct Task {
    proxy: Arc<Proxy>,
    connection: Connection,
    pid: i32,
    may_notify: bool,
    has_ended: watch::Receiver<()>,
    batch_began_at: Instant,
    report: EscortReport,
}

/// Why a transaction is not submitted. None if its routine has ended, for a reason of its own.
type Stop = Option<ClientError>;

impl Escort {
    /// None if the routine cannot commit, or must not.
    pub async fn begin(
        proxy: &Arc<Proxy>,
        attendant: &Attendant,
        pid: i32,
        routine: Routine,
    ) -> Result<Option<Self>, ClientError> {
        let internal = |error: tokio_postgres::Error| ClientError::Internal(describe(&error));
        let Routine { text, lockings, began, notifies } = routine;
        let is_needed = attendant.connection.client.query_one("select pgchorus.needs_escort($1)", &[&text]).await;
        if !is_needed.map_err(internal)?.get::<_, bool>(0) {
            return Ok(None);
        }

        let (database, token) = (&attendant.connection.database, format!("{:032x}", rand::random::<u128>()));
        let connection =
            proxy.replica.server().connect_with(database, &[("track_activities", "on")]).await.map_err(internal)?;
        let (role_changes, wants_dependencies) = (proxy.replica.role_changes(), proxy.protocol.is_optimistic());
        let begin = "select pgchorus.begin_escort($1, $2, $3, $4, $5)";
        let roles = connection
            .client
            .query_one(begin, &[&pid, &token, &lockings, &wants_dependencies, &text])
            .await
            .map_err(internal)?;

        let ((parts, received), (is_running, has_ended)) = (mpsc::channel(PARTS_QUEUED), watch::channel(()));
        let may_notify =
            notifies || proxy.replica.finding(database).is_none_or(|finding| !finding.routines_never_notify);
        let report = EscortReport { began, ..EscortReport::default() };
        let task = Task {
            proxy: Arc::clone(proxy),
            connection,
            pid,
            may_notify,
            has_ended,
            batch_began_at: Instant::now(),
            report,
        };
        // For the transactions that notify and write nothing, and so are never seen here.
        let notifying = task.order_notifications().await.map(Notifying::out_of_turn);
        let task = tokio::spawn(task.run(received, notifying, role_changes.zip(roles.get(0))));
        Ok(Some(Self { token, parts, is_running, task }))
    }

    pub async fn hand_over(&self, handover: Handover, claims: Vec<Claim>) {
        if handover.token == self.token.as_bytes() {
            let _ = self.parts.send((handover, claims)).await;
        }
    }

    /// The routine has returned, or failed.
    pub async fn end(self) -> EscortReport {
        drop((self.parts, self.is_running));
        self.task.await.expect("a panic ends the process")
    }
}

impl Task {
    async fn run(
        mut self,
        mut parts: mpsc::Receiver<(Handover, Vec<Claim>)>,
        notifying: Option<Notifying>,
        roles_before: Option<(u64, String)>,
    ) -> EscortReport {
        let (proxy, database) = (Arc::clone(&self.proxy), self.connection.database.clone());
        let mut built = Ok(Built::Nothing);
        while let Some((Handover { part, content, .. }, claims)) = parts.recv().await {
            built = match (part, built) {
                (Part::Begin, _) => {
                    let began = self.report.began;
                    Ok(Built::Partly(Builder::new(&proxy, &database, false, began, began), Extraction::NeedsChunk))
                }
                (Part::Commit { transaction }, built) => {
                    self.report.error = self.commit(transaction, built, claims).await.err().flatten();
                    self.batch_began_at = Instant::now();
                    Ok(Built::Nothing)
                }
                (Part::Supplies(given), Ok(Built::Partly(builder, need))) if given == need => {
                    builder.add(&content).await
                }
                (Part::Supplies(_), built) => built,
            };
        }

        let _ = self.connection.client.execute("delete from pgchorus.escort where backend = $1", &[&self.pid]).await;
        if let Some((role_changes, roles)) = roles_before {
            self.report.has_undone_roles = self.undo_stray_roles(role_changes, &roles).await.unwrap_or_else(|error| {
                tracing::warn!(error = describe(&error), "a routine may have changed the roles of this node alone");
                false
            });
        }
        if let Some(notifying) = notifying {
            proxy.relay_notifications(&database, notifying, false).await;
        }
        self.report
    }

    /// If the cluster has changed any meanwhile, there is no telling which change is whose.
    async fn undo_stray_roles(&self, role_changes: u64, roles: &str) -> Result<bool, tokio_postgres::Error> {
        let client = &self.connection.client;
        let undo: Option<String> =
            client.query_one("select pgchorus.undo_of_roles($1::text::jsonb)", &[&roles]).await?.get(0);
        let Some(undo) = undo.filter(|_| self.proxy.replica.role_changes() == Some(role_changes)) else {
            return Ok(false);
        };
        client.batch_execute(&format!("set lock_timeout = '1s'; {undo}")).await.map(|()| true)
    }

    async fn order_notifications(&self) -> Option<Notifying> {
        let database = &self.connection.database;
        let is_heard = self.may_notify && self.proxy.has_listeners(database);
        if is_heard { Some(self.proxy.order_notifications(database, self.pid).await) } else { None }
    }

    async fn commit(
        &mut self,
        transaction: i64,
        built: Result<Built<'_>, ClientError>,
        claims: Vec<Claim>,
    ) -> Result<(), Stop> {
        let proxy = Arc::clone(&self.proxy);
        let certified = match built {
            Ok(Built::Nothing) => {
                return self.give_verdict(transaction, Some([Version(0); 2])).await.then_some(()).ok_or(None);
            }
            Ok(Built::Whole { taken, .. }) => self.certify(&proxy, transaction, taken, claims).await,
            Ok(Built::Partly(..)) => Err(Some(CaptureError::Malformed.into())),
            Err(error) => Err(Some(error)),
        };
        let (mut commit, version, notifying) = match certified {
            Ok(certified) => certified,
            Err(stop) => {
                self.give_verdict(transaction, None).await;
                return Err(stop);
            }
        };

        let progress = commit.await_turn().await;
        let Outcome::Turn(follows) = commit.note(progress) else { unreachable!("it has waited for its turn") };
        let has_committed = self.give_verdict(transaction, follows.map(|follows| [version, follows])).await;
        if has_committed {
            commit.confirm_turn()
        } else {
            commit.give_up_turn()
        }
        let is_visible = proxy.replica.reach(version).await;
        if let Some(notifying) = notifying {
            proxy.relay_notifications(&self.connection.database, notifying, !has_committed).await;
        }
        commit.prepare_acknowledgement().await;
        self.report.began = version;
        has_committed.then_some(()).ok_or(Some(ClientError::RoutineStopped { is_visible }))
    }

    async fn certify<'a>(
        &mut self,
        proxy: &'a Proxy,
        transaction: i64,
        mut taken: Taken,
        claims: Vec<Claim>,
    ) -> Result<(Commit<'a>, Version, Option<Notifying>), Stop> {
        let (began, needs_trial) = (self.report.began, taken.needs_trial);
        taken.write_set.claims.extend(claims.into_iter().map(|claim| Claim { since: claim.since.max(began), ..claim }));
        let (mut commit, mut objection) = (Commit::new(proxy, taken, began, began), None);
        if needs_trial {
            let progress = self.unless_ended(commit.begin_trial(self.batch_began_at.elapsed())).await?;
            let outcome = match commit.note(progress) {
                Outcome::Tried(TrialResult::NeedsDefinitions(_)) => commit.compare(None),
                outcome => outcome,
            };
            objection =
                if let Outcome::Tried(TrialResult::Objected(objection)) = outcome { Some(objection) } else { None };
        }

        let (deadline, mut locks_checked_at) = (Instant::now() + FENCE_TIMEOUT, None);
        loop {
            let notifying = self.order_notifications().await;
            self.check_open(transaction).await?;
            let progress = commit.submit(objection.is_none(), locks_checked_at).await;
            let Outcome::Decided(decision) = commit.note(progress) else { unreachable!("it has been submitted") };
            match decision {
                Decision::Certified { version, tentative_id } => {
                    self.report.tentative_ids.extend(tentative_id);
                    let Some(objection) = objection else { return Ok((commit, version, notifying)) };
                    return Err(Some(ClientError::Unrepeatable(objection)));
                }
                Decision::Lost { error, winner, is_locked, is_local } => {
                    let has_passed = is_local || proxy.replica.applied() >= winner && Instant::now() < deadline;
                    drop(notifying);
                    if !(is_locked && has_passed && self.unless_ended(proxy.replica.reach(winner)).await?) {
                        return Err(Some(error));
                    }
                }
                Decision::Fenced(_) => {
                    drop(notifying);
                    self.unless_ended(commit.await_lift(deadline)).await??;
                }
                Decision::Failed(error) => return Err(Some(error)),
            }
            locks_checked_at = Some(proxy.replica.applied());
        }
    }

    async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let mut has_ended = self.has_ended.clone();
        tokio::select! {
            done = work => Ok(done),
            _ = has_ended.changed() => Err(None),
        }
    }

    /// While it is, it holds its locks.
    async fn check_open(&self, transaction: i64) -> Result<(), Stop> {
        let query = "select pg_xact_status($1::int8::text::xid8) is not distinct from 'in progress'";
        let is_open = self.connection.client.query_one(query, &[&transaction]).await.is_ok_and(|row| row.get(0));
        is_open.then_some(()).ok_or(None)
    }

    /// Gives the version and the one before its group, or has the transaction fail. Returns whether it has committed.
    async fn give_verdict(&self, transaction: i64, versions: Option<[Version; 2]>) -> bool {
        let arguments = versions.map_or("null, null".into(), |[version, follows]| format!("{version}, {follows}"));
        let call = format!("select pgchorus.give_verdict({transaction}, {arguments})");
        let mut outcome = std::pin::pin!(self.connection.client.query_typed_one(&call, &[]));
        // All later commits on this node are waiting. Nobody waits for one that has no version.
        let limit =
            if versions.is_some_and(|[version, _]| version > Version(0)) { TURN_TIMEOUT } else { Duration::MAX };
        loop {
            match timeout(limit, &mut outcome).await {
                Ok(outcome) => return outcome.is_ok_and(|row| row.get(0)),
                Err(_) => self.proxy.replica.cancel(self.pid).await,
            }
        }
    }
}
