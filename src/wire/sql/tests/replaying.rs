use crate::wire::sql::{Dialect, Refusal, event_statements, innermost_statement, names, unrepeatable};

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
fn text_that_depends_on_time_or_session_is_refused() {
    let check = |expected, script: &str| {
        for text in script.split(';') {
            assert_eq!(unrepeatable(text, Dialect::default()), expected, "{text}");
        }
    };
    check(
        Some(Refusal::SESSION_USER),
        "ALTER TABLE t OWNER TO SESSION_USER; REVOKE ALL ON t FROM a, session_user; DROP OWNED BY SESSION_USER;
         CREATE SCHEMA AUTHORIZATION SESSION_USER; CREATE POLICY p ON t TO a, b, SESSION_USER USING (true);
         CREATE USER MAPPING FOR SESSION_USER SERVER s",
    );
    check(
        Some(Refusal::COMPUTED_BOUND),
        "CREATE TABLE c PARTITION OF p FOR VALUES FROM (1) TO (f(2));
         ALTER TABLE p ATTACH PARTITION c FOR VALUES IN (1::int, CURRENT_DATE)",
    );
    check(
        Some(Refusal::FROZEN_MOMENT),
        "CREATE TABLE t (a timestamp(3) with time zone NOT NULL DEFAULT 'now');
         CREATE DOMAIN d AS date DEFAULT ('Today');
         CREATE VIEW v AS SELECT 'now'::pg_catalog.timestamptz; CREATE VIEW v AS SELECT CAST('tomorrow 10:00' AS date);
         ALTER TABLE t ADD CHECK (a > timestamp(0) 'yesterday'); ALTER TABLE t ADD a date CHECK (f(a, 1)) DEFAULT 'now';
         CREATE TABLE c PARTITION OF p FOR VALUES FROM ('today') TO (MAXVALUE)",
    );
    check(
        None,
        r#"CREATE POLICY p ON t TO a USING (u = SESSION_USER); ALTER TABLE t ALTER u SET DEFAULT SESSION_USER;
         CREATE VIEW v AS SELECT a SIMILAR TO b, session_user; GRANT ALL ON t TO "session_user";
         CREATE TABLE c PARTITION OF p FOR VALUES FROM (MINVALUE, 1::s.n(3)) TO (CAST('a' AS character varying(3)), 2);
         CREATE TABLE c PARTITION OF p FOR VALUES IN ('now playing') PARTITION BY LIST (lower(a));
         CREATE TABLE c PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t (a date DEFAULT now(), date text DEFAULT 'now', b date DEFAULT ('now'::text)::date);
         CREATE FUNCTION f() RETURNS date AS $$ SELECT 'now'::date $$; CREATE TABLE t AS SELECT 'now'::date"#,
    );
}
