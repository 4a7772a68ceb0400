//! An upgrade is killed in each of its windows, and goes on at the next start.

use super::{catalogs, keys, temporal};
use crate::support::{Client, Cluster, Release};

/// More than one batch of renewals.
const TABLES: usize = 60;

const DATABASES: [&str; 2] = ["postgres", "second"];

#[test]
fn while_code_is_installed_and_while_tables_are_renewed() {
    let mut cluster = Cluster::of_release(Release::Previous, "certify", 2, "");
    let each_table = |sql: &str| (0..TABLES).map(|n| sql.replace('#', &n.to_string())).collect::<Vec<_>>().join(";");
    cluster.client(1).run("create database second");
    cluster.strong_client(1, "second").run("create table t (id int primary key)");
    cluster.client(1).run(&each_table("create table t# (id int primary key)"));
    cluster.catch_up(2);
    let copies = cluster.full_copies();

    cluster.stop_proxy(1);
    cluster.replace_binary(1, Release::Current);
    for failpoint in ["upgrade-installed", "upgrade-renewing"] {
        cluster.restart_doomed(1, failpoint);
        cluster.await_failpoint(1, failpoint);
        // A database that is half upgraded still refuses writes past the proxy.
        for table in [0, TABLES - 1] {
            cluster.backend(1).attempt(&format!("insert into t{table} values (0)")).unwrap_err();
        }
    }
    cluster.restart_proxy(1);
    cluster.await_voters();

    for node in cluster.numbers() {
        cluster.client(node).run(&each_table(&format!("insert into t# values ({node})")));
        cluster.strong_client(node, "second").run(&format!("insert into t values ({node})"));
    }
    cluster.verify(1);

    // The other node's upgrade is not disturbed, so it shows what the first should have come to.
    cluster.upgrade(2);
    cluster.await_switch();
    for database in ["postgres", "second", "template1"] {
        let login = |node| Client::login_to(database, cluster.node(node).backend_port(), "postgres", "", "public");
        catalogs::assert_same(&mut login(1).unwrap(), &mut login(2).unwrap());
    }
    assert_eq!(cluster.full_copies(), copies);
}

under_each_protocol!(while_the_format_is_switched);

fn while_the_format_is_switched(protocol: &str) {
    let mut cluster = Cluster::of_release(Release::Previous, protocol, 3, &keys::schema());
    cluster.client(1).run("create database second");
    let tables = DATABASES.map(|database| temporal::Tables::create(&mut cluster.strong_client(1, database)));
    cluster.numbers().for_each(|node| cluster.catch_up(node));
    let copies = cluster.full_copies();

    cluster.upgrade(1);
    cluster.stop_proxy(2);
    cluster.replace_binary(2, Release::Current);
    cluster.restart_doomed(2, "format-switching");
    cluster.await_serving(2);
    cluster.stop_proxy(3);
    cluster.replace_binary(3, Release::Current);
    cluster.restart_proxy(3);
    cluster.await_failpoint(2, "format-switching");

    cluster.restart_proxy(2);
    cluster.await_switch();
    for (database, tables) in DATABASES.iter().zip(tables) {
        tables.assert_hold(&cluster, database, 1, [1, 2]);
        tables.assert_hold(&cluster, database, 2, [2, 3]);
    }
    keys::assert_conflicts(&cluster, 2, 1);
    cluster.verify(2);
    assert_eq!(cluster.full_copies(), copies);
}
