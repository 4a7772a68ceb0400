use crate::wire::sql::{Dialect, Encoding, Kind, split};

pub fn pieces(text: &[u8], dialect: Dialect) -> Vec<&[u8]> {
    split(text, dialect).into_iter().map(|statement| &text[statement.range]).collect()
}

#[test]
fn a_statement_ends_where_the_server_ends_it() {
    for statement in [
        "SELECT 1 /* ; /* ; */ ; */ + 2",
        "SELECT 1 +/* ' */ 2 *-- ' ;\r 3",
        "SELECT 1 /*/ ; */ + 2",
        "SELECT $a$ ; $b$ $$ ; $a$, $$;$$",
        "SELECT 1 AS a$$",
        r"SELECT '\', E'\';', N'\', U&'\0041;', B'1', X'f'",
        "SELECT E'a' -- ' ;\n '\\';'",
        r"SELECT date'\'",
        r#"SELECT 1 AS "a"";", 2 AS U&"b;""#,
        "CREATE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b)",
        "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END",
        "CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT t.end, 1 AS case, 2 end, begin atomic FROM t;; END",
        "CREATE PROCEDURE p() BEGIN ATOMIC END",
        "CREATE FUNCTION begin(begin atomic) RETURNS int RETURN 1",
        "SELECT begin atomic FROM t",
        "COPY t FROM STDIN",
    ] {
        let text = format!("; /* ; */ {statement} -- ;\n;; END;");
        assert_eq!(pieces(text.as_bytes(), Dialect::default()), [statement.as_bytes(), b"END"], "{statement}");
    }
}

#[test]
fn backslashes_follow_standard_conforming_strings() {
    let text = br"SELECT '\'; COMMIT; --'";
    assert_eq!(pieces(text, Dialect::default()).len(), 2);
    assert_eq!(pieces(text, Dialect { backslash_escapes: true, ..Dialect::default() }).len(), 1);
}

#[test]
fn a_trail_byte_is_not_a_backslash() {
    let count = |name: &str| {
        let dialect = Dialect { encoding: Encoding::named(name.as_bytes()), ..Dialect::default() };
        pieces(b"SELECT E'\x95\\'; COMMIT", dialect).len()
    };
    assert_eq!(["SJIS", "SHIFT_JIS_2004", "BIG5", "GBK", "UHC", "GB18030", "JOHAB"].map(count), [2; 7]);
    assert_eq!(count("LATIN1"), 1);
}

#[test]
fn a_wide_character_may_become_a_backslash() {
    let dialect = |name: &[u8]| Dialect { encoding: Encoding::named(name), ..Dialect::default() };
    let text = b"SELECT 'a' \x81\xb0E'\x81\x5f\\'; COMMIT; SELECT E'\x81\x5f\\'; COMMIT";
    assert_eq!(pieces(text, dialect(b"SHIFT_JIS_2004")).len(), 4);
    assert_eq!(pieces(text, dialect(b"SJIS")).len(), 3);
}

#[test]
fn unterminated_text_is_a_last_write() {
    for rest in ["COMMIT /* ;", "SELECT ';", "SELECT \";", "SELECT $a$;$$", "SELECT (1;", "/*", "SELECT E'\\"] {
        let text = format!("BEGIN; {rest}");
        let found: Vec<_> = split(text.as_bytes(), Dialect::default()).into_iter().map(|s| (s.range, s.kind)).collect();
        assert_eq!(found, [(0..5, Kind::Begin), (7..text.len(), Kind::Write)], "{rest}");
    }
}

#[test]
fn characters_are_counted_as_the_server_counts_them() {
    let cases: [(&str, &[u8], usize); 8] = [
        ("UTF8", "aé語😀".as_bytes(), 4),
        ("UTF8", b"a\xf0", 2),
        ("WIN1252", b"\xe9\xe9", 2),
        ("SJIS", b"\xb1\x95\\a", 3),
        ("GB18030", b"\x81\x30\x81\x30\x81\x40", 2),
        ("EUC_JP", b"\x8f\xb0\xa1\x8e\xb1", 2),
        ("EUC_TW", b"\x8e\xa2\xa1\xa1", 1),
        ("MULE_INTERNAL", b"\x81\xe9\x92\xb0\xa1", 2),
    ];
    for (name, text, count) in cases {
        assert_eq!(Encoding::named(name.as_bytes()).count_chars(text), count, "{name}");
    }
}
