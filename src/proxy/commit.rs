//! Holds a session's write set from its extraction to its acknowledgement, and takes it to the other members, to the
//! protocol and to the applier.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::Either;
use tokio::sync::oneshot;

use super::Proxy;
use super::fences::Obstacle;
use super::serializable::TrustedCommit;
use crate::failpoint;
use crate::protocol::{Origin, Turn, Verdict};
use crate::replica::{Definitions, Health, Objection, Replays, Taken, Trial};
use crate::session::{ClientError, Decision, Outcome, TrialResult};
use crate::wire::backend::first_value;
use crate::wire::frame::Frame;
use crate::writeset::{Basis, Terms, Version, WriteSet};

pub struct Commit<'a> {
    proxy: &'a Proxy,
    write_set: Arc<WriteSet>,
    terms: Option<Arc<Terms>>,
    /// It had locked no row or table as of this version.
    unlocked_at: Version,
    /// If it trusts its server's checks for SERIALIZABLE, the version since which those must have seen every commit.
    trusted: Option<(Version, TrustedCommit<'a>)>,
    trial: Option<Trial>,
    /// Only DDL has this. Rows alone have a trial just to be applied early, and commit whatever becomes of that.
    proof: Option<Proof>,
    turn: TurnState,
    /// The last verdict's fence.
    obstacle: Option<Obstacle>,
    extracted_at: Instant,
    decided_at: Instant,
}

/// How far other members have shown that they can follow.
struct Proof {
    written: Definitions,
    /// While they wait to be compared.
    replays: Option<Replays>,
    is_given: bool,
    spans_majors: bool,
}

enum TurnState {
    None,
    Awaited(oneshot::Receiver<Turn>),
    Granted(Turn),
}

/// What a wait of a [`Commit`] ends in.
pub enum Progress {
    Replayed(Result<Replays, Objection>),
    /// The protocol was not asked.
    Refused(Decision),
    Verdict(Verdict),
    Turn(Option<Turn>),
}

impl Proxy {
    /// Every write set of a client goes this way, so that no other node still takes its own reads to be fresh.
    pub(super) async fn commit(&self, write_set: Arc<WriteSet>, origin: Origin, terms: Option<Arc<Terms>>) -> Verdict {
        let _committing = self.mesh.begin_commit().await;
        let verdict = self.protocol.commit(write_set, origin, terms).await;
        if let Verdict::Granted(version) = verdict {
            self.mesh.note_granted(version);
        }
        verdict
    }
}

impl<'a> Commit<'a> {
    pub fn new(proxy: &'a Proxy, taken: Taken, began: Version, unlocked_at: Version) -> Self {
        failpoint::reach("after-take");
        let now = Instant::now();
        Self {
            proxy,
            write_set: Arc::new(taken.write_set),
            terms: taken.terms,
            unlocked_at,
            trusted: taken.trusts_server.then(|| (began, proxy.trusted_commits.begin())),
            trial: None,
            proof: taken.definitions.map(|written| Proof {
                written,
                replays: None,
                is_given: false,
                spans_majors: false,
            }),
            turn: TurnState::None,
            obstacle: None,
            extracted_at: now,
            decided_at: now,
        }
    }

    pub fn note(&mut self, progress: Progress) -> Outcome {
        match progress {
            Progress::Replayed(_) if self.proof.is_none() => Outcome::Tried(TrialResult::Passed),
            Progress::Replayed(Ok(replays)) => Outcome::Tried(self.on_replays(replays)),
            Progress::Replayed(Err(objection)) => Outcome::Tried(self.conclude_trial(Err(objection))),
            Progress::Refused(decision) => Outcome::Decided(decision),
            Progress::Verdict(verdict) => Outcome::Decided(self.on_verdict(verdict)),
            Progress::Turn(turn) => {
                let follows = turn.as_ref().map(|turn| turn.follows);
                (self.turn, self.decided_at) = (turn.map_or(TurnState::None, TurnState::Granted), Instant::now());
                Outcome::Turn(follows)
            }
        }
    }

    fn proof(&mut self) -> &mut Proof {
        self.proof.as_mut().expect("only the replays of DDL are compared")
    }

    pub fn begin_trial(&mut self, age: Duration) -> impl Future<Output = Progress> + use<> {
        let (nothing, majors) = (Definitions::default(), self.proxy.replica.majors());
        if let Some(proof) = self.proof.as_mut().filter(|_| majors.are_mixed()) {
            proof.written.keep_common_ground();
            proof.spans_majors = true;
        }
        let written = self.proof.as_ref().map_or(&nothing, |proof| &proof.written);
        let (trial, answers) = self.proxy.trials.begin(&self.write_set, written, age, &majors);
        self.trial = Some(trial);
        answers.map(Progress::Replayed)
    }

    fn on_replays(&mut self, replays: Replays) -> TrialResult {
        if replays.is_empty() {
            self.trial = None;
            return TrialResult::Passed;
        }
        let proof = self.proof();
        let labels = replays.beyond(&proof.written);
        if labels.is_empty() {
            let compared = replays.compare(&proof.written, None);
            return self.conclude_trial(compared);
        }
        proof.replays = Some(replays);
        TrialResult::NeedsDefinitions(labels)
    }

    pub fn compare(&mut self, found: Option<&Frame>) -> Outcome {
        let mut found = found.map(|result| first_value(result).and_then(Definitions::from_json).unwrap_or_default());
        let proof = self.proof();
        found.iter_mut().filter(|_| proof.spans_majors).for_each(Definitions::keep_common_ground);
        let compared =
            proof.replays.take().expect("definitions were asked for").compare(&proof.written, found.as_ref());
        Outcome::Tried(self.conclude_trial(compared))
    }

