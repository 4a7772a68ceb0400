//! Finds DDL whose text would mean something else on another node, or at a later time.

use super::{
    Dialect, Encoding, Refusal,
    cursor::{Cursor, Depth},
    lexer::Token,
    replay::in_utf8,
    vocabulary::{SESSION_VALUES, TIME_TYPES, TYPES_WITH_MODIFIERS},
};

pub fn unrepeatable(statement: &str, dialect: Dialect) -> Option<Refusal> {
    let statement = Cursor::new(statement.as_bytes(), in_utf8(dialect));
    if names_session_user(statement.clone()) {
        return Some(Refusal::SESSION_USER);
    }
    if is_table_from_query(statement.clone()) {
        return None;
    }
    partition_bound(statement.clone()).or_else(|| freezes_moment(statement).then_some(Refusal::FROZEN_MOMENT))
}

fn names_session_user(statement: Cursor) -> bool {
    let has_no_expressions = statement.at("grant|revoke|reassign")
        || statement.at("create|alter|drop role|user|group|owned")
        || statement.at("alter default privileges");
    let mut depth = Depth::default();
    let mut previous = Token::NOTHING;
    let mut role_expected = false;
    for token in statement {
        if depth.follow(&token) == 0 && token.is("session_user") && (role_expected || has_no_expressions) {
            return true;
        }
        let introduces_roles = token.is_any(&["to", "authorization"]) && !previous.is_any(&["similar", ".", "as"]);
        // A list of roles goes on for as long as a comma follows each.
        role_expected = introduces_roles
            || (previous.is("granted") && token.is("by"))
            || (role_expected && (token.is(",") || previous.is_any(&[",", "to"])));
        previous = token;
    }
    false
}

/// What these compute travels as rows, and their query is not kept.
fn is_table_from_query(mut statement: Cursor) -> bool {
    if !statement.eat("create") {
        return statement.at("select|with|(");
    }
    while statement.eat("global|local|temp|temporary|unlogged") {}
    statement.eat("table") && statement.skip_past("as")
}

/// A bound is evaluated once, when the statement runs.
fn partition_bound(mut cursor: Cursor) -> Option<Refusal> {
    while !cursor.eat("for values in|from") {
        cursor.next()?;
    }
    let mut depth = Depth::default();
    let mut in_type_name = false;
    while let Some(token) = cursor.next() {
        let name = token.name(Encoding::Utf8);
        if token.is_string() && words(&name).next().is_some() && words(&name).all(is_moment) {
            return Some(Refusal::FROZEN_MOMENT);
        }
        if token.is_name() && !in_type_name {
            let is_syntax = token.is_any(&["cast", "to"]) || TYPES_WITH_MODIFIERS.contains(&name);
            if SESSION_VALUES.contains(&name) || (cursor.at("(") && !is_syntax) {
                return Some(Refusal::COMPUTED_BOUND);
            }
        }
        in_type_name = token.is_any(&["::", "as"]) || (in_type_name && (token.is(".") || cursor.at(".")));
        if depth.follow(&token) == 0 && token.is(")") && !cursor.at("to") {
            break;
        }
    }
    None
}

/// The parser turns `'now'` into a constant as soon as it knows the type, and that constant is what gets stored.
fn freezes_moment(mut cursor: Cursor) -> bool {
    let mut depth = Depth::default();
    // The depth at which a column, domain or parameter of a time type is being declared.
    let mut declaration_depth = None;
    // The latest token that is neither a parenthesis nor a type's precision.
    let mut lead = Token::NOTHING;
    while let Some(token) = cursor.next() {
        depth.follow(&token);
        if token.is_string() && words(&token.contents(Encoding::Utf8)).any(is_moment) {
            let is_prefixed = lead.is("zone") || is_time_type(&lead);
            let is_default = lead.is("default") && declaration_depth.is_some();
            if is_prefixed || cast_is_to_time(cursor.clone()).unwrap_or(is_default) {
                return true;
            }
        } else if is_time_type(&token) && !lead.is("::") && ends_type(&cursor) {
            declaration_depth = declaration_depth.or(Some(depth.0));
        } else if token.is_any(&[",", ")"]) {
            declaration_depth = declaration_depth.filter(|&opened| opened + usize::from(token.is(",")) <= depth.0);
        }
        if !token.is_any(&["(", ")"]) && !token.text.iter().all(u8::is_ascii_digit) {
            lead = token;
        }
    }
    false
}

/// Tells the type `date` from a column of that name, which its own type would follow.
fn ends_type(after: &Cursor) -> bool {
    after.at("(|[|with|without|array|default|not|null|constraint|check|primary|unique|references")
}

/// Whether the cast that follows a literal is to a time type, or `None` if no cast follows.
fn cast_is_to_time(mut after: Cursor) -> Option<bool> {
    while after.eat(")") {}
    after.eat("::|as").then(|| after.qualified_name().is_some_and(|(_, name)| TIME_TYPES.contains(&name)))
}

fn is_time_type(token: &Token) -> bool {
    token.is_name() && TIME_TYPES.contains(&token.name(Encoding::Utf8))
}

fn words(literal: &[u8]) -> impl Iterator<Item = &[u8]> {
    literal.split(|byte| !byte.is_ascii_alphabetic()).filter(|word| !word.is_empty())
}

fn is_moment(word: &[u8]) -> bool {
    ["now", "today", "tomorrow", "yesterday"].iter().any(|moment| word.eq_ignore_ascii_case(moment.as_bytes()))
}
