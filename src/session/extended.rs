//! The extended query protocol. Messages are forwarded as they come, without waiting for the replies to earlier ones.

use std::sync::Arc;

use bytes::BufMut;

use super::context::Context;
use super::prepared::Plan;
use super::replies::Audience;
use super::state::{Statement, Task};
use super::statement;
use super::transaction::{Block, Stage};
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, Target};
use crate::wire::sql::{self, Hints, Kind};

/// Any message but Sync and Flush.
pub fn receive(cx: &mut Context, message: Frame) {
    let plan = match (message.tag(), frontend::two_strings(&message), frontend::target(&message)) {
        (frontend::PARSE, Some((name, text)), _) => return parse(cx, &message, name, text),
        (frontend::BIND, Some((portal, statement)), _) => {
            let plan = cx.prepared.statement(statement);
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

fn parse(cx: &mut Context, message: &Frame, name: &[u8], text: &[u8]) {
    let plan = Arc::new(match &sql::split(text, cx.client.dialect)[..] {
        [] => Plan::new(Kind::Session, Hints::default(), b""),
        [only] => Plan::new(only.kind.clone(), only.hints, &text[only.range.clone()]),
        _ => Plan::unknown(),
    });
    let rewritten = statement::without_concurrently(cx, &plan.kind, text).map(|text| {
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
