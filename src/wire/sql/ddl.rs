//! Which tables a DDL statement locks against writers, and whether an event trigger sees it.

use std::collections::HashSet;

use super::{
    Dialect,
    cursor::{Cursor, Depth},
    lexer::{Class, Escapes, Token},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ddl {
    /// The tables and indexes on which the statement blocks writers, each once, spelled for `to_regclass`.
    pub tables: Vec<Vec<u8>>,
    pub concurrently: Option<Concurrently>,
    /// An ALTER TABLE with SET UNLOGGED.
    pub sets_unlogged: bool,
    /// The statement changes only this database, yet fires no event trigger.
    pub silent: bool,
}

/// What a statement does concurrently.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Concurrently {
    CreateIndex,
    DropIndex,
    DetachPartition,
}

impl Concurrently {
    pub fn tag(self) -> &'static str {
        match self {
            Self::CreateIndex => "CREATE INDEX",
            Self::DropIndex => "DROP INDEX",
            Self::DetachPartition => "ALTER TABLE",
        }
    }
}

/// Blanks keep the positions in errors right.
pub fn without_concurrently(statement: &[u8], dialect: Dialect) -> Vec<u8> {
    let mut text = statement.to_vec();
    let mut previous = Token::NOTHING;
    let mut tokens = Cursor::new(statement, dialect);
    if let Some(keyword) =
        tokens.find(|token| !std::mem::replace(&mut previous, *token).is(".") && token.is("concurrently"))
    {
        text[keyword.start..keyword.end()].fill(b' ');
    }
    text
}

/// Our tables stay logged, and so PostgreSQL would not let one that they refer to become unlogged even for a moment.
pub fn as_logged(statement: &[u8], dialect: Dialect) -> Vec<u8> {
    let mut text = statement.to_vec();
    unlogged_keywords(Cursor::new(statement, dialect)).for_each(|start| text[start..start + 2].fill(b' '));
    text
}

/// Where each stands that follows SET.
fn unlogged_keywords(mut cursor: Cursor) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        while cursor.skip_past("set") {
            if cursor.peek().is("unlogged") {
                return Some(cursor.peek().start);
            }
        }
        None
    })
}

pub(super) fn describe(mut cursor: Cursor) -> Ddl {
    let sets_unlogged = cursor.at("alter table") && unlogged_keywords(cursor.clone()).next().is_some();
    let mut ddl = Ddl { silent: is_silent(&cursor), sets_unlogged, ..Ddl::default() };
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
            self.read_concurrently(cursor, Concurrently::DropIndex);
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
            self.read_concurrently(cursor, Concurrently::CreateIndex);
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
                self.read_concurrently(cursor, Concurrently::DetachPartition);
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

    fn read_concurrently(&mut self, cursor: &mut Cursor, action: Concurrently) {
        if cursor.eat("concurrently") {
            self.concurrently = Some(action);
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
