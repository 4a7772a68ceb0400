//! A model of all that runs a session's operations: the protocol, the other members and the applier.

use std::collections::VecDeque;

use rand::prelude::*;

use super::postgres::{Postgres, Row, TOKEN};
use crate::replica::{Chore, Isolation, Objection};
use crate::session::{
    ClientError, Decision, EscortReport, Extraction, Handover, Operation, Outcome, Part, TrialResult, Visibility,
};
use crate::wire::backend::first_value;
use crate::writeset::Version;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Turn {
    #[default]
    None,
    Wanted,
    Granted,
}

#[derive(Default)]
pub struct Escort {
    rows: Vec<Row>,
    /// The backend has handed over all of a transaction.
    is_asked: bool,
    /// That transaction's, until its turn.
    pub version: Option<Version>,
    report: EscortReport,
}

#[derive(Default)]
pub struct Cluster {
    /// How often an operation ends otherwise than the session would like.
    pub hostility: f64,
    /// Decisions to give before any is drawn.
    pub script: VecDeque<Decision>,
    pub applied: Version,
    /// The session's write sets that have been certified.
    pub log: Vec<(Version, Vec<Row>)>,
    pub turn: Turn,
    pub has_fence: bool,
    pub has_precedence: bool,
    pub has_unreviewed_lock: bool,
    pub is_notifying: bool,
    pub is_patient: bool,
    pub escort: Option<Escort>,
    /// The fences, chores and analyses that the session has asked for.
    pub errands: Vec<&'static str>,
    /// The applier has stopped, and a repair may leave the last commit out.
    pub has_stopped: bool,
    pub submissions: usize,
    /// Empty for a probe.
    pub write_set: Option<Vec<Row>>,
    decided: Version,
}

pub fn conflict() -> ClientError {
    ClientError::Conflict { subject: "table t".into(), node: "n2".into() }
}

fn extraction(random: &mut StdRng) -> Extraction {
    let complete = Extraction::Complete { isolation: Isolation::ReadCommitted, needs_trial: random.random_bool(0.3) };
    let needs = [Extraction::NeedsChunk, Extraction::NeedsDefinitions, Extraction::NeedsDependencies];
    *needs.get(random.random_range(0..12)).unwrap_or(&complete)
}

impl Cluster {
    /// Whether an operation has to wait for as long as the applier is blocked.
    pub fn needs_applier(operation: &Operation) -> bool {
        !matches!(
            operation,
            Operation::Extract { .. }
                | Operation::Extend(_)
                | Operation::Compare(_)
                | Operation::Database { .. }
                | Operation::ReviewLocks
                | Operation::Listen(_)
                | Operation::Escort(_)
                | Operation::EndEscort
        )
    }

    pub fn start(&mut self, operation: &Operation) {
        assert_eq!(self.escort.is_some(), matches!(operation, Operation::EndEscort), "{operation:?}");
        self.errands.extend(match operation {
            Operation::Fence(_) => Some("fence"),
            Operation::Chore { chore: Chore::AwaitLockers { with_readers: false, .. }, .. } => Some("writers"),
            Operation::Chore { chore: Chore::AwaitLockers { with_readers: true, .. }, .. } => Some("lockers"),
            Operation::Chore { chore: Chore::Build(_), .. } => {
                assert!(!self.has_fence && !self.is_patient, "writers would wait for the whole build");
                Some("build")
            }
            Operation::RelayAnalysis { .. } => Some("analyze"),
            _ => None,
        });
        if let Operation::Certify { is_held, locks_checked_at } = *operation {
            assert!(locks_checked_at <= Some(self.applied));
            self.submissions += 1;
            self.turn = if is_held { Turn::Wanted } else { Turn::None };
        }
    }

    /// Another node commits.
    fn foreign_commit(&mut self) -> Version {
        self.decided = self.decided.next();
        self.decided
    }

