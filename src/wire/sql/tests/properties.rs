use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};

use super::splitting::pieces;
use crate::wire::sql::fuzz::{ENCODINGS, check_in};
use crate::wire::sql::{Dialect, Encoding, Kind, cursor::Cursor, names, split};

/// `@` stands for the encoding's character.
const HOSTILE: &[&str] = &["'", "\"", "\\", ";", "--", "/* ", " */", "$$", "$t ", "\n", "(", ")", "@", " END ", "E"];

const FRAGMENTS: &str = "' \" \\ ; -- /* */ $$ $a$ $ \n ( ) , . :: 1 1e E' U&' U&\" \\u \\D83D \\DE00 \\+ é UESCAPE \
    select into begin atomic end create alter drop table index function database do explain analyze for values in to \
    default date 'now' references update only copy prepare concurrently vacuum full cluster reindex using on set \
    unlogged pgchorus route session_user commit";

fn dialects() -> impl Strategy<Value = (Dialect, &'static [u8])> {
    (select(ENCODINGS), any::<bool>()).prop_map(|((name, character), backslash_escapes)| {
        (Dialect { encoding: Encoding::named(name.as_bytes()), backslash_escapes }, character)
    })
}

fn hostile_text() -> impl Strategy<Value = String> {
    vec(select(HOSTILE), 0..8).prop_map(|parts| parts.concat())
}

const QUOTING_STYLES: usize = 7;

fn quote(style: usize, contents: &str, dialect: Dialect) -> String {
    let doubled = contents.replace('\'', "''");
    let escaped = contents.replace('\\', r"\\").replace('\'', r"\'");
    let plain = if dialect.backslash_escapes { &escaped } else { &doubled };
    match style {
        0 => format!("'{plain}'"),
        1 => format!("N'{plain}'"),
        2 => format!("E'{escaped}'"),
        3 => format!("e'' -- ';\n '{escaped}'"),
        4 => format!("U&'{}'", doubled.replace('\\', r"\\")),
        5 => format!("$q@${contents}$q@$"),
        _ => format!("\"{}\"", contents.replace('"', "\"\"")),
    }
}

fn encode(text: &str, character: &[u8]) -> Vec<u8> {
    text.split('@').map(str::as_bytes).collect::<Vec<_>>().join(character)
}

fn seeded() -> Config {
    Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn joined_statements_split_back(
        (dialect, character) in dialects(),
        parts in vec((0..4, 0..QUOTING_STYLES, hostile_text()), 0..5),
    ) {
        let statements = parts.iter().map(|(shape, style, contents)| {
            let value = quote(*style, contents, dialect);
            let comment = contents.replace(['\n', '*'], "");
            let statement = match shape {
                0 => format!("SELECT {value}"),
                1 => format!("SELECT a@$$ +/* /* {comment} */ ; */ {value} --{comment}\n, 1"),
                2 => format!("CREATE RULE r AS ON INSERT TO t DO (SELECT {value}; SELECT 1)"),
                _ => format!("CREATE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN a THEN {value} END end; END"),
            };
            encode(&statement, character)
        });
        let statements: Vec<_> = statements.collect();
        let text = statements.join(&b" ;\n; /* ; */"[..]);
        prop_assert_eq!(pieces(&text, dialect), statements);
    }

    #[test]
    fn unquoting_undoes_quoting(
        (dialect, character) in dialects(),
        style in 0..QUOTING_STYLES,
        contents in hostile_text(),
    ) {
        let text = encode(&quote(style, &contents, dialect), character);
        let found = Cursor::new(&text, dialect).map(|token| token.contents(dialect.encoding).to_vec());
        prop_assert_eq!(found.collect::<Vec<_>>(), [encode(&contents, character)]);
    }

    #[test]
    fn any_fragments_pass_the_checks_of_the_fuzzer(
        (dialect, character) in dialects(),
        head in select(&["", "SELECT ", "DO $z$", "ALTER TABLE ", "CREATE DATABASE ", "EXPLAIN (", "VACUUM FULL "][..]),
        parts in vec(prop_oneof![
            1 => vec(any::<u8>(), 1..3),
            4 => select(FRAGMENTS.split(' ').collect::<Vec<_>>()).prop_map(Vec::from),
            6 => select(FRAGMENTS.split(' ').collect::<Vec<_>>()).prop_map(|word| format!(" {word} ").into_bytes()),
        ], 0..24),
    ) {
        let text = [head.as_bytes(), &parts.concat(), if head.contains('$') { b"$z$" } else { b"" }].concat();
        check_in(&text, dialect, character);
    }
}

#[test]
fn deep_nesting_does_not_exhaust_the_stack() {
    let levels = 20_000;
    let opening: String = (0..levels).map(|level| format!("DO $t{level}$ ")).collect();
    let closing: String = (0..levels).rev().map(|level| format!(" $t{level}$")).collect();
    let text = format!("{opening}{}core{}{closing}", "(".repeat(levels), ")".repeat(levels));
    assert_eq!(
        split(text.as_bytes(), Dialect::default())[0].kind,
        Kind::Routine { tables: vec![], mentions_commit: false }
    );
    assert!(names(&text, Dialect::default(), true).contains(&"core".to_owned()));
}
