use crate::wire::sql::{
    Concurrently, DatabaseCommand, Ddl, Dialect, Hints, InvalidSetting, Kind, Maintenance, Refusal, Statement,
    as_logged, split, vocabulary, without_concurrently,
};

fn statement(text: &str) -> Statement {
    let mut statements = split(text.as_bytes(), Dialect::default());
    assert_eq!(statements.len(), 1, "{text}");
    statements.remove(0)
}

/// Every statement of `script` is of this kind.
#[track_caller]
fn all(kind: Kind, script: &str) {
    for found in split(script.as_bytes(), Dialect::default()) {
        assert_eq!(found.kind, kind, "{}", &script[found.range]);
    }
}

fn ddl(text: &str) -> Ddl {
    match statement(text).kind {
        Kind::Ddl(ddl) => ddl,
        other => panic!("{text} is {other:?}"),
    }
}

fn list(names: &str) -> Vec<Vec<u8>> {
    names.split_whitespace().map(Vec::from).collect()
}

#[test]
fn transaction_control_must_match_the_grammar() {
    all(Kind::Begin, "begin; BEGIN ISOLATION LEVEL SERIALIZABLE; START TRANSACTION READ ONLY");
    all(Kind::Commit { chain: false }, "COMMIT; end work; COMMIT /**/ TRANSACTION AND NO CHAIN");
    all(Kind::Commit { chain: true }, "COMMIT AND CHAIN; END WORK AND CHAIN");
    all(Kind::Rollback { chain: false }, "ROLLBACK; ABORT TRANSACTION");
    all(Kind::Rollback { chain: true }, "ABORT AND CHAIN");
    all(Kind::PrepareTransaction, "PREPARE TRANSACTION 'a'");
    all(Kind::Savepoint, "SAVEPOINT a; RELEASE a; ROLLBACK TO a; ROLLBACK WORK TO SAVEPOINT a");
    all(Kind::Write, r#"COMMIT now; COMMIT AND; END AND NO CHAIN AND CHAIN; ABORT TO a; "commit"; 'commit'; START"#);
}

#[test]
fn a_read_calls_nothing_unknown() {
    all(
        Kind::Read,
        "SELECT 1; (VALUES (1), (2)); TABLE t; SELECT 'insert', t.update, 1 AS into FROM t FOR NO KEY UPDATE;
         SELECT COUNT(*) FILTER (WHERE a IN (1)), pg_catalog.lower(b)::vector(3) FROM t FOR UPDATE;
         WITH RECURSIVE r(n) AS (SELECT 1) SELECT * FROM r, generate_series(1, 2) AS g(i)",
    );
    all(
        Kind::Write,
        r#"SELECT f(); SELECT public.lower(a); SELECT "COUNT"(1); SELECT "select"(1); SELECT nextval /**/ ('s');
         SELECT DISTINCT ON (a) f(a) FROM t; SELECT a[1:f(2)]; SELECT U&"f" UESCAPE '!' (1); SELECT pg_sleep(1);
         WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d; WITH s AS (SELECT 1) INSERT INTO t SELECT * FROM s;
         UPDATE t SET a = 1; EXECUTE p; EXPLAIN SELECT 1; DECLARE c CURSOR WITH HOLD FOR SELECT 1; frobnicate"#,
    );
}

#[test]
fn utility_statements() {
    all(Kind::Session, "SET a = 1; SET TRANSACTION READ ONLY; SET constraints.a = 1; LOCK t; SHOW a");
    all(Kind::Local, "DISCARD TEMP; CLOSE c; LOAD 'plpgsql'");
    all(Kind::ImportSnapshot, "SET TRANSACTION SNAPSHOT 'a'; SET LOCAL TRANSACTION SNAPSHOT 'a'");
    all(Kind::Local, "VACUUM; ANALYSE t; SET CONSTRAINTS ALL DEFERRED; DECLARE cursor CURSOR WITHOUT HOLD FOR TABLE t");
    all(Kind::Copy, "COPY t FROM STDIN; COPY pg_class TO STDOUT; COPY (SELECT * FROM pg_class) TO '/f'");
    all(Kind::Forget(None), "DEALLOCATE ALL; DEALLOCATE PREPARE ALL; DISCARD ALL");
    all(Kind::Forget(Some("ab".into())), r#"PREPARE Ab(int) AS SELECT $1; DEALLOCATE "ab"; DEALLOCATE PREPARE AB"#);
    all(Kind::Forget(Some("prepare".into())), "DEALLOCATE prepare");
    all(Kind::Forget(Some("transaction".into())), "PREPARE transaction AS SELECT 1");
}

#[test]
fn ddl_names_the_tables_that_it_locks() {
    for (text, tables) in [
        (r#"ALTER TABLE IF EXISTS ONLY S . /**/ "T" ADD b int REFERENCES u (a), NO INHERIT v"#, r#"S."T" u v"#),
        ("ALTER TABLE ONLY (t) ADD CHECK (a > 0) NO INHERIT NOT VALID", "t"),
        ("ALTER TABLE t * INHERIT p", "t p"),
        ("ALTER INDEX i ATTACH PARTITION j", "i j"),
        ("ALTER TABLE ALL IN TABLESPACE a SET TABLESPACE b", ""),
        ("DROP TABLE IF EXISTS a, b, a CASCADE", "a b"),
        (r#"TRUNCATE ONLY a, b *, U&"!0063""" UESCAPE '!', d RESTART IDENTITY"#, r#"a b "c""" d"#),
        ("CREATE UNIQUE INDEX ON ONLY t (a)", "t"),
        ("CREATE OR REPLACE TRIGGER g AFTER UPDATE OF a ON t EXECUTE FUNCTION f()", "t"),
        ("CREATE RULE r AS ON INSERT TO t DO NOTHING", "t"),
        ("DROP POLICY IF EXISTS p ON t", "t"),
        ("CREATE UNLOGGED TABLE c PARTITION OF p (FOREIGN KEY (a) REFERENCES u) DEFAULT", "p u"),
        ("GRANT REFERENCES ON t TO r", ""),
        ("ALTER ROLE r INHERIT LOGIN", ""),
        ("ALTER DATABASE d SET a = 1", ""),
        ("WITH s AS (SELECT 1) SELECT insert INTO n FROM s", ""),
    ] {
        assert_eq!(ddl(text), Ddl { tables: list(tables), ..Ddl::default() }, "{text}");
    }
    all(
        Kind::Routine { tables: vec![], mentions_commit: false },
        "CALL p(); DO $$ BEGIN RAISE 'cannot drop event trigger'; END $$",
    );
    all(
        Kind::Routine { tables: list("a b"), mentions_commit: false },
        "DO $$ BEGIN IF true THEN TRUNCATE a; DROP TABLE b, a; END IF; END $$;
         DO LANGUAGE plpgsql E'BEGIN\\nALTER TABLE a ADD c text DEFAULT '';''; TRUNCATE b; END'",
    );
}

#[test]
fn a_do_block_shows_whether_it_may_commit() {
    all(
        Kind::Routine { tables: vec![], mentions_commit: true },
        "DO $$ BEGIN COMMIT; END $$; DO 'BEGIN RollBack AND CHAIN; END'; DO LANGUAGE plpython3u $$ plpy.commit() $$",
    );
    all(Kind::Routine { tables: vec![], mentions_commit: false }, "CALL p('commit'); DO /* commit */ 'BEGIN END'");
}

#[test]
fn concurrently_is_recognised_and_blanked_out() {
    use Concurrently::*;
    for (text, action, tables) in [
        ("; CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS i ON ONLY t (a)", CreateIndex, "t"),
        (r#"CREATE INDEX /* concurrently */ CONCURRENTLY "concurrently" ON t (a)"#, CreateIndex, "t"),
        (" DROP INDEX CONCURRENTLY IF EXISTS s.concurrently", DropIndex, "s.concurrently"),
        ("ALTER TABLE s.concurrently DETACH PARTITION p CONCURRENTLY", DetachPartition, "s.concurrently p"),
    ] {
        assert_eq!(ddl(text), Ddl { tables: list(tables), concurrently: Some(action), ..Ddl::default() }, "{text}");
        let plain = String::from_utf8(without_concurrently(text.as_bytes(), Dialect::default())).unwrap();
        assert_eq!(plain, text.replace("CONCURRENTLY", "            "));
        assert_eq!(ddl(&plain), Ddl { tables: list(tables), ..Ddl::default() }, "{plain}");
    }
    for text in ["REFRESH MATERIALIZED VIEW CONCURRENTLY v", "ALTER TABLE t DETACH PARTITION p FINALIZE"] {
        assert_eq!(ddl(text).concurrently, None, "{text}");
    }
}

#[test]
fn set_unlogged_is_restated_as_set_logged() {
    for (text, expected) in [
        ("ALTER TABLE t SET UNLOGGED", "ALTER TABLE t SET   LOGGED"),
        (
            "alter table unlogged alter a set default 'set unlogged', set /**/ unlogged",
            "alter table unlogged alter a set default 'set unlogged', set /**/   logged",
        ),
    ] {
        assert!(ddl(text).sets_unlogged, "{text}");
        assert_eq!(as_logged(text.as_bytes(), Dialect::default()), expected.as_bytes());
    }
    for text in ["ALTER TABLE t SET LOGGED", "ALTER TABLE t SET SCHEMA unlogged", "CREATE UNLOGGED TABLE t ()"] {
        assert!(!ddl(text).sets_unlogged, "{text}");
    }
}

#[test]
fn maintenance_names_the_tables_that_it_rebuilds() {
    let plain = |tables| Maintenance { tables: list(tables), ..Maintenance::default() };
    let concurrent = |tables| Maintenance { is_concurrent: true, ..plain(tables) };
    for (maintenance, script) in [
        (plain("*"), "VACUUM FULL; VACUUM (FULL, ANALYZE); VACUUM FULL FREEZE VERBOSE ANALYSE"),
        (plain("a s.b"), "VACUUM FULL ANALYZE a (x, y), s . b; VACUUM (VERBOSE, FULL true) ONLY a, s.b (x)"),
        (plain("*"), "CLUSTER; CLUSTER VERBOSE; CLUSTER (VERBOSE off)"),
        (plain("s.t"), "CLUSTER s.t; CLUSTER VERBOSE s.t; CLUSTER (VERBOSE) s.t"),
        (
            Maintenance { marks_index: true, ..plain(r#"s."T""#) },
            r#"CLUSTER s."T" USING i; CLUSTER (VERBOSE on) s . "T" USING i; CLUSTER VERBOSE i ON s."T""#,
        ),
        (plain("t"), "REINDEX TABLE t; REINDEX (VERBOSE) INDEX t; REINDEX (CONCURRENTLY false) TABLE t"),
        (plain("*"), "REINDEX SCHEMA s; REINDEX DATABASE; REINDEX SYSTEM d"),
        (concurrent("t"), "REINDEX INDEX CONCURRENTLY t; REINDEX (TABLESPACE s, CONCURRENTLY) TABLE t"),
        (concurrent("*"), "REINDEX SCHEMA CONCURRENTLY s; REINDEX DATABASE CONCURRENTLY"),
    ] {
        all(Kind::Maintenance(maintenance), script);
    }
    all(Kind::Local, r#"VACUUM ANALYZE t; VACUUM "full"; VACUUM (FULL off) t; VACUUM (FULL 0); VACUUM (FULL 'false')"#);
}

#[test]
fn analysis_is_hinted_at() {
    for text in ["ANALYZE", "analyse t (a)", "VACUUM (FULL, ANALYZE) t", "DO $$ BEGIN ANALYZE t; END $$"] {
        assert!(statement(text).hints.analyzes, "{text}");
    }
    for text in ["VACUUM t", "EXPLAIN ANALYZE SELECT 1", "SELECT * FROM analysis"] {
        assert!(!statement(text).hints.analyzes, "{text}");
    }
}

#[test]
fn a_wrong_value_for_a_setting_of_ours_is_found() {
    let wrong = |name| Kind::Invalid(InvalidSetting::Value { name, value: "x".into() });
    all(
        wrong("consistency"),
        r#"SET pgchorus.consistency = X; SET LOCAL PGCHORUS.Consistency TO 'x'; SET "pgchorus.consistency" = "x";
         SELECT set_config('pgchorus.consistency', 'x', false);
         ALTER ROLE r IN DATABASE d SET pgchorus.consistency = x"#,
    );
    all(
        wrong("commit"),
        "SET SESSION pgchorus.commit = x; SELECT pg_catalog.set_config('pgchorus.commit', $$x$$, true)",
    );
    all(wrong("route"), "SET pgchorus.route = x; ALTER DATABASE d SET pgchorus.route TO x");
    all(
        Kind::Invalid(InvalidSetting::Route),
        "SET pgchorus.route = writer; SELECT set_config('pgchorus.route', 'local', true)",
    );
    all(
        Kind::Session,
        "SET pgchorus.consistency = 'STRONG'; SET pgchorus.consistency TO DEFAULT; SET pgchorus.commit = '';
         SET pgchorus.other = x; SET pgchorus_mine.commit = x; RESET pgchorus.route; SET pgchorus.commit FROM CURRENT",
    );
    all(
        Kind::Write,
        "SELECT set_config('pgchorus.commit', $1, true); SELECT set_config('pgchorus.commit', 's' || a, true)",
    );
    all(Kind::Ddl(Ddl::default()), "ALTER ROLE r SET pgchorus.route = writer; ALTER USER r RESET pgchorus.commit");
}

#[test]
fn silent_ddl() {
    all(
        Kind::Ddl(Ddl { silent: true, ..Ddl::default() }),
        "REASSIGN OWNED BY a TO b; ALTER EVENT TRIGGER e DISABLE; COMMENT ON EVENT TRIGGER e IS ''",
    );
}

#[test]
fn database_commands() {
    let create =
        |template: Option<&str>| DatabaseCommand::Create { name: "d".into(), template: template.map(Vec::from) };
    let drop = |force| DatabaseCommand::Drop { name: "d".into(), force };
    all(Kind::Database(create(None)), "CREATE DATABASE D; CREATE DATABASE d OWNER template TEMPLATE DEFAULT");
    all(Kind::Database(create(Some("T"))), "CREATE DATABASE d WITH CONNECTION LIMIT -1 TEMPLATE = 'T'");
    all(Kind::Database(drop(false)), "DROP DATABASE IF EXISTS d");
    all(Kind::Database(drop(true)), "DROP DATABASE d WITH (FORCE); DROP DATABASE d (FORCE, FORCE)");
    all(
        Kind::Database(DatabaseCommand::Rename { name: "d".into(), to: "E".into() }),
        r#"ALTER DATABASE d RENAME TO "E""#,
    );
    all(Kind::Write, "CREATE DATABASE; CREATE DATABASE d OWNER; DROP DATABASE d, e; ALTER DATABASE d RENAME TO");
}

#[test]
fn refusals() {
    for (refusal, script) in [
        (Refusal::TWO_PHASE_COMMIT, "COMMIT PREPARED 'a'; ROLLBACK PREPARED 'a'"),
        (Refusal::TABLESPACE, "DROP TABLESPACE s; ALTER DATABASE d SET TABLESPACE s; ALTER DATABASE d TABLESPACE s"),
        (Refusal::SUBSCRIPTION, "ALTER SUBSCRIPTION s ENABLE"),
        (Refusal::ALTER_SYSTEM, "ALTER SYSTEM RESET ALL"),
        (
            Refusal::CATALOG_WRITE,
            r#"UPDATE ONLY PG_CLASS SET a = 1; WITH d AS (DELETE FROM "pg_catalog".x) SELECT 1;
             COPY pg_enum (a) FROM STDIN; UPDATE pg_class SET relpages = (1), relname = 'a';
             UPDATE pg_class SET relpages = f(); UPDATE pg_class SET relpages = ARRAY[1, 2], relkind = 'v';
             EXPLAIN ANALYZE INSERT INTO pg_am VALUES (1); PREPARE p AS DELETE FROM pg_proc"#,
        ),
        (
            Refusal::SILENT_DDL_IN_ROUTINE,
            "DO $$ BEGIN REASSIGN OWNED BY a TO b; END $$; DO $$ BEGIN EXECUTE 'DROP EVENT TRIGGER ' || e; END $$;
             CREATE PROCEDURE p() LANGUAGE sql AS 'ALTER EVENT TRIGGER e DISABLE'",
        ),
    ] {
        all(Kind::Refused(refusal), script);
    }
    all(
        Kind::Write,
        "EXPLAIN CREATE TABLE n AS SELECT 1; EXPLAIN (ANALYZE false) SELECT 1 INTO n; EXPLAIN ANALYZE (SELECT 1);
         EXPLAIN ANALYZE CREATE TEMP TABLE n AS SELECT 1; EXPLAIN ANALYZE SELECT 1 INTO pg_temp.n;
         UPDATE pg_catalog.pg_settings SET setting = ''; DELETE FROM pg_mine; DELETE FROM public.pg_class;
         INSERT INTO lo_import (a) SELECT oid FROM pg_class; SELECT mine.lo_put(1); SELECT lo_get(1);
         EXPLAIN ANALYZE VERBOSE CREATE TABLE n AS SELECT 1; EXPLAIN (COSTS off, ANALYZE) SELECT 1 INTO n;
         SELECT pg_catalog.lo_unlink(1); INSERT INTO t VALUES (LO_CREAT(-1)); EXPLAIN (ANALYZE off) DELETE FROM pg_am",
    );
}

#[test]
fn hints_see_into_strings() {
    let hints = |text| Hints { is_opaque: false, ..statement(text).hints };
    let mut both = hints("DO $$ BEGIN PERFORM SetVal('s', 1); END $$");
    assert_eq!(both, Hints { sets_sequence: true, may_hide_ddl: true, ..Hints::default() });
    both |= hints("SELECT NEXTVAL('s')");
    assert_eq!(both, Hints { sets_sequence: true, draws_sequence: true, may_hide_ddl: true, ..Hints::default() });
    for text in [
        "SET PGCHORUS.a = 1",
        "RESET pgchorus.a",
        "SELECT set_config('pgchorus.a', '', true)",
        "RESET ALL",
        "DISCARD ALL",
    ] {
        assert_eq!(hints(text), Hints { changes_setting: true, ..Hints::default() }, "{text}");
    }
    for text in ["SET a = 1", "SHOW pgchorus.a", "SELECT current_setting('pgchorus.a')", "VALUES (1)"] {
        assert_eq!(hints(text), Hints::default(), "{text}");
    }
}

#[test]
fn a_statement_is_opaque_unless_it_can_only_read_and_change_rows() {
    for text in
        ["BEGIN", "SAVEPOINT a", "SELECT count(*) FROM t", "UPDATE t SET a = lower(a)", "INSERT INTO t (a) VALUES (1)"]
    {
        assert!(!statement(text).hints.is_opaque, "{text}");
    }
    for text in [
        "UPDATE t SET a = mine(a)",
        "DELETE FROM t WHERE (t.a).lo_unlink = 1",
        "DO 'BEGIN END'",
        "CALL p()",
        "EXECUTE prepared",
        "TRUNCATE t",
        "CREATE TABLE t ()",
        "UPDATE t SET a = 'unfinished",
    ] {
        assert!(statement(text).hints.is_opaque, "{text}");
    }
}

#[test]
fn vocabularies_are_sorted() {
    use vocabulary::*;
    for names in [CATALOGS, HARMLESS_FUNCTIONS, SYNTAX, TYPES_WITH_MODIFIERS, UNARY_WRITERS] {
        assert!(names.0.is_sorted(), "{:?}", names.0);
    }
}
