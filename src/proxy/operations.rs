//! Runs a session's [`Operation`]s, one at a time, and keeps what they leave: fences, locks and the write set.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::attendant::Attendant;
use super::commit::{Commit, Progress};
use super::escort::Escort;
use super::extraction::{Builder, Built};
use super::fences::HeldFence;
use super::locks::SessionLocks;
use super::notifications::Notifying;
use super::registry::Terminator;
use super::{Proxy, databases};
use crate::mesh::{Holder, LockMode, Resource, ResourceKind};
use crate::postgres::describe;
use crate::protocol::Verdict;
use crate::replica::Health;
use crate::session::{
    ClientError, Disconnect, Extraction, FENCE_TIMEOUT, Handover, LONGEST_PRECEDENCE, Operation, Outcome, Routine,
    Visibility,
};
use crate::wire::backend::first_value;
use crate::wire::frame::Frame;
use crate::writeset::Version;

/// How long a second attempt waits for the transaction that beat the first to become visible.
const WINNER_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_BACK_OFF: Duration = Duration::from_millis(50);

/// The session that they are for.
pub struct Caller<'a> {
    pub database: &'a str,
    pub pid: i32,
    pub is_routed: bool,
    pub terminator: Terminator,
}

pub struct Operations<'a> {
    proxy: &'a Arc<Proxy>,
    caller: &'a Caller<'a>,
    running: Option<BoxFuture<'a, Completion<'a>>>,
    fences: Vec<HeldFence>,
    builder: Option<Box<Builder<'a>>>,
    commit: Option<Commit<'a>>,
    locks: Option<SessionLocks>,
    notifying: Option<Notifying>,
    precedence: Option<Precedence>,
    escort: Option<Escort>,
    /// Kept for the next routine.
    attendant: Option<Arc<Attendant>>,
}

/// The turn of a statement that keeps losing. It ends when this is dropped.
type Precedence = oneshot::Sender<()>;

/// An [`Outcome`], or something to keep that stands for one.
enum Completion<'a> {
    Outcome(Outcome),
    Fenced(HeldFence),
    Escort(Arc<Attendant>, Option<Escort>),
    Notifying(Notifying),
    Precedence(Precedence),
    Built(Built<'a>),
    Commit(Progress),
}

impl<'a> Operations<'a> {
    pub fn new(proxy: &'a Arc<Proxy>, caller: &'a Caller<'a>) -> Self {
        let (running, fences, builder, commit, locks, notifying, precedence, escort, attendant) = Default::default();
        Self { proxy, caller, running, fences, builder, commit, locks, notifying, precedence, escort, attendant }
    }

    pub fn end_all(&mut self) {
        *self = Self::new(self.proxy, self.caller);
    }

    pub fn locks(&mut self) -> &SessionLocks {
        self.locks.get_or_insert_with(|| {
            let terminator = self.caller.terminator.clone();
            let on_loss = Arc::new(move || terminator.terminate(Disconnect::LocksLost));
            SessionLocks::new(self.proxy, self.caller.database, Holder { pid: self.caller.pid, on_loss })
        })
    }

