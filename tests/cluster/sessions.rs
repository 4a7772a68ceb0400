//! What a session does beyond relaying: second attempts, strong reads, refusals, and outliving its backend.

use crate::differential::script::Script;
use crate::support::message::{self, PROTOCOL_3_0};
use crate::support::{Client, Cluster, eventually, shared};

const TABLE: &str = "create table t (id int primary key, n int); insert into t values (1, 0)";

/// `bump` passes advisory lock 2, adds 1, and then waits for advisory lock 1. The sequence counts its attempts.
/// The proxy does not see these locks, or it would not run the statement again.
const BUMP: &str = "
    create function bump() returns int language sql as $$
        select pgchorus.local_pg_advisory_lock_shared(2); select pgchorus.local_pg_advisory_unlock_shared(2);
        update t set n = n + 1; select nextval('attempts'::text); select pgchorus.local_pg_advisory_xact_lock(1);
        select n from t $$";

/// Has node 2's client lose `losses` times, if it tries that often. Returns the replies to `script`.
fn lose(cluster: &Cluster, script: &str, losses: usize) -> String {
    let ([mut rival, mut client], mut gate) = (cluster.clients([1, 2]), cluster.backend(2));
    rival.run("update t set n = 0");
    cluster.settle();
    client.run("create temp sequence attempts; declare held cursor with hold for values (1), (2)");
    gate.run("select pg_advisory_lock(1)");
    Script::outline(&format!("{script} => nothing"), &mut client);
    for loss in 1..=losses {
        gate.comes_to_see("select objid from pg_locks where locktype = 'advisory' and not granted", "1");
        // Otherwise the next attempt may reach the row before the applier does, and lose to the same write again.
        gate.run("select pg_advisory_lock(2)");
        rival.run("update t set n = n + 100");
        gate.comes_to_see("select n from t", &(100 * loss).to_string());
        gate.run("select pg_advisory_unlock(2)");
    }
    gate.run("select pg_advisory_unlock(1)");
    let replies = Script::outline("Flush => Z", &mut client);
    format!("{replies} after {}", client.run("select last_value from attempts"))
}

#[test]
fn an_autocommit_statement_that_loses_is_run_again_unless_that_would_show() {
    let cluster = shared(&format!("{TABLE}; {BUMP}"));
    for (script, losses, outcome) in [
        ("Query select bump()", 2, "TD(201)CZ(I) after 3"),
        ("Parse named select bump()\nBind - named\nExecute -\nSync", 2, "12D(201)CZ(I) after 3"),
        ("Query select bump()", 11, "TE(40001)Z(I) after 11"),
        ("Run select bump()\nFlush\nSync", 1, "12TE(40001)Z(I) after 1"),
        ("Query fetch held; select bump()", 1, "TD(1)CTE(40001)Z(I) after 1"),
        ("Query do 'begin raise notice $$seen$$; perform bump(); end'", 1, "NE(40001)Z(I) after 1"),
    ] {
        assert_eq!(lose(&cluster, script, losses), outcome, "{script}");
    }
}

#[test]
fn a_write_hidden_in_a_view_is_run_again_unless_it_has_more_rows_than_can_be_held_back() {
    // A shared node manages every read once any test has made a serializable commit through the writer.
    let cluster = Cluster::start(&format!(
        "{TABLE}; create function put() returns int language sql as 'update t set n = n + 1 returning n';
        create view small as select put(); create view sly as select put(), repeat('x', 100000)"
    ));
    // Just after DDL every query is managed, which shows in the last statement that its backend ran.
    let (mut client, mut backend) = (cluster.client(1), cluster.backend(1));
    let last = format!("select query from pg_stat_activity where pid = {}", client.run("select pg_backend_pid()"));
    eventually(|| {
        client.run("select 1");
        Some(backend.run(&last)).filter(|query| query == "select 1").ok_or("reads are still managed")
    });

    client.sees("table small", "1");
    assert_eq!(Script::outline("Run table small\nSync => Z", &mut client), "12TD(2)CZ(I)");
    client.fails("table sly", "0A000");
    client.run("begin; table sly; commit");
    cluster.all_see("table t", "1|3");
}

/// Each write keeps the applier busy for long enough that a local snapshot would miss it.
fn sees_every_commit(cluster: &Cluster, reader: &mut Client, read: &str) {
    let mut writer = cluster.client(1);
    for _ in 0..2 {
        let written = writer.run("with w as (update t set n = n + 1 returning n) select max(n) from w");
        reader.sees(read, &written);
    }
}

