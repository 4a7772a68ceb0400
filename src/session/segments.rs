//! Divides a Query at the places where the proxy has something to do between its statements.

use std::ops::Range;

use super::prepared::Plan;
use crate::wire::frame::Frame;
use crate::wire::frontend;
use crate::wire::sql::{self, Dialect, Hints, Kind, Statement};

#[derive(Debug)]
pub struct Query {
    pub message: Frame,
    /// Never empty.
    pub segments: Vec<Segment>,
    pub has_several_statements: bool,
    /// It has several, and one is such as FETCH or PREPARE, which no rollback undoes.
    pub has_lasting_effect: bool,
}

/// Consecutive statements that go to the backend as one Query.
#[derive(Debug)]
pub struct Segment {
    /// From its first statement, or from the start of the text, up to the next segment.
    pub range: Range<usize>,
    pub plan: Plan,
    /// The first statement is a BEGIN that changes nothing for those after it.
    pub opens_block: bool,
}

/// Empty if the message is malformed, which the backend will report.
pub fn text(query: &Frame) -> &[u8] {
    frontend::first_string(query).filter(|text| text.len() + 1 == query.body().len()).unwrap_or_default()
}

impl Query {
    /// `may_adopt` says that a BEGIN at its start may find a block of ours open.
    pub fn new(message: Frame, dialect: Dialect, may_adopt: bool) -> Self {
        let statements = sql::split(text(&message), dialect);
        let has_several_statements = statements.len() > 1;
        let is_lasting =
            |statement: &Statement| matches!(statement.kind, Kind::Local | Kind::Maintenance(_) | Kind::Forget(_));
        let has_lasting_effect = has_several_statements && statements.iter().any(is_lasting);
        let segments = segments(text(&message), statements, may_adopt);
        let query = Self { message, segments, has_several_statements, has_lasting_effect };
        if query.segments.is_empty() { query.undivided() } else { query }
    }

    /// For a text that is not understood.
    pub fn undivided(self) -> Self {
        let length = text(&self.message).len();
        let plan = if length == 0 { Plan::new(Kind::Session, Hints::default(), b"") } else { Plan::unknown() };
        Self { segments: vec![Segment { range: 0..length, plan, opens_block: false }], ..self }
    }

    /// PostgreSQL runs nothing of a Query that has a syntax error anywhere. COMMIT and ROLLBACK are known to have none.
    pub fn needs_syntax_check(&self) -> bool {
        !self.segments[1..].iter().all(|segment| segment.plan.ends_transaction())
    }
}

/// Whether a statement can run among others with nothing done before or after it.
fn mixes(statement: &Statement) -> bool {
    let is_plain = matches!(statement.kind, Kind::Read | Kind::Session | Kind::Local | Kind::Write | Kind::Copy);
    is_plain && !statement.hints.sets_sequence && !statement.hints.changes_setting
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

fn segments(text: &[u8], statements: Vec<Statement>, may_adopt: bool) -> Vec<Segment> {
    let mut segments: Vec<Segment> = Vec::new();
    let mut takes_more = false;
    for statement in statements {
        let (mixes, is_first) = (mixes(&statement), segments.is_empty());
        match segments.last_mut() {
            Some(last) if takes_more && mixes => {
                last.opens_block |= last.plan.kind == Kind::Begin;
                (last.plan.kind, last.plan.text) = (joined(&last.plan.kind, &statement.kind), Vec::new());
                last.plan.hints |= statement.hints;
                last.plan.lockings.extend(statement.locking);
            }
            last => {
                let start = last.map_or(0, |last| {
                    last.range.end = statement.range.start;
                    last.range.end
                });
                takes_more = mixes || (statement.kind == Kind::Begin && is_first && !may_adopt);
                let plan = Plan::of(statement, text);
                segments.push(Segment { range: start..text.len(), plan, opens_block: false });
            }
        }
    }
    segments
}
