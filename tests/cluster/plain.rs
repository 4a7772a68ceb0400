//! The short way to a commit, which a transaction takes only if it can have done nothing but change rows.

use crate::support::{Client, Cluster, eventually, shared};

/// Runs `sql`, and tells whether it has committed the short way.
#[track_caller]
fn is_plain(cluster: &Cluster, client: &mut Client, sql: &str) -> bool {
    let pid = client.run("select pg_backend_pid()");
    client.run(sql);
    cluster.backend(1).run(&format!("select query ~ '-- pgchorus' from pg_stat_activity where pid = {pid}")) == "t"
}

/// A client of node 1, once that has found the database to be plain.
fn plain_client(cluster: &Cluster) -> Client {
    let mut client = cluster.client(1);
    eventually(|| is_plain(cluster, &mut client, "update marker set n = n + 1").then_some(()).ok_or("not plain"));
    client
}

const MARKER: &str = "create table marker (n int); insert into marker values (0)";

#[test]
fn rows_keys_and_sequences_travel_as_on_the_long_way() {
    let cluster = shared(&format!(
        "{MARKER}; create table parent (id serial primary key, code text unique);
         create table child (id int primary key, parent int references parent on delete cascade)"
    ));
    let mut client = plain_client(&cluster);
    for sql in [
        "insert into parent (code) values ('a'), ('b'), ('c')",
        "insert into child select id, id from parent",
        "begin; update parent set code = upper(code); savepoint undone; delete from child; rollback to undone; commit",
        "begin isolation level repeatable read; delete from parent where code = 'B'; commit",
        "begin; set local statement_timeout = '1min'; update child set id = -id; commit",
    ] {
        assert!(is_plain(&cluster, &mut client, sql), "{sql}");
    }
    cluster.all_see("select code from parent join child on parent.id = -child.id order by code", "A;C");
    cluster.client(2).sees("select nextval('parent_id_seq') > max(id) from parent", "t");
    cluster.one_wins(
        "read committed",
        [(1, "update parent set code = 'd' where code = 'A'"), (2, "insert into parent (code) values ('d')")],
    );
}

#[test]
fn whatever_might_do_more_takes_the_long_way() {
    let cluster = shared(&format!("{MARKER}; create table t (id int, filler text)"));
    for sql in [
        "insert into t values (1, pg_sleep(0))",
        "insert into t values (2, repeat('x', 20000))",
        "begin isolation level serializable; insert into t values (3); commit",
        "begin; insert into t values (4); do 'begin end'; commit",
    ] {
        assert!(!is_plain(&cluster, &mut plain_client(&cluster), sql), "{sql}");
    }
    let mut client = plain_client(&cluster);
    client.run("create temp table scratch ()");
    assert!(!is_plain(&cluster, &mut client, "insert into t values (5)"));
    cluster.all_see("select id from t order by id", "1;2;3;4;5");
}

#[test]
fn code_that_another_node_adds_during_a_transaction_is_not_missed() {
    let cluster = shared(&format!("{MARKER}; create table t (id int); create table late (id int)"));
    let mut client = plain_client(&cluster);
    client.run("begin; update marker set n = -1");
    cluster.client(2).run(
        "create function follow() returns trigger language plpgsql as 'begin insert into late values (new.id); return null; end';
         create constraint trigger follow after insert on t initially deferred for each row execute function follow()",
    );
    cluster.catch_up(1);
    client.run("insert into t values (1); commit");
    cluster.all_see("table late", "1");
}

#[test]
fn the_comment_on_a_commit_means_nothing_from_a_client() {
    let cluster = shared(MARKER);
    let mut direct = cluster.backend(1);
    direct.run("begin; update marker set n = -1");
    direct.fails("COMMIT; -- pgchorus 1000000 999999", "0A000");
    plain_client(&cluster).run("begin; update marker set n = -2; COMMIT; -- pgchorus 1000000 999999");
    cluster.all_see("select n, (select max(version) < 1000000 from pgchorus.version) from marker", "-2|t");
}

#[test]
fn a_catalog_that_is_changed_under_another_name_is_noticed() {
    let cluster = shared(&format!("{MARKER}; create operator ### (function = lo_create, rightarg = oid)"));
    for value in ["### 4242::oid", "('select to_tsvector(lo_create(4243)::text)'::text).ts_stat"] {
        plain_client(&cluster).run(&format!("insert into marker select 1 from (select {value}) _"));
    }
    cluster.all_see("select count(*) from pg_largeobject_metadata where oid in (4242, 4243)", "2");
}

#[test]
fn a_read_that_writes_under_another_name_is_noticed() {
    let cluster = shared(&format!("{MARKER}; create sequence s"));
    plain_client(&cluster).run("select ('select to_tsvector(lo_create(4244)::text)'::text).ts_stat");
    cluster.set_up("create operator ### (function = lo_create, rightarg = oid)");
    plain_client(&cluster).run("select ### 4245::oid");
    cluster.all_see("select count(*) from pg_largeobject_metadata where oid in (4244, 4245)", "2");

    cluster.set_up("create operator ### (function = setval, leftarg = regclass, rightarg = bigint)");
    for (value, sql) in
        [(1000, "select 's'::regclass ### 1000"), (2000, "update marker set n = 's'::regclass ### 2000")]
    {
        cluster.set_up(sql);
        cluster.catch_up(2);
        cluster.client(2).sees(&format!("select nextval('s') > {value}"), "t");
    }
    cluster.set_up("drop operator ### (regclass, bigint)");
    plain_client(&cluster);
}
