//! What is particular to `vote`. `PROTOCOL=vote` runs all the other tests under it too.

use std::{fs, thread};

use crate::support::{Client, Cluster, eventually};

const COUNTER: &str = "create table t (id int primary key, n int); insert into t values (1, 0), (2, 0)";

fn increment(mut client: Client, times: usize) {
    let mut attempt = || match client.attempt("update t set n = n + 1 where id = 1") {
        Ok(_) => true,
        Err(error) if error.is("40001") => false,
        Err(error) => panic!("{error}"),
    };
    (0..times).for_each(|_| while !attempt() {});
}

fn id_of(cluster: &Cluster, node: usize) -> serde_json::Value {
    let identity = fs::read(cluster.state_dir(node).join("node.json")).unwrap();
    serde_json::from_slice::<serde_json::Value>(&identity).unwrap()["id"].clone()
}

fn rejoin_heavy_on_a_chain(cluster: &mut Cluster, node: usize, through: usize) {
    cluster.operate(through, &["remove", &format!("n{node}")]);
    cluster.await_exit(node);
    cluster.edit_config(node, |config| format!("weight = 3\ncommunication = \"chain\"\n{config}"));
    cluster.operate(node, &["join"]);
    cluster.restart_proxy(node);
}

#[test]
fn rivals_go_on_without_a_node_which_then_catches_up_or_recovers_its_votes() {
    let mut cluster = Cluster::start_with("vote", COUNTER);
    assert!(!cluster.operate(1, &["status"]).contains("leader"));
    let skew =
        ["select sum(n) from t; update t set n = 1 where id = 1", "select sum(n) from t; delete from t where id = 2"];
    cluster.one_wins("serializable", [(1, skew[0]), (2, skew[1])]);
    cluster.set_up("delete from t; insert into t values (1, 0)");

    // Two votes of three can split, which the paper would leave to the third.
    cluster.kill_proxy(1);
    thread::scope(|scope| {
        for client in cluster.clients([2, 3]) {
            scope.spawn(|| increment(client, 30));
        }
    });
    cluster.client(2).run("alter table t add note text; grant select on t to public");
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.all_see("table t", "1|60|");

    let id = id_of(&cluster, 1);
    cluster.stop_proxy(1);
    cluster.edit_config(1, |config| config.replace("\"vote\"", "\"certify\""));
    cluster.is_refused(1, &["run"], &["runs the protocol \"vote\""]);
    fs::remove_dir_all(cluster.state_dir(1)).unwrap();
    cluster.is_refused(1, &["run"], &["runs the protocol \"vote\""]);
    cluster.edit_config(1, |config| config.replace("\"certify\"", "\"vote\""));
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    assert_eq!(id_of(&cluster, 1), id);
    increment(cluster.client(1), 1);
    assert!(cluster.operate(3, &["verify"]).contains("members: 3"));
    cluster.all_see("table t", "1|61|");
}

#[test]
fn a_heavy_node_on_a_daisy_chain_outlasts_two_light_ones() {
    let mut cluster = Cluster::start_with("vote", COUNTER);
    rejoin_heavy_on_a_chain(&mut cluster, 3, 1);
    cluster.await_voters();
    assert!(cluster.operate(2, &["status"]).contains("voter*3"));

    cluster.numbers().for_each(|node| increment(cluster.client(node), 2));
    [1, 2].into_iter().for_each(|node| cluster.kill_proxy(node));
    increment(cluster.client(3), 2);
    [1, 2].into_iter().for_each(|node| cluster.restart_proxy(node));
    cluster.await_voters();
    cluster.all_see("select sum(n) from t", "8");

    // The majority is now the first node and one that it has never heard of.
    cluster.kill_proxy(1);
    rejoin_heavy_on_a_chain(&mut cluster, 2, 3);
    cluster.await_serving(2);
    cluster.kill_proxy(3);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    cluster.insist(1, "update t set n = 1 where id = 2");
    cluster.restart_proxy(3);
    cluster.await_voters();
    cluster.all_see("select sum(n) from t", "9");
}

/// What it fetches again may come in another order, and then the database's version would stand for other commits.
#[test]
fn a_log_that_lost_its_end_is_found_out_though_it_catches_up_before_postgres_starts() {
    let mut cluster = Cluster::start_with("vote", "create table notes (note text)");
    let segment = cluster.log_folder(3).join("000000000001.votes");
    let earlier_bytes = fs::metadata(&segment).unwrap().len();
    cluster.set_up("insert into notes values ('forgotten')");
    cluster.backend(3).run("checkpoint");
    cluster.kill_proxy(3);
    cluster.crash_database(3);
    fs::File::options().write(true).open(&segment).unwrap().set_len(earlier_bytes).unwrap();
    // Or the mark would give it away at once.
    fs::remove_file(segment.with_file_name("flushed")).unwrap();

    cluster.restart_proxy(3);
    let has_fetched = || String::from_utf8_lossy(&fs::read(&segment).unwrap()).contains("forgotten");
    eventually(|| has_fetched().then_some(()).ok_or("the log is behind"));
    cluster.kill_proxy(3);
    cluster.restart_database(3);
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    assert!(cluster.log(3).contains("the database is ahead of the log"));
    cluster.all_see("table notes", "forgotten");
}
