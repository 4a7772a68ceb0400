//! What each kind of statement needs around it, in either protocol.

use std::time::Duration;

use tokio::time::Instant;

use super::amend::Failure;
use super::prepared::Plan;
use super::problem::{Ending, Problem};
use super::replies::Audience;
use super::session::{Block, Session};
use crate::protocol::Verdict;
use crate::wire::backend::{Status, first_value};
use crate::wire::frame::Frame;
use crate::wire::frontend::text_array;
use crate::wire::sql::{Hints, Kind};
use crate::writeset::Version;

/// How long a statement or a commit waits behind another node's DDL. PostgreSQL cannot see this wait, and so could
/// not break a deadlock that runs through it.
pub const FENCE_PATIENCE: Duration = Duration::from_secs(5);

impl Session {
    /// Runs a statement. `carrier` is the Query, Execute or FunctionCall that has the server do so.
    pub async fn execute(&mut self, plan: &Plan, carrier: &Frame) -> Result<(), Ending> {
        self.before_snapshot(&plan.kind).await?;
        if self.relay.failure.is_some() {
            return Ok(());
        }
        if !matches!(plan.kind, Kind::Commit { .. } | Kind::Rollback { .. })
            && let Some(eviction) = self.relay.unreported_eviction()
        {
            return self.fail(eviction, Failure::Conflict).await;
        }
        // The statement before may have written after all, and can no longer be run again by itself.
        self.transaction.needs_block |= self.request.unmanaged_read;
        let is_pipelined = carrier.tag() == b'E';
        if !is_pipelined && plan.kind != Kind::Begin || matches!(plan.kind, Kind::Commit { .. }) {
            self.open_block_if_needed();
        }
        let follows_another = std::mem::replace(&mut self.request.executed, true);
        let mut hints = plan.hints | self.standing_hints;
        // Realigning is dear, and the other kinds can only mention setval.
        hints.sets_sequence &=
            matches!(plan.kind, Kind::Write | Kind::Copy | Kind::Local | Kind::Routine { .. } | Kind::Ddl(_));
        // Event triggers may have been off since before the transaction.
        hints.may_hide_ddl |= matches!(plan.kind, Kind::Ddl(_));
        // RESET ALL may turn them on again.
        self.has_set_event_triggers |= hints.sets_event_triggers;
        hints.sets_event_triggers |= self.has_set_event_triggers && hints.changes_setting;
        self.transaction.hints |= hints;

        match &plan.kind {
            Kind::Begin => return self.begin(carrier).await,
            Kind::Commit { chain } => return self.commit_statement(*chain, &plan.text, carrier).await,
            Kind::Rollback { .. } | Kind::Savepoint => return self.roll_back_statement(plan, carrier).await,
            Kind::Refused(refusal) => return self.fail(Problem::Refused(*refusal), Failure::Other).await,
            Kind::Database(command) if self.transaction.block == Block::None && !follows_another => {
                return self.database_command(command, &plan.text).await;
            }
            Kind::Read if self.transaction.block == Block::None && self.may_skip_take() => {
                self.request.unmanaged_read = true;
            }
            Kind::Session | Kind::ImportSnapshot | Kind::Local | Kind::Forget(_) => {}
            Kind::Read | Kind::Write | Kind::Copy if is_pipelined && !hints.sets_sequence => {
                self.transaction.needs_block = true;
            }
            Kind::Database(_) if is_pipelined && self.transaction.needs_block => {}
            Kind::Read | Kind::Write | Kind::Copy | Kind::Database(_) => self.open_block(),
            Kind::Routine { tables } => {
                self.relay.amendments.routine_in_our_block = self.transaction.block == Block::None && !follows_another;
                self.fence(tables).await?;
            }
            Kind::Ddl(ddl) => self.fence(&ddl.tables).await?,
        }
        if self.relay.failure.is_some() {
            return Ok(());
        }
        self.relay.forward(carrier);
        self.follow_up(plan, hints).await
    }

