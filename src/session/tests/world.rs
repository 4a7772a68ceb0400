//! Drives a session between the models, one random step at a time, and checks what must always hold.

use std::collections::{HashMap, HashSet};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use pgwire::messages::startup::{BackendKeyData, SecretKey};
use rand::prelude::*;

use super::cluster::{Cluster, Turn};
use super::postgres::{FUNCTIONS, LAST_STAGE, Postgres, REBUILT, Row};
use super::script::Script;
use super::transcript::Transcript;
use crate::replica::{Cause, Eviction, Finding};
use crate::session::state::State;
use crate::session::{Action, Disconnect, Event, Facts, Interest, Login, Operation, Session};
use crate::wire::Buffers;
use crate::wire::frame::Frame;
use crate::writeset::Version;

pub const RETRIES: u32 = 2;

/// No script needs anything like as many.
const STEPS_MAX: usize = 20_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Cancel,
    /// The applier needs the backend's locks. Until it has them it applies nothing, and the client sends nothing.
    Eviction,
    BackendDies,
    Shutdown,
    /// The deadline passes, if the session has one.
    Timeout,
    /// DDL from another session becomes visible.
    SchemaChange,
}

pub const FAULTS: [Fault; 6] =
    [Fault::Cancel, Fault::Eviction, Fault::BackendDies, Fault::Shutdown, Fault::Timeout, Fault::SchemaChange];

#[derive(Clone, Copy, Debug)]
enum Step {
    ReadClient,
    WriteBackend,
    RunBackend,
    ReadBackend,
    Complete,
    Escort,
    Evict,
}

pub struct World {
    pub postgres: Postgres,
    pub cluster: Cluster,
    pub steps: usize,
    pub states_seen: HashMap<Discriminant<State>, String>,
    pub finding: Option<Finding>,
    pub has_lease: bool,
    pub unsent: BytesMut,
    has_doubts: bool,
    session: Session,
    random: StdRng,
    now: Instant,
    heard: BytesMut,
    operation: Option<Operation>,
    is_applier_blocked: bool,
    is_backend_dead: bool,
    is_closed: bool,
}

/// A prefix of any length but none, and mostly all.
fn piece(bytes: &mut BytesMut, random: &mut StdRng) -> BytesMut {
    bytes.split_to(if random.random_bool(0.7) { bytes.len() } else { random.random_range(1..=bytes.len()) })
}

fn finding(plain_since: Option<Instant>) -> Finding {
    Finding {
        reads_are_harmless: true,
        plain_since,
        defers_no_trigger: plain_since.is_some(),
        routines_never_notify: true,
        routines_never_listen: true,
        routines_never_commit: false,
    }
}

impl World {
    pub fn new(script: &Script, seed: u64) -> Self {
        let login = Login {
            parameters: Vec::new(),
            key_data: Frame::of(&BackendKeyData::new(1, SecretKey::I32(2))),
            consistency: "fresh".into(),
            is_routed: false,
            has_event_triggers: true,
            checks_connection: false,
            functions: FUNCTIONS,
            secret: b"secret".into(),
            autocommit_retries: RETRIES,
        };
        let facts = Facts {
            now: Instant::now(),
            applied: Default::default(),
            is_fresh: true,
            has_listeners: false,
            doubtful_before: None,
            finding: None,
        };
        let mut session = Session::new(login, Buffers::default(), Buffers::default(), facts);
        assert_eq!(Transcript::read(&session.client_buffers().output.split()).0, ["K", "ready I"]);
        let mut postgres = Postgres::default();
        postgres.is_guarded = true;
        Self {
            postgres,
            cluster: Cluster::default(),
            steps: 0,
            states_seen: HashMap::new(),
            finding: Some(finding((seed % 2 == 1).then_some(facts.now))).filter(|_| !seed.is_multiple_of(8)),
            has_lease: seed % 3 != 2,
            has_doubts: seed % 5 == 4,
            session,
            random: StdRng::seed_from_u64(seed),
            now: facts.now,
            unsent: script.bytes.clone(),
            heard: BytesMut::new(),
            operation: None,
            is_applier_blocked: false,
            is_backend_dead: false,
            is_closed: false,
        }
    }

    pub fn transcript(&self) -> Transcript {
        Transcript::read(&self.heard)
    }

    pub fn state(&self) -> &State {
        &self.session.state
    }

    /// The client's rows that the cluster has committed, in order.
    pub fn committed(&self) -> Vec<Row> {
        let rows = self.cluster.log.iter().flat_map(|(_, rows)| rows.clone());
        rows.filter(|row| ![LAST_STAGE, REBUILT].contains(row)).collect()
    }

