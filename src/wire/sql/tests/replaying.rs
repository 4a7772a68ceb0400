use std::collections::BTreeMap;

use crate::wire::sql::{Dialect, Results, event_statements, granted_objects, innermost_statement, names, restate};

const FRAME: &str = "\"\nPL/pgSQL function f(integer) line 3 at EXECUTE";

#[test]
fn the_innermost_statement_is_cut_from_its_frames() {
    for sql in [
        "DROP TABLE t".to_owned(),
        "DROP TABLE \"t\"".to_owned(),
        "DROP TABLE \"t\"\n, u -- \"why\"\n CASCADE -- and so".to_owned(),
        format!("COMMENT ON TABLE t IS '{FRAME}\n'"),
        format!("COMMENT /* {FRAME}\n */ ON TABLE t IS $${FRAME}\n$$"),
    ] {
        for outer in [String::new(), format!("\nSQL statement \"SELECT f(1){FRAME}")] {
            let context = format!("SQL statement \"{sql}{FRAME}{outer}");
            assert_eq!(innermost_statement(&context, Dialect::default()), Some(sql.as_str()));
        }
    }
}

#[test]
fn a_doubtful_context_gives_nothing() {
    for context in [
        "SQL function \"f\" statement 1".to_owned(),
        "SQL statement \"DROP TABLE t\"".to_owned(),
        format!("SQL statement \"DROP TABLE t\"\nPL/Perl function \"g\"\nSQL statement \"SELECT g(){FRAME}"),
        format!("SQL statement \"CREATE VIEW v AS SELECT 1 {FRAME}\"{FRAME}"),
    ] {
        assert_eq!(innermost_statement(&context, Dialect::default()), None, "{context}");
    }
}

#[test]
fn only_some_statements_fire_the_event() {
    let quiet = "TRUNCATE t; CREATE USER mapping; ALTER GROUP g ADD USER u; GRANT r TO u; REINDEX TABLE t; SELECT 1;
        GRANT CONNECT ON DATABASE d TO u; REVOKE SET ON PARAMETER p FROM u; COMMENT ON ROLE r IS ''; DROP DATABASE d;
        SECURITY LABEL FOR p ON ROLE r IS ''; DROP EVENT TRIGGER e; REASSIGN OWNED BY a TO b; DO 'BEGIN END';";
    let firing = [
        "CREATE TABLE role (a int)",
        "CREATE USER MAPPING FOR u SERVER s",
        "GRANT SELECT (a) ON database TO u",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO u",
        "COMMENT ON TABLE t IS 'é'",
        "DROP OWNED BY u",
        "REFRESH MATERIALIZED VIEW v",
        "SELECT 1 INTO n",
    ];
    assert_eq!(event_statements(&firing.join(&format!("; {quiet}")), Dialect::default()), firing);
}

