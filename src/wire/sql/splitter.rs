//! Finds the semicolons that end statements.

use std::ops::Range;

use super::{
    Dialect, Hints, Kind, Locking, Statement,
    classifier::classify,
    cursor::{Cursor, Depth},
    lexer::{Class, Token},
};

/// The non-empty statements of `text`, as the server would split them.
pub fn split(text: &[u8], dialect: Dialect) -> Vec<Statement> {
    let mut cursor = Cursor::new(text, dialect);
    let statements = std::iter::from_fn(|| {
        let Extent { range, complete } = next_extent(&mut cursor)?;
        let statement = Cursor::within(text, range.clone(), dialect);
        let mut hints = Hints::of(&text[range.clone()], &statement);
        let locking = Locking::of(&text[range.clone()], &statement);
        hints.locks = locking.is_some();
        let kind = if complete { classify(statement, &mut hints) } else { Kind::Write };
        Some(Statement { range, hints, kind, locking })
    });
    statements.collect()
}

struct Extent {
    range: Range<usize>,
    /// False if the text ran out inside a quote, a comment, parentheses or a body.
    complete: bool,
}

fn next_extent(cursor: &mut Cursor) -> Option<Extent> {
    while cursor.peek().is(";") {
        cursor.next();
    }
    if cursor.is_finished() {
        return None;
    }
    let start = cursor.peek().start;
    let mut last = Token::NOTHING;
    let mut depth = Depth::default();
    let mut open_bodies = 0_usize;
    let mut in_routine = defines_routine(cursor);
    while let Some(token) = cursor.next() {
        let outside_parentheses = depth.follow(&token) == 0;
        let ends_statement = outside_parentheses && token.is(";");
        if ends_statement && open_bodies == 0 {
            break;
        }
        let opens_body = in_routine && outside_parentheses && last.is("begin") && token.is("atomic");
        if opens_body || ends_statement {
            // Every statement in a body ends with a semicolon, and none begins with END. So the body's END stands
            // exactly where a statement could begin, which tells it from that of a CASE and from a column's name.
            open_bodies = open_bodies + usize::from(opens_body) - usize::from(cursor.peek().is("end"));
            in_routine = defines_routine(cursor);
        }
        last = token;
    }
    let complete = last.class != Class::Unterminated && depth.0 == 0 && open_bodies == 0;
    Some(Extent { range: start..last.end(), complete })
}

pub(super) fn defines_routine(cursor: &Cursor) -> bool {
    cursor.peek().is("create")
        && (cursor.at("create function|procedure") || cursor.at("create or replace function|procedure"))
}
