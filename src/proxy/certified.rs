//! A transaction between its take and its verdict, and the commit of one that has been certified.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::amend::Failure;
use super::problem::{Ending, Problem, committed_elsewhere, committed_tentatively};
use super::relay::Signal;
use super::replies::Audience;
use super::session::Session;
use super::statement::FENCE_PATIENCE;
use crate::failpoint;
use crate::protocol::{Origin, Turn, Verdict};
use crate::replica::{Health, Isolation, Taken, Trial};
use crate::wire::backend::{Status, command_complete};
use crate::writeset::{Basis, Terms, Version, WriteSet};

/// How long a commit whose backend has died waits to become visible before it is acknowledged all the same.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(2);

/// A COMMIT runs the queries of held cursors, while every later commit on the node waits. After this long it is
/// cancelled, and left to the applier.
const TURN_PATIENCE: Duration = Duration::from_secs(3);

pub struct Submission {
    pub write_set: Arc<WriteSet>,
    pub terms: Option<Arc<Terms>>,
    /// The session still has the transaction open, and so can commit it itself.
    pub is_held: bool,
}

pub enum Fate {
    Certified { version: Version, turn: Option<oneshot::Receiver<Turn>> },
    Lost(Problem, Failure),
}

/// How the transaction is to end, if it commits.
#[derive(Clone, Copy)]
pub enum Closing {
    /// PostgreSQL would have committed it unasked.
    Implicit,
    Commit {
        chain: bool,
    },
}

impl Session {
    /// Returns whether it committed. If not, the client has been told why, and the transaction may still be open.
    pub async fn commit_everywhere(&mut self, taken: Taken, closing: Closing) -> Result<bool, Ending> {
        failpoint::reach("after-take");
        let submitted = Instant::now();
        let mut submission = Submission { write_set: Arc::new(taken.write_set), terms: taken.terms, is_held: true };
        let tried = match &taken.definitions {
            Some(written) => self.try_out(&mut submission, written).await,
            None => Ok(None),
        };
        let (fate, trial) = match tried {
            Ok(trial) => (self.certify(submission).await, trial),
            Err((problem, failure)) => (Fate::Lost(problem, failure), None),
        };
        let (version, turn) = match fate {
            Fate::Certified { version, turn } => (version, turn),
            Fate::Lost(problem, failure) => {
                self.refuse_commit(&problem, failure);
                return Ok(false);
            }
        };

        // From here on the transaction commits, whatever becomes of this session, and the client must hear so.
        failpoint::reach("after-verdict");
        let is_unproved = taken.definitions.is_some() && trial.map(Trial::confirm).is_none();
        let turn = match turn {
            Some(turn) => self.await_turn(version, turn).await,
            None => None,
        };
        let decided = Instant::now();
        let chain = matches!(closing, Closing::Commit { chain: true });
        let by_session = match turn {
            Some(turn) => self.take_turn(turn, chain).await,
            None => false,
        };
        let outcome =
            if by_session { Ok(()) } else { self.leave_to_applier(version, chain.then_some(taken.isolation)).await };
        if outcome.is_err() && matches!(self.proxy.replica.health(), Health::Stopped(_)) {
            // If no member can apply it, a repair leaves it out. Losing the connection says that the outcome is unknown.
            return outcome.map(|()| true);
        }
        if is_unproved {
            // Nobody has shown that the log's copy can be replayed, so this server must not lose its own. If it has
            // just crashed, the log is all that is left.
            let _ = self.proxy.replica.flush().await;
        }
        failpoint::reach("after-local-commit");
        self.proxy.metrics.count_commit([decided - submitted, decided.elapsed()]);
        if let Closing::Commit { .. } = closing {
            self.relay.say(&command_complete("COMMIT"));
        }
        if outcome.is_err() {
            // Drivers report nothing before ReadyForQuery. The next statement will find the connection gone.
            self.relay.transcript.finish(Status::Idle, &mut self.relay.client.output);
        }
        outcome.map(|()| true)
    }

