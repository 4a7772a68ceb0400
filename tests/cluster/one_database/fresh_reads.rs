use std::thread::sleep;
use std::time::Duration;

use crate::support::{Client, Cluster, eventually, shared};

/// Long enough for a node that keeps reading to get a lease.
fn keep_reading(reader: &mut Client) {
    for _ in 0..8 {
        reader.run("select 1");
        sleep(Duration::from_millis(100));
    }
}

#[test]
fn each_statement_sees_what_was_acknowledged_before_it_with_or_without_a_lease() {
    let cluster = shared("create table t (id int primary key)");
    let [mut writer, mut reader, mut in_block] = cluster.clients([1, 2, 3]);
    in_block.run("begin");
    for id in 1..=100 {
        if id % 40 == 1 {
            keep_reading(&mut reader);
        }
        writer.run(&format!("insert into t values ({id})"));
        reader.sees("select max(id) from t", &id.to_string());
        in_block.sees("select max(id) from t", &id.to_string());
    }
}

#[test]
fn new_roles_and_databases_are_there_at_once() {
    let cluster = shared("");
    let ([mut creator, mut other], name) = (cluster.clients([1, 2]), &cluster.schema);
    creator.run(&format!("create role {name}_user login"));
    other.run(&format!("set role {name}_user"));
    creator.run(&format!("create database {name}"));
    drop(Client::login_to(name, cluster.node(3).port(), &format!("{name}_user"), "", "public").unwrap());
    eventually(|| creator.attempt(&format!("drop database {name}")));
}

#[test]
fn a_node_that_slept_on_its_lease_catches_up_and_one_that_is_alone_warns_once() {
    let cluster = Cluster::start("create table t (id int primary key)");
    let [mut writer, mut reader, mut local] = cluster.clients([1, 3, 3]);
    keep_reading(&mut reader);
    cluster.freeze_proxy(3);
    writer.run("insert into t values (1)");
    reader.start("table t");
    cluster.thaw_proxy(3);
    assert_eq!(reader.finish().unwrap(), "1");
    reader.asides.clear();

    let mut reader = cluster.client(3);
    cluster.kill_proxy(1);
    cluster.kill_proxy(2);
    eventually(|| reader.attempt("table t").ok().filter(|_| !reader.asides.is_empty()).ok_or("no warning"));
    reader.sees("table t", "1");
    assert!(
        matches!(&reader.asides[..], [only] if only.field(b'M').contains("reads may be old")),
        "{:?}",
        reader.asides
    );
    local.run("set pgchorus.consistency = local");
    local.sees("table t", "1");
    assert_eq!(local.asides, []);
    reader.fails("select pg_try_advisory_lock(1)", "25006");
}

#[test]
fn so_do_the_deferred_triggers_of_a_commit() {
    let cluster = shared(
        "create table parent (id int primary key); create table child (id int references parent initially deferred)",
    );
    let [mut first, mut second] = cluster.clients([1, 3]);
    for id in 0..20 {
        second.run(&format!("begin; insert into child values ({id})"));
        first.run(&format!("insert into parent values ({id})"));
        second.run("commit");
    }
}
