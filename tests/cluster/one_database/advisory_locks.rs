use super::{is_disconnected, on_every_node};
use crate::cancel::cancel;
use crate::support::{Client, Cluster, shared};

#[track_caller]
fn is_free(client: &mut Client, key: &str, expected: bool) {
    client.sees(&format!("select pg_try_advisory_xact_lock({key})"), if expected { "t" } else { "f" });
}

#[test]
fn a_lock_is_held_on_every_node_for_just_as_long_as_on_its_own() {
    let cluster = shared("create view locker as select pg_advisory_lock(-5, -6)::text");
    let [mut holder, mut other] = cluster.clients([3, 2]);
    let steps = [
        ("select pg_advisory_lock(1), pg_advisory_lock(1)", "1", false),
        ("select pg_advisory_unlock(1)", "1", false),
        ("select 1", "0, 1", true),
        ("select pg_advisory_unlock(1)", "1", true),
        ("table locker", "-5, -6", false),
        ("discard all", "-5, -6", true),
        ("select pg_try_advisory_lock_shared(-9223372036854775807)", "-9223372036854775807", false),
        ("select pg_advisory_unlock_all()", "-9223372036854775807", true),
        ("begin isolation level repeatable read read only; select pg_advisory_xact_lock(2)", "2", false),
        ("savepoint s; select pg_advisory_xact_lock(3)", "3", false),
        ("rollback to s", "3", true),
        ("select 1", "2", false),
        ("commit", "2", true),
        (
            "begin; do $$ begin perform pg_advisory_xact_lock(4); raise 'undo'; exception when others then null; end $$",
            "4",
            true,
        ),
        ("select pg_advisory_xact_lock(5), pg_advisory_lock(6), pg_advisory_lock(null)", "5", false),
        ("select 1 / 0", "5", true),
        ("rollback", "6", false),
    ];
    for (sql, key, expected) in steps {
        assert_eq!(holder.attempt(sql).is_err(), sql == "select 1 / 0", "{sql}");
        is_free(&mut other, key, expected);
    }
    holder.sees("select count(*) from pg_locks where locktype = 'advisory'", "1");
    assert_eq!(holder.asides, []);

    holder.run("select pg_advisory_lock_shared(7)");
    other.sees("select pg_try_advisory_lock_shared(7), pg_try_advisory_lock(7), pg_advisory_unlock_shared(7)", "t|f|t");
    cluster.start_until(2, &mut other, "select pg_advisory_lock(6)", "advisory");
    drop(holder);
    other.finish().unwrap();
}

#[test]
fn each_holder_sees_what_the_last_has_committed_even_inside_one_function() {
    let cluster = shared(
        "create table t (n int);
         create function append() returns void language plpgsql as $$
             begin perform pg_advisory_xact_lock(1); insert into t select count(*) from t; end $$",
    );
    on_every_node(
        |node| cluster.client(node),
        |client| (0..10).for_each(|_| drop(client.run("begin; select append(); commit"))),
    );
    cluster.all_see("select count(distinct n) from t", "60");
}

#[test]
fn a_wait_ends_by_a_timeout_a_cancel_or_a_deadlock_and_leaves_nothing() {
    let cluster = shared("create table t (id int primary key); insert into t values (1)");
    let [mut first, mut second, mut beside_second] = cluster.clients([1, 2, 2]);
    first.run("select pg_advisory_lock(1)");
    second.fails("set local lock_timeout = 50; select pg_advisory_lock(1)", "55P03");
    second.run("set statement_timeout = 50");
    second.fails("select pg_advisory_lock(1)", "57014");
    second.run("reset statement_timeout");
    cluster.start_until(2, &mut second, "select pg_advisory_lock(1)", "advisory");
    cancel(&cluster, &second.cancel_key);
    second.has_failed("57014");
    second.sees("select count(*) from pg_locks where locktype = 'advisory'", "0");

    // The cycle runs through a row lock too.
    second.run("begin; select from t for update");
    beside_second.run("select pg_advisory_lock(2)");
    cluster.start_until(
        2,
        &mut beside_second,
        "select from t for update; select pg_advisory_unlock_all()",
        "transactionid",
    );
    let outcomes = std::thread::scope(|scope| {
        let wait = |client: &mut Client, key: u8| {
            let outcome = client.attempt(&format!("select pg_advisory_lock({key})"));
            client.run("rollback; select pg_advisory_unlock_all()");
            outcome.map_err(|error| error.is("40P01")).err()
        };
        let other = scope.spawn(move || wait(&mut first, 2));
        [wait(&mut second, 1), other.join().unwrap()]
    });
    assert!(matches!(outcomes, [None, Some(true)] | [Some(true), None]), "{outcomes:?}");
    beside_second.finish().unwrap();
}

#[test]
fn a_lock_outlives_any_other_node_and_not_its_own() {
    let mut cluster = Cluster::start("create table t (id int)");
    let [mut holder, mut waiter] = cluster.clients([2, 3]);
    holder.run("select pg_advisory_lock(1)");
    cluster.kill_proxy(1);
    is_free(&mut waiter, "1", false);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
    is_free(&mut cluster.client(1), "1", false);
    holder.run("insert into t values (1)");

    cluster.freeze_proxy(2);
    holder.start("insert into t values (2)");
    waiter.run("select pg_advisory_lock(1)");
    cluster.thaw_proxy(2);
    is_disconnected(holder, "advisory locks");
    cluster.all_see("table t", "1");
}

#[test]
fn a_statement_that_has_unlocked_is_not_run_again() {
    let cluster = shared("create table t (id int primary key, n int); insert into t values (1, 0)");
    let [mut holder, mut other] = cluster.clients([1, 2]);
    holder.run("select pg_advisory_lock(9), pg_advisory_lock(9)");
    let sql = "with u as (update t set n = 1 returning n) select pg_advisory_unlock(9), pg_sleep(3600) from u";
    cluster.start_until(1, &mut holder, sql, "PgSleep");
    other.run("update t set n = 2");
    holder.has_failed("40001");
    is_free(&mut other, "9", false);
}

#[test]
fn a_session_outlives_the_nodes_own_connection() {
    let cluster = shared("");
    let [mut holder, mut other] = cluster.clients([1, 2]);
    holder.run("select pg_advisory_lock(1)");
    let attendant = "from pg_stat_activity where query ~ '^select .*pgchorus.(local_pg_|advisory_locks_of)'";
    cluster
        .backend(1)
        .sees(&format!("select pg_terminate_backend(pid, 60000) {attendant} and pid <> pg_backend_pid()"), "t");
    is_free(&mut other, "1", false);
    holder.sees("select pg_advisory_unlock(1)", "t");
    is_free(&mut other, "1", true);
}