    /// Leaves the transaction marked with its version, or the call that marks it ready to go out with the COMMIT.
    async fn await_turn(&mut self, version: Version, turn: oneshot::Receiver<Turn>) -> Option<Turn> {
        // Commits take their turns one by one, so one that has to wait does beforehand all that it can.
        let marks_early = self.proxy.replica.applied().next() < version;
        if marks_early {
            self.mark(version);
            self.insist().await.ok().filter(|answer| answer.error.is_none())?;
        }
        let turn = self.interruptible_by_applier(turn).await?.ok()?;
        if !marks_early {
            self.mark(version);
        }
        Some(turn)
    }

    fn mark(&mut self, version: Version) {
        let arguments = [self.proxy.replica.secret(), &version.to_sql().to_be_bytes()];
        self.relay.call(self.greeting.functions.record_version, &arguments, Audience::Proxy);
    }

    async fn take_turn(&mut self, turn: Turn, chain: bool) -> bool {
        self.relay.run(if chain { b"COMMIT AND CHAIN" } else { b"COMMIT" }, Audience::Proxy);
        self.relay.sync(Audience::Proxy);
        let committed = loop {
            match timeout(TURN_PATIENCE, self.insist()).await {
                Ok(answer) => break answer.is_ok_and(|answer| answer.error.is_none()),
                Err(_) => self.proxy.replica.cancel(self.pid).await,
            }
        };
        if committed && turn.committed.send(()).is_ok() {
            // The client's next transaction must know that it comes after this one.
            self.proxy.replica.reach(turn.version).await;
        }
        committed
    }

    async fn leave_to_applier(&mut self, version: Version, chained: Option<Isolation>) -> Result<(), Ending> {
        let replica = Arc::clone(&self.proxy.replica);
        if let Err(ending) = self.roll_back().await {
            let _ = timeout(ORPHAN_PATIENCE, replica.reach(version)).await;
            return Err(ending);
        }
        if !replica.reach(version).await {
            return Err(Ending::NotServing("this node has stopped serving".into()));
        }
        self.relay.transcript.append(committed_elsewhere().frame().bytes(), &mut self.relay.client.output);
        if let Some(isolation) = chained {
            let begin: &[u8] = match isolation {
                Isolation::ReadCommitted => b"BEGIN ISOLATION LEVEL READ COMMITTED",
                Isolation::RepeatableRead => b"BEGIN ISOLATION LEVEL REPEATABLE READ",
                Isolation::Serializable => b"BEGIN ISOLATION LEVEL SERIALIZABLE",
            };
            self.relay.run(begin, Audience::Proxy);
            self.relay.sync(Audience::Proxy);
            self.insist().await?;
        }
        Ok(())
    }

