//! What a query or a DML statement may do, judged by its verbs and by the functions that it calls.

use super::{
    Ddl, Encoding, Hints, Kind, Refusal,
    cursor::{Cursor, Depth},
    lexer::{Class, Token},
    vocabulary::{CATALOGS, HARMLESS_FUNCTIONS, SYNTAX, TYPES_WITH_MODIFIERS, UNARY_WRITERS},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Reads,
    ChangesRows,
    /// It calls a function that is not known to be harmless.
    CallsFunction,
    /// SELECT INTO.
    CreatesTable,
}

pub fn classify(statement: Cursor, hints: &mut Hints) -> Kind {
    match survey(statement.clone()) {
        Ok(Effect::Reads) => Kind::Read,
        Ok(Effect::ChangesRows) => {
            hints.is_opaque = false;
            Kind::Write
        }
        Ok(Effect::CallsFunction) => Kind::Write,
        Ok(Effect::CreatesTable) => Kind::Ddl(Ddl::default()),
        Err(_) if only_sets_estimates(statement) => Kind::Ddl(Ddl { silent: true, ..Ddl::default() }),
        Err(refusal) => Kind::Refused(refusal),
    }
}

/// The planner's figures in `pg_class` are no part of any definition, so every node can just repeat such an update.
fn only_sets_estimates(mut cursor: Cursor) -> bool {
    let is_of_class = cursor.eat("update") && (cursor.eat("pg_class set") || cursor.eat("pg_catalog . pg_class set"));
    if !is_of_class || survey(cursor.clone()) != Ok(Effect::Reads) {
        return false;
    }
    while cursor.eat("reltuples|relpages|relallvisible|relallfrozen =") {
        if !cursor.skip_past(",") {
            return true;
        }
    }
    false
}

pub fn survey(mut cursor: Cursor) -> Result<Effect, Refusal> {
    let (mut changes_rows, mut calls_function) = (false, false);
    let mut creates = None;
    let mut depth = Depth::default();
    // The depth of the outermost SELECT that is still open. No DML can begin within it, so an INTO there is its own.
    let mut select_depth = None;
    // The latest token comes first.
    let mut before = [Token::NOTHING; 3];
    while let Some(token) = cursor.next() {
        depth.follow(&token);
        if token.is("(") {
            calls_function |= !is_harmless_call(&before, cursor.encoding());
        } else if token.is(")") {
            select_depth = select_depth.filter(|&opened| opened <= depth.0);
        } else if before[0].is(".") {
            // After a dot even a reserved word is a name. It may be that of a function, called as if it were a field.
            calls_function |= token.is_name() && UNARY_WRITERS.contains(&token.name(cursor.encoding()));
        } else if token.class != Class::Word {
        } else if token.is("select") {
            select_depth = select_depth.or(Some(depth.0));
        } else if token.is("into") && select_depth.is_some() && !is_label(&before) {
            creates = Some(Effect::CreatesTable);
        } else if token.is_any(&["insert", "update", "delete", "merge"]) && !is_row_lock(&before) {
            changes_rows = true;
            if select_depth.is_none() && targets_catalog(cursor.clone()) {
                return Err(Refusal::CATALOG_WRITE);
            }
        } else if token.is("uescape") {
            // It would stand between a function's name and its arguments.
            calls_function = true;
        }
        before = [token, before[0], before[1]];
    }
    Ok(creates.unwrap_or(match (calls_function, changes_rows) {
        (true, _) => Effect::CallsFunction,
        (false, true) => Effect::ChangesRows,
        (false, false) => Effect::Reads,
    }))
}

fn is_label(before: &[Token; 3]) -> bool {
    before[0].is("as") && !before[1].is_any(&["as", "."])
}

fn is_row_lock(before: &[Token; 3]) -> bool {
    before[0].is("for") || (before[0].is("key") && before[1].is("no"))
}

/// Judges what stands before an opening parenthesis.
fn is_harmless_call([callee, lead, schema]: &[Token; 3], encoding: Encoding) -> bool {
    // These lead to an alias, a type or a table, and the parenthesis to its columns or modifiers.
    if !callee.is_name() || lead.is_any(&["as", "::", "with", "recursive", "into"]) {
        return true;
    }
    if lead.is(".") && *schema.name(encoding) != *b"pg_catalog" {
        return false;
    }
    let name = callee.name(encoding);
    let is_syntax = callee.class == Class::Word && (SYNTAX.contains(&name) || TYPES_WITH_MODIFIERS.contains(&name));
    is_syntax || HARMLESS_FUNCTIONS.contains(&name)
}

fn targets_catalog(mut after_verb: Cursor) -> bool {
    after_verb.eat("into|from");
    if after_verb.eat("only") {
        after_verb.eat("(");
    }
    names_catalog(&mut after_verb)
}

/// Consumes a table's name. Updating the view `pg_settings` is only another way to say SET.
pub fn names_catalog(cursor: &mut Cursor) -> bool {
    match cursor.qualified_name() {
        Some((Some(schema), name)) => *schema == *b"pg_catalog" && *name != *b"pg_settings",
        Some((None, name)) => CATALOGS.contains(&name),
        None => false,
    }
}
