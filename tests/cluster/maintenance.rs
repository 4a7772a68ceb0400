//! Long work on a table while others write to it. `scenarios/concurrently.scenarios` has that work alone.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::{Client, Cluster, shared};

/// Computing the entry of row 0 takes for as long as a gatekeeper of that server holds its lock.
const TABLE: &str = "
    create table t (id int primary key, n int); insert into t select n, n from generate_series(0, 100) n;
    create function slow(n int) returns int immutable language plpgsql set search_path from current as $$ begin
        while n = 0 and pause() loop end loop; return n;
    end $$;
    create function pause() returns bool language sql return exists (
        select pg_sleep(0.02) from pg_locks where locktype = 'advisory' and objid = 4242 offset 0)";

const VALIDITY: &str = "select indisvalid from pg_index where indrelid = 't'::regclass and not indisprimary";

fn close_gate(cluster: &Cluster, node: usize) -> Client {
    let mut gatekeeper = cluster.backend(node);
    gatekeeper.run("select pg_advisory_lock(4242)");
    gatekeeper
}

/// Gives the builder, and the gatekeeper who holds up the build on `node`.
fn build_slowly_on(cluster: &Cluster, node: usize) -> (Client, Client) {
    let (mut builder, mut gatekeeper) = (cluster.client(1), close_gate(cluster, node));
    builder.start("create unique index concurrently on t (slow(n))");
    gatekeeper
        .comes_to_see("select count(*) from pg_stat_activity where wait_event = 'PgSleep' and query ~ '^reindex'", "1");
    (builder, gatekeeper)
}

#[test]
fn no_writer_stops_while_an_index_is_built() {
    let cluster = shared(TABLE);
    let (mut builder, gatekeeper) = build_slowly_on(&cluster, 2);
    for node in cluster.numbers() {
        cluster.client(node).run(&format!("begin; insert into t values (-{node}, -{node}); commit"));
    }
    drop(gatekeeper);
    builder.finish().unwrap();
    cluster.all_see(VALIDITY, "t");
    cluster.all_see("set enable_seqscan = off; select count(*) from t where slow(n) < 0", "3");
}

#[test]
fn a_duplicate_from_a_node_that_is_still_building_fails_the_build_everywhere() {
    let cluster = shared(TABLE);
    let (mut builder, gatekeeper) = build_slowly_on(&cluster, 2);
    let is_built = "select count(*) from pg_index where indrelid = 't'::regclass and indisready and not indisvalid
        and indexrelid::regclass::text !~ '_cc'";
    cluster.backend(3).comes_to_see(is_built, "1");
    cluster.client(2).run("insert into t values (-1, 1)");
    cluster.catch_up(3);
    drop(gatekeeper);
    builder.has_failed("23505");
    cluster.numbers().for_each(|node| cluster.backend(node).comes_to_see(VALIDITY, "f"));
    cluster.all_see("select count(*) from t where n = 1", "2");
}

#[test]
fn a_cancelled_build_leaves_an_invalid_index_everywhere() {
    let cluster = shared(TABLE);
    let (mut builder, _gatekeeper) = build_slowly_on(&cluster, 3);
    crate::cancel::cancel(&cluster, &builder.cancel_key);
    builder.has_failed("57014");
    cluster.numbers().for_each(|node| cluster.backend(node).comes_to_see(VALIDITY, "f"));
    builder.run("drop index concurrently t_slow_idx");
}

/// The nodes tidy up after each in several sessions at once.
#[test]
fn builds_that_keep_failing_stop_no_node() {
    let cluster = shared("");
    thread::scope(|scope| {
        for (table, mut client) in ["a", "b"].into_iter().zip(cluster.clients([1, 2])) {
            scope.spawn(move || {
                client.run(&format!("create table {table} as select 1 as n from generate_series(1, 2)"));
                for _ in 0..10 {
                    client.fails(&format!("create unique index concurrently on {table} (n)"), "23505");
                    client.run(&format!("drop index {table}_n_idx"));
                }
            });
        }
    });
    cluster.all_see("select count(*) from pg_index where indrelid in ('a'::regclass, 'b'::regclass)", "0");
}

#[test]
fn a_node_that_was_away_builds_the_index_when_it_returns() {
    let mut cluster = Cluster::start(TABLE);
    cluster.stop_proxy(3);
    cluster.insist(1, "insert into t values (-1, -1)");
    cluster.client(1).run("create unique index concurrently on t (n)");
    cluster.client(2).fails("create unique index concurrently broken on t ((n % 2))", "23505");
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.operate(1, &["verify", "--indexes"]);
    cluster.client(3).fails("insert into t values (-2, 1)", "23505");

    cluster.operate(2, &["rebuild"]);
    cluster.await_serving(2);
    cluster.operate(1, &["verify"]);
    cluster.client(2).run("drop index broken");
    cluster.all_see(VALIDITY, "t");
}

#[test]
fn maintenance_succeeds_while_another_node_writes_and_no_write_fails() {
    let (cluster, is_over) = (shared(TABLE), AtomicBool::new(false));
    let [mut maintainer, mut writer] = cluster.clients([1, 2]);
    let (outcomes, writes) = thread::scope(|scope| {
        let writes = scope.spawn(|| {
            let write =
                || (!is_over.load(Ordering::Relaxed)).then(|| writer.run("update t set n = n + 1 where id = 0"));
            std::iter::from_fn(write).count()
        });
        let statements = [
            "vacuum full t",
            "cluster t using t_pkey",
            "reindex table t",
            "create index concurrently on t (n)",
            "reindex table concurrently t",
            "drop index concurrently t_n_idx",
        ];
        let outcomes =
            [statements; 2].concat().into_iter().map(|sql| (sql, maintainer.attempt(sql))).collect::<Vec<_>>();
        is_over.store(true, Ordering::Relaxed);
        (outcomes, writes.join().unwrap())
    });
    assert!(outcomes.iter().all(|(_, outcome)| outcome.is_ok()), "{outcomes:?}");
    cluster.all_see("select n from t where id = 0", &writes.to_string());
}
