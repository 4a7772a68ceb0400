//! One node fails, the others go on, and it catches up. Each node takes a turn, so that one of them is the leader.

use crate::support::Cluster;

const TABLE: &str = "create table t (id int primary key)";

fn each_node_survives(fail: impl Fn(&mut Cluster, usize), recover: impl Fn(&mut Cluster, usize)) {
    let mut cluster = Cluster::start(TABLE);
    let insert = |id| format!("insert into t values ({id}) on conflict do nothing");
    for node in cluster.numbers() {
        // Acknowledged just before the fault, so perhaps not yet on the disk of this node's database.
        cluster.insist(node, &insert(10 * node));
        fail(&mut cluster, node);
        cluster.insist(node % 3 + 1, &insert(10 * node + 1));
        recover(&mut cluster, node);
        cluster.insist(node, &insert(10 * node + 2));
        cluster.settle();
    }
    cluster.all_see("select id from t order by id", "10;11;12;20;21;22;30;31;32");
}

#[test]
fn a_killed_proxy() {
    each_node_survives(|cluster, node| cluster.kill_proxy(node), Cluster::restart_proxy);
}

#[test]
#[ignore = "a long run; scripts/test-long has it"]
fn a_frozen_proxy() {
    each_node_survives(|cluster, node| cluster.freeze_proxy(node), |cluster, node| cluster.thaw_proxy(node));
}

#[test]
#[ignore = "a long run; scripts/test-long has it"]
fn a_crashed_database() {
    each_node_survives(|cluster, node| cluster.crash_database(node), |cluster, node| cluster.restart_database(node));
}
