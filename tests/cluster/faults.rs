//! One node fails, the others go on, and it catches up. Each node takes a turn, so that one of them is the leader.

use crate::support::Cluster;
use crate::support::eventually;

const TABLE: &str = "create table t (id int primary key)";

#[derive(PartialEq)]
enum Victim {
    Proxy,
    /// Its proxy goes on logging commits.
    Database,
}

fn insert(id: usize) -> String {
    format!("insert into t values ({id}) on conflict do nothing")
}

fn each_node_survives(victim: Victim, fail: impl Fn(&mut Cluster, usize), recover: impl Fn(&mut Cluster, usize)) {
    let mut cluster = Cluster::start(TABLE);
    for node in cluster.numbers() {
        let other = node % 3 + 1;
        // Acknowledged just before the fault, so perhaps not yet on the disk of this node's database.
        cluster.insist(node, &insert(10 * node));
        fail(&mut cluster, node);
        if cluster.protocol == "elect" && victim == Victim::Proxy {
            // A stable commit needs every site. It stays in doubt, unseen, and takes effect once that one is back.
            let mut client = cluster.client(other);
            client.fails(&insert(10 * node + 1), "08007");
            client.sees(&format!("select count(*) from t where id = {}", 10 * node + 1), "0");
        } else {
            cluster.insist(other, &insert(10 * node + 1));
        }
        // The other protocols ignore this setting.
        cluster.insist(other, &format!("set pgchorus.commit = 'tentative'; {}", insert(10 * node + 2)));
        recover(&mut cluster, node);
        cluster.insist(node, &insert(10 * node + 3));
        cluster.client(other).comes_to_see("select count(*) from t", &(4 * node).to_string());
        cluster.settle();
    }
    cluster.all_see("select id from t order by id", "10;11;12;13;20;21;22;23;30;31;32;33");
}

#[test]
fn a_killed_proxy() {
    each_node_survives(Victim::Proxy, |cluster, node| cluster.kill_proxy(node), Cluster::restart_proxy);
}

#[test]
fn a_frozen_proxy() {
    each_node_survives(
        Victim::Proxy,
        |cluster, node| cluster.freeze_proxy(node),
        |cluster, node| cluster.thaw_proxy(node),
    );
}

#[test]
fn a_crashed_database() {
    each_node_survives(
        Victim::Database,
        |cluster, node| cluster.crash_database(node),
        |cluster, node| cluster.restart_database(node),
    );
}

#[test]
fn a_node_waits_for_the_port_that_its_last_process_has_yet_to_release() {
    let cluster = Cluster::alone("");
    cluster.stop_proxy(1);
    let lingering = std::net::TcpListener::bind(("127.0.0.1", cluster.node(1).port())).unwrap();
    let mut run = cluster.command(1, &["run"]);
    let mut proxy = cluster.sandbox.spawn(run.env("PGCHORUS_LOG", "pgchorus::node=debug"), "waiting.log");
    eventually(|| {
        let log = cluster.sandbox.read("waiting.log");
        if log.contains("waiting for the port") { Ok(()) } else { Err(log) }
    });
    drop(lingering);
    cluster.await_serving(1);
    proxy.kill().unwrap();
    proxy.wait().unwrap();
}
