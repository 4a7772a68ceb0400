//! Sessions with `pgchorus.route = 'writer'`.

use serde_json::Value;

use super::{commit_times, is_disconnected, on_every_node};
use crate::support::{Client, Cluster, Error, eventually, shared};

fn try_routed(cluster: &Cluster, node: usize) -> Result<Client, Error> {
    let parameters = [("search_path", &*cluster.schema), ("options", "-c pgchorus.route=writer")];
    Client::login_with(cluster.node(node).port(), "postgres", "", &parameters)
}

pub fn routed(cluster: &Cluster, node: usize) -> Client {
    try_routed(cluster, node).unwrap()
}

/// The node whose server runs the session.
fn server_of(cluster: &Cluster, client: &mut Client) -> usize {
    let port = client.run("show port");
    cluster.numbers().find(|&node| cluster.node(node).backend_port().to_string() == port).unwrap()
}

#[test]
fn a_role_or_a_connection_chooses_the_route_and_a_session_cannot_change_it() {
    let cluster = shared("");
    let role = format!("{}_user", cluster.schema);
    cluster
        .client(1)
        .run(&format!("create role {role} login superuser; alter role {role} set pgchorus.route = writer"));
    let status: Value = serde_json::from_str(&cluster.operate(2, &["status", "--json"])).unwrap();
    let writer = 1 + status["members"].as_array().unwrap().iter().position(|it| it["is_writer"] == true).unwrap();
    for node in cluster.numbers() {
        let login = |parameters| Client::login_with(cluster.node(node).port(), &role, "", parameters);
        assert_eq!(server_of(&cluster, &mut login(&[("database", "postgres")]).unwrap()), writer);
        assert_eq!(
            server_of(&cluster, &mut login(&[("database", "postgres"), ("pgchorus.route", "local")]).unwrap()),
            node
        );
        assert_eq!(server_of(&cluster, &mut routed(&cluster, node)), writer);
        assert!(login(&[("pgchorus.route", "nowhere")]).is_err_and(|error| error.is("22023")));
    }
    let mut client = cluster.client(1);
    client.fails("set pgchorus.route = writer", "55P02");
    client.run("select set_config('pgchorus.route', lower('writer'), false)");
    client.fails("select 1", "55P02");
    client.run("reset pgchorus.route");
    client.sees("select 1", "1");
}

#[test]
fn writers_wait_and_keys_count_and_other_sessions_never_draw_the_same() {
    let cluster = shared("create table counter (n int); insert into counter values (0)");
    routed(&cluster, 2).run("create table t (id serial, n int)");
    cluster.client(3).run("alter table t add note text; alter sequence t_id_seq cache 1");
    let transaction = "begin; update counter set n = n + 1; insert into t (n) table counter; commit";
    on_every_node(|node| routed(&cluster, node), |client| (0..10).for_each(|_| drop(client.run(transaction))));
    cluster.all_see("select count(*), max(id), bool_and(id = n) from t", "60|60|t");

    let either = |node| if node == 1 { routed(&cluster, node) } else { cluster.client(node) };
    on_every_node(either, |client| commit_times(client, 10, &["insert into t default values"]));
    cluster.all_see("select count(distinct id) from t", "120");
}

#[test]
fn serializable_is_as_fine_as_on_one_server_and_no_skew_gets_through() {
    let cluster = shared(
        "create table t (id int primary key, n int); insert into t select generate_series(1, 20000), 0; analyze t;
         create table duty (id int primary key, is_on bool); insert into duty select generate_series(1, 2), true",
    );
    let race = |mut clients: [Client; 2], statements: [String; 2]| {
        for (client, sql) in clients.iter_mut().zip(statements) {
            client.run(&format!("begin isolation level serializable; {sql}"));
        }
        clients.iter_mut().for_each(|client| client.start("commit"));
        clients.map(|mut client| client.finish()).iter().filter(|outcome| outcome.is_ok()).count()
    };
    let update = |id| format!("update t set n = 1 where id = {id}");
    assert_eq!(race([routed(&cluster, 1), routed(&cluster, 2)], [1, 19000].map(update)), 2);

    let leave = |id| format!("update duty set is_on = false where id = {id} and (select bool_and(is_on) from duty)");
    for round in 0..12 {
        routed(&cluster, 1).run("update duty set is_on = true");
        let other = if round % 4 == 0 { routed(&cluster, 2) } else { cluster.client(round % 4) };
        assert!(race([routed(&cluster, 1), other], [1, 2].map(leave)) < 2, "round {round}");
    }
}

/// The example of a batch report in Ports and Grittner, "Serializable Snapshot Isolation in PostgreSQL".
#[test]
fn a_serializable_reader_fails_if_the_writer_that_it_has_doomed_commits_after_all() {
    let cluster = shared("create table batch as select 1 as n; create table receipt (batch int)");
    let [mut clerk, mut closer, mut reporter] =
        [1, 2, 3].map(|_| routed(&cluster, server_of(&cluster, &mut routed(&cluster, 1))));
    let writer = server_of(&cluster, &mut clerk);
    clerk.run("begin isolation level serializable; insert into receipt table batch");
    closer.run("begin isolation level serializable; update batch set n = 2; commit");
    reporter.run("set pgchorus.consistency = local");
    reporter.sees("begin isolation level serializable read only; table batch", "2");

    let others = || cluster.numbers().filter(|&node| node != writer);
    others().for_each(|node| cluster.freeze_proxy(node));
    clerk.start("commit");
    std::thread::sleep(std::time::Duration::from_millis(300));
    let receipts = reporter.attempt("select count(*) from receipt");
    reporter.start("commit");
    others().for_each(|node| cluster.thaw_proxy(node));
    let outcomes = [clerk.finish(), reporter.finish(), receipts];
    assert!(outcomes.iter().any(|outcome| outcome.as_ref().is_err_and(|error| error.is("40001"))), "{outcomes:?}");
}

#[test]
fn another_node_takes_over_and_the_sequence_goes_on() {
    let mut cluster = Cluster::start("");
    routed(&cluster, 1).run("create sequence s");
    let draw = |cluster: &Cluster, node| eventually(|| try_routed(cluster, node)?.attempt("select nextval('s')"));
    assert_eq!(draw(&cluster, 2), "1");

    let first = server_of(&cluster, &mut routed(&cluster, 1));
    let other = first % 3 + 1;
    let idle = routed(&cluster, other);
    cluster.stop_proxy(first);
    is_disconnected(idle, "shutting down");
    let mut client = routed(&cluster, other);
    client.sees("select nextval('s')", "2");
    let second = server_of(&cluster, &mut client);

    cluster.restart_proxy(first);
    cluster.await_serving(first);
    cluster.operate(first, &["rebuild"]);
    cluster.await_serving(first);
    client.sees("select nextval('s')", "3");
    cluster.backend(first).comes_to_see("select last_value, increment_by from pg_sequences", "3|1");

    let relayed = routed(&cluster, first);
    cluster.freeze_proxy(second);
    assert_eq!(relayed.last_words(), []);
    assert_eq!(draw(&cluster, first), "4");
    cluster.thaw_proxy(second);
    assert_eq!(draw(&cluster, second), "5");
    cluster.settle();
}
