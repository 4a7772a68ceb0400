//! Statements that the proxy carries out in stages: those with CONCURRENTLY, and maintenance.
//!
//! One with CONCURRENTLY is first *rehearsed* as it stands. PostgreSQL makes all its checks, and the guard then stops it
//! at its first commit. Once all nodes have waited for the transactions that use its tables, it runs without that word,
//! and needs its locks for only a moment. What would take long is done afterwards: `sql/code/concurrently.sql` has that.
//!
//! Maintenance runs on this node alone. A fence makes the writers of other nodes wait for it.

use std::sync::Arc;

use serde::Deserialize;

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::error::ClientError;
use super::interface::{Action, Operation};
use super::prepared::Plan;
use super::replies::Audience;
use super::state::{State, Statement, Task};
use super::transaction::Block;
use super::{fence, rewrite};
use crate::replica::{Chore, Settings};
use crate::wire::backend::{Report, command_complete};
use crate::wire::frontend;
use crate::wire::sql::{self, Concurrently, Ddl, Hints, Kind, Maintenance};

/// What `pgchorus.describe_targets` returns.
#[derive(Default, Deserialize)]
pub struct Targets {
    tables: Vec<String>,
    /// Those that are yet to be built and finished on all nodes.
    indexes: Vec<String>,
    settings: Settings,
}

#[derive(Debug)]
pub enum Stage {
    Describe(Arc<Plan>),
    Rehearse(Statement),
    AwaitLockers {
        with_readers: bool,
    },
    Fence,
    RunPlainly(Arc<Plan>),
    ValidateBounds,
    Maintain(Statement),
    MarkIndex(Arc<Plan>),
    /// If the targets have any.
    BuildIndexes,
    FinishIndexes,
    Complete(Concurrently),
}

/// Each stage begins when the backend has answered the last.
fn schedule(cx: &mut Context, tasks: impl IntoIterator<Item = Task, IntoIter: DoubleEndedIterator>) -> State {
    for task in tasks.into_iter().rev() {
        cx.tasks.push_front(task);
        cx.tasks.push_front(Task::Drain);
    }
    State::Ready
}

fn concurrently(plan: &Plan) -> (Concurrently, &[Vec<u8>]) {
    let Kind::Ddl(Ddl { concurrently: Some(action), tables, .. }) = &plan.kind else { unreachable!("{plan:?}") };
    (*action, tables)
}

pub fn begin_concurrently(cx: &mut Context, statement: Statement) -> State {
    let describe = Stage::Describe(Arc::clone(&statement.plan));
    schedule(cx, [describe, Stage::Rehearse(statement)].map(Task::Stage))
}

pub fn begin_maintenance(cx: &mut Context, statement: Statement, maintenance: &Maintenance, is_alone: bool) -> State {
    if !is_alone {
        cx.open_block();
    }
    let plan = || Arc::clone(&statement.plan);
    let (before, after, mark) = (Stage::Describe(plan()), Stage::Describe(plan()), Stage::MarkIndex(plan()));
    cx.transaction.is_maintaining = true;
    cx.act(Action::AskPatience(true));
    let stages = [
        Some(before),
        (!maintenance.is_concurrent).then_some(Stage::Fence),
        Some(Stage::Maintain(statement)),
        Some(after),
        Some(Stage::BuildIndexes),
        maintenance.marks_index.then_some(mark),
    ];
    schedule(cx, stages.into_iter().flatten().map(Task::Stage))
}

