//! One transaction cannot lock this many tables, so an upgrade has to renew them in batches.

use std::time::{Duration, Instant};

use crate::support::{Client, Cluster, Release, persist};

const TABLES: usize = 2000;
const TABLES_PER_TRANSACTION: usize = 100;
const UPGRADE_PATIENCE: Duration = Duration::from_secs(600);

#[test]
fn two_thousand_tables_upgrade_with_default_lock_settings() {
    let mut cluster = Cluster::of_release(Release::Previous, "certify", 1, "");
    let in_batches = |sql: &str| -> Vec<String> {
        let statements: Vec<_> = (0..TABLES).map(|n| sql.replace('#', &n.to_string())).collect();
        statements.chunks(TABLES_PER_TRANSACTION).map(|batch| batch.join(";")).collect()
    };

    // Adopting is far cheaper than replicated DDL, but the previous release does it in one transaction.
    cluster.stop_proxy(1);
    cluster.operate(1, &["uninstall", "--force"]);
    reconfigure(&cluster, "set max_locks_per_transaction = 1000");
    let mut server = cluster.backend(1);
    for batch in in_batches("create table t# (id int primary key, name text unique)") {
        server.run(&batch);
    }
    cluster.operate(1, &["init"]);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.client(1).run("insert into t0 values (0)");
    cluster.stop_proxy(1);
    reconfigure(&cluster, "reset max_locks_per_transaction");
    cluster.backend(1).sees("select setting = boot_val from pg_settings where name = 'max_locks_per_transaction'", "t");

    cluster.replace_binary(1, Release::Current);
    cluster.restart_proxy(1);
    let start = Instant::now();
    while persist(|| Client::superuser(cluster.node(1).port(), "public")).is_err() {
        assert!(start.elapsed() < UPGRADE_PATIENCE, "the node does not serve");
        assert!(!cluster.log(1).contains("shared memory"), "the upgrade has run out of locks");
    }
    cluster.await_switch();

    let mut client = cluster.client(1);
    for batch in in_batches("insert into t# values (1, 'one')") {
        client.run(&batch);
    }
    client.sees("select id from t0 order by id", "0;1");
    cluster.backend(1).fails(&format!("insert into t{} values (2)", TABLES - 1), "0A000");
}

fn reconfigure(cluster: &Cluster, change: &str) {
    cluster.backend(1).run(&format!("alter system {change}"));
    cluster.stop_database(1);
    cluster.restart_database(1);
}
