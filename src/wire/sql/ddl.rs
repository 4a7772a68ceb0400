//! Which tables a DDL statement locks against writers, and whether an event trigger sees it.

use std::{collections::HashSet, ops::Range};

use super::{
    cursor::{Cursor, Depth},
    lexer::{Class, Escapes, Token},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ddl {
    /// The tables and indexes on which the statement blocks writers, each once, spelled for `to_regclass`.
    pub tables: Vec<Vec<u8>>,
    /// Where that keyword stands in CREATE INDEX, DROP INDEX or DETACH PARTITION.
    pub concurrently: Option<Range<usize>>,
    /// The statement changes only this database, yet fires no event trigger.
    pub silent: bool,
}

pub(super) fn describe(mut cursor: Cursor) -> Ddl {
    let mut ddl = Ddl { silent: is_silent(&cursor), ..Ddl::default() };
    ddl.read_statement(&mut cursor);
    deduplicate(&mut ddl.tables);
    ddl
}

pub(super) fn deduplicate(tables: &mut Vec<Vec<u8>>) {
    let mut seen = HashSet::new();
    tables.retain(|table| seen.insert(table.clone()));
}

impl Ddl {
    fn read_statement(&mut self, cursor: &mut Cursor) {
        if cursor.eat("create") {
            self.read_create(cursor);
        } else if cursor.eat("alter table|index") {
            cursor.eat("if exists");
            if !cursor.at("all in") {
                self.read_table(cursor);
                self.read_clauses(cursor);
            }
        } else if cursor.eat("drop table|index") {
            self.read_concurrently(cursor);
            cursor.eat("if exists");
            self.read_tables(cursor);
        } else if cursor.eat("truncate") {
            cursor.eat("table");
            self.read_tables(cursor);
        } else if cursor.eat("alter|drop trigger|policy|rule") {
            self.read_table_after("on", cursor);
        }
    }

    fn read_create(&mut self, cursor: &mut Cursor) {
        cursor.eat("or replace");
        while cursor.eat("unique|constraint|global|local|temp|temporary|unlogged|foreign") {}
        if cursor.eat("index|trigger|policy") {
            self.read_concurrently(cursor);
            self.read_table_after("on", cursor);
        } else if cursor.eat("rule") {
            self.read_table_after("to", cursor);
        } else if cursor.at("table|schema") {
            self.read_clauses(cursor);
        }
    }

    /// Finds the other tables that CREATE TABLE or ALTER TABLE involves.
    fn read_clauses(&mut self, cursor: &mut Cursor) {
        let mut depth = Depth::default();
        let mut previous = Token::NOTHING;
        loop {
            let starts_action = depth.0 == 0 && (previous.text.is_empty() || previous.is(","));
            if starts_action
                && (cursor.eat("attach|detach partition") || cursor.eat("inherit") || cursor.eat("no inherit"))
            {
                self.read_table(cursor);
                self.read_concurrently(cursor);
            }
            let Some(token) = cursor.next() else { return };
            depth.follow(&token);
            if !previous.is_any(&[".", "as"]) && (token.is("references") || (token.is("partition") && cursor.eat("of")))
            {
                self.read_table(cursor);
            }
            previous = token;
        }
    }

    fn read_concurrently(&mut self, cursor: &mut Cursor) {
        let token = cursor.peek();
        if cursor.eat("concurrently") {
            self.concurrently = Some(token.start..token.end());
        }
    }

    fn read_table_after(&mut self, keyword: &str, cursor: &mut Cursor) {
        cursor.skip_past(keyword);
        self.read_table(cursor);
    }

    fn read_tables(&mut self, cursor: &mut Cursor) {
        self.read_table(cursor);
        while cursor.eat(",") {
            self.read_table(cursor);
        }
    }

    fn read_table(&mut self, cursor: &mut Cursor) {
        let parenthesised = cursor.eat("only") && cursor.eat("(");
        self.tables.extend(dotted_name(cursor));
        cursor.eat(if parenthesised { ")" } else { "*" });
    }
}

/// A name as it was written, but for what `to_regclass` cannot read: comments between its parts, and `U&`.
pub(super) fn dotted_name(cursor: &mut Cursor) -> Option<Vec<u8>> {
    let mut name = Vec::new();
    loop {
        let part = cursor.identifier()?;
        if let Class::QuotedName(Escapes::Unicode(_)) = part.class {
            name.push(b'"');
            for &byte in part.name(cursor.encoding()).iter() {
                name.extend(std::iter::repeat_n(byte, if byte == b'"' { 2 } else { 1 }));
            }
            name.push(b'"');
        } else {
            name.extend_from_slice(part.text);
        }
        if !cursor.eat(".") {
            return Some(name);
        }
        name.push(b'.');
    }
}

pub(super) fn is_silent(statement: &Cursor) -> bool {
    statement.at("reassign owned") || at_object_type(statement.clone()).is_some_and(|object| object.at("event trigger"))
}

/// Moves to the type of object that a statement defines, comments on or labels.
fn at_object_type(mut cursor: Cursor) -> Option<Cursor> {
    if cursor.eat("security label") {
        if cursor.eat("for") {
            cursor.next();
        }
        return cursor.eat("on").then_some(cursor);
    }
    (cursor.eat("create|alter|drop") || cursor.eat("comment on")).then_some(cursor)
}

/// Whether a statement, other than SELECT INTO, fires `ddl_command_start`.
pub(super) fn fires_event(mut statement: Cursor) -> bool {
    if let Some(object) = at_object_type(statement.clone()) {
        return object.at("user mapping for|if")
            || !(object.at("role|user|group|database|tablespace|system") || object.at("event trigger"));
    }
    if statement.eat("grant|revoke") {
        // Only a grant of a role has no ON. The words for shared objects are not reserved, and may name a table.
        return statement.skip_past("on")
            && (!statement.eat("database|tablespace|parameter") || statement.at("to|from|,|."));
    }
    statement.at("refresh|import")
}
