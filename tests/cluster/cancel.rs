//! Cancel requests.

use crate::support::message::{CANCEL_REQUEST, greeting};
use crate::support::{Client, Cluster, shared};

const TABLE: &str = "create table t (id int primary key)";

/// Returns once the request has been dealt with, which the server shows by hanging up.
pub fn cancel(cluster: &Cluster, key: &[u8]) {
    let mut messenger = Client::open(cluster.node(1).port()).unwrap();
    messenger.write(&greeting(CANCEL_REQUEST, key)).unwrap();
    assert_eq!(messenger.last_words(), []);
}

#[test]
fn a_cancelled_write_leaves_nothing_and_its_connection_lives() {
    let cluster = shared(TABLE);
    let mut client = cluster.client(1);
    cluster.start_until(1, &mut client, "insert into t values (1); select pg_sleep(3600)", "PgSleep");
    cancel(&cluster, &client.cancel_key);
    client.has_failed("57014");
    client.run("insert into t values (2)");
    cluster.all_see("table t", "2");
}

#[test]
fn a_wrong_key_cancels_nothing() {
    let cluster = shared(TABLE);
    let [mut holder, mut waiter] = cluster.clients([1, 1]);
    holder.run("begin; insert into t values (1)");
    cluster.start_until(1, &mut waiter, "insert into t values (1)", "transactionid");
    let mut key = waiter.cancel_key.clone();
    *key.last_mut().unwrap() ^= 1;
    cancel(&cluster, &key);
    holder.run("rollback");
    waiter.finish().unwrap();
    cluster.all_see("table t", "1");
}

#[test]
fn a_cancel_that_races_with_a_commit_never_makes_the_reply_untrue() {
    let cluster = shared(TABLE);
    let mut client = cluster.client(1);
    let mut acknowledged = Vec::new();
    for id in 0..100 {
        client.start(&format!("insert into t values ({id})"));
        cancel(&cluster, &client.cancel_key);
        match client.finish() {
            Ok(_) => acknowledged.push(id.to_string()),
            Err(error) => assert!(error.is("57014"), "{error}"),
        }
    }
    cluster.all_see("select id from t order by id", &acknowledged.join(";"));
}
