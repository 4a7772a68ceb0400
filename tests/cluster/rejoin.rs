//! A node that cannot replay takes a full copy by itself, and one that differs is found and rebuilt.

use std::fs;

use crate::support::{Client, Cluster, eventually, noise};

/// Each line is something that a plain dump and restore would get wrong, or leave out.
const AWKWARD: &str = "
    create role clerk login password 'secret' connection limit 5; create role staff; grant staff to clerk;
    alter role clerk set work_mem = '7MB'; comment on role staff is 'everyone';
    create table parent (id serial primary key); create table child (own text) inherits (parent);
    alter table parent add later date default '2020-02-03'; insert into child (own) values ('mine');
    create table fresh (at timestamptz check (at > now() - interval '1 second')); insert into fresh values (now());
    create table orphan (id int references parent); set session_replication_role = replica; insert into orphan values (0);
    reset session_replication_role;
    create materialized view lucky as select random(); create materialized view empty as select 1 with no data;
    create table part (id int primary key, v varchar check (v in ('a', 'b'))) partition by range (id);
    create table low partition of part for values from (0) to (9); insert into part values (1, 'a');
    create function twice(int) returns int immutable language sql return $1 * 2;
    create table owned (n int, m int generated always as (twice(n)) stored); insert into owned values (2);
    create or replace function twice(int) returns int immutable language sql return $1 * 3;
    create function epoch() returns date immutable language sql return date '2020-01-01';
    create table aged (d date) partition by range ((d - epoch()));
    alter table owned owner to clerk, enable row level security, force row level security;
    create sequence countdown increment -1; select nextval('countdown');
    create sequence hidden; create function draw() returns bigint language plpgsql as 'begin return nextval(''hidden''); end'";

/// A copy and a comparison must not run this as a superuser. Each use of `humble` is one
/// that PostgreSQL evaluates on seeing the definition, or on planning a query.
const OWNERS_CODE: &str = "
    grant all on schema public to clerk; set role clerk;
    create function humble(int) returns int language plpgsql immutable as $$ begin
        assert current_user = 'clerk' or current_setting('application_name') !~ '^pgchorus'; return $1; end $$;
    create function bound(int) returns int language sql immutable return humble($1);
    create domain modest as int check (public.humble(value) > 0);
    create table t (id int primary key, list modest[] default '{1}', n int generated always as (id + bound(1)) stored);
    create index on t ((id + humble(1))); create statistics s on (id - humble(1)) from t;
    create table p (id int) partition by list ((id % humble(2))); create table odd partition of p for values in (1);
    insert into t values (1); insert into p values (3);
    alter table t enable row level security, force row level security";

fn in_database(cluster: &Cluster, node: usize, database: &str, sql: &str) -> String {
    let url = format!("postgresql://postgres@127.0.0.1:{}/{database}", cluster.node(node).port());
    cluster.sandbox.succeed(cluster.tool("psql").args(["-XAt", "-v", "ON_ERROR_STOP=1", "-c", sql, &url]))
}

#[test]
fn a_wiped_node_and_one_with_a_damaged_log_come_back_whole() {
    let mut cluster = Cluster::start(&format!("{AWKWARD}; {OWNERS_CODE}"));
    cluster.set_up(
        "create extension citext; create table nocase as select citext 'Ann'; alter table nocase add unique (citext)",
    );
    cluster.client(2).run("create database second owner clerk");
    cluster.client(2).run("alter database second set datestyle = 'German'");
    in_database(&cluster, 2, "second", "drop schema public; create schema s; create table s.t as select current_date");

    let mut client = cluster.client(3);
    let drawn = [(); 3].map(|()| client.run("select draw()"));

    cluster.stop_proxy(3);
    fs::remove_dir_all(cluster.state_dir(3)).unwrap();
    cluster.restart_proxy(3);
    cluster.await_voters();
    cluster.operate(1, &["verify"]);
    Client::login(cluster.node(3).port(), "clerk", "secret", "public").unwrap().sees("show work_mem", "7MB");
    cluster.client(3).sees(&format!("select draw() > {}", drawn[2]), "t");
    let mut clerk = cluster.client(3);
    clerk.sees("set role clerk; select bound(7), id from odd", "7|3");
    clerk.fails("select 0::modest", "23514");
    cluster.client(3).run("update child set own = 'still mine'");
    assert_eq!(in_database(&cluster, 3, "second", "select count(*), to_regnamespace('public') from s.t"), "1|\n");

    // The first node founded the cluster, and must not found another.
    cluster.stop_proxy(1);
    let chunks = fs::read_dir(cluster.log_folder(1)).unwrap().map(|entry| entry.unwrap().path());
    let chunk = chunks.max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap();
    let mut bytes = fs::read(&chunk).unwrap();
    bytes[200] ^= 0xff;
    fs::write(chunk, bytes).unwrap();
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    assert!(cluster.log(1).contains("damaged"));

    for node in cluster.numbers() {
        cluster.client(node).run("insert into child (own) select nextval('countdown') from generate_series(1, 20)");
    }
    // A copied node prints the check on `part` with its casts in other places, which only `verify` sees through.
    assert!(cluster.operate(2, &["verify"]).contains("members: 3"));
    cluster.client(1).sees("select count(distinct id), count(distinct own), min(later) from child", "61|61|2020-02-03");
}