#[test]
fn names_are_spelled_as_the_server_stores_them() {
    let found = |text: &str, in_strings| names(text, Dialect::default(), in_strings).join(" ");
    assert_eq!(found(r#"DROP É, "A""b", drop, U&"\0061\+000062\\\D83D\DE00" 'c'"#, false), r#"drop É A"b ab\😀"#);
    assert_eq!(found(&"é".repeat(40), false), "é".repeat(31));
    assert_eq!(found("DO $x$ a('\"B\".C') $x$ E'\\x64\\n\\145''s f' 'g'\n'h'", true), "do a B c d e s f gh");
}

#[test]
fn a_grant_names_its_objects() {
    for (text, expected) in [
        (r#"GRANT SELECT (a) ON TABLE t, s."U" TO r"#, "t s.U"),
        ("REVOKE ALL ON SEQUENCE q FROM r", "q"),
        ("GRANT EXECUTE ON FUNCTION pg_temp.f(int, numeric(1, 2)), pg_temp.g TO r", "pg_temp.f pg_temp.g"),
        ("GRANT EXECUTE ON FUNCTION f() TO r", ""),
        ("GRANT USAGE ON SCHEMA s TO r", ""),
        ("GRANT SELECT ON ALL TABLES IN SCHEMA s TO r", ""),
        ("GRANT a TO r", ""),
    ] {
        let objects = granted_objects(text, Dialect::default()).into_iter();
        let dotted = objects.map(|(schema, name)| Vec::from_iter(schema.into_iter().chain([name])).join("."));
        assert_eq!(dotted.collect::<Vec<_>>().join(" "), expected, "{text}");
    }
}

fn map(entries: &[(&str, &str)]) -> Option<BTreeMap<String, String>> {
    Some(entries.iter().map(|&(key, value)| (key.into(), value.into())).collect())
}

/// In each statement of `script`, what stands in braces is replaced by `meaning`, and nothing else is.
#[track_caller]
fn check_restated(results: &Results, meaning: &str, script: &str) {
    for marked in script.split(';') {
        let pieces = marked.split(['{', '}']).enumerate();
        let expected: String = pieces.map(|(place, piece)| if place % 2 == 1 { meaning } else { piece }).collect();
        let text = marked.replace(['{', '}'], "");
        assert_eq!(restate(&text, Dialect::default(), results), expected);
        assert_eq!(restate(&text, Dialect::default(), &Results::default()), text);
    }
}

#[test]
fn session_user_is_restated_where_it_stands_for_a_role() {
    check_restated(
        &Results { session_user: Some(r#"A"b"#.into()), ..Results::default() },
        r#""A""b""#,
        r#"ALTER TABLE t OWNER TO {SESSION_USER}; REVOKE ALL ON t FROM a, {session_user}; DROP OWNED BY {SESSION_USER};
         CREATE SCHEMA AUTHORIZATION {SESSION_USER}; CREATE USER MAPPING FOR {SESSION_USER} SERVER s;
         CREATE POLICY p ON t TO a, b, {SESSION_USER} USING (u = SESSION_USER);
         ALTER DEFAULT PRIVILEGES FOR ROLE {SESSION_USER} GRANT ALL ON TABLES TO {SESSION_USER};
         ALTER TABLE t ALTER u SET DEFAULT SESSION_USER; CREATE VIEW v AS SELECT a SIMILAR TO b, session_user;
         GRANT ALL ON t TO "session_user""#,
    );
}

#[test]
fn a_computed_bound_is_restated_as_its_value() {
    check_restated(
        &Results { bound: Some("FOR VALUES IN (7)".into()), moments: map(&[("today", "T")]), ..Results::default() },
        "FOR VALUES IN (7)",
        "CREATE TABLE c PARTITION OF p {FOR VALUES FROM (1) TO (f(2))} PARTITION BY LIST (lower(a));
         ALTER TABLE p ATTACH PARTITION c {FOR VALUES IN (1::int, CURRENT_DATE)};
         CREATE TABLE c PARTITION OF p {FOR VALUES FROM ('today') TO (MAXVALUE)};
         CREATE TABLE c PARTITION OF p FOR VALUES FROM (MINVALUE, -1) TO ('a', 2) PARTITION BY LIST (lower(a));
         CREATE TABLE c PARTITION OF p FOR VALUES IN (NULL, true); CREATE TABLE c PARTITION OF p DEFAULT;
         CREATE TABLE c PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0); CREATE TABLE c FOR VALUES IN (f(",
    );
}

#[test]
fn a_word_for_a_moment_is_restated_as_that_moment() {
    let moment = "2001-02-03";
    check_restated(
        &Results { moments: map(&["now", "today", "tomorrow"].map(|word| (word, moment))), ..Results::default() },
        moment,
        r#"CREATE TABLE é (a timestamp(3) NOT NULL DEFAULT '{now}', b date DEFAULT ($${Today}$$));
         CREATE VIEW v AS SELECT CAST('{tomorrow} 10:00 America/New_York' AS timestamptz),
             '[{now},{tomorrow})'::tsrange;
         CREATE TABLE now ("today" date DEFAULT now(), a text DEFAULT 'now or never', b text DEFAULT 'snow');
         CREATE FUNCTION f() RETURNS date AS $$ SELECT 'now'::date $$; CREATE FUNCTION f() AS 'SELECT now()'"#,
    );
}

#[test]
fn the_stand_ins_that_a_statement_names_come_before_it() {
    let results = Results { stand_ins: map(&[("a", "make a; "), ("B", "make B; ")]), ..Results::default() };
    for (text, prelude) in [
        ("CREATE TABLE t (LIKE pg_temp.A)", "make a; "),
        (r#"CREATE TABLE t (LIKE "B", LIKE a)"#, "make B; make a; "),
        ("CREATE TABLE t (LIKE b, c text DEFAULT 'a')", ""),
    ] {
        assert_eq!(restate(text, Dialect::default(), &results), format!("{prelude}{text}"));
    }
}