    fn may_skip_take(&self) -> bool {
        // While that matters, the take also keeps a read from being counted in the terms of the next commit.
        let counts = self.proxy.protocol.levels().undecided > 0;
        self.can_retry()
            && !self.retry.must_manage
            && !counts
            && self.proxy.replica.reads_are_harmless(&self.greeting.database)
    }

    async fn follow_up(&mut self, plan: &Plan, hints: Hints) -> Result<(), Ending> {
        if hints.changes_setting {
            self.consistency = None;
        }
        let is_managed = self.transaction.block != Block::None;
        match &plan.kind {
            // Nothing of ours can be sent while the server may be reading COPY data.
            Kind::Copy => self.settle().await?,
            Kind::Forget(name) if self.succeeded().await? => {
                self.prepared.forget(name.as_deref());
                self.standing_hints = if name.is_some() { self.standing_hints | plan.hints } else { Hints::default() };
            }
            Kind::Ddl(ddl) if ddl.silent && self.succeeded().await? => {
                self.relay.call(
                    self.greeting.functions.record_untriggered_ddl,
                    &[self.proxy.replica.secret(), &plan.text],
                    Audience::Both,
                );
            }
            _ if hints.sets_sequence && is_managed && self.succeeded().await? => {
                self.relay.call(
                    self.greeting.functions.align_used_sequences,
                    &[self.proxy.replica.secret()],
                    Audience::Both,
                );
            }
            _ => {}
        }
        Ok(())
    }

    async fn begin(&mut self, carrier: &Frame) -> Result<(), Ending> {
        self.forgo_retry();
        if self.transaction.block == Block::Ours {
            if !self.succeeded().await? {
                return Ok(());
            }
            self.relay.amendments.adopts_block = true;
            self.relay.forward(carrier);
            let adopted = self.succeeded().await?;
            self.relay.amendments.adopts_block = false;
            if !adopted {
                return Ok(());
            }
        } else {
            self.relay.forward(carrier);
        }
        self.transaction.block = Block::Clients;
        Ok(())
    }

    async fn roll_back_statement(&mut self, plan: &Plan, carrier: &Frame) -> Result<(), Ending> {
        self.forgo_retry();
        if plan.kind == Kind::Savepoint && self.transaction.block != Block::Ours {
            self.relay.forward(carrier);
            if self.transaction.hints.changes_setting {
                self.consistency = None;
            }
            return Ok(());
        }
        let block = self.transaction.block;
        if block == Block::Ours {
            return self.repeat_outside_block(&plan.text).await;
        }
        if !self.succeeded().await? {
            return Ok(());
        }
        if self.relay.amendments.eviction.as_ref().is_some_and(|evicted| evicted.rolled_back) {
            // Its portal may have gone with the evicted transaction.
            self.relay.run(&plan.text, Audience::Client);
            self.relay.sync(Audience::Proxy);
        } else {
            self.relay.forward(carrier);
        }
        self.insist().await?;
        if self.relay.failure.is_none() {
            let chains = block == Block::Clients && plan.kind == Kind::Rollback { chain: true };
            self.end_transaction(if chains { Block::Clients } else { Block::None }).await;
        }
        Ok(())
    }

    /// Rolls back our block, and gets the client the warning or error that its statement deserves outside one.
    pub async fn repeat_outside_block(&mut self, text: &[u8]) -> Result<(), Ending> {
        if self.succeeded().await? {
            self.roll_back().await?;
            self.end_transaction(Block::None).await;
            self.relay.run(text, Audience::Client);
            self.relay.sync(Audience::Proxy);
        }
        self.settle().await
    }

    /// Replicas apply one write set at a time, so an index is never built concurrently there. Building it in a
    /// transaction here too means that a failure leaves nothing behind. Blanks keep error positions right.
    pub fn without_concurrently(&self, kind: &Kind, text: &[u8]) -> Option<Vec<u8>> {
        let Kind::Ddl(ddl) = kind else { return None };
        let keyword = ddl.concurrently.clone().filter(|_| self.transaction.block == Block::None)?;
        let mut text = text.to_vec();
        text[keyword].fill(b' ');
        Some(text)
    }