pub fn run(cx: &mut Context, stage: Stage) -> State {
    match stage {
        Stage::Describe(plan) => {
            cx.backend.call(Call::DescribeTargets(plan.kind.tables()));
            return State::DescribingTargets;
        }
        // Without event triggers, nothing would stop it.
        Stage::Rehearse(statement) if cx.settings.has_set_event_triggers => return proceed(cx, statement.plan),
        Stage::Rehearse(statement) => {
            run_alone(cx, &statement, Audience::ProxyWithNotices);
            return State::Rehearsing(statement.plan);
        }
        Stage::AwaitLockers { with_readers } => {
            return do_everywhere(cx, Chore::AwaitLockers { tables: cx.request.targets.tables.clone(), with_readers });
        }
        Stage::Fence => return fence::raise(cx, cx.request.targets.tables.clone()),
        Stage::RunPlainly(plan) => {
            let (action, names) = concurrently(&plan);
            open_block(cx, plan.hints);
            cx.backend.call(Call::PrepareConcurrently(action.tag(), names));
            cx.backend.run(&sql::without_concurrently(&plan.text, cx.client.dialect), Audience::Both);
        }
        Stage::ValidateBounds => {
            cx.forgo_retry();
            open_block(cx, Hints::default());
            cx.backend.call(Call::ValidateBounds);
        }
        Stage::Maintain(statement) if cx.transaction.block.is_open() => cx.backend.forward(&statement.message),
        Stage::Maintain(statement) => run_alone(cx, &statement, Audience::Client),
        Stage::MarkIndex(plan) => {
            // Finishing the indexes may have ended the statement's transaction.
            cx.transaction.began.get_or_insert(cx.facts.applied);
            cx.transaction.hints |= plan.hints;
            cx.open_block();
            cx.backend.call(Call::RecordClustering(&plan.kind.tables()[0]));
        }
        Stage::BuildIndexes if cx.request.targets.indexes.is_empty() => {}
        // The builds would wait for this very transaction.
        Stage::BuildIndexes if cx.transaction.block.is_open() => {
            return schedule(cx, [Task::Stage(Stage::FinishIndexes)]);
        }
        Stage::BuildIndexes => {
            cx.forgo_retry();
            cx.lift_fences();
            let finish = [Stage::AwaitLockers { with_readers: false }, Stage::Fence, Stage::FinishIndexes];
            schedule(cx, finish.map(Task::Stage).into_iter().chain([Task::CloseBlock]));
            return do_everywhere(cx, Chore::Build(cx.request.targets.indexes.clone()));
        }
        Stage::FinishIndexes => {
            open_block(cx, Hints::default());
            cx.backend.call(Call::FinishIndexes(&cx.request.targets.indexes));
        }
        Stage::Complete(action) => cx.client.say(&command_complete(action.tag())),
    }
    State::Ready
}

/// A call of ours has ended the transaction in which the client's portal was made.
fn run_alone(cx: &mut Context, Statement { plan, message }: &Statement, audience: Audience) {
    cx.transaction.has_statement = false;
    if message.tag() == frontend::EXECUTE {
        cx.backend.run_and_sync(&plan.text, audience);
    } else {
        cx.backend.send(message, audience);
    }
}

/// Whatever the session's default level, DDL is to see the catalog as it is once it has its locks.
fn open_block(cx: &mut Context, hints: Hints) {
    if !cx.transaction.block.is_open() {
        cx.backend.run(b"BEGIN ISOLATION LEVEL READ COMMITTED", Audience::Both);
        (cx.transaction.block, cx.transaction.began) = (Block::Ours, Some(cx.facts.applied));
    }
    cx.transaction.hints |= Hints { is_ddl: true, is_opaque: true, ..hints };
}

fn do_everywhere(cx: &mut Context, chore: Chore) -> State {
    cx.start(Operation::Chore { chore, settings: cx.request.targets.settings.clone() });
    State::DoingChore
}

pub fn on_targets(cx: &mut Context, answer: &Answer) -> State {
    cx.request.targets = answer.value().and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default();
    State::Ready
}

/// It runs to its end if there is nothing to do, or if it is about a temporary table.
pub fn on_rehearsed(cx: &mut Context, plan: Arc<Plan>, answer: Answer) -> State {
    // DROP INDEX stops sooner, since its event trigger has written.
    let is_stopped = |error: &Report| rewrite::is_guards(error) || error.get(Report::ROUTINE) == b"index_drop";
    match answer.error {
        Some(error) if is_stopped(&error) => return proceed(cx, plan),
        Some(error) => cx.pass_on(error),
        None => cx.client.say(&command_complete(concurrently(&plan).0.tag())),
    }
    State::Ready
}

fn proceed(cx: &mut Context, plan: Arc<Plan>) -> State {
    let action = concurrently(&plan).0;
    let wait = Stage::AwaitLockers { with_readers: action != Concurrently::CreateIndex };
    let mut tasks = Vec::from([wait, Stage::Fence, Stage::RunPlainly(Arc::clone(&plan))].map(Task::Stage));
    tasks.push(Task::CloseBlock);
    match action {
        Concurrently::CreateIndex => tasks.extend([Stage::Describe(plan), Stage::BuildIndexes].map(Task::Stage)),
        Concurrently::DetachPartition => tasks.extend([Task::Stage(Stage::ValidateBounds), Task::CloseBlock]),
        Concurrently::DropIndex => {}
    }
    tasks.push(Task::Stage(Stage::Complete(action)));
    schedule(cx, tasks)
}

/// No transaction is open.
pub fn on_chore(cx: &mut Context, result: Result<(), ClientError>) -> State {
    if let Err(error) = result {
        cx.client.withdraw_completion();
        cx.raise(error);
    }
    State::Ready
}
