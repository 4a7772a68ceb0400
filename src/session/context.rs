//! All of a session but its state, and the few steps that transitions of every kind share.

use std::collections::VecDeque;
use std::time::Instant;

use super::backend::Backend;
use super::client::Client;
use super::error::{ClientError, Disconnect, RetryClass};
use super::interface::{Action, Facts, Login, Operation};
use super::prepared::Prepared;
use super::question::{Question, Topic};
use super::replies::Audience;
use super::rewrite::{self, Rewritten};
use super::snapshot::Consistency;
use super::state::Task;
use super::transaction::{Block, Request, Retry, Stage, Transaction};
use crate::replica::Finding;
use crate::wire::Buffers;
use crate::wire::backend::{Report, TransactionStatus};
use crate::wire::frame::Frame;
use crate::wire::sql::Hints;

pub struct Context {
    pub facts: Facts,
    pub client: Client,
    pub backend: Backend,
    pub prepared: Prepared,
    pub settings: Settings,
    pub transaction: Transaction,
    pub request: Request,
    pub retry: Retry,
    pub tasks: VecDeque<Task>,
    /// `pgchorus.consistency` has been acted on since the client's last bytes came.
    pub is_caught_up: bool,
    /// How many of those were left after the last event.
    pub unread_bytes: usize,
    pub unsettled: Unsettled,
    /// Why the session ends as soon as it is between transactions, if it does.
    pub shutdown: Option<Disconnect>,
    /// Why the node has ended the backend, if it has.
    pub termination: Option<Disconnect>,
    actions: VecDeque<Action>,
}

/// What may have changed in the backend since other nodes were last told.
#[derive(Default)]
pub struct Unsettled {
    pub advisory_locks: bool,
    pub channels: bool,
    pub analyzing_since: Option<Instant>,
}

/// What outlasts a transaction.
pub struct Settings {
    pub autocommit_retries: u32,
    /// The value of `pgchorus.consistency`, unless it may have changed.
    pub consistency: Option<Consistency>,
    /// Those of statements prepared in SQL, which EXECUTE does not show, and of temporary routines.
    pub standing_hints: Hints,
    pub has_set_event_triggers: bool,
    /// With `client_connection_check_interval`, a statement ends when its client has gone.
    pub checks_connection: bool,
    pub is_routed: bool,
    pub has_heard_of_old_reads: bool,
    /// It has taken an advisory lock, or listened, at some time. DISCARD ALL undoes both.
    pub has_locked: bool,
    pub has_listened: bool,
}

impl Context {
    pub fn new(login: Login, client: Buffers, backend: Buffers, facts: Facts) -> Self {
        let mut client = Client::new(client);
        login.parameters.iter().for_each(|parameter| client.set_parameter(parameter));
        client.release_asynchronous();
        client.say(&login.key_data);
        client.finish(TransactionStatus::Idle);
        Self {
            facts,
            client,
            backend: Backend::new(backend, login.functions, login.secret),
            prepared: Prepared::default(),
            settings: Settings {
                autocommit_retries: login.autocommit_retries,
                consistency: Some(Consistency::named(&login.consistency)),
                standing_hints: Hints::default(),
                has_set_event_triggers: !login.has_event_triggers,
                checks_connection: login.checks_connection,
                is_routed: login.is_routed,
                has_heard_of_old_reads: false,
                has_locked: false,
                has_listened: false,
            },
            transaction: Transaction::default(),
            request: Request::default(),
            retry: Retry::default(),
            tasks: VecDeque::new(),
            is_caught_up: false,
            unread_bytes: 0,
            unsettled: Unsettled::default(),
            shutdown: None,
            termination: None,
            actions: VecDeque::new(),
        }
    }

    pub fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    /// A statement waits for one answer at a time, so any earlier question is stale.
    pub fn ask(&mut self, question: Question) {
        self.actions.retain(|action| !matches!(action, Action::Answer(_) | Action::Lock(_)));
        match question.topic {
            Topic::Lock(mut request) => {
                request.follows_other_locks |= self.transaction.hints.locks;
                self.transaction.has_advisory_lock |= request.is_for_transaction;
                (self.settings.has_locked, self.unsettled.advisory_locks) = (true, true);
                if !request.is_for_transaction {
                    // No rollback would undo it.
                    self.request.messages = None;
                }
                if self.transaction.is_escorted {
                    // Earlier ones may have ended with their transactions.
                    self.review_locks();
                }
                self.act(Action::Lock(request));
            }
            Topic::Unlock => {
                self.request.messages = None;
                self.review_locks();
            }
            Topic::Withdraw => self.review_locks(),
            _ => self.act(Action::Answer(question)),
        }
    }