    pub fn commit(&mut self) -> &mut Commit<'a> {
        self.commit.as_mut().expect("the session has had a write set built")
    }

    pub fn start(&mut self, operation: Operation) {
        let (proxy, &Caller { database, pid, .. }) = (self.proxy, self.caller);
        let done = move |()| Completion::Outcome(Outcome::Finished(Ok(())));
        let finished = |result| Completion::Outcome(Outcome::Finished(result));
        let running = match operation {
            Operation::Barrier => barrier(proxy).map(finished).boxed(),
            Operation::CatchUp => proxy.catch_up().map(finished).boxed(),
            Operation::ReviewLocks => {
                let (review, reviewed) = oneshot::channel();
                self.locks().review(Some(review));
                reviewed.map(drop).map(done).boxed()
            }
            Operation::Listen(result) => {
                let channels = first_value(&result).and_then(|json| serde_json::from_slice(json).ok());
                proxy.listen(self.caller, channels.unwrap_or_default()).map(done).boxed()
            }
            Operation::OrderNotifications => {
                proxy.order_notifications(database, pid).map(Completion::Notifying).boxed()
            }
            Operation::ConfirmReads { began } => proxy.confirm_reads(database, began).map(finished).boxed(),
            Operation::TakePrecedence(table) => {
                self.end_precedence();
                take_precedence(proxy, self.caller, table).map(Completion::Precedence).boxed()
            }
            Operation::Fence(tables) => proxy
                .hold_fence(database, pid, tables)
                .map(move |result| result.map_or_else(|error| finished(Err(error)), Completion::Fenced))
                .boxed(),
            Operation::Escort(routine) => escort(proxy, self.caller, routine)
                .map(|result| result.unwrap_or_else(|error| Completion::Outcome(Outcome::Escorted(Err(error)))))
                .boxed(),
            Operation::EndEscort => {
                let escort = self.escort.take().expect("the session has been given one");
                escort.end().map(Outcome::EscortEnded).map(Completion::Outcome).boxed()
            }
            Operation::Chore { chore, settings } => {
                proxy.do_everywhere(database, pid, chore, settings).map(finished).boxed()
            }
            Operation::RelayAnalysis { age } => proxy.relay_analysis(database, pid, age).map(done).boxed(),
            Operation::BackOff { winner, up_to } => back_off(proxy, winner, up_to).map(Ok).map(finished).boxed(),
            Operation::Database { command, is_forced } => {
                databases::run(proxy, database, command, is_forced).map(finished).boxed()
            }
            Operation::Extract { result, began, applied } => {
                build(Builder::new(proxy, database, self.caller.is_routed, began, applied), result).boxed()
            }
            Operation::Extend(result) => build(self.builder.take().expect("it has asked for this"), result).boxed(),
            Operation::Trial { age } => self.commit().begin_trial(age).map(Completion::Commit).boxed(),
            Operation::Compare(definitions) => {
                std::future::ready(Completion::Outcome(self.commit().compare(definitions.as_ref()))).boxed()
            }
            Operation::Certify { is_held, locks_checked_at } => {
                self.commit().submit(is_held, locks_checked_at).map(Completion::Commit).boxed()
            }
            Operation::AwaitLift { deadline } => self.commit().await_lift(deadline).map(finished).boxed(),
            Operation::AwaitTurn => self.commit().await_turn().map(Completion::Commit).boxed(),
            Operation::AwaitVersion { version, timeout } => {
                reach(proxy, version, timeout).map(Outcome::Reached).map(Completion::Outcome).boxed()
            }
        };
        assert!(self.running.replace(running).is_none(), "a session has one operation at a time");
    }

    pub fn poll(&mut self, context: &mut Context) -> Poll<Outcome> {
        let completion = ready!(self.running.as_mut().expect("the session has started one").poll_unpin(context));
        self.running = None;
        Poll::Ready(match completion {
            Completion::Outcome(outcome) => outcome,
            Completion::Fenced(fence) => {
                self.fences.push(fence);
                Outcome::Finished(Ok(()))
            }
            Completion::Escort(attendant, escort) => {
                (self.attendant, self.escort) = (Some(attendant), escort);
                Outcome::Escorted(Ok(self.escort.is_some()))
            }
            Completion::Notifying(notifying) => {
                self.notifying = Some(notifying);
                Outcome::Finished(Ok(()))
            }
            Completion::Precedence(precedence) => {
                self.precedence = Some(precedence);
                Outcome::Finished(Ok(()))
            }
            Completion::Built(Built::Nothing) => Outcome::Extracted(Ok(Extraction::Empty)),
            Completion::Built(Built::Partly(builder, need)) => {
                self.builder = Some(builder);
                Outcome::Extracted(Ok(need))
            }
            Completion::Built(Built::Whole { mut taken, began }) => {
                let complete = Extraction::Complete { isolation: taken.isolation, needs_trial: taken.needs_trial };
                let mut unlocked_at = began;
                if let Some(locks) = &self.locks {
                    taken.write_set.claims.extend(locks.claims(self.caller.database, began));
                    unlocked_at = began.max(locks.unlocked_at());
                }
                self.commit = Some(Commit::new(self.proxy, taken, began, unlocked_at));
                Outcome::Extracted(Ok(complete))
            }
            Completion::Commit(progress) => self.commit().note(progress),
        })
    }

    pub fn abandon(&mut self) {
        self.running = None;
    }

    pub fn lift_fences(&mut self) {
        self.fences.clear();
    }

    pub fn drop_write_set(&mut self) {
        (self.builder, self.commit, self.notifying) = (None, None, None);
    }

    pub fn postpone_notifications(&mut self) {
        self.notifying = None;
    }

    pub fn end_precedence(&mut self) {
        self.precedence = None;
    }

    pub async fn relay_notifications(&mut self, are_lost: bool) {
        if let Some(notifying) = self.notifying.take() {
            self.proxy.relay_notifications(self.caller.database, notifying, are_lost).await;
        }
    }

    pub async fn hand_over(&mut self, handover: Handover) {
        let claims = self.locks.as_ref().map(|locks| locks.claims(self.caller.database, Version(0)));
        if let Some(escort) = &mut self.escort {
            escort.hand_over(handover, claims.unwrap_or_default()).await;
        }
    }

    pub async fn acknowledge(&mut self) {
        self.commit().prepare_acknowledgement().await;
        self.drop_write_set();
    }
}

