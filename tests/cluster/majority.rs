//! Losing the majority, losing everything at once, and leaving in good order.

use crate::support::message::{self, PROTOCOL_3_0};
use crate::support::{Client, Cluster, eventually};

const TABLE: &str = "create table t (id serial primary key, note text)";

fn says_it_is_read_only(port: u16) -> bool {
    let (mut client, mut replies) = (Client::open(port).unwrap(), Vec::new());
    client.write(&message::startup(PROTOCOL_3_0, &[("user", "postgres")])).unwrap();
    client.receive_until(Some(b'Z'), &mut replies).unwrap();
    replies.iter().any(|reply| reply.tag == b'S' && reply.body == b"default_transaction_read_only\0on\0")
}

#[test]
fn a_node_in_a_minority_reads_and_refuses_writes_and_its_doubts_are_settled_later() {
    let cluster = Cluster::start(&format!("{TABLE}; insert into t (note) values ('before')"));
    let mut client = cluster.client(1);
    assert!(!says_it_is_read_only(cluster.node(1).port()));
    cluster.freeze_proxy(2);
    cluster.freeze_proxy(3);

    let mut replies = Vec::new();
    client.start("insert into t (note) values ('in doubt')");
    client.receive_until(Some(b'Z'), &mut replies).unwrap();
    let error = replies.iter().find(|reply| reply.tag == b'E').unwrap();
    assert_eq!(error.field(b'C'), "08007");
    let detail = error.field(b'D');
    let ask = format!("select pgchorus.fate('{}')", detail.strip_prefix("Its id is ").unwrap().trim_end_matches('.'));

    client.sees("select note from t", "before");
    if cluster.protocol == "elect" {
        // A site that is cut off stays open for tentative commits, and refuses only what can never be one.
        client.fails("truncate t", "25006");
        client.sees(&ask, "undecided");
        assert!(!says_it_is_read_only(cluster.node(1).port()));
    } else {
        client.fails("insert into t (note) values ('refused')", "25006");
        client.sees(&ask, "unknown");
        assert!(says_it_is_read_only(cluster.node(1).port()));
        cluster.is_refused(1, &["status"], &["read-only"]);
    }

    cluster.thaw_proxy(2);
    cluster.thaw_proxy(3);
    let fate = eventually(|| match cluster.client(2).run(&ask) {
        fate if fate == "committed" || fate == "aborted" => Ok(fate),
        open => Err(open),
    });
    cluster.insist(1, "update t set note = note");
    cluster.all_see(&ask, &fate);
    cluster.all_see("select note from t order by note", if fate == "committed" { "before;in doubt" } else { "before" });
    client.sees("select pgchorus.fate('nonsense')", "unknown");
}

/// Only processes die here, so the kernel keeps what they never flushed. `flushes` checks that the log is on disk.
#[test]
fn after_every_process_is_killed_the_log_restores_what_the_databases_lack_and_no_id_comes_twice() {
    let mut cluster = Cluster::start(TABLE);
    let insert = "insert into t (note) select 'x' from generate_series(1, 100)";
    for node in cluster.numbers() {
        cluster.client(node).run(insert);
    }
    [2, 3].into_iter().for_each(|node| cluster.crash_database(node));
    cluster.client(1).run(insert);
    cluster.numbers().for_each(|node| cluster.kill_proxy(node));
    cluster.crash_database(1);

    for node in [3, 2] {
        cluster.restart_proxy(node);
        cluster.restart_database(node);
    }
    // Neither database ever had the last commit, and its origin is still down. `elect` decides nothing without that.
    if cluster.protocol != "elect" {
        for node in [2, 3] {
            cluster.await_serving(node);
            cluster.client(node).comes_to_see("select count(*) from t", "400");
        }
    }
    cluster.restart_proxy(1);
    cluster.restart_database(1);
    for node in cluster.numbers() {
        cluster.await_serving(node);
        cluster.client(node).run(insert);
    }
    cluster.all_see("select count(*) from t", "700");
}

#[test]
fn a_terminated_node_lets_transactions_finish_and_hands_over() {
    let cluster = Cluster::start(TABLE);
    let leader = cluster.leader();
    let [second, third] = [leader % 3 + 1, (leader + 1) % 3 + 1];
    let [mut busy, idle] = cluster.clients([leader; 2]);
    busy.run("begin; insert into t (note) values ('under way')");
    // The log begins with the founding of the cluster, after which all nodes were stopped at once.
    let earlier_bytes = cluster.log(leader).len();
    cluster.terminate_proxy(leader);
    assert_eq!(idle.last_words().pop().unwrap().field(b'C'), "57P01");
    busy.run("commit");
    assert_eq!(busy.last_words().pop().unwrap().field(b'C'), "57P01");
    cluster.await_exit(leader);
    let log = cluster.log(leader).split_off(earlier_bytes);
    assert!(!log.contains("did not take over"), "{log}");
    for node in [second, third] {
        cluster.client(node).comes_to_see("select note from t", "under way");
    }
    // Under `elect` no other kind of commit goes on while a site is down. The other protocols ignore the setting.
    cluster.client(third).run("set pgchorus.commit = 'tentative'; delete from t");
    cluster.client(second).comes_to_see("select count(*) from t", "0");
}
