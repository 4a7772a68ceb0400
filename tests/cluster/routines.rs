//! Procedures that commit, while other things happen. `scenarios/routines.scenarios` has them alone.

use std::thread;

use crate::differential::script::Script;
use crate::support::{Client, Cluster, shared};

/// A routine stays in `pause` for as long as the gatekeeper holds its lock.
const TABLES: &str = "
    create table t (id int primary key, n int); insert into t values (1, 0); create table log (batch int);
    create function pause() returns void language plpgsql as $$ begin
        while exists (select from pg_locks where locktype = 'advisory' and objid = 4242) loop perform pg_sleep(0.02); end loop;
    end $$;
    create procedure batches() language plpgsql as $$ begin
        insert into log values (1); commit;
        insert into log values (2); update t set n = n + 1; perform pause(); commit;
        insert into log values (3);
    end $$";

/// Gives the caller, who is in the second batch, and the gatekeeper.
fn pause_on(cluster: &Cluster, node: usize) -> (Client, Client) {
    let (mut client, mut gatekeeper) = (cluster.client(node), cluster.backend(node));
    gatekeeper.run("select pg_advisory_lock(4242)");
    cluster.start_until(node, &mut client, "call batches()", "PgSleep");
    gatekeeper.comes_to_see("select count(*) from pg_locks where relation = 't'::regclass", "1");
    (client, gatekeeper)
}

#[test]
fn a_batch_is_seen_everywhere_while_its_routine_goes_on() {
    let cluster = shared(TABLES);
    let (mut client, gatekeeper) = pause_on(&cluster, 2);
    cluster.client(3).comes_to_see("table log", "1");
    drop(gatekeeper);
    client.finish().unwrap();
    cluster.all_see("select sum(batch), (select n from t) from log", "6|1");
}

#[test]
fn a_batch_that_loses_gets_40001_and_earlier_ones_stay() {
    let cluster = shared(TABLES);
    let (mut client, _gatekeeper) = pause_on(&cluster, 2);
    cluster.insist(3, "update t set n = n + 10");
    let loss = client.receive().unwrap();
    assert!(loss.field(b'C') == "40001" && loss.field(b'H').contains("had committed stay"), "{loss:?}");
    client.finish().unwrap();
    client.sees("select 1", "1");
    cluster.all_see("select sum(batch), (select n from t) from log", "1|10");
}

#[test]
fn a_cancel_takes_back_one_batch() {
    let cluster = shared(TABLES);
    let (mut client, _gatekeeper) = pause_on(&cluster, 1);
    crate::cancel::cancel(&cluster, &client.cancel_key);
    client.has_failed("57014");
    cluster.all_see("select sum(batch), (select n from t) from log", "1|0");
}

#[test]
fn a_routine_that_outlives_its_proxy_commits_nothing_more() {
    let mut cluster = Cluster::start(TABLES);
    let (_client, mut gatekeeper) = pause_on(&cluster, 2);
    cluster.kill_proxy(2);
    gatekeeper.run("select pg_advisory_unlock(4242)");
    gatekeeper.comes_to_see("select count(*) from pg_locks where relation = 't'::regclass", "0");
    gatekeeper.sees("select sum(batch), (select n from t) from log", "1|0");
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    cluster.all_see("select sum(batch), (select n from t) from log", "1|0");
}

#[test]
fn batches_of_all_nodes_lose_no_update() {
    let cluster = shared(TABLES);
    let routine =
        "do $$ begin for i in 1 .. 5 loop update t set n = n + 1; insert into log values (1); commit; end loop; end $$";
    thread::scope(|scope| {
        for mut client in cluster.clients([1, 2, 3]) {
            scope.spawn(move || {
                for error in (0..10).filter_map(|_| client.attempt(routine).err()) {
                    assert!(error.is("40001") || error.is("40003"), "{error}");
                }
            });
        }
    });
    cluster.all_see("select count(*) = (select n from t), count(*) >= 5 from log", "t|t");
}

#[test]
fn a_routine_commits_in_the_extended_protocol_and_its_notifications_arrive() {
    let cluster = shared(TABLES);
    assert_eq!(Script::outline("Run call batches()\nSync", &mut cluster.client(1)), "12nCZ(I)");
    cluster.all_see("select sum(batch) from log", "6");

    let [mut listener, mut sender] = cluster.clients([2, 3]);
    listener.run("listen batch");
    sender.run("do $$ begin insert into log values (4); notify batch; commit; end $$");
    assert_eq!(listener.receive().unwrap().tag, b'A');
}