async fn build(builder: Box<Builder<'_>>, result: Frame) -> Completion<'_> {
    builder
        .add(first_value(&result).unwrap_or_default())
        .await
        .map_or_else(|error| Completion::Outcome(Outcome::Extracted(Err(error))), Completion::Built)
}

async fn escort<'a>(proxy: &Arc<Proxy>, caller: &Caller<'_>, routine: Routine) -> Result<Completion<'a>, ClientError> {
    let attendant = proxy.attendant(caller.database).await.map_err(|error| ClientError::Internal(describe(&error)))?;
    let escort = Escort::begin(proxy, &attendant, caller.pid, routine).await?;
    Ok(Completion::Escort(attendant, escort))
}

async fn barrier(proxy: &Proxy) -> Result<(), ClientError> {
    match proxy.protocol.barrier().await {
        Verdict::Granted(version) => proxy.replica.reach(version).await.then_some(()).ok_or(ClientError::NoMajority),
        // A barrier has no outcome to be in doubt about.
        Verdict::InDoubt { .. } => Err(ClientError::NoMajority),
        verdict => Err(verdict.into()),
    }
}

/// Such statements queue for the table, so that each gets its turn. Whatever fails, the statement is run again.
async fn take_precedence(proxy: &Proxy, caller: &Caller<'_>, table: String) -> Precedence {
    let (precedence, ended) = oneshot::channel();
    if !proxy.mesh.has_quorums() {
        back_off(proxy, Some(proxy.protocol.levels().decided), LONGEST_BACK_OFF).await;
        return precedence;
    }
    let resource = Resource { database: caller.database.to_owned(), kind: ResourceKind::Precedence(table.clone()) };
    let holder = Holder::unconcerned(caller.pid);
    let lock = timeout(FENCE_TIMEOUT, proxy.mesh.lock(&holder, resource, LockMode::Exclusive, true)).await;
    let fence = proxy.fence(caller.database, &[table]).await;
    tokio::spawn(async move {
        let _ = timeout(LONGEST_PRECEDENCE, ended).await;
        drop((fence, lock));
    });
    precedence
}

async fn back_off(proxy: &Proxy, winner: Option<Version>, up_to: Duration) {
    if let Some(winner) = winner {
        reach(proxy, winner, Some(WINNER_TIMEOUT)).await;
    }
    if !up_to.is_zero() {
        sleep(rand::random_range(Duration::ZERO..up_to)).await;
    }
}

async fn reach(proxy: &Proxy, version: Version, limit: Option<Duration>) -> Visibility {
    let is_visible = match limit {
        Some(limit) => timeout(limit, proxy.replica.reach(version)).await == Ok(true),
        None => proxy.replica.reach(version).await,
    };
    match proxy.replica.health() {
        _ if is_visible => Visibility::Visible,
        Health::Stopped(_) => Visibility::Stopped,
        _ => Visibility::Delayed,
    }
}
