//! What an application may expect when its connections are spread over all nodes.

mod advisory_locks;
mod fresh_reads;
mod notifications;
mod row_locks;
mod writer;

use std::thread;

use crate::support::{Client, Cluster};

/// Two clients of each node work side by side.
fn on_every_node<T: Send>(clients: impl Fn(usize) -> Client, work: impl Fn(&mut Client) -> T + Sync) -> Vec<T> {
    let (clients, work) = ([1, 2, 3, 1, 2, 3].map(clients), &work);
    thread::scope(|scope| {
        let workers = clients.map(|mut client| scope.spawn(move || work(&mut client)));
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    })
}

/// Repeats a transaction until it has committed so often.
fn commit_times(client: &mut Client, times: usize, statements: &[&str]) {
    let mut commits = 0;
    while commits < times {
        match ["begin"].iter().chain(statements).chain(&["commit"]).try_for_each(|sql| client.attempt(sql).map(drop)) {
            Ok(()) => commits += 1,
            Err(error) => {
                assert!(error.is("40001"), "{error}");
                client.run("rollback");
            }
        }
    }
}

#[track_caller]
fn is_disconnected(client: Client, saying: &str) {
    let last = client.last_words().pop().expect("it should be told why");
    assert!(last.field(b'C') == "57P01" && last.field(b'M').contains(saying), "{last:?}");
}

#[test]
fn autocommit_writers_of_one_row_never_fail() {
    let cluster = crate::support::shared("create table t (id int primary key, n int)");
    let upsert = "insert into t values (1, 1) on conflict (id) do update set n = t.n + 1";
    on_every_node(|node| cluster.client(node), |client| (0..30).for_each(|_| drop(client.run(upsert))));
    cluster.all_see("table t", "1|180");
}

#[test]
fn a_cancel_works_at_any_node() {
    let cluster = crate::support::shared("");
    let mut client = cluster.client(2);
    cluster.start_until(2, &mut client, "select pg_sleep(3600)", "PgSleep");
    crate::cancel::cancel(&cluster, &client.cancel_key);
    client.has_failed("57014");
    for _ in 0..20 {
        crate::cancel::cancel(&cluster, &client.cancel_key);
        client.run("select pg_sleep(0.02)");
    }
}

#[test]
fn no_sequence_is_behind_its_table_and_updates_use_none_up() {
    let cluster: &Cluster = &crate::support::shared("create table t (id serial primary key, n int)");
    let mut clients = cluster.clients([1, 2, 3]);
    let last_value = "select last_value from t_id_seq";
    for inserter in [2, 0, 1] {
        clients[inserter].run("insert into t (n) values (0), (0)");
        clients.iter_mut().for_each(|client| client.sees(&format!("select ({last_value}) >= max(id) from t"), "t"));
    }
    let before = clients.each_mut().map(|client| client.run(last_value));
    (0..9).for_each(|turn| drop(clients[turn % 3].run("update t set n = n + 1")));
    assert_eq!(clients.each_mut().map(|client| client.run(last_value)), before);
}

#[test]
fn what_a_session_drew_before_a_restart_does_not_undo_it() {
    let cluster = crate::support::shared("create table t (id serial primary key)");
    let [mut drawer, mut other] = cluster.clients([1, 2]);
    drawer.run("insert into t select from generate_series(1, 50)");
    other.run("truncate t restart identity");
    std::thread::sleep(std::time::Duration::from_millis(300));
    (1..4).for_each(|id| drop(drawer.run(&format!("insert into t values (-{id})"))));
    other.sees("select nextval('t_id_seq') < 50", "t");
}
