//! Who wins a conflict, and what the loser sees.

use std::thread;

use crate::support::shared;

const SEATS: &str = "
    create table seat (id int primary key, holder text, sold int default 0);
    insert into seat select generate_series(1, 3)";

#[test]
fn of_two_writers_of_one_row_exactly_one_wins() {
    for level in ["read committed", "repeatable read"] {
        let cluster = shared(SEATS);
        let book = |name| format!("update seat set holder = '{name}' where id = 1");
        let winner = cluster.one_wins(level, [(1, &book("ann")), (2, &book("bo"))]);
        cluster.all_see("select holder from seat where id = 1", ["ann", "bo"][winner]);

        cluster.one_wins(level, [(2, "insert into seat values (7, 'ann')"), (3, "insert into seat values (7, 'bo')")]);
        cluster.one_wins(level, [(3, "delete from seat where id = 2"), (1, "update seat set id = 8 where id = 2")]);
    }
}

#[test]
fn writers_of_different_rows_both_win() {
    let cluster = shared(SEATS);
    let [first, second] = [1, 2].map(|id| format!("update seat set sold = 1 where id = {id}"));
    cluster.both_win("repeatable read", [(1, &first), (2, &second)]);
    cluster.all_see("select sold from seat order by id", "1;1;0");
}

#[test]
fn an_idle_holder_of_a_needed_lock_fails_at_its_next_statement() {
    let cluster = shared(SEATS);
    let [mut winner, mut loser] = cluster.clients([1, 2]);
    loser.run("begin; update seat set holder = 'bo'");
    winner.run("update seat set holder = 'ann' where id = 1");
    cluster.settle();
    loser.fails("select 1", "40001");
    loser.fails("select 1", "25P02");
    loser.run("rollback");
    loser.run("update seat set holder = 'bo' where id = 2");
    cluster.all_see("select holder from seat order by id", "ann;bo;");
}

#[test]
fn a_running_holder_of_a_needed_lock_is_interrupted() {
    let cluster = shared(SEATS);
    let [mut winner, mut loser] = cluster.clients([1, 2]);
    loser.run("begin; select from seat for update");
    cluster.start_until(2, &mut loser, "select pg_sleep(3600)", "PgSleep");
    winner.run("update seat set holder = 'ann' where id = 1");
    loser.has_failed("40001");
    loser.run("rollback");
    cluster.all_see("select holder from seat where id = 1", "ann");
}

#[test]
fn a_savepoint_does_not_bring_a_loser_back() {
    let cluster = shared(SEATS);
    let [mut winner, mut loser] = cluster.clients([1, 2]);
    loser.run("begin; update seat set holder = 'bo'; savepoint s");
    winner.run("update seat set holder = 'ann' where id = 1");
    cluster.settle();
    assert!(loser.attempt("rollback to s; commit").is_err());
    loser.run("rollback");
    cluster.all_see("select holder from seat order by id", "ann;;");
}

#[test]
fn read_committed_clients_of_one_node_queue_and_never_abort_each_other() {
    let cluster = shared(SEATS);
    thread::scope(|scope| {
        for mut client in cluster.clients([2; 6]) {
            scope.spawn(move || {
                for _ in 0..40 {
                    // In a block, where the proxy cannot hide a conflict by trying again.
                    client.run("begin");
                    client.run("update seat set sold = sold + 1 where id = 1");
                    client.run("commit");
                }
            });
        }
    });
    cluster.all_see("select sold from seat where id = 1", "240");
}

#[test]
fn a_write_straight_to_a_database_is_refused() {
    let cluster = shared(SEATS);
    assert!(cluster.backend(3).attempt("delete from seat").is_err());
    cluster.all_see("select count(*) from seat", "3");
}
