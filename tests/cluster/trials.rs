//! The other members' replay of DDL before its verdict. `scenarios/trials.scenarios` has what SQL alone can show.

use crate::cancel::cancel;
use crate::support::{Client, Cluster, Plain, converge, noise, shared};

/// On a replica, checking the one row of `t` waits for a row in `go`, and then says so in the server's log.
const GATED: &str = "
    create table t (id int); insert into t values (1); create table go ();
    create function gate(int) returns bool language plpgsql set search_path from current as $$
    begin
        if current_setting('session_replication_role') = 'replica' then
            while not exists (select from go) loop perform pg_sleep(0.02); end loop;
            raise log 'passed the gate of %', current_schema;
        end if;
        return true;
    end $$";

const SLEEPERS: &str = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";

#[test]
fn a_long_replay_holds_up_no_other_commit_and_runs_once() {
    let cluster = shared(GATED);
    let mut client = cluster.client(1);
    client.start("alter table t add check (gate(id))");
    cluster.backend(2).comes_to_see(SLEEPERS, "1");
    cluster.client(3).run("insert into go default values");
    client.finish().unwrap();
    cluster.is_identical_in("postgres");
    let log = cluster.sandbox.read("demo/n2/postgres.log");
    assert_eq!(log.matches(&format!("passed the gate of {}\n", cluster.schema)).count(), 1);
}

#[test]
fn large_rows_hold_up_no_other_commit_and_are_applied_once() {
    let cluster = shared(&format!("{GATED}; create table large (id int check (id > 1 or gate(id)), filler text)"));
    let mut client = cluster.client(1);
    client.start(&format!("insert into large select n, {} from generate_series(1, 600) n", noise(10_000, "n")));
    cluster.backend(2).comes_to_see(SLEEPERS, "1");
    cluster.client(3).run("insert into go default values");
    client.finish().unwrap();
    cluster.all_see("select count(*) from large", "600");
    let log = cluster.sandbox.read("demo/n2/postgres.log");
    assert_eq!(log.matches(&format!("passed the gate of {}\n", cluster.schema)).count(), 1);
}

#[test]
fn a_client_can_cancel_a_replay_that_never_ends() {
    let cluster = shared(GATED);
    let mut client = cluster.client(1);
    client.start("alter table t add check (gate(id))");
    cluster.backend(2).comes_to_see(SLEEPERS, "1");
    cancel(&cluster, &client.cancel_key);
    client.has_failed("57014");
    // Or this would wait for the replay's lock.
    cluster.client(2).run("insert into t values (2)");
    cluster.all_see("select count(*) from pg_constraint where conrelid = 't'::regclass", "0");
}

#[test]
fn one_member_that_lacks_a_tablespace_is_heard_and_one_that_is_away_is_not_waited_for() {
    let mut cluster = Cluster::start("");
    let add_tablespace = |cluster: &Cluster, node| {
        let mut backend = cluster.backend(node);
        backend.run("set allow_in_place_tablespaces = on");
        backend.run("create tablespace fast location ''");
    };
    [1, 2].into_iter().for_each(|node| add_tablespace(&cluster, node));
    for sql in ["create table t () tablespace fast", "create database d tablespace fast"] {
        let error = cluster.client(1).attempt(sql).unwrap_err().to_string();
        assert!(error.starts_with("0A000 a change that node n3"), "{error}");
        assert!(error.contains("tablespace \"fast\" does not exist"), "{error}");
    }
    add_tablespace(&cluster, 3);

    cluster.kill_proxy(3);
    cluster.insist(1, "create table if not exists t () tablespace fast");
    cluster.client(1).fails("create type pg_temp.scratch as (); create table u (like scratch)", "0A000");
    cluster.restart_proxy(3);
    cluster.insist(3, "insert into t default values");
    cluster.settle();
}

#[test]
fn a_cluster_of_one_keeps_ddl_that_it_could_not_replay() {
    let cluster = Cluster::alone("");
    // So that nothing but the commit itself writes its WAL out.
    cluster.backend(1).run("alter system set wal_writer_delay = '10s'");
    cluster.backend(1).run("select pg_reload_conf()");
    cluster.client(1).run("create type pg_temp.scratch as (id int); create table copy (like scratch)");
    cluster.crash_database(1);
    cluster.restart_database(1);
    cluster.insist(1, "insert into copy values (1)");
}

