//! Stops other nodes from writing to the tables that DDL is about to lock. Without this, DDL on a busy table would
//! always lose.

use std::time::Duration;

use super::backend::Answer;
use super::calls::Call;
use super::context::Context;
use super::interface::Operation;
use super::state::State;
use crate::wire::backend::TransactionStatus;

/// How long a statement or a commit waits behind another node's fence, once its holder has stopped working.
pub const FENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// `names` are spelled as in the statement.
pub fn begin(cx: &mut Context, names: Vec<Vec<u8>>) -> State {
    cx.open_block();
    if names.is_empty() { State::Ready } else { State::BeforeFence(names) }
}

pub fn resolve(cx: &mut Context, names: &[Vec<u8>]) -> State {
    if cx.backend.status == TransactionStatus::Error {
        return State::Ready;
    }
    cx.backend.call(Call::TablesNamed(names));
    State::ResolvingTables
}

pub fn on_tables(cx: &mut Context, answer: &Answer) -> State {
    raise(cx, answer.value().and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default())
}

pub fn raise(cx: &mut Context, mut tables: Vec<String>) -> State {
    tables.retain(|table| !cx.transaction.fenced_tables.contains(table));
    if tables.is_empty() {
        return State::Ready;
    }
    cx.start(Operation::Fence(tables.clone()));
    State::Fencing(tables)
}

pub fn on_fenced(cx: &mut Context, tables: Vec<String>) -> State {
    cx.transaction.fenced_tables.extend(tables);
    State::Ready
}
