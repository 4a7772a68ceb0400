//! The SQL that a node installs: what it generates, what it checks, and when it installs it again.

use std::{env, fs};

use crate::support::{Client, Cluster, shared};

const AUDIT: &str = include_str!("../../../sql/install/audit.sql");
const GOLDEN_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/install/generated.sql");

/// `UPDATE_GOLDEN=1` writes the file afresh.
#[test]
fn the_code_that_is_generated_for_a_table_is_as_in_the_golden_file() {
    let golden = fs::read_to_string(GOLDEN_FILE).unwrap();
    let tables = golden.split_inclusive("-- Generated:\n").next().unwrap();
    let cluster = shared(tables);
    cluster.catch_up(2);
    let mut backend = cluster.backend(2);
    let generated = backend.run(
        r#"select string_agg(pg_get_functiondef(routine), E'\n' order by routine::regproc::text collate "C")
           from pgchorus.generated_functions('library.book'::regclass) routine"#,
    );
    let [table, sequence] =
        ["book", "book_id_seq"].map(|name| backend.run(&format!("select 'library.{name}'::regclass::oid")));
    let generated = generated.replace(&format!("_{table}("), "_N(").replace(&format!("'{sequence}'"), "'S'");
    let actual = format!("{tables}\n{generated}");
    if env::var_os("UPDATE_GOLDEN").is_some() {
        fs::write(GOLDEN_FILE, &actual).unwrap();
    }
    assert!(
        actual == golden,
        "this is generated now, and if it hashes keys differently it needs a new format:\n{actual}"
    );
}

#[test]
fn the_audit_finds_each_kind_of_fault() {
    let cluster = shared("create table t (id int)");
    let mut meddler = cluster.meddler(1);
    let audit = AUDIT.replace("$1", "true");
    meddler.sees(&audit, "");
    let table = meddler.run("select 't'::regclass::oid");
    let guard_calls = |statement: &str| {
        format!(
            "create or replace function pgchorus.queue_guard() returns void language plpgsql as $$ begin {statement}; end $$"
        )
    };
    let unsafe_callee =
        "pgchorus.record_added() runs pgchorus.queue_guard(), which depends on the caller's search_path";
    for (mistake, fault) in [
        (
            "alter function pgchorus.end_command reset search_path".into(),
            "runs pgchorus.end_command(text), which depends",
        ),
        ("alter function pgchorus.guard set search_path = pg_catalog".into(), "runs pgchorus.guard(), which depends"),
        (format!("alter function pgchorus.capture_{table} reset all"), "depends on the caller's search_path"),
        (guard_calls("perform now()"), unsafe_callee),
        (guard_calls("perform 1 + 1"), unsafe_callee),
        (guard_calls("perform null::date"), unsafe_callee),
        (guard_calls("perform from pg_class"), unsafe_callee),
        (guard_calls("perform 1 between 0 and 2"), unsafe_callee),
        ("alter function pgchorus.next_chunk reset debug_print_plan".into(), "would show the secret"),
        ("grant execute on function pgchorus.deny to public".into(), "pgchorus.deny() is open to PUBLIC"),
        (format!("grant execute on function pgchorus.apply_{table} to public"), "is open to PUBLIC"),
        ("grant select on pgchorus.node to public".into(), "pgchorus.node is open to PUBLIC"),
        ("grant delete on pgchorus.counters to public".into(), "pgchorus.counters is open to PUBLIC"),
        (
            "grant select on pgchorus.counters to pg_monitor".into(),
            "would show the privileges on view pgchorus.counters",
        ),
        ("alter extension plpgsql drop table pgchorus.node".into(), "pg_dump would show table pgchorus.node"),
        (
            "update pg_trigger set tgisinternal = false where tgrelid = 't'::regclass".into(),
            "pg_dump would show trigger",
        ),
    ] {
        let faults = meddler.run(&format!("begin; {mistake}; {audit}; rollback"));
        assert!(faults.contains(fault), "after {mistake}, the audit says {faults:?}");
    }
}