    /// Comes before any message that may take the transaction's first snapshot.
    pub async fn before_snapshot(&mut self, kind: &Kind) -> Result<(), Ending> {
        match kind {
            Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint | Kind::Session => {}
            // Nothing is known about its age.
            Kind::ImportSnapshot => (self.transaction.began, self.transaction.is_consistent) = (Some(Version(0)), true),
            _ if self.transaction.is_consistent => {}
            _ => {
                // A pool must be able to reset a session, whatever its settings and the state of the cluster.
                if *kind != Kind::Forget(None) || self.transaction.block != Block::None {
                    self.honour_consistency().await?;
                    self.transaction.is_consistent = self.relay.failure.is_none();
                }
                self.transaction.began.get_or_insert_with(|| self.proxy.replica.applied());
            }
        }
        Ok(())
    }

    async fn honour_consistency(&mut self) -> Result<(), Ending> {
        if self.consistency.is_none() && self.succeeded().await? {
            self.relay.run(b"SHOW pgchorus.consistency", Audience::Proxy);
            if !self.request.executed && self.transaction.block == Block::None {
                self.relay.sync(Audience::Proxy);
            }
            let answer = self.insist().await?;
            self.consistency =
                answer.value.as_ref().and_then(first_value).map(|value| String::from_utf8_lossy(value).into());
        }
        match self.consistency.as_deref() {
            None | Some("" | "local") => Ok(()),
            Some(value) if value.eq_ignore_ascii_case("local") => Ok(()),
            Some(value) if value.eq_ignore_ascii_case("strong") => {
                let barrier = self.proxy.protocol.barrier();
                match self.interruptible(barrier).await {
                    Ok(Verdict::Granted(version)) => self.catch_up(version).await,
                    Ok(setback) => self.fail(setback.into(), Failure::Other).await,
                    Err((problem, failure)) => self.fail(problem, failure).await,
                }
            }
            Some(value) => self.fail(Problem::UnknownConsistency(value.to_owned()), Failure::Other).await,
        }
    }

    async fn catch_up(&mut self, version: Version) -> Result<(), Ending> {
        let replica = self.proxy.replica.clone();
        match self.interruptible(replica.reach(version)).await {
            Ok(true) => Ok(()),
            Ok(false) => self.fail(Problem::NoMajority, Failure::Other).await,
            Err((problem, failure)) => self.fail(problem, failure).await,
        }
    }

    /// Stops other nodes from writing to the tables that DDL is about to lock, and waits for what they have written.
    /// Without this, DDL on a busy table would always lose.
    async fn fence(&mut self, names: &[Vec<u8>]) -> Result<(), Ending> {
        self.open_block();
        if names.is_empty() || !self.succeeded().await? || self.relay.status == Status::Failed {
            return Ok(());
        }
        self.relay.call(self.greeting.functions.tables_named, &[&text_array(names)], Audience::Both);
        let answer = self.answer().await?;
        let tables = answer.value.as_ref().and_then(first_value).and_then(|json| serde_json::from_slice(json).ok());
        let mut tables: Vec<String> = tables.unwrap_or_default();
        tables.retain(|table| !self.transaction.fences.iter().any(|(_, fenced)| fenced.contains(table)));
        if tables.is_empty() {
            return Ok(());
        }

        let deadline = Instant::now() + FENCE_PATIENCE;
        let (problem, failure) = loop {
            let (fence, verdict) = self.proxy.protocol.fence(&self.greeting.database, &tables);
            match self.interruptible(verdict).await {
                Ok(Verdict::Granted(version)) => {
                    self.transaction.fences.push((fence, tables));
                    return self.catch_up(version).await;
                }
                Ok(Verdict::Fenced { subject, node, lifted }) => {
                    match self.interruptible(tokio::time::timeout_at(deadline, lifted)).await {
                        Ok(Ok(_)) => {}
                        Ok(Err(_)) => break (Problem::Fenced { subject, node: node.name }, Failure::Other),
                        Err(interruption) => break interruption,
                    }
                }
                Ok(setback) => break (setback.into(), Failure::Other),
                Err(interruption) => break interruption,
            }
        };
        self.fail(problem, failure).await
    }
}
