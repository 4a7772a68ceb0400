//! Recovers, from what an event trigger can see, the text of DDL that other nodes are to replay.

use std::collections::HashSet;

use memchr::memchr_iter;

use super::{
    Dialect, Encoding, Kind,
    cursor::Cursor,
    ddl,
    lexer::{Class, Lexer, Token, is_word_byte},
    routine::NESTING_MAX,
    split,
};

/// These texts come from the server as UTF-8, whatever encoding the client wrote them in.
pub(super) fn in_utf8(dialect: Dialect) -> Dialect {
    Dialect { encoding: Encoding::Utf8, ..dialect }
}

/// The SQL of the first frame of a `PG_CONTEXT` stack, if that frame is a statement that PL/pgSQL ran.
///
/// The server puts quotes around the SQL and escapes nothing, so it ends at the first quote that closes a line
/// and is not inside one of its own strings or block comments.
pub fn innermost_statement(context: &str, dialect: Dialect) -> Option<&str> {
    let text = context.strip_prefix("SQL statement \"")?;
    let frame_follows = |quote: usize| text.get(quote + 1..).is_some_and(starts_with_plpgsql_frame);
    for token in Lexer::new(text.as_bytes(), 0, in_utf8(dialect)) {
        match token.text {
            // A last comment runs on over the closing quote.
            [b'-', b'-', .., b'"'] if text.get(token.end()..)?.starts_with("\nPL/") => {
                let quote = token.end() - 1;
                return frame_follows(quote).then(|| text.get(..quote))?;
            }
            // To the lexer the closing quote opens a name, or doubles the quote that ends one.
            [b'"', ..] | [b'u' | b'U', b'&', b'"', ..] => {
                let mut opening_quotes = memchr_iter(b'"', token.text).step_by(2).map(|offset| token.start + offset);
                if let Some(quote) = opening_quotes.find(|quote| text.as_bytes().get(quote + 1) == Some(&b'\n')) {
                    return frame_follows(quote).then(|| text.get(..quote))?;
                }
            }
            _ => {}
        }
    }
    None
}

/// Recognises a line such as `PL/pgSQL function f(integer) line 3 at EXECUTE`.
fn starts_with_plpgsql_frame(text: &str) -> bool {
    let frame = text.strip_prefix("\nPL/pgSQL function ").and_then(|rest| rest.lines().next());
    let place = frame.and_then(|frame| frame.rsplit_once(" line ")?.1.split_once(" at "));
    place.is_some_and(|(line, action)| line.parse::<u32>().is_ok() && !action.contains('"'))
}

/// The statements of `text` that fire `ddl_command_start`, in order.
pub fn event_statements(text: &str, dialect: Dialect) -> Vec<&str> {
    let dialect = in_utf8(dialect);
    let firing = split(text.as_bytes(), dialect).into_iter().filter(|statement| {
        let cursor = Cursor::within(text.as_bytes(), statement.range.clone(), dialect);
        if cursor.at("select|with|(") { matches!(statement.kind, Kind::Ddl(_)) } else { ddl::fires_event(cursor) }
    });
    firing.filter_map(|statement| text.get(statement.range)).collect()
}

/// The schema and name of each relation or routine in a GRANT or REVOKE. Empty for any other statement or object.
pub fn granted_objects(statement: &str, dialect: Dialect) -> Vec<(Option<String>, String)> {
    let mut cursor = Cursor::new(statement.as_bytes(), in_utf8(dialect));
    let mut objects = Vec::new();
    if !(cursor.eat("grant|revoke") && cursor.skip_past("on")) {
        return objects;
    }
    let are_routines = cursor.eat("function|procedure|routine");
    cursor.eat("table|sequence");
    let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
    // A bare name never leads to a temporary routine.
    while let Some((schema, name)) = cursor.qualified_name().filter(|(schema, _)| schema.is_some() || !are_routines) {
        objects.push((schema.map(|schema| text(&schema)), text(&name)));
        if cursor.at("(") {
            cursor.skip_past(")");
        }
        if cursor.at("to|from") {
            return objects;
        } else if !cursor.eat(",") {
            break;
        }
    }
    Vec::new()
}

/// Every distinct identifier or keyword, as the server would store it, in order of first appearance.
pub fn names(statement: &str, dialect: Dialect, in_strings: bool) -> Vec<String> {
    let mut seen = HashSet::new();
    let mut names = Vec::new();
    let nesting = in_strings.then_some(NESTING_MAX);
    visit_names(statement.as_bytes(), in_utf8(dialect), nesting, &mut |token| {
        let name = String::from_utf8_lossy(&token.name(Encoding::Utf8)).into_owned();
        if !name.is_empty() && seen.insert(name.clone()) {
            names.push(name);
        }
    });
    names
}

/// `nesting` is how many more levels of strings to read as SQL, or `None` to skip strings.
fn visit_names(text: &[u8], dialect: Dialect, nesting: Option<usize>, visit: &mut impl FnMut(Token)) {
    for token in Cursor::new(text, dialect) {
        match nesting {
            _ if token.is_name() => visit(token),
            Some(nesting @ 1..) if token.is_string() => {
                visit_names(&token.contents(dialect.encoding), dialect, Some(nesting - 1), visit);
            }
            // A string need not hold SQL, and an apostrophe in it must not hide the words that follow.
            Some(_) if token.is_string() || token.class == Class::Unterminated => {
                for word in token.text.split(|&byte| byte == b'$' || !is_word_byte(byte)) {
                    visit(Token { class: Class::Word, text: word, ..token });
                }
            }
            _ => {}
        }
    }
}
