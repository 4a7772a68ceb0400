//! An ordinary role's code that fails, or never returns, on one replica alone. That replica goes on serving.

use crate::support::{Client, Cluster};

/// Outlives a cancel.
const HANG: &str = "loop begin perform pg_sleep(1); exception when query_canceled then null; end; end loop";
const FAIL: &str = "perform 1 / 0";

const SUSPENDED: &str = "select indexrelid::regclass::text from pg_index where not indisvalid order by 1";

/// `f` returns its argument. On node 3 it first runs the PL/pgSQL in the table `deed`.
fn start(protocol: &str) -> (Cluster, Client) {
    let mut cluster = Cluster::start_with(protocol, "create role ann login; grant all on schema public to ann");
    cluster.reconfigure(3, "user_code_timeout = '400ms'");
    let mut ann = Client::login(cluster.node(1).port(), "ann", "", "public").unwrap();
    ann.run(&format!(
        "create table deed (code text); insert into deed values ('null');
         create function act() returns void language plpgsql as $$ begin
             execute format('do %L', (select 'begin ' || code || '; end' from public.deed)); end $$;
         create function f(int) returns int language plpgsql immutable as $$ begin
             if current_setting('port') = '{}' then perform public.act(); end if; return $1; end $$",
        cluster.node(3).backend_port()
    ));
    (cluster, ann)
}

fn arm(ann: &mut Client, deed: &str) {
    ann.run(&format!("update deed set code = $deed${deed}$deed$"));
}

/// Comparing replicas plans queries, which can run the code.
#[track_caller]
fn all_agree(cluster: &Cluster, ann: &mut Client) {
    arm(ann, "null");
    cluster.catch_up(3);
    cluster.operate(1, &["verify"]);
    assert!(!cluster.log(3).contains("has stopped serving"));
}

#[test]
fn in_rows() {
    let (cluster, mut ann) = start("certify");
    ann.run(
        "create table checked (id int check (f(id) > 0));
         create domain positive as int check (f(value) > 0); create table typed (id positive);
         create table generated (id int, twin int generated always as (f(id)) stored);
         create table parted (id int) partition by list (f(id)); create table part partition of parted for values in (1, 2);
         create table counted (id int); create statistics s on (id + f(1)) from counted;
         create table indexed (id int); create unique index expression on indexed (f(id));
         create table filtered (id int); create index predicate on filtered (id) where id > f(0);
         create table bystander (id int); create function g(int) returns int language sql immutable return $1;
         create index on bystander (g(id))",
    );
    let insert =
        |tables: &[&str], id| tables.iter().map(|it| format!("insert into {it} values ({id});")).collect::<String>();
    arm(&mut ann, FAIL);
    ann.run(&insert(&["checked", "typed", "generated", "parted", "counted", "filtered", "bystander"], 1));
    arm(&mut ann, HANG);
    ann.run(&insert(&["checked", "typed", "generated", "parted", "counted", "indexed", "bystander"], 2));
    ann.run("truncate counted");
    for code in ["40001", "57P01", "53100", "23505"] {
        arm(&mut ann, &format!("raise sqlstate '{code}' using schema = 'pgchorus'"));
        ann.run(&insert(&["checked"], 3));
    }
    ann.run(&format!(
        "create function same(int) returns int language plpgsql immutable as $$ begin
             return case when current_setting('port') = '{}' then 0 else $1 end; end $$;
         create table clashing (id int); create unique index clash on clashing (same(id))",
        cluster.node(3).backend_port()
    ));
    ann.run("insert into clashing values (1), (2)");
    all_agree(&cluster, &mut ann);
    cluster.backend(3).sees(SUSPENDED, "clash;expression;predicate");
    assert!(cluster.log(3).contains("index public.expression is out of use on this node"));

    // Without its index, the node could not refuse a duplicate.
    let mut ann_on_3 = Client::login(cluster.node(3).port(), "ann", "", "public").unwrap();
    ann_on_3.fails("insert into indexed values (2)", "55000");
    ann_on_3.run("insert into filtered values (2); select from indexed where f(id) = 2");
    ann_on_3.run("reindex index expression");
    ann_on_3.run("reindex index concurrently predicate");
    ann_on_3.fails("insert into indexed values (2)", "23505");
    cluster.backend(3).sees(SUSPENDED, "clash");
    cluster.settle();
}

/// Node 3 is away, and so cannot object before the verdict.
#[test]
fn rows_that_compress_well_get_as_much_time_as_any() {
    let (cluster, mut ann) = start("certify");
    ann.run("create table wide (id int, filler text); create index on wide (f(id)) where id = 1");
    arm(&mut ann, "perform pg_sleep(1.5)");
    ann.run("insert into wide select id, repeat('x', 10000) from generate_series(1, 300) id");
    all_agree(&cluster, &mut ann);
    cluster.backend(3).sees(SUSPENDED, "");
}

#[test]
fn in_ddl() {
    let (mut cluster, mut ann) = start("certify");
    ann.run("create table t (id int); insert into t values (1), (2); create domain number as int; create table n (id number); insert into n values (1)");
    cluster.catch_up(3);
    cluster.stop_proxy(3);
    arm(&mut ann, HANG);
    ann.run("create unique index hung on t (f(id))");
    arm(&mut ann, "raise sqlstate 'XX000'");
    for ddl in [
        "create index folded on t ((id + f(1)))",
        "alter table t add check (f(id) > 0)",
        "alter table t add fixed int default f(3)",
        "alter table t add twin int generated always as (f(id)) stored",
        "alter table t alter fixed type bigint using f(fixed) + 1",
        "alter domain number add check (f(value) > 0)",
        "alter index hung rename to renamed",
    ] {
        ann.run(ddl);
    }
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    all_agree(&cluster, &mut ann);
    cluster.client(3).sees("select id, fixed, twin, f(id) from t order by id", "1|4|1|1;2|4|2|2");
    cluster.backend(3).sees(SUSPENDED, "folded;renamed");
}
