//! What comes before a statement's snapshot: noting the version, and honouring `pgchorus.consistency`.

use super::backend::Answer;
use super::context::Context;
use super::error::{ClientError, reads_may_be_old};
use super::interface::Operation;
use super::prepared::Plan;
use super::replies::Audience;
use super::state::{Reader, State};
use crate::wire::backend::first_value;
use crate::wire::sql::{InvalidSetting, Kind};
use crate::writeset::Version;

#[derive(Clone, Debug, PartialEq)]
pub enum Consistency {
    Local,
    Fresh,
    Strong,
    /// It was set where the proxy could not see the value. Every query fails, until the settings are put right.
    Invalid(Box<InvalidSetting>),
}

impl Consistency {
    pub fn named(value: &str) -> Self {
        match &*value.to_ascii_lowercase() {
            "local" => Self::Local,
            "fresh" | "" => Self::Fresh,
            "strong" => Self::Strong,
            _ => Self::Invalid(Box::new(InvalidSetting::Value { name: "consistency", value: value.to_owned() })),
        }
    }
}

pub fn prepare(cx: &mut Context, plan: &Plan) -> State {
    let is_behind = matches!(cx.settings.consistency, Some(Consistency::Fresh | Consistency::Strong))
        && !(cx.is_caught_up || cx.facts.is_fresh);
    match plan.kind {
        Kind::Commit { .. } if is_behind && cx.transaction.began.is_some() && !cx.finding().defers_no_trigger => {
            return catch_up(cx, Reader::DeferredTriggers);
        }
        Kind::Begin
        | Kind::Commit { .. }
        | Kind::Rollback { .. }
        | Kind::Savepoint
        | Kind::PrepareTransaction
        | Kind::Invalid(_) => {}
        // SET ROLE or LOCK may name something new. But nothing must keep a client from changing our own settings.
        Kind::Session if is_behind && !plan.hints.changes_setting => return catch_up(cx, Reader::Names),
        Kind::Session => {}
        // Nothing is known about its age.
        Kind::ImportSnapshot => (cx.transaction.began, cx.transaction.has_imported_snapshot) = (Some(Version(0)), true),
        _ if cx.transaction.has_imported_snapshot => {}
        // A pool must be able to reset a session, whatever its settings and the state of the cluster.
        Kind::Forget(None) if !cx.transaction.block.is_open() => {
            cx.transaction.began.get_or_insert(cx.facts.applied);
        }
        _ if cx.settings.consistency.is_none() => return State::BeforeReadingConsistency,
        _ => return honour_consistency(cx),
    }
    State::Ready
}

pub fn read_consistency(cx: &mut Context) -> State {
    cx.backend.run(b"SHOW pgchorus.route", Audience::Proxy);
    cx.backend.run(b"SHOW pgchorus.consistency", Audience::Proxy);
    // Or the client's statement would count as part of a pipeline, which VACUUM, for one, refuses.
    if !cx.transaction.has_statement && !cx.transaction.block.is_open() {
        cx.backend.sync(Audience::Proxy);
    }
    State::ReadingConsistency
}

/// There is no value if the transaction has failed, and then the client's statement will too.
pub fn on_consistency(cx: &mut Context, answer: &Answer) -> State {
    let route = answer.earlier_result.as_ref().and_then(first_value).unwrap_or_default();
    cx.settings.consistency = answer.value().map(|value| {
        if route.eq_ignore_ascii_case(b"writer") == cx.settings.is_routed {
            Consistency::named(&String::from_utf8_lossy(value))
        } else {
            Consistency::Invalid(Box::new(InvalidSetting::Route))
        }
    });
    cx.is_caught_up = false;
    honour_consistency(cx)
}

fn honour_consistency(cx: &mut Context) -> State {
    match &cx.settings.consistency {
        Some(Consistency::Invalid(setting)) => State::BeforeAbort(ClientError::InvalidSetting((**setting).clone())),
        Some(Consistency::Fresh) if !(cx.is_caught_up || cx.facts.is_fresh) => catch_up(cx, Reader::Snapshot),
        // This one trusts no clock, and so no lease.
        Some(Consistency::Strong) if !cx.is_caught_up || cx.transaction.began.is_none() => {
            cx.start(Operation::Barrier);
            State::AwaitingBarrier
        }
        _ => on_consistent(cx),
    }
}

fn catch_up(cx: &mut Context, reader: Reader) -> State {
    cx.start(Operation::CatchUp);
    State::CatchingUp(reader)
}

pub fn on_caught_up(cx: &mut Context, reader: Reader, has_majority: bool) -> State {
    if reader != Reader::Snapshot {
        cx.is_caught_up = has_majority;
        return State::Ready;
    }
    if !has_majority && !std::mem::replace(&mut cx.settings.has_heard_of_old_reads, true) {
        cx.client.warn(&reads_may_be_old());
    }
    on_consistent(cx)
}

pub fn on_consistent(cx: &mut Context) -> State {
    cx.is_caught_up = true;
    cx.transaction.began.get_or_insert(cx.facts.applied);
    State::Ready
}