#[test]
fn changed_code_is_installed_again_whole_and_a_changed_migration_is_refused() {
    let mut cluster =
        Cluster::alone("create table t (id serial primary key); create view watched as table pgchorus.status");
    let code = "select md5(string_agg(concat(pg_get_functiondef(oid), proacl), '' order by oid::regprocedure::text))
                from pg_proc where pronamespace = 'pgchorus'::regnamespace";
    let as_installed = cluster.backend(1).run(code);

    // What another build might have left.
    cluster.stop_proxy(1);
    let mut meddler = cluster.meddler(1);
    let table = meddler.run("select 't'::regclass::oid");
    meddler.run(&format!(
        "update pgchorus.installed set checksum = 'another' where name = 'code';
         alter function pgchorus.capture_{table} set work_mem = '1MB';
         alter function pgchorus.report reset all;
         grant execute on all functions in schema pgchorus to public;
         revoke execute on function pgchorus.report from public;
         create function pgchorus.obsolete() returns int language sql return 1;
         alter extension plpgsql add function pgchorus.obsolete"
    ));
    // A lock of a client's does not keep the node from starting.
    let mut reader = cluster.backend(1);
    reader.run("begin; lock table pgchorus.capture in access share mode");
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    meddler.sees(code, &as_installed);
    cluster.client(1).sees("insert into t default values; select name from watched", "n1");

    cluster.stop_proxy(1);
    meddler.run("update pgchorus.installed set checksum = 'edited' where name ~ '0001'");
    cluster.is_refused(1, &["run"], &["sql/migrations/0001_tables.sql differs"]);
    meddler.run("update pgchorus.node set format = 1000");
    cluster.is_refused(1, &["run"], &["is from a newer pgchorus; upgrade this one"]);
}

#[test]
fn a_role_s_temporary_table_in_another_database_costs_only_its_own_session() {
    let cluster = shared("create role passer_by");
    cluster.set_up("create database other");
    let mut owner = cluster.client(2);
    owner.run("set role passer_by; create temp table scratch ()");
    let oldest_of_node =
        "select pid from pg_stat_activity where application_name ~ '^pgchorus' order by backend_start limit 1";
    let control_connection = cluster.backend(2).run(oldest_of_node);

    let mut client = Client::login_to("other", cluster.node(1).port(), "postgres", "", "public").unwrap();
    client.run("drop role passer_by");
    drop(client);
    cluster.all_see("select to_regrole('passer_by')", "");
    assert!(owner.attempt("select").is_err(), "the session with the table has to go");
    cluster.backend(2).sees(oldest_of_node, &control_connection);
}

#[test]
fn a_closed_database_that_the_node_has_open_admits_no_client_and_is_closed_again_after_a_crash() {
    let mut cluster = Cluster::alone("");
    cluster.set_up("create database closed allow_connections false");
    let mut meddler = cluster.meddler(1);
    meddler.run(
        "insert into pgchorus.closed_database select oid from pg_database where datname = 'closed';
         alter database closed allow_connections true",
    );
    let login = Client::login_to("closed", cluster.node(1).port(), "postgres", "", "public");
    assert!(login.is_err_and(|error| error.is("57P03")));

    cluster.kill_proxy(1);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    meddler.sees("select datallowconn from pg_database where datname = 'closed'", "f");
}

#[test]
fn init_starts_capture_in_batches_and_goes_on_if_it_is_killed() {
    let mut cluster = Cluster::alone("");
    cluster.stop_proxy(1);
    cluster.operate(1, &["uninstall", "--force"]);
    let mut server = cluster.backend(1);
    server.run(&(0..60).map(|number| format!("create table t{number} (id int);")).collect::<String>());

    let (code, output) =
        cluster.sandbox.run(cluster.command(1, &["init"]).env("PGCHORUS_FAILPOINT", "upgrade-renewing"));
    assert_eq!(code, None, "{output}");
    cluster.operate(1, &["init"]);
    server.fails("insert into t59 values (1)", "0A000");
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.client(1).run("insert into t0 values (1); insert into t59 values (1)");
}
