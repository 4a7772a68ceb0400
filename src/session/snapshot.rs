//! What comes before a transaction's first snapshot: noting the version, and honouring `pgchorus.consistency`.

use super::backend::Answer;
use super::context::Context;
use super::error::ClientError;
use super::interface::Operation;
use super::replies::Audience;
use super::state::State;
use super::transaction::Stage;
use crate::wire::sql::Kind;
use crate::writeset::Version;

pub fn prepare(cx: &mut Context, kind: &Kind) -> State {
    match kind {
        Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint | Kind::Session => {}
        // Nothing is known about its age.
        Kind::ImportSnapshot => (cx.transaction.began, cx.transaction.is_consistent) = (Some(Version(0)), true),
        _ if cx.transaction.is_consistent => {}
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
    cx.backend.run(b"SHOW pgchorus.consistency", Audience::Proxy);
    // Or the client's statement would count as part of a pipeline, which VACUUM, for one, refuses.
    if cx.request.stage != Stage::Executed && !cx.transaction.block.is_open() {
        cx.backend.sync(Audience::Proxy);
    }
    State::ReadingConsistency
}

/// There is no value if the transaction has failed, and then the client's statement will too.
pub fn on_consistency(cx: &mut Context, answer: &Answer) -> State {
    cx.settings.consistency = answer.value().map(|value| String::from_utf8_lossy(value).into());
    honour_consistency(cx)
}

fn honour_consistency(cx: &mut Context) -> State {
    match cx.settings.consistency.as_deref().unwrap_or_default() {
        value if value.is_empty() || value.eq_ignore_ascii_case("local") => on_consistent(cx),
        value if value.eq_ignore_ascii_case("strong") => {
            cx.start(Operation::Barrier);
            State::AwaitingBarrier
        }
        value => State::BeforeAbort(ClientError::UnknownConsistency(value.to_owned())),
    }
}

pub fn on_consistent(cx: &mut Context) -> State {
    cx.transaction.is_consistent = true;
    cx.transaction.began.get_or_insert(cx.facts.applied);
    State::Ready
}
