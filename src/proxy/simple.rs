//! The simple query protocol. A Query is forwarded whole unless the proxy has something to do between its statements.

use std::ops::Range;

use super::prepared::Plan;
use super::problem::Ending;
use super::replies::Audience;
use super::session::{Block, Session};
use crate::wire::backend::{Report, Status};
use crate::wire::frame::Frame;
use crate::wire::frontend;
use crate::wire::sql::{self, Hints, Kind, Refusal, Statement};

/// Consecutive statements that go to the server as one Query.
struct Segment {
    range: Range<usize>,
    plan: Plan,
    /// The first statement is a BEGIN that changes nothing for those after it.
    opens_block: bool,
}

/// Whether a statement can run among others with nothing done before or after it.
fn mixes(statement: &Statement) -> bool {
    let plain = matches!(statement.kind, Kind::Read | Kind::Session | Kind::Local | Kind::Write | Kind::Copy);
    plain && !statement.hints.sets_sequence && !statement.hints.changes_setting
}

/// The kind that covers two statements run together.
fn joined(first: &Kind, second: &Kind) -> Kind {
    match (first, second) {
        (Kind::Copy, _) | (_, Kind::Copy) => Kind::Copy,
        (Kind::Begin, kind) => kind.clone(),
        (first, second) if first == second => first.clone(),
        _ => Kind::Write,
    }
}

/// Each segment starts at its first statement, or at the start of the text, and runs up to the next.
fn segments(text: &[u8], statements: Vec<Statement>, block: Block) -> Vec<Segment> {
    let mut segments: Vec<Segment> = Vec::new();
    let mut open = false;
    for statement in statements {
        let (mixes, is_first) = (mixes(&statement), segments.is_empty());
        match segments.last_mut() {
            Some(last) if open && mixes => {
                last.opens_block |= last.plan.kind == Kind::Begin;
                last.plan = Plan::new(joined(&last.plan.kind, &statement.kind), last.plan.hints | statement.hints, b"");
            }
            last => {
                let start = last.map_or(0, |last| {
                    last.range.end = statement.range.start;
                    last.range.end
                });
                open = mixes || statement.kind == Kind::Begin && is_first && block != Block::Ours;
                let plan = Plan::new(statement.kind, statement.hints, &text[statement.range]);
                segments.push(Segment { range: start..text.len(), plan, opens_block: false });
            }
        }
    }
    segments
}

impl Session {
    pub async fn query(&mut self, frame: Frame) -> Result<(), Ending> {
        // It may follow messages of the extended protocol, whose failure would have it skipped.
        if !self.succeeded().await? {
            return Ok(());
        }
        self.prepared.drop_unnamed();
        let text = frontend::first_string(&frame).filter(|text| text.len() + 1 == frame.body().len());
        let statements = text.map(|text| sql::split(text, self.relay.dialect)).unwrap_or_default();
        let (text, several) = (text.unwrap_or_default(), statements.len() > 1);
        // No rollback undoes a FETCH or a PREPARE.
        if several && statements.iter().any(|statement| matches!(statement.kind, Kind::Local | Kind::Forget(_))) {
            self.forgo_retry();
        }

        let mut segments = segments(text, statements, self.transaction.block);
        let is_certain = |segment: &Segment| matches!(segment.plan.kind, Kind::Commit { .. } | Kind::Rollback { .. });
        if segments.is_empty() || !segments[1..].iter().all(is_certain) && !self.parses(text).await? {
            let plan = if text.is_empty() { Plan::new(Kind::Session, Hints::default(), b"") } else { Plan::unknown() };
            segments = vec![Segment { range: 0..text.len(), plan, opens_block: false }];
        }

        let (count, mut characters) = (segments.len(), 0);
        for (place, Segment { range, plan, opens_block }) in segments.into_iter().enumerate() {
            let part = if several { None } else { self.without_concurrently(&plan.kind, text) };
            let part = part.as_deref().or((count > 1).then(|| &text[range.clone()])).map(frontend::query);
            let is_control =
                matches!(plan.kind, Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint);
            if opens_block {
                self.forgo_retry();
                self.before_snapshot(&plan.kind).await?;
                self.transaction.block = Block::Clients;
            } else if several && !is_control && (count > 1 || plan.kind != Kind::Read) {
                self.before_snapshot(&plan.kind).await?;
                self.open_block();
            }

            self.relay.amendments.position_offset = characters;
            let is_last = place + 1 == count;
            if is_last && self.transaction.block != Block::Clients {
                self.relay.transcript.defer_completion();
            }
            self.execute(&plan, part.as_ref().unwrap_or(&frame)).await?;
            if is_last || !self.succeeded().await? {
                break;
            }
            characters += self.relay.dialect.encoding.count_chars(&text[range]);
        }
        self.end_simple_request().await
    }

    pub async fn function_call(&mut self, frame: Frame) -> Result<(), Ending> {
        if !self.succeeded().await? {
            return Ok(());
        }
        let hints = Hints { draws_sequence: true, ..Hints::default() };
        let kind = if frontend::writes_large_object(&frame) {
            Kind::Refused(Refusal::LARGE_OBJECT_WRITE)
        } else {
            Kind::Write
        };
        self.execute(&Plan::new(kind, hints, b""), &frame).await?;
        self.end_simple_request().await
    }

    async fn end_simple_request(&mut self) -> Result<(), Ending> {
        if self.transaction.block == Block::Ours {
            self.close_our_block().await?;
        }
        self.settle().await?;
        self.finish().await
    }

    /// The server parses a whole Query before it runs any of it. Asked to prepare several statements, it does the
    /// same, and only then objects to there being several.
    async fn parses(&mut self, text: &[u8]) -> Result<bool, Ending> {
        if self.request.executed {
            self.open_block();
            self.relay.sync(Audience::Proxy);
            self.settle().await?;
        }
        let needs_savepoint = self.relay.status == Status::InBlock;
        if needs_savepoint {
            self.relay.run(b"SAVEPOINT \"pgchorus proxy\"", Audience::Proxy);
        }
        self.relay.check(text, Audience::Proxy);
        self.relay.sync(Audience::Proxy);
        if needs_savepoint {
            self.relay.run(b"ROLLBACK TO \"pgchorus proxy\"", Audience::Proxy);
            self.relay.run(b"RELEASE \"pgchorus proxy\"", Audience::Proxy);
            self.relay.sync(Audience::Proxy);
        }
        let error = self.insist().await?.error;
        Ok(error.is_some_and(|error| error.code() == b"42601" && error.get(Report::ROUTINE) == b"exec_parse_message"))
    }
}