#[test]
fn a_parallel_restore_builds_every_index() {
    let cluster = shared("");
    let (plain, schema, file) = (Plain::like(&cluster), &cluster.schema, cluster.node(1).pgdata.join("parallel.dump"));
    let mut model = Client::superuser(plain.port(), schema).unwrap();
    model.run(&format!(
        "create schema if not exists {schema};
         create table t as select g a, g b, g c, g::text d from generate_series(1, 5000) g;
         alter table t add primary key (a), add unique (b), add foreign key (c) references t;
         create index on t (b, c); create index on t (c); create index on t (lower(d));
         create unique index on t (c, d); create unique index on t (d); create index on t (a) where b > 5"
    ));
    let url = |port| format!("postgresql://postgres@127.0.0.1:{port}/postgres");
    let dump = ["--format=custom", "--schema", schema, "--file"];
    cluster.sandbox.succeed(cluster.tool("pg_dump").args(dump).arg(&file).arg(url(plain.port())));
    let restore = ["--jobs=4", "--exit-on-error", "--schema", schema, "--dbname"];
    cluster.sandbox.succeed(cluster.tool("pg_restore").args(restore).arg(url(cluster.node(1).port())).arg(&file));

    let mut servers = cluster.backends();
    servers.push(model);
    converge(&mut servers).unwrap();
    // Each unique index is among the keys that are certified.
    cluster.one_wins(
        "read committed",
        [(1, "insert into t values (0, 0, 1, 'x')"), (2, "insert into t values (-1, -1, 2, 'x')")],
    );
}

#[test]
fn ddl_conflicts_over_what_it_uses_or_defines_without_naming_it() {
    let cluster =
        shared("create table q (a int, b int); create function all_q() returns setof q language sql as 'table q'");
    let race = |first, second| cluster.race("read committed", [(1, first), (2, second)]);
    assert_ne!(race("alter table q drop b", "create view v as select b from all_q()"), [true; 2]);
    assert_ne!(race("create table a_b (c int check (c > 0))", "create table a (b_c int check (b_c > 0))"), [true; 2]);
    assert_eq!(
        race(
            "create table one (toasted text constraint k check (true))",
            "create table other (toasted text constraint k check (true))"
        ),
        [true; 2]
    );
}

#[test]
fn the_locks_of_a_command_on_tables_lead_to_all_that_it_has_written() {
    let cluster = shared(
        "create domain positive as int check (value > 0); create function one() returns int immutable return 1;
         create function more() returns int language plpgsql as 'begin grant select on part to public; return 1; end';
         create table parent (id serial primary key, code text not null unique); create table heir () inherits (parent);
         create table whole (id int primary key, parent int references parent) partition by list (id);
         create table part (id int primary key, parent int references parent); alter table parent cluster on parent_pkey",
    );
    let mut direct = cluster.backend(1);
    let report = "select pgchorus.is_confined_to_locks(), pgchorus.definitions('{}'),
                      array(select distinct refobjid from pgchorus.written_dependencies(
                          array(select relation from pgchorus.locked_relation)) where deptype = 'n'
                          and refclassid <> 'pg_namespace'::regclass and classid <> 'pg_proc'::regclass order by 1)";
    for command in [
        "create table t (id bigserial primary key, n positive default one() check (n > one()), up int references parent)",
        "create table t (like parent including all)",
        "create index on whole (parent, (id + one()))",
        "alter table parent add n positive default one(), alter id type bigint",
        "alter table parent cluster on parent_code_key, replica identity using index parent_code_key",
        "alter table parent rename code to name",
        "alter index parent_code_key rename to other",
        "alter table parent set schema public",
        "alter table parent owner to pg_monitor",
        "alter table whole attach partition part default",
        "alter sequence parent_id_seq maxvalue 1000",
        "drop table parent cascade; create table parent ()",
    ] {
        direct.run(&format!("begin; {command}"));
        let confined = direct.run(report);
        direct.run("select pgchorus.record_reach(is_confined => false)");
        assert_eq!(confined.strip_prefix("t|{\""), Some(&direct.run(report)["f|{\"".len()..]), "{command}");
        direct.run("rollback");
    }
    for command in [
        "grant select on parent to public",
        "create temp table scratch as select more()",
        "insert into heir values (1, 'a'); alter table heir add n int default more()",
    ] {
        direct.run(&format!("begin; create table t (); {command}"));
        direct.sees("select pgchorus.is_confined_to_locks()", "f");
        direct.run("rollback");
    }
}