#[test]
fn strong_consistency_sees_every_commit_however_it_is_asked_for() {
    let cluster = shared(&format!("{TABLE}; insert into t select generate_series(2, 500), 0"));
    let (read, strong) = ("select max(n) from t", "pgchorus.consistency = strong");
    let mut reader = cluster.client(2);
    sees_every_commit(&cluster, &mut reader, &format!("begin; set local {strong}; {read}; commit"));
    reader.run(&format!("set {strong}"));
    sees_every_commit(&cluster, &mut reader, read);
    sees_every_commit(&cluster, &mut reader, &format!("begin; declare c cursor for {read}; fetch c; commit"));

    let mut reader = Client::open(cluster.node(2).port()).unwrap();
    let options = format!("-c pgchorus.consistency=strong -c search_path={}", cluster.schema);
    reader.write(&message::startup(PROTOCOL_3_0, &[("user", "postgres"), ("options", &options)])).unwrap();
    reader.finish().unwrap();
    reader.run("set pgchorus.consistency = local");
    reader.run("discard all");
    sees_every_commit(&cluster, &mut reader, read);

    for owner in ["role postgres", "database postgres"] {
        cluster.set_up(&format!("alter {owner} set {strong}; update t set n = n + 1"));
        sees_every_commit(&cluster, &mut cluster.client(2), read);
        cluster.set_up(&format!("alter {owner} reset pgchorus.consistency; update t set n = n + 1"));
    }
}

/// Starts a commit on node 1 that cannot get its verdict before the other nodes are thawed. Returns the backend's id.
fn strand(cluster: &Cluster, client: &mut Client, sql: &str) -> String {
    let pid = client.run("select pg_backend_pid()");
    [2, 3].into_iter().for_each(|node| cluster.freeze_proxy(node));
    client.start(sql);
    let is_waiting = "state = 'idle in transaction' and backend_xid is not null
        and state_change < clock_timestamp() - interval '150 ms'";
    cluster.backend(1).comes_to_see(&format!("select {is_waiting} from pg_stat_activity where pid = {pid}"), "t");
    pid
}

#[test]
fn a_commit_that_awaits_its_verdict_survives_timeouts_and_the_loss_of_its_backend_or_client() {
    let cluster = shared(TABLE);
    let thaw = || [2, 3].into_iter().for_each(|node| cluster.thaw_proxy(node));
    let mut client = cluster.client(1);
    strand(&cluster, &mut client, "set local idle_in_transaction_session_timeout = 100; update t set n = n + 1");
    thaw();
    client.finish().unwrap();

    let pid = strand(&cluster, &mut client, "update t set n = n + 1");
    cluster.backend(1).sees(&format!("select pg_terminate_backend({pid}, 30000)"), "t");
    thaw();
    assert_eq!(Script::outline("Flush => Z", &mut client), "CZ(I)");
    assert_eq!(client.last_words()[0].field(b'C'), "57P01");

    strand(&cluster, &mut cluster.client(1), "update t set n = n + 1");
    thaw();
    cluster.client(1).comes_to_see("table t", "1|3");
}

#[test]
fn a_held_cursor_that_never_ends_does_not_stop_the_node() {
    let cluster = shared(TABLE);
    let script = "Query update t set n = 1; declare c cursor with hold for select pg_sleep(3600)";
    assert_eq!(Script::outline(script, &mut cluster.client(1)), "CNCZ(I)");
    cluster.all_see("table t", "1|1");
}

#[test]
fn an_idle_transaction_still_times_out() {
    let cluster = shared(TABLE);
    let mut client = cluster.client(1);
    client.run("begin; delete from t; set idle_in_transaction_session_timeout = 50");
    assert_eq!(client.last_words()[0].field(b'C'), "25P03");
    cluster.all_see("table t", "1|0");
}

#[test]
fn a_refused_prepare_ends_the_transaction() {
    let cluster = shared(TABLE);
    let script = "Query begin; delete from t; prepare transaction 'p'\nQuery select";
    assert_eq!(Script::outline(script, &mut cluster.client(1)), "CCE(0A000)Z(I)TD()CZ(I)");
    cluster.all_see("table t", "1|0");
}

#[test]
fn a_setval_that_is_rolled_back_leaves_each_node_on_its_own_values() {
    let cluster = shared("create sequence s");
    for mut client in cluster.clients([1, 2, 3]) {
        client.fails("select 1 / (setval('s', 1000) - 1000)", "22012");
    }
    let mut drawn = cluster.clients([1, 2, 3]).map(|mut client| client.run("select nextval('s')"));
    drawn.sort();
    assert!(drawn[0] != drawn[1] && drawn[1] != drawn[2], "{drawn:?}");
}

#[test]
fn the_statement_of_a_client_that_has_gone_is_ended_only_if_it_has_asked_for_that() {
    let cluster = shared(TABLE);
    let (mut client, mut server) = (cluster.client(1), cluster.backend(1));
    client.run("set client_connection_check_interval = '50ms'");
    cluster.start_until(1, &mut client, "update t set n = 1 where pg_sleep(3600) is not null", "PgSleep");
    drop(client);
    server.comes_to_see("select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "0");

    let mut client = cluster.client(1);
    client.run("set client_connection_check_interval = 50; set client_connection_check_interval to 0");
    server.run("begin; lock t");
    cluster.start_until(1, &mut client, "update t set n = n + 2", "relation");
    drop(client);
    server.run("commit");
    cluster.client(2).comes_to_see("table t", "1|2");
}
