//! What must hold of the lexer, the splitter and the classifier, for any bytes in any dialect.

use std::mem::discriminant;

use super::cursor::Cursor;
use super::lexer::{Class, Lexer, Token};
use super::*;

/// Each with a character that ends, where the encoding has one, in a byte that looks like ASCII.
pub(super) const ENCODINGS: &[(&str, &[u8])] = &[
    ("UTF8", "語".as_bytes()),
    ("LATIN1", b"\xe9"),
    ("EUC_JP", b"\x8f\xb0\xa1"),
    ("SJIS", b"\x95\\"),
    ("SJIS", b"\xb1"),
    ("SHIFT_JIS_2004", b"\x95\\"),
    ("BIG5", b"\xb3\\"),
    ("GBK", b"\x81\\"),
    ("UHC", b"\x81e"),
    ("GB18030", b"\x81\x30\x81\x30"),
    ("JOHAB", b"\x88;"),
];

/// The last byte chooses the dialect.
pub fn check(bytes: &[u8]) {
    let Some((&choice, text)) = bytes.split_last() else { return };
    let (name, character) = ENCODINGS[usize::from(choice / 2) % ENCODINGS.len()];
    let dialect = Dialect { encoding: Encoding::named(name.as_bytes()), backslash_escapes: choice % 2 == 1 };
    check_in(text, dialect, character);
}

/// Whatever the tests have in quotes.
pub fn examples() -> Vec<Vec<u8>> {
    let tests =
        [include_str!("tests/classifying.rs"), include_str!("tests/replaying.rs"), include_str!("tests/splitting.rs")];
    let quoted = tests.iter().flat_map(|source| source.lines()).flat_map(|line| line.split('"').skip(1).step_by(2));
    quoted.zip((0..=u8::MAX).cycle()).map(|(text, choice)| [text.as_bytes(), &[choice]].concat()).collect()
}

pub(super) fn check_in(text: &[u8], dialect: Dialect, character: &[u8]) {
    tokens_tile_the_text(text, dialect);
    statements_stand_alone(text, dialect);
    let text = String::from_utf8_lossy(text);
    the_encoding_makes_no_difference(&text, dialect, character);
    statements_are_recovered(&text, replay::in_utf8(dialect));
}

fn tokens_tile_the_text(text: &[u8], dialect: Dialect) {
    let is_blank = |gap: &[u8]| gap.iter().all(|byte| b" \t\n\x0b\x0c\r".contains(byte));
    let mut end = 0;
    for token in Lexer::new(text, 0, dialect) {
        assert!(is_blank(&text[end..token.start]));
        end = token.end();
        assert!(token.class != Class::Unterminated || end == text.len());
        let alone = Lexer::new(token.text, 0, dialect).map(|alone| (alone.class, alone.text));
        assert_eq!(alone.collect::<Vec<_>>(), [(token.class, token.text)]);
        token.name(dialect.encoding);
    }
    assert!(is_blank(&text[end..]));
}

/// The proxy may send a statement by itself, and must then be sending what it judged.
fn statements_stand_alone(text: &[u8], dialect: Dialect) {
    let is_empty = |gap: &[u8]| Cursor::new(gap, dialect).all(|token| token.is(";"));
    let mut end = 0;
    for Statement { range, kind, .. } in split(text, dialect) {
        assert!(is_empty(&text[end..range.start]));
        end = range.end;
        let statement = &text[range];
        let tokens: Vec<_> = Cursor::new(statement, dialect).collect();
        let respelt: Vec<_> = tokens.iter().map(shout).collect();
        for spelling in [statement, &respelt.join(&b"/*;*/\n"[..])] {
            let alone = split(spelling, dialect).into_iter().map(|alone| (alone.range, essence(alone.kind)));
            assert_eq!(alone.collect::<Vec<_>>(), [(0..spelling.len(), essence(kind.clone()))]);
        }
        if let Kind::Commit { chain } | Kind::Rollback { chain } = kind {
            let words = String::from_utf8(respelt[1..].join(&b' ')).unwrap();
            let rest = words.strip_prefix("WORK").or(words.strip_prefix("TRANSACTION")).unwrap_or(&words).trim_start();
            assert!(if chain { rest == "AND CHAIN" } else { ["", "AND NO CHAIN"].contains(&rest) });
        }
    }
    assert!(is_empty(&text[end..]));
}

fn shout(token: &Token) -> Vec<u8> {
    if token.class == Class::Word && token.text.is_ascii() {
        token.text.to_ascii_uppercase()
    } else {
        token.text.into()
    }
}

/// Without what depends on the spelling.
fn essence(mut kind: Kind) -> Kind {
    if let Kind::Ddl(Ddl { tables, .. }) | Kind::Maintenance(Maintenance { tables, .. }) = &mut kind {
        tables.iter_mut().for_each(|table| table.make_ascii_lowercase());
        ddl::deduplicate(tables);
    }
    kind
}

/// The server converts the text before it lexes it.
fn the_encoding_makes_no_difference(text: &str, dialect: Dialect, character: &[u8]) {
    let pieces: Vec<_> = text.split(|letter: char| !letter.is_ascii()).map(str::as_bytes).collect();
    // An escape can spell bytes that are a character in only one of the two.
    let has_escapes = text.contains(['\\', '&']);
    let [theirs, ours] =
        [(replay::in_utf8(dialect), "語".as_bytes()), (dialect, character)].map(|(dialect, character)| {
            let text = pieces.join(character);
            let length = |bytes: &[u8]| dialect.encoding.count_chars(bytes);
            let tokens: Vec<_> = Lexer::new(&text, 0, dialect).map(|token| (token.class, length(token.text))).collect();
            let outline = |it: Statement| (length(&text[it.range]), (!has_escapes).then(|| discriminant(&it.kind)));
            (tokens, split(&text, dialect).into_iter().map(outline).collect::<Vec<_>>())
        });
    assert_eq!(ours, theirs);
}

/// What other nodes replay is what ran.
fn statements_are_recovered(text: &str, dialect: Dialect) {
    let context = format!("SQL statement \"{text}\"\nPL/pgSQL function f() line 1 at EXECUTE");
    let recovered = innermost_statement(&context, dialect);
    let is_closed = Lexer::new(text.as_bytes(), 0, dialect).all(|token| token.class != Class::Unterminated);
    if is_closed && !text.contains("\"\n") {
        assert_eq!(recovered, Some(text));
    }

    for statement in event_statements(text, dialect) {
        assert_eq!(event_statements(statement, dialect), [statement]);
    }
    for Statement { range, kind, .. } in split(text.as_bytes(), dialect) {
        if let Kind::Database(DatabaseCommand::Create { template, .. }) = kind {
            let renamed = with_database_name(&text[range], "other").unwrap();
            let expected = Kind::Database(DatabaseCommand::Create { name: b"other".into(), template });
            assert_eq!(split(renamed.as_bytes(), dialect)[0].kind, expected);
        }
    }
    let all_names = names(text, dialect, true);
    assert!(names(text, dialect, false).iter().all(|name| all_names.contains(name)));
    granted_objects(text, dialect);
    assert_eq!(restate(text, dialect, &Results::default()), text);
    let (moments, some) = (Some([("now".into(), "é".into())].into()), Some("é".into()));
    restate(text, dialect, &Results { session_user: some.clone(), moments, bound: some, stand_ins: None });
    assert_eq!(as_logged(text.as_bytes(), dialect).len(), without_concurrently(text.as_bytes(), dialect).len());
}
