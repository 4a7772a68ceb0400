//! The extended query protocol. Messages are forwarded as they come, and the transaction's state is predicted:
//! a prediction only fails through an error, after which nothing runs until the Sync that sets it right.

use bytes::BufMut;

use super::prepared::Plan;
use super::problem::Ending;
use super::replies::Audience;
use super::session::{Block, Session};
use crate::wire::frame::Frame;
use crate::wire::frontend::{self, Target};
use crate::wire::sql::{self, Hints, Kind};

impl Session {
    pub async fn extended(&mut self, frame: Frame) -> Result<(), Ending> {
        self.prepared.reconcile(std::mem::take(&mut self.relay.confirmed), false);
        match (frame.tag(), frontend::two_strings(&frame), frontend::target(&frame)) {
            (b'P', Some((name, text)), _) => return self.parse(&frame, name, text).await,
            (b'B', Some((portal, statement)), _) => {
                let plan = self.prepared.statement(statement);
                self.before_snapshot(&plan.kind).await?;
                self.prepared.set(Target::Portal(portal), Some(plan));
            }
            (b'D', _, Some(Target::Statement(name))) => {
                self.before_snapshot(&self.prepared.statement(name).kind).await?
            }
            (b'C', _, Some(target)) => self.prepared.set(target, None),
            (b'E', ..) => {
                let plan = self.prepared.portal(frontend::first_string(&frame).unwrap_or_default());
                return self.execute(&plan, &frame).await;
            }
            // A Describe of a portal, or something malformed, which the server will report.
            _ => {}
        }
        if self.relay.failure.is_none() {
            self.relay.forward(&frame);
        }
        Ok(())
    }

    async fn parse(&mut self, frame: &Frame, name: &[u8], text: &[u8]) -> Result<(), Ending> {
        let plan = match &sql::split(text, self.relay.dialect)[..] {
            [] => Plan::new(Kind::Session, Hints::default(), b""),
            [only] => Plan::new(only.kind.clone(), only.hints, &text[only.range.clone()]),
            _ => Plan::unknown(),
        };
        self.before_snapshot(&plan.kind).await?;
        if self.relay.failure.is_none() {
            let rewritten = self.without_concurrently(&plan.kind, text).map(|text| {
                Frame::build(b'P', |body| {
                    body.put_slice(&frame.body()[..=name.len()]);
                    body.put_slice(&text);
                    body.put_slice(&frame.body()[name.len() + 1 + text.len()..]);
                })
            });
            self.relay.forward(rewritten.as_ref().unwrap_or(frame));
            self.prepared.set(Target::Statement(name), Some(plan.into()));
        }
        Ok(())
    }

    pub async fn sync(&mut self) -> Result<(), Ending> {
        // What cannot be run again gets no benefit of the doubt.
        self.transaction.needs_block |= self.request.unmanaged_read && !self.can_retry();
        self.open_block_if_needed();
        if self.transaction.block == Block::Ours {
            self.close_our_block().await?;
        } else {
            self.relay.sync(Audience::Client);
            self.settle().await?;
        }
        self.finish().await
    }
}
