//! Looks into the bodies of DO blocks, functions and procedures.

use super::{
    Kind, Refusal,
    cursor::Cursor,
    ddl,
    hints::occurrences,
    lexer::{Class, Token},
};

/// How far to follow strings within strings. The bound keeps the time linear and the stack shallow.
pub const NESTING_MAX: usize = 4;

/// Silent DDL can be replicated only when the proxy sees it as a statement.
pub fn refusal(definition: &Cursor) -> Option<Refusal> {
    has_silent_ddl(definition.clone(), NESTING_MAX).then_some(Refusal::SILENT_DDL_IN_ROUTINE)
}

fn has_silent_ddl(mut cursor: Cursor, nesting: usize) -> bool {
    let mut at_start = true;
    loop {
        if at_start && ddl::is_silent(&cursor) {
            return true;
        }
        let Some(token) = cursor.next() else { return false };
        // What SQL takes for a quoted name is a string in other procedural languages.
        if nesting > 0
            && (token.is_string() || matches!(token.class, Class::QuotedName(_)))
            && has_silent_ddl(Cursor::new(&token.contents(cursor.encoding()), cursor.dialect()), nesting - 1)
        {
            return true;
        }
        at_start = precedes_statement(&token);
    }
}

/// Takes what follows DO.
pub fn describe(arguments: Cursor) -> Kind {
    let mentions = |token: Token| {
        [&b"commit"[..], b"rollback"].iter().any(|word| occurrences(token.text, word, 2).next().is_some())
    };
    Kind::Routine { mentions_commit: arguments.clone().any(mentions), tables: tables(arguments) }
}

/// Those that are locked by the DDL spelled out in a DO block.
fn tables(arguments: Cursor) -> Vec<Vec<u8>> {
    let dialect = arguments.dialect();
    let mut tables = Vec::new();
    for string in arguments.filter(Token::is_string) {
        let body = string.contents(dialect.encoding);
        let mut cursor = Cursor::new(&body, dialect);
        while let Some(token) = cursor.next() {
            while precedes_statement(&token) && cursor.at("create|alter|drop|truncate") {
                let start = cursor.peek().start;
                let end = cursor.find(|token| token.is(";")).map_or(body.len(), |semicolon| semicolon.start);
                tables.extend(ddl::describe(Cursor::within(&body, start..end, dialect)).tables);
            }
        }
    }
    ddl::deduplicate(&mut tables);
    tables
}

fn precedes_statement(token: &Token) -> bool {
    token.is_any(&[";", "begin", "atomic", "then", "else", "loop"])
}
