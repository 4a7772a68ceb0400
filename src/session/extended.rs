//! The extended query protocol. Messages are forwarded as they come, without waiting for the replies to earlier ones.

use std::sync::Arc;

use bytes::BufMut;

use super::context::Context;
use super::prepared::Plan;
use super::replies::Audience;
use super::state::{Statement, Task};
use super::transaction::{Block, Stage};
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, Target};
use crate::wire::sql::{self, Hints, Kind, Value};

/// The types whose values `pgchorus.lock_condition` can read: none given, the integers, text, varchar and uuid.
const KEY_TYPES: [u32; 7] = [0, 20, 21, 23, 25, 1043, 2950];
/// No index holds a longer key.
const KEY_BYTES_MAX: usize = 8192;

/// Any message but Sync and Flush.
pub fn receive(cx: &mut Context, message: Frame) {
    let plan = match (message.tag(), frontend::two_strings(&message), frontend::target(&message)) {
        (frontend::PARSE, Some((name, text)), _) => return parse(cx, &message, name, text),
        (frontend::BIND, Some((portal, statement)), _) => {
            let plan = bind(cx.prepared.statement(statement), &message);
            cx.prepared.set(Target::Portal(portal), Some(Arc::clone(&plan)));
            Some(plan)
        }
        (frontend::DESCRIBE, _, Some(Target::Statement(name))) => Some(cx.prepared.statement(name)),
        (frontend::CLOSE, _, Some(target)) => {
            cx.prepared.set(target, None);
            None
        }
        (frontend::EXECUTE, ..) => {
            let plan = cx.prepared.portal(frontend::first_string(&message).unwrap_or_default());
            let statement = Statement { plan: Arc::clone(&plan), message };
            return cx.tasks.extend([Task::PrepareSnapshot(plan), Task::Execute(statement)]);
        }
        // A Describe of a portal, or something malformed, which the backend will report.
        _ => None,
    };
    cx.tasks.extend(plan.map(Task::PrepareSnapshot));
    cx.tasks.push_back(Task::Forward(message));
}

/// Fills in the values by which the statement finds the rows that it locks.
fn bind(plan: Arc<Plan>, message: &Frame) -> Arc<Plan> {
    if plan.lockings.is_empty() {
        return plan;
    }
    let parameters = frontend::parameters(message).unwrap_or_default();
    let value = |place: usize| {
        let &frontend::Parameter { is_binary, bytes } = parameters.get(place)?;
        let bytes = bytes.filter(|bytes| bytes.len() <= KEY_BYTES_MAX)?.to_vec();
        Some(if is_binary { Value::Binary(bytes) } else { Value::Text(bytes) })
    };
    Arc::new(Plan { lockings: plan.lockings.iter().map(|locking| locking.bind(value)).collect(), ..(*plan).clone() })
}

fn parse(cx: &mut Context, message: &Frame, name: &[u8], text: &[u8]) {
    let mut plan = match <[_; 1]>::try_from(sql::split(text, cx.client.dialect)) {
        Ok([only]) => Plan::of(only, text),
        Err(none) if none.is_empty() => Plan::new(Kind::Session, Hints::default(), b""),
        Err(_) => Plan::unknown(),
    };
    let is_key = |place| KEY_TYPES.contains(&frontend::parameter_type(message, place));
    for locking in &mut plan.lockings {
        *locking = locking.bind(|place| is_key(place).then_some(Value::Parameter(place)));
    }
    let plan = Arc::new(plan);
    let rewritten = plan.restated(text, cx.client.dialect).map(|text| {
        Frame::build(frontend::PARSE, |body| {
            body.put_slice(&message.body()[..=name.len()]);
            body.put_slice(&text);
            body.put_slice(&message.body()[name.len() + 1 + text.len()..]);
        })
    });
    cx.prepared.set(Target::Statement(name), Some(Arc::clone(&plan)));
    cx.tasks.extend([Task::PrepareSnapshot(plan), Task::Forward(rewritten.unwrap_or_else(|| message.clone()))]);
}

pub fn sync(cx: &mut Context) {
    if !cx.can_retry() {
        cx.transaction.block.distrust_read();
    }
    cx.open_block_if_due();
    if cx.transaction.block == Block::Ours {
        cx.tasks.push_back(Task::CloseBlock);
    } else if cx.request.stage != Stage::Executed || !cx.backend.replies.is_synced() {
        // It is not needed after a commit, which has had one of ours.
        cx.backend.sync(Audience::Client);
    }
    cx.tasks.push_back(Task::Finish);
}
