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

    client.fails("insert into t (note) values ('refused')", "25006");
    client.sees("select note from t", "before");
    client.sees(&ask, "unknown");
    assert!(says_it_is_read_only(cluster.node(1).port()));
    cluster.is_refused(1, &["status"], &["read-only"]);

    cluster.thaw_proxy(2);
    cluster.thaw_proxy(3);
    let fate = eventually(|| Some(cluster.client(2).run(&ask)).filter(|fate| fate != "unknown").ok_or("unknown"));
    cluster.insist(1, "update t set note = note");
    cluster.all_see(&ask, &fate);
    cluster.all_see("select note from t order by note", if fate == "committed" { "before;in doubt" } else { "before" });
    client.sees("select pgchorus.fate('nonsense')", "unknown");
}

#[test]
#[ignore = "a long run; scripts/test-long has it"]
fn after_every_node_loses_power_no_commit_is_lost_and_no_id_comes_twice() {
    let mut cluster = Cluster::start(TABLE);
    let insert = "insert into t (note) select 'x' from generate_series(1, 100)";
    for node in cluster.numbers() {
        cluster.client(node).run(insert);
    }
    cluster.numbers().for_each(|node| cluster.kill_proxy(node));
    cluster.numbers().for_each(|node| cluster.crash_database(node));
    for node in cluster.numbers().rev() {
        cluster.restart_proxy(node);
        cluster.restart_database(node);
    }
    for node in cluster.numbers() {
        cluster.await_serving(node);
        cluster.client(node).run(insert);
    }
    cluster.all_see("select count(*) from t", "600");
}

#[test]
#[ignore = "a long run; scripts/test-long has it"]
fn a_terminated_node_lets_transactions_finish_and_hands_over() {
    let cluster = Cluster::start(TABLE);
    let leader = cluster.leader();
    let [second, third] = [leader % 3 + 1, (leader + 1) % 3 + 1];
    let [mut busy, idle] = cluster.clients([leader; 2]);
    busy.run("begin; insert into t (note) values ('under way')");
    cluster.terminate_proxy(leader);
    assert_eq!(idle.last_words().pop().unwrap().field(b'C'), "57P01");
    busy.run("commit");
    assert_eq!(busy.last_words().pop().unwrap().field(b'C'), "57P01");
    cluster.await_exit(leader);
    assert!(!cluster.log(leader).contains("did not take over"), "{}", cluster.log(leader));
    for node in [second, third] {
        cluster.client(node).comes_to_see("select note from t", "under way");
    }
    cluster.client(third).run("delete from t");
}