    fn conclude_trial(&mut self, compared: Result<(), Objection>) -> TrialResult {
        let Err(objection) = compared else {
            self.proof().is_given = true;
            return TrialResult::Passed;
        };
        (self.trial, self.proof, self.write_set) = (None, None, Arc::new(self.write_set.probe()));
        TrialResult::Objected(objection)
    }

    pub fn submit(
        &mut self,
        is_held: bool,
        locks_checked_at: Option<Version>,
    ) -> impl Future<Output = Progress> + use<'a> {
        if let Some(applied) = locks_checked_at {
            for claim in Arc::make_mut(&mut self.write_set).claims.iter_mut().filter(|claim| claim.basis == Basis::Lock)
            {
                claim.since = claim.since.max(applied);
            }
        }
        if let Some(decision) = self.certify_locally() {
            return Either::Left(std::future::ready(Progress::Refused(decision)));
        }
        let (offer, turn) = oneshot::channel();
        self.turn = if is_held { TurnState::Awaited(turn) } else { TurnState::None };
        let verdict = self.proxy.commit(Arc::clone(&self.write_set), Origin::Holds(offer), self.terms.clone());
        Either::Right(verdict.map(Progress::Verdict))
    }

    /// What this node alone has against the write set.
    fn certify_locally(&self) -> Option<Decision> {
        match self.proxy.replica.health() {
            Health::Serving | Health::Starting | Health::Witness => {}
            Health::Copying { .. } => {
                return Some(Decision::Failed(ClientError::Stopped("it is taking a full copy".into())));
            }
            Health::Stopped(reason) => return Some(Decision::Failed(ClientError::Stopped(reason))),
        }
        let unseen = self.trusted.as_ref().and_then(|&(since, _)| self.proxy.replica.applied_since(since));
        let (subject, winner) = match self.proxy.replica.overtaken(&self.write_set, self.unlocked_at) {
            Some((claim, winner)) => (claim.subject.clone(), winner),
            None => (format!("database {}", self.write_set.database), unseen?),
        };
        let error = ClientError::Conflict { subject, node: self.proxy.protocol.name_of(winner.origin) };
        Some(Decision::Lost { error, winner: winner.version, is_locked: false, is_local: false })
    }

    fn on_verdict(&mut self, verdict: Verdict) -> Decision {
        let claims = &self.write_set.claims;
        match verdict {
            Verdict::Granted(version) => self.on_certified(version, None),
            Verdict::Tentative { version, id } => self.on_certified(version, Some(id)),
            Verdict::Conflict { claim, winner, node } => Decision::Lost {
                error: ClientError::Conflict { subject: claims[claim].subject.clone(), node: node.name },
                winner,
                is_locked: claims[claim].basis == Basis::Lock,
                is_local: node.is_this_node,
            },
            Verdict::Undermined(winner) => {
                Decision::Lost { error: ClientError::Undermined, winner, is_locked: false, is_local: false }
            }
            Verdict::Blocked { claim, node } => {
                Decision::Failed(ClientError::Blocked { subject: claims[claim].subject.clone(), node: node.name })
            }
            Verdict::Fenced { subject, node, lifted } => {
                Decision::Fenced(self.obstacle.insert(Obstacle { subject, node, lifted }).error())
            }
            verdict => Decision::Failed(verdict.into()),
        }
    }

    fn on_certified(&mut self, version: Version, tentative_id: Option<String>) -> Decision {
        failpoint::reach("after-verdict");
        self.trusted.iter_mut().for_each(|(_, trusted)| trusted.owed = Some(version));
        if let Some(trial) = self.trial.take() {
            trial.confirm();
        }
        self.decided_at = Instant::now();
        Decision::Certified { version, tentative_id }
    }

    pub fn await_lift(&mut self, deadline: Instant) -> impl Future<Output = Result<(), ClientError>> + use<'a> {
        let obstacle = self.obstacle.take().expect("the last verdict named a fence");
        self.proxy.await_lift(self.write_set.database.clone(), obstacle, deadline)
    }

    /// Dropping the future gives the turn up.
    pub fn await_turn(&mut self) -> impl Future<Output = Progress> + use<> {
        let TurnState::Awaited(turn) = std::mem::replace(&mut self.turn, TurnState::None) else {
            unreachable!("only a session that holds its transaction waits for a turn")
        };
        turn.map(|turn| Progress::Turn(turn.ok()))
    }

    pub fn give_up_turn(&mut self) {
        self.turn = TurnState::None;
    }

    pub fn confirm_turn(&mut self) {
        self.trusted.iter_mut().for_each(|(_, trusted)| trusted.owed = None);
        if let TurnState::Granted(turn) = std::mem::replace(&mut self.turn, TurnState::None) {
            // If the applier has started afresh, it finds the version in the database.
            let _ = turn.committed.send(());
        }
    }

    pub async fn prepare_acknowledgement(&mut self) {
        if self.proof.as_ref().is_some_and(|proof| !proof.is_given) {
            // Nobody has shown that the log's copy can be replayed, so this server must not lose its own. If it has
            // just crashed, the log is all that is left.
            let _ = Box::pin(self.proxy.replica.flush()).await;
        }
        failpoint::reach("after-local-commit");
        self.proxy.metrics.count_commit([self.decided_at - self.extracted_at, self.decided_at.elapsed()]);
    }
}