    /// Submits the write set until it has a final verdict.
    pub async fn certify(&mut self, Submission { mut write_set, terms, is_held }: Submission) -> Fate {
        let (replica, deadline) = (Arc::clone(&self.proxy.replica), Instant::now() + FENCE_PATIENCE);
        loop {
            match replica.health() {
                Health::Serving | Health::Starting => {}
                Health::Copying { .. } => {
                    return Fate::Lost(Problem::Stopped("it is taking a full copy".into()), Failure::Other);
                }
                Health::Stopped(reason) => return Fate::Lost(Problem::Stopped(reason), Failure::Other),
            }
            if let Some((claim, winner)) = replica.overtaken(&write_set, self.transaction.began.unwrap_or_default()) {
                self.request.winner = Some(winner.version);
                let node = self.proxy.protocol.name_of(winner.origin);
                return Fate::Lost(Problem::Conflict { subject: claim.subject.clone(), node }, Failure::Conflict);
            }

            let (offer, turn) = oneshot::channel();
            let mut turn = is_held.then_some(turn);
            let verdict = self.proxy.protocol.commit(Arc::clone(&write_set), Origin::Holds(offer), terms.clone());
            let waited = match self.yielding(verdict, &mut turn).await {
                Verdict::Granted(version) => return Fate::Certified { version, turn },
                Verdict::Tentative { version, id } => {
                    self.relay
                        .transcript
                        .append(committed_tentatively(&id).frame().bytes(), &mut self.relay.client.output);
                    return Fate::Certified { version, turn };
                }
                Verdict::Undermined(undone) => {
                    self.request.winner = Some(undone);
                    return Fate::Lost(Problem::Undermined, Failure::Conflict);
                }
                Verdict::Blocked { claim, node } => {
                    let subject = write_set.claims[claim].subject.clone();
                    return Fate::Lost(Problem::Blocked { subject, node: node.name }, Failure::Other);
                }
                Verdict::Conflict { claim, winner, node } => {
                    let claim = &write_set.claims[claim];
                    self.request.winner = Some(winner);
                    let lost = Problem::Conflict { subject: claim.subject.clone(), node: node.name };
                    // If the winner has got past these locks, only a coarse key or a stale version made them conflict.
                    let has_passed = node.is_this_node || replica.applied() >= winner && Instant::now() < deadline;
                    if !has_passed || claim.basis != Basis::Lock || turn.is_none() {
                        return Fate::Lost(lost, Failure::Conflict);
                    }
                    self.interruptible(replica.reach(winner))
                        .await
                        .and_then(|reached| reached.then_some(()).ok_or((lost, Failure::Other)))
                }
                Verdict::Fenced { subject, node, lifted } => {
                    let fenced = Problem::Fenced { subject, node: node.name };
                    if turn.is_none() {
                        return Fate::Lost(fenced, Failure::Conflict);
                    }
                    let lifted = self.interruptible(timeout_at(deadline, lifted)).await;
                    lifted.and_then(|lifted| lifted.map(drop).map_err(|_| (fenced, Failure::Other)))
                }
                setback => return Fate::Lost(setback.into(), Failure::Other),
            };
            if let Err((problem, failure)) = waited {
                return Fate::Lost(problem, failure);
            }
            if !self.renew(Arc::make_mut(&mut write_set)).await {
                return Fate::Lost(Problem::Internal("the backend was lost before the commit".into()), Failure::Other);
            }
        }
    }

    /// Moves the claims that rest on locks up to the present, if the backend still holds those locks.
    async fn renew(&mut self, write_set: &mut WriteSet) -> bool {
        let applied = self.proxy.replica.applied();
        for claim in write_set.claims.iter_mut().filter(|claim| claim.basis == Basis::Lock) {
            claim.since = claim.since.max(applied);
        }
        self.relay.sync(Audience::Proxy);
        self.insist().await.is_ok() && self.relay.status == Status::InBlock
    }

    /// Waits for a verdict. If the applier needs this transaction's locks first, it gives them up with its `turn`,
    /// and certification decides whether the applier will commit it instead.
    async fn yielding(
        &mut self,
        verdict: impl Future<Output = Verdict>,
        turn: &mut Option<oneshot::Receiver<Turn>>,
    ) -> Verdict {
        tokio::pin!(verdict);
        if let Some(verdict) = self.interruptible_by_applier(&mut verdict).await {
            return verdict;
        }
        *turn = None;
        // If the backend has gone, so have its locks, and the verdict is still owed.
        let _ = self.roll_back().await;
        verdict.await
    }

    /// Once the write set is on its way it is too late to cancel, as it is in PostgreSQL's own commit.
    async fn interruptible_by_applier<T>(&mut self, wait: impl Future<Output = T>) -> Option<T> {
        tokio::pin!(wait);
        loop {
            tokio::select! {
                biased;
                done = &mut wait => return Some(done),
                signal = self.relay.signal() => {
                    if let Signal::Evict(eviction) = signal && self.note_eviction(eviction) {
                        return None;
                    }
                }
            }
        }
    }
}