    /// The backend may have given up advisory locks, for which others are waiting.
    pub fn review_locks(&mut self) {
        self.unsettled.advisory_locks = true;
        if !matches!(self.actions.back(), Some(Action::ReviewLocks)) {
            self.act(Action::ReviewLocks);
        }
    }

    pub fn start(&mut self, operation: Operation) {
        self.act(Action::Start(operation));
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Asks for a survey, if there has been none.
    pub fn finding(&mut self) -> Finding {
        if self.facts.finding.is_none() {
            self.act(Action::SurveySchema);
        }
        self.facts.finding.unwrap_or_default()
    }

    /// Whether one side has so much waiting for it that the client must not be read.
    pub fn is_backlogged(&self) -> bool {
        self.client.is_backlogged() || self.backend.is_backlogged()
    }

    /// Whether the client has been given an error in this request.
    pub fn has_failed(&self) -> bool {
        self.request.failure.is_some()
    }

    pub fn can_retry(&self) -> bool {
        self.request.messages.is_some() && self.client.is_holding()
    }

    pub fn forgo_retry(&mut self) {
        self.request.messages = None;
        self.client.release();
    }

    pub fn open_block(&mut self) {
        if !self.transaction.block.is_open() {
            self.backend.run(b"BEGIN", Audience::Both);
            self.transaction.block = Block::Ours;
        }
    }

    pub fn open_block_if_due(&mut self) {
        if self.transaction.block == Block::Due && !self.has_failed() {
            self.open_block();
        }
    }

    /// Forgets a transaction that the backend has ended. With `chain`, the backend has begun another.
    pub fn end_transaction(&mut self, chain: bool) {
        self.lift_fences();
        let next = Transaction {
            block: if chain { Block::Clients } else { Block::None },
            opened_at: (chain || self.request.stage != Stage::Idle).then_some(self.facts.now),
            ..Transaction::default()
        };
        let ended = std::mem::replace(&mut self.transaction, next);
        self.prepared.close_portals();
        if ended.has_advisory_lock {
            self.review_locks();
        }
        if ended.hints.changes_setting {
            self.settings.consistency = None;
        }
        if ended.hints.sets_sequence {
            self.act(Action::AlignSequences);
        }
    }

    pub fn relay_notifications(&mut self, are_lost: bool) {
        if std::mem::take(&mut self.transaction.is_notifying) {
            self.act(Action::RelayNotifications { are_lost });
        }
    }

    pub fn lift_fences(&mut self) {
        if std::mem::take(&mut self.transaction.is_maintaining) {
            self.act(Action::AskPatience(false));
        }
        if !std::mem::take(&mut self.transaction.fenced_tables).is_empty() {
            self.act(Action::LiftFences);
        }
    }

    /// Gives the client an error of ours.
    pub fn raise(&mut self, error: ClientError) {
        if let (ClientError::Evicted(_), Some(evicted)) = (&error, &mut self.transaction.eviction) {
            evicted.is_reported = true;
        }
        if let Some((_, Some((subject, _)))) = error.abort_cause() {
            self.request.contended_table = subject.strip_prefix("table ").map(String::from);
        }
        self.show_error(&error.frame(self.client.speaks_utf8(), self.request.has_escorted), error.retry_class());
        self.act(Action::Count(error));
    }

    /// Gives the client an error of the backend's, whoever's request it answers.
    pub fn pass_on(&mut self, report: Report) {
        match rewrite::error(report, &self.transaction, self.request.position_offset) {
            Rewritten::Kept(report, class) => self.show_error(&report.frame(), class),
            Rewritten::Replaced(error) => self.raise(error),
        }
    }

    fn show_error(&mut self, message: &Frame, class: RetryClass) {
        self.client.say(message);
        self.request.failure = Some(class);
        if class == RetryClass::Final {
            self.client.release();
        }
    }
}