    fn handle(&mut self, event: Event) {
        let (now, applied, finding) = (self.now, self.cluster.applied, self.finding);
        let doubtful_before = self.has_doubts.then_some(Version(u64::MAX));
        let facts = Facts { now, applied, is_fresh: self.has_lease, has_listeners: true, doubtful_before, finding };
        self.session.handle(event, facts);
        while let Some(action) = self.session.next_action() {
            self.perform(action);
        }
        self.heard.put(self.session.client_buffers().output.split());
        let name = || format!("{:?}", self.session.state).chars().take_while(char::is_ascii_alphabetic).collect();
        self.states_seen.entry(discriminant(&self.session.state)).or_insert_with(name);
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Start(operation) => {
                if matches!(operation, Operation::Chore { .. } | Operation::RelayAnalysis { .. }) {
                    assert!(!self.postgres.is_in_transaction(), "{operation:?} may wait for its own client");
                }
                self.cluster.start(&operation);
                assert!(self.operation.replace(operation).is_none());
            }
            Action::Abandon => {
                let operation = self.operation.take().unwrap();
                assert!(!matches!(operation, Operation::Certify { .. }), "a verdict is owed to the client");
            }
            Action::CancelBackend => self.postgres.cancel(),
            Action::SurveySchema => self.finding = Some(finding(Some(self.now))),
            Action::LiftFences => self.cluster.has_fence = false,
            Action::AskPatience(is_asked) => self.cluster.is_patient = is_asked,
            Action::HandOver(handover) => self.cluster.hand_over(handover),
            Action::GiveUpTurn => self.cluster.turn = Turn::None,
            Action::ConfirmTurn => {
                let (version, rows) = self.cluster.log.last().unwrap();
                assert_eq!(self.postgres.commits.last(), Some(&(Some(*version), rows.clone())));
                self.cluster.confirm_turn();
            }
            Action::Lock(_) => self.cluster.has_unreviewed_lock = true,
            Action::PostponeNotifications => self.cluster.is_notifying = false,
            Action::EndPrecedence => self.cluster.has_precedence = false,
            Action::RelayNotifications { .. } => assert!(std::mem::take(&mut self.cluster.is_notifying)),
            Action::Acknowledge | Action::DropWriteSet => {
                assert!(!self.cluster.is_notifying || matches!(action, Action::DropWriteSet), "it has not relayed");
                self.cluster.is_notifying = false;
                (self.cluster.write_set, self.cluster.turn) = (None, Turn::None)
            }
            Action::Disconnect => {
                assert!(self.operation.is_none(), "the session has left {:?} behind", self.operation);
                self.is_closed = true;
            }
            Action::Answer(_) | Action::ReviewLocks | Action::AlignSequences | Action::Count(_) => {}
        }
    }

    pub fn inject(&mut self, fault: Fault) {
        match fault {
            _ if self.is_closed => {}
            Fault::Cancel => self.handle(Event::Cancel),
            Fault::Eviction => self.is_applier_blocked = self.cluster.turn != Turn::Granted,
            Fault::BackendDies if self.is_backend_dead => {}
            Fault::BackendDies => {
                self.postgres.terminate();
                self.is_backend_dead = true;
            }
            Fault::SchemaChange => {
                self.postgres.change_schema();
                (self.finding, self.now) = (None, self.now + Duration::from_millis(1));
            }
            Fault::Shutdown => self.handle(Event::Shutdown(Disconnect::ShuttingDown)),
            Fault::Timeout => {
                if let Interest::Sockets { deadline: Some(deadline), .. } = self.session.interest() {
                    self.now = self.now.max(deadline);
                    self.handle(Event::Timeout);
                }
            }
        }
    }

    fn possible_steps(&mut self) -> Vec<Step> {
        self.is_applier_blocked &= self.postgres.holds_locks();
        let is_blocked = self.is_applier_blocked;
        let mut steps = vec![
            (Step::RunBackend, !self.is_backend_dead && self.postgres.can_step()),
            (Step::Escort, !is_blocked && self.cluster.has_escort_work()),
            (Step::Evict, is_blocked),
        ];
        match self.session.interest() {
            Interest::Operation => {
                let needs_applier = Cluster::needs_applier(self.operation.as_ref().unwrap());
                steps.push((Step::Complete, !(is_blocked && needs_applier)));
            }
            Interest::Sockets { reads_client, reads_backend, .. } => {
                let backend = self.session.backend_buffers();
                let has_input = !self.postgres.output.is_empty() || (self.is_backend_dead && !backend.has_ended);
                steps.push((Step::WriteBackend, !backend.output.is_empty()));
                steps.push((Step::ReadBackend, reads_backend && has_input));
                steps.push((Step::ReadClient, reads_client && !self.unsent.is_empty() && !is_blocked));
            }
        }
        steps.into_iter().filter_map(|(step, is_possible)| is_possible.then_some(step)).collect()
    }

    /// False once nothing more can happen.
    pub fn step(&mut self) -> bool {
        if self.is_closed {
            return false;
        }
        let Some(&step) = self.possible_steps().choose(&mut self.random) else { return false };
        self.steps += 1;
        self.now += Duration::from_millis(5);
        assert!(self.steps < STEPS_MAX, "the session is stuck in {:?}", self.session.state);
        match step {
            Step::ReadClient => {
                // A client that is slower than the rest leaves the session idle in the middle of a request.
                let length = self.unsent.len().min(self.random.random_range(1..100));
                self.session.client_buffers().input.put(self.unsent.split_to(length));
            }
            Step::WriteBackend => {
                self.postgres.input.put(piece(&mut self.session.backend_buffers().output, &mut self.random))
            }
            Step::ReadBackend if self.postgres.output.is_empty() => self.session.backend_buffers().has_ended = true,
            Step::ReadBackend => {
                self.session.backend_buffers().input.put(piece(&mut self.postgres.output, &mut self.random))
            }
            Step::RunBackend => {
                self.run_backend();
                return true;
            }
            Step::Complete => {
                let outcome = self.cluster.complete(self.operation.take().unwrap(), &mut self.random);
                self.postgres.has_escort = self.cluster.escort.is_some();
                self.handle(Event::Done(outcome));
                return true;
            }
            Step::Escort => {
                self.cluster.step_escort(&mut self.postgres, &mut self.random);
                return true;
            }
            Step::Evict => {
                let cause = Arc::new(Cause { subject: "table t".into(), node: "n2".into() });
                self.handle(Event::Evict(Eviction { seen_at: self.now, cause }));
                return true;
            }
        }
        self.handle(Event::Moved);
        true
    }

    fn run_backend(&mut self) {
        let commits = self.postgres.commits.len();
        self.postgres.step();
        if let Some((version, rows)) = self.postgres.commits.get(commits) {
            assert_eq!(self.cluster.turn, Turn::Granted, "rows {rows:?} were committed out of turn");
            assert_eq!(self.cluster.log.last(), Some(&(version.unwrap(), rows.clone())));
        }
    }

    /// Runs to the end, and checks what the client has been told.
    pub fn finish(&mut self) {
        while self.step() {}
        let (mut committed, acknowledged) = (self.committed(), self.transcript().acknowledged());
        assert_eq!(HashSet::<&Row>::from_iter(&committed).len(), committed.len(), "a row has been committed twice");
        committed.retain(|row| acknowledged.contains(row) || !self.postgres.early_rows.contains(row));
        if self.cluster.has_stopped && acknowledged != committed {
            // Losing the connection says that the outcome is unknown.
            assert!(self.is_closed);
            committed.retain(|row| !self.cluster.log.last().unwrap().1.contains(row));
        }
        assert_eq!(acknowledged, committed, "in {:?}", self.transcript());
        self.check_stages();
        if self.is_closed {
            return;
        }
        let last = self.transcript().0.pop().unwrap();
        assert!(matches!(self.session.interest(), Interest::Sockets { is_idle: true, .. }), "{:?}", self.session.state);
        assert!(last.starts_with("ready") && self.unsent.is_empty() && self.cluster.write_set.is_none());
        assert!(last == "ready T" || !self.cluster.has_fence, "a fence has outlived its transaction");
        assert!(last == "ready T" || !self.cluster.is_patient, "the applier's patience has outlived its reason");
        assert!(self.cluster.escort.is_none(), "an escort has outlived its routine");
        let Cluster { has_precedence, has_unreviewed_lock, is_notifying, .. } = self.cluster;
        assert!(!(has_precedence || has_unreviewed_lock || is_notifying), "other nodes are kept waiting");
        assert!(last != "ready I" || !self.postgres.holds_locks());
    }

    /// A statement with CONCURRENTLY is complete only once its last stage has committed, unless it has nothing to do.
    fn check_stages(&self) {
        let is_tag = |line: &&String| matches!(line.as_str(), "CREATE INDEX" | "DROP INDEX" | "ALTER TABLE");
        let finished = self.cluster.log.iter().filter(|(_, rows)| rows.contains(&LAST_STAGE)).count();
        let skipped = self.postgres.started.iter().filter(|statement| statement.contains("if exists")).count();
        assert!(self.transcript().0.iter().filter(is_tag).count() <= finished + skipped, "{:?}", self.transcript());
    }
}
