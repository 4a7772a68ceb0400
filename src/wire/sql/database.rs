//! The commands that change which databases exist.

use super::{Ddl, Dialect, Kind, Refusal, cursor::Cursor};

/// Names are unquoted and folded.
#[derive(Clone, Debug, PartialEq)]
pub enum DatabaseCommand {
    Create { name: Vec<u8>, template: Option<Vec<u8>> },
    Drop { name: Vec<u8>, force: bool },
    Rename { name: Vec<u8>, to: Vec<u8> },
}

/// Classifies CREATE, ALTER or DROP DATABASE, unless it is malformed.
pub(super) fn classify(mut cursor: Cursor) -> Option<Kind> {
    let command = if cursor.eat("create database") {
        DatabaseCommand::Create { name: cursor.name()?.to_vec(), template: template(&mut cursor)? }
    } else if cursor.eat("drop database") {
        cursor.eat("if exists");
        let name = cursor.name()?.to_vec();
        let force = cursor.eat("with ( force") || cursor.eat("( force");
        while force && !cursor.eat(")") {
            cursor.eat(", force").then_some(())?;
        }
        DatabaseCommand::Drop { name, force }
    } else {
        cursor.eat("alter database");
        let name = cursor.name()?.to_vec();
        if cursor.at("set|with tablespace") || cursor.at("tablespace") {
            return Some(Kind::Refused(Refusal::TABLESPACE));
        }
        if !cursor.eat("rename to") {
            return Some(Kind::Ddl(Ddl::default()));
        }
        DatabaseCommand::Rename { name, to: cursor.name()?.to_vec() }
    };
    cursor.is_finished().then_some(Kind::Database(command))
}

/// A CREATE DATABASE statement that creates `name` instead.
pub fn with_database_name(statement: &str, name: &str) -> Option<String> {
    let mut cursor = Cursor::new(statement.as_bytes(), Dialect::default());
    cursor.eat("create database").then_some(())?;
    cursor.name()?;
    let options = if cursor.is_finished() { "" } else { statement.get(cursor.peek().start..)? };
    Some(format!("create database {name} {options}"))
}

/// Reads the options in pairs, because an owner may be called `template`. The outer `None` means malformed.
fn template(cursor: &mut Cursor) -> Option<Option<Vec<u8>>> {
    let mut template = None;
    cursor.eat("with");
    while !cursor.is_finished() {
        let is_template = !cursor.eat("connection limit") && *cursor.name()? == *b"template";
        cursor.eat("=");
        cursor.eat("+|-");
        let value = cursor.next()?;
        if is_template && !value.is("default") {
            template = Some(value.name(cursor.encoding()).to_vec());
        }
    }
    Some(template)
}
