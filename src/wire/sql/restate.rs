//! Where the text of DDL would mean something else on another node, or at a later time, puts in what it meant on its
//! origin. The trial then shows whether that was enough.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;

use super::{
    Dialect, Encoding,
    cursor::{Cursor, Depth},
    lexer::{Class, Token},
    replay::{in_utf8, names},
};

/// From `pgchorus.results_of`.
#[derive(Debug, Default, Deserialize)]
pub struct Results {
    pub session_user: Option<String>,
    /// What `now`, `today` and their kin stood for, if the command has stored a constant time.
    pub moments: Option<BTreeMap<String, String>>,
    /// That of the partition, from FOR VALUES on.
    pub bound: Option<String>,
    /// By name, the DDL that makes an empty copy of a temporary relation.
    pub stand_ins: Option<BTreeMap<String, String>>,
}

pub fn restate(statement: &str, dialect: Dialect, results: &Results) -> String {
    let cursor = Cursor::new(statement.as_bytes(), in_utf8(dialect));
    let mut edits = Vec::from_iter(computed_bound(cursor.clone()).zip(results.bound.clone()));
    if let Some(role) = &results.session_user {
        let quoted = format!("\"{}\"", role.replace('"', "\"\""));
        edits.extend(session_users(cursor.clone()).map(|token| (token.start..token.end(), quoted.clone())));
    }
    for token in cursor.filter(|token| results.moments.is_some() && is_moment(token)) {
        let meaning = |word: &Range<usize>| results.moments.as_ref()?.get(&statement[word.clone()].to_lowercase());
        edits.extend(words(&token).filter_map(|word| Some((word.clone(), meaning(&word)?.clone()))));
    }
    edits.sort_by_key(|(range, _)| range.start);

    let mentioned = results.stand_ins.as_ref().map(|_| names(statement, dialect, false)).unwrap_or_default();
    let stand_ins = results.stand_ins.iter().flatten().filter(|(name, _)| mentioned.contains(name));
    let (mut text, mut copied) = (stand_ins.map(|(_, definition)| definition.as_str()).collect::<String>(), 0);
    for (range, replacement) in edits {
        if let Some(unchanged) = statement.get(copied..range.start) {
            text.extend([unchanged, &replacement]);
            copied = range.end;
        }
    }
    text + &statement[copied..]
}

/// Those that stand for a role, and not for a value.
fn session_users(statement: Cursor) -> impl Iterator<Item = Token> {
    let has_no_expressions = statement.at("grant|revoke|reassign")
        || statement.at("create|alter|drop role|user|group|owned")
        || statement.at("alter default privileges");
    let (mut depth, mut previous, mut role_expected) = (Depth::default(), Token::NOTHING, false);
    statement.filter(move |token| {
        let is_role = depth.follow(token) == 0 && token.is("session_user") && (role_expected || has_no_expressions);
        let introduces_roles = token.is_any(&["to", "authorization"]) && !previous.is_any(&["similar", ".", "as"]);
        // A list of roles goes on for as long as a comma follows each.
        role_expected = introduces_roles
            || (previous.is("granted") && token.is("by"))
            || (role_expected && (token.is(",") || previous.is_any(&[",", "to"])));
        previous = *token;
        is_role
    })
}

/// Where a partition's bound stands, unless it is all plain constants.
fn computed_bound(mut cursor: Cursor) -> Option<Range<usize>> {
    let mut start = cursor.peek().start;
    while !cursor.eat("for values in|from") {
        cursor.next()?;
        start = cursor.peek().start;
    }
    let (mut depth, mut is_computed) = (Depth::default(), false);
    loop {
        let token = cursor.next()?;
        let is_keyword = token.is_any(&["to", "minvalue", "maxvalue", "null", "true", "false"]);
        is_computed |= is_moment(&token) || token.is_name() && !is_keyword;
        if depth.follow(&token) == 0 && token.is(")") && !cursor.at("to") {
            return is_computed.then(|| start..token.end());
        }
    }
}

/// Whether a string reads like `today`, `tomorrow 10:00 UTC` or `[now,)`.
fn is_moment(token: &Token) -> bool {
    if !matches!(token.class, Class::String(_) | Class::DollarString) {
        return false;
    }
    let contents = token.contents(Encoding::Utf8).to_ascii_lowercase();
    let words = contents.split(|&byte| !is_letter(byte)).filter(|word| !word.is_empty());
    let (moments, others): (Vec<_>, Vec<_>) =
        words.partition(|word| matches!(*word, b"now" | b"today" | b"tomorrow" | b"yesterday"));
    !moments.is_empty() && others.len() <= 1 && memchr::memmem::find(&contents, b"now(").is_none()
}

/// The name of a time zone is one word.
fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || matches!(byte, b'/' | b'_')
}

fn words(token: &Token) -> impl Iterator<Item = Range<usize>> {
    let mut end = token.start;
    token.text.chunk_by(|&one, &next| is_letter(one) == is_letter(next)).filter_map(move |run| {
        end += run.len();
        is_letter(run[0]).then(|| end - run.len()..end)
    })
}