    pub fn complete(&mut self, operation: Operation, random: &mut StdRng) -> Outcome {
        let is_hostile = random.random_bool(self.hostility);
        let finished = Outcome::Finished(if is_hostile { Err(ClientError::NoMajority) } else { Ok(()) });
        match operation {
            Operation::Barrier
            | Operation::CatchUp
            | Operation::ConfirmReads { .. }
            | Operation::AwaitLift { .. }
            | Operation::Chore { .. }
            | Operation::Database { .. } => finished,
            Operation::Escort(_) if is_hostile => {
                Outcome::Escorted(if random.random() { Ok(false) } else { Err(ClientError::Internal("no".into())) })
            }
            Operation::Escort(routine) => {
                assert!(Some(routine.began) >= self.log.last().map(|(version, _)| *version));
                let report = EscortReport { began: routine.began, ..EscortReport::default() };
                self.escort = routine.text.contains("batch").then(|| Escort { report, ..Escort::default() });
                Outcome::Escorted(Ok(self.escort.is_some()))
            }
            Operation::EndEscort => {
                if let Some(version) = self.escort.as_ref().unwrap().version {
                    self.apply_escorted(version, false);
                }
                Outcome::EscortEnded(self.escort.take().unwrap().report)
            }
            Operation::Fence(_) => {
                self.has_fence |= !is_hostile;
                finished
            }
            Operation::BackOff { .. } | Operation::Listen(_) | Operation::RelayAnalysis { .. } => {
                Outcome::Finished(Ok(()))
            }
            Operation::ReviewLocks => {
                self.has_unreviewed_lock = false;
                Outcome::Finished(Ok(()))
            }
            Operation::OrderNotifications => {
                self.is_notifying = true;
                Outcome::Finished(Ok(()))
            }
            Operation::TakePrecedence(_) => {
                self.has_precedence = true;
                Outcome::Finished(Ok(()))
            }
            Operation::Extract { .. } | Operation::Extend(_) if is_hostile => {
                Outcome::Extracted(Err(ClientError::TooLarge { limit_bytes: 0 }))
            }
            Operation::Extract { result, began, applied } => {
                assert!(began <= applied && applied <= self.applied);
                let last_own = self.log.last().map(|(version, _)| *version);
                assert!(Some(began) >= last_own, "a transaction comes after its session's last");
                assert!(self.write_set.replace(first_value(&result).unwrap().into()).is_none());
                Outcome::Extracted(Ok(extraction(random)))
            }
            Operation::Extend(_) => Outcome::Extracted(Ok(extraction(random))),
            Operation::Trial { .. } | Operation::Compare(_) if is_hostile => {
                self.write_set = Some(Vec::new());
                Outcome::Tried(TrialResult::Objected(Objection { node: "n2".into(), reason: "no".into() }))
            }
            Operation::Trial { .. } if random.random() => {
                Outcome::Tried(TrialResult::NeedsDefinitions(vec!["t".into()]))
            }
            Operation::Trial { .. } | Operation::Compare(_) => Outcome::Tried(TrialResult::Passed),
            Operation::Certify { .. } => {
                Outcome::Decided(self.script.pop_front().unwrap_or_else(|| self.decide(is_hostile, random)))
            }
            Operation::AwaitTurn => {
                assert_eq!(self.turn, Turn::Wanted);
                self.applied = Version(self.decided.0 - 1);
                self.turn = if is_hostile { Turn::None } else { Turn::Granted };
                Outcome::Turn((!is_hostile).then_some(self.applied))
            }
            Operation::AwaitVersion { version, timeout } => {
                let is_own = self.log.last().is_some_and(|(own, _)| *own == version);
                assert!(!is_own || self.turn == Turn::None, "the applier is waiting for the session");
                if is_hostile && self.applied < version && (timeout.is_some() || is_own) {
                    self.has_stopped = random.random();
                    return Outcome::Reached(if self.has_stopped { Visibility::Stopped } else { Visibility::Delayed });
                }
                self.applied = self.applied.max(version);
                Outcome::Reached(Visibility::Visible)
            }
        }
    }

    fn decide(&mut self, is_hostile: bool, random: &mut StdRng) -> Decision {
        if is_hostile {
            return match random.random_range(0..4) {
                0 => Decision::Failed(ClientError::NoMajority),
                1 => Decision::Fenced(ClientError::Fenced { subject: "table t".into(), node: "n2".into() }),
                _ => Decision::Lost {
                    error: conflict(),
                    winner: self.foreign_commit(),
                    is_locked: random.random(),
                    is_local: random.random(),
                },
            };
        }
        if random.random() {
            self.foreign_commit();
        }
        self.decided = self.decided.next();
        let rows = self.write_set.clone().unwrap();
        self.log.extend((!rows.is_empty()).then_some((self.decided, rows)));
        Decision::Certified { version: self.decided, tentative_id: None }
    }

    pub fn hand_over(&mut self, Handover { token, part, content }: Handover) {
        if token != TOKEN.as_bytes() {
            return;
        }
        let escort = self.escort.as_mut().unwrap();
        match part {
            Part::Begin => escort.rows.clear(),
            Part::Supplies(_) => escort.rows.extend(content),
            Part::Commit { .. } => escort.is_asked = true,
        }
    }

    pub fn has_escort_work(&self) -> bool {
        self.escort.as_ref().is_some_and(|escort| escort.is_asked || escort.version.is_some())
    }

    /// Certifies what has been handed over, or gives it its turn.
    pub fn step_escort(&mut self, postgres: &mut Postgres, random: &mut StdRng) {
        let escort = self.escort.as_mut().unwrap();
        escort.is_asked = false;
        if let Some(version) = escort.version {
            let has_committed = postgres.awaits_verdict();
            if has_committed {
                postgres.give_verdict(Some(version));
                assert_eq!(postgres.commits.last(), Some(&(Some(version), escort.rows.clone())));
            }
            return self.apply_escorted(version, has_committed);
        } else if !postgres.awaits_verdict() {
            return;
        }
        assert!(self.write_set.replace(escort.rows.clone()).is_none());
        let decision =
            self.script.pop_front().unwrap_or_else(|| self.decide(random.random_bool(self.hostility), random));
        self.write_set = None;
        let escort = self.escort.as_mut().unwrap();
        match decision {
            Decision::Certified { version, .. } => escort.version = Some(version),
            Decision::Lost { error, .. } | Decision::Fenced(error) | Decision::Failed(error) => {
                escort.report.error = Some(error);
                postgres.give_verdict(None);
            }
        }
    }

    fn apply_escorted(&mut self, version: Version, has_committed: bool) {
        let escort = self.escort.as_mut().unwrap();
        (self.applied, escort.report.began, escort.version) = (version, version, None);
        escort.report.error = (!has_committed).then_some(ClientError::RoutineStopped { is_visible: true });
    }

    pub fn confirm_turn(&mut self) {
        assert_eq!(std::mem::take(&mut self.turn), Turn::Granted);
        self.applied = self.decided;
    }
}