#[test]
fn a_dead_node_pins_only_so_much_log_and_then_needs_a_copy() {
    let mut cluster = Cluster::start("create table t (id int primary key, filler text); insert into t values (1), (2)");
    for node in [1, 2] {
        cluster.stop_proxy(node);
        cluster.edit_config(node, |config| format!("max_log = \"32MB\"\n{config}"));
        cluster.restart_proxy(node);
        cluster.await_serving(node);
    }
    let oid = "select oid from pg_database where datname = 'postgres'";
    let database_before = cluster.backend(3).run(oid);
    cluster.kill_proxy(3);
    for round in 0..10 {
        // Under `elect` no other kind of commit goes on while a site is down. The other protocols ignore the setting.
        let filler = format!("{} || '{round}'", noise(2_000_000, &round.to_string()));
        cluster.insist(1, &format!("set pgchorus.commit = 'tentative'; update t set filler = {filler}"));
    }
    if cluster.protocol == "elect" {
        // What is undecided is kept whole, up to `max_backlog`, so the site needs no copy.
        cluster.restart_proxy(3);
        cluster.await_serving(3);
        cluster.all_see("select distinct right(filler, 1) from t", "9");
        return cluster.backend(3).sees(oid, &database_before);
    }
    for node in [1, 2] {
        eventually(|| {
            let chunks = fs::read_dir(cluster.log_folder(node))?;
            let bytes: u64 = chunks.flatten().flat_map(|chunk| chunk.metadata()).map(|chunk| chunk.len()).sum();
            (bytes < 40 << 20).then_some(()).ok_or_else(|| std::io::Error::other(format!("the log has {bytes} bytes")))
        });
        cluster.backend(node).comes_to_see("select count(*) from pgchorus.version", "1");
    }

    cluster.restart_proxy(3);
    cluster.await_serving(3);
    assert_ne!(cluster.backend(3).run(oid), database_before);
    cluster.all_see("select distinct right(filler, 1) from t", "9");
}

#[test]
fn a_replica_that_differs_is_named_stops_and_is_rebuilt() {
    let mut cluster =
        Cluster::start("create table t (id int primary key, v int); insert into t select generate_series(1, 500), 0");
    cluster.reconfigure(2, "auto_repair = false");
    cluster.operate(1, &["verify"]);
    cluster
        .meddler(2)
        .run("update t set v = 7 where id = 41; delete from t where id = 300; create index stray on t (v)");
    let findings = [
        "table public.t: row (41) differs between n1, n3 and n2",
        "table public.t: row (300) is missing on n2",
        "index public.stray is missing on n1, n3",
    ];
    cluster.is_refused(3, &["verify"], &findings);

    let mut resident = cluster.client(2);
    cluster.client(1).run("update t set v = 1 where id = 41");
    cluster.await_log(2, "has stopped serving");
    let refusal = Client::superuser(cluster.node(2).port(), "public").err().unwrap();
    assert!(refusal.is("57P03") && refusal.to_string().contains("public.t lacks the row (41,0)"), "{refusal}");
    resident.fails("insert into t values (501)", "25006");
    cluster.is_refused(2, &["status"], &["stopped"]);
    cluster.client(3).run("insert into t values (502)");

    // A database made past the proxy is neither adopted by a command that fails, nor taken for one made elsewhere.
    cluster.backend(1).run("create database stray");
    cluster.client(1).fails("create database stray", "42P04");
    cluster.client(1).fails("create database copy template stray", "0A000");
    cluster.client(1).fails("create database copy template template0 locale 'no such locale'", "42809");
    cluster.client(3).sees("select count(*) from pg_database where datname in ('stray', 'copy')", "0");
    cluster.backend(1).run("drop database stray");

    cluster.operate(2, &["rebuild"]);
    cluster.operate(1, &["verify"]);
    cluster.all_see("select count(*), sum(v) from t", "501|1");
}
