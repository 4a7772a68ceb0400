//! The isolation anomalies of Adya and of Bailis et al., with each client on a node of its own.
//!
//! Where one server would make the second writer wait, nodes let both go on, and one fails with 40001.

use std::thread;

use crate::support::{Client, Cluster, shared};

const READ_COMMITTED: &str = "read committed";
const REPEATABLE_READ: &str = "repeatable read";

const STOCK: &str = "
    create table stock (item text primary key, count int);
    insert into stock values ('bolt', 10), ('nut', 20)";
const BOLTS: &str = "select count from stock where item = 'bolt'";
const NUTS: &str = "select count from stock where item = 'nut'";
const BOTH: &str = "select count from stock order by item";

fn set(item: &str, count: i32) -> String {
    format!("update stock set count = {count} where item = '{item}'")
}

/// Runs a scenario at each level, on fresh stock, with a transaction open on each node.
fn at(levels: &[&str], scenario: impl Fn(&Cluster, [Client; 3], &str)) {
    for level in levels {
        let cluster = shared(STOCK);
        let mut clients = cluster.clients([1, 2, 3]);
        for client in &mut clients {
            client.run(&format!("begin isolation level {level}"));
        }
        scenario(&cluster, clients, level);
    }
}

fn at_both_levels(scenario: impl Fn(&Cluster, [Client; 3], &str)) {
    at(&[READ_COMMITTED, REPEATABLE_READ], scenario);
}

#[test]
fn g0_writes_of_two_transactions_never_interleave() {
    at_both_levels(|cluster, [mut a, mut b, _], _| {
        a.run(&set("bolt", 11));
        b.run(&set("bolt", 12));
        b.run(&set("nut", 22));
        a.run(&set("nut", 21));
        a.run("commit");
        b.fails("commit", "40001");
        cluster.all_see(BOTH, "11;21");
    });
}

#[test]
fn g1a_an_aborted_write_is_never_read() {
    at_both_levels(|cluster, [mut a, mut b, _], _| {
        a.run(&set("bolt", 99));
        b.sees(BOLTS, "10");
        a.run("rollback");
        a.run(&set("nut", 21));
        cluster.all_see(BOTH, "10;21");
        b.sees(BOLTS, "10");
    });
}

#[test]
fn g1b_an_intermediate_write_is_never_read() {
    at_both_levels(|cluster, [mut a, mut b, _], level| {
        a.run(&set("bolt", 99));
        b.sees(BOLTS, "10");
        a.run(&set("bolt", 11));
        a.run("commit");
        cluster.settle();
        b.sees(BOLTS, if level == READ_COMMITTED { "11" } else { "10" });
    });
}

#[test]
fn g1c_information_never_flows_in_a_circle() {
    at_both_levels(|cluster, [mut a, mut b, _], _| {
        a.run(&set("bolt", 11));
        b.run(&set("nut", 22));
        a.sees(NUTS, "20");
        b.sees(BOLTS, "10");
        a.run("commit");
        b.run("commit");
        cluster.all_see(BOTH, "11;22");
    });
}

#[test]
fn otv_an_observed_transaction_never_vanishes() {
    at_both_levels(|cluster, [mut a, mut b, mut c], level| {
        a.run(&format!("{}; {}; commit", set("bolt", 11), set("nut", 21)));
        cluster.settle();
        b.run(&set("bolt", 12));
        c.sees(BOLTS, "11");
        b.run(&set("nut", 22));
        c.sees(NUTS, "21");
        b.run("commit");
        cluster.settle();
        c.sees(BOTH, if level == READ_COMMITTED { "12;22" } else { "11;21" });
    });
}

#[test]
fn pmp_a_predicate_keeps_its_rows() {
    at_both_levels(|cluster, [mut a, mut b, _], level| {
        a.sees("select item from stock where count = 30", "");
        b.run("insert into stock values ('washer', 30); commit");
        cluster.settle();
        a.sees("select item from stock where count > 25", if level == READ_COMMITTED { "washer" } else { "" });
    });
}

#[test]
fn pmp_a_write_by_predicate_loses_to_a_change_of_its_rows() {
    at_both_levels(|cluster, [mut a, mut b, _], _| {
        a.run("update stock set count = count + 10");
        b.sees("delete from stock where count = 20 returning item", "nut");
        a.run("commit");
        b.fails("commit", "40001");
        cluster.all_see(BOTH, "20;30");
    });
}

#[test]
fn p4_an_update_is_never_lost() {
    at(&[REPEATABLE_READ], |cluster, [mut a, mut b, mut c], _| {
        for client in [&mut a, &mut b, &mut c] {
            client.sees(BOLTS, "10");
        }
        a.run(&set("bolt", 11));
        b.run(&set("bolt", 12));
        a.run("commit");
        b.fails("commit", "40001");
        cluster.settle();
        c.fails(&set("bolt", 13), "40001");
        cluster.all_see(BOLTS, "11");
    });
}

#[test]
fn g_single_reads_are_never_skewed() {
    at(&[REPEATABLE_READ], |cluster, [mut a, mut b, _], _| {
        a.sees(BOLTS, "10");
        b.run(&format!("{}; {}; commit", set("bolt", 15), set("nut", 15)));
        cluster.settle();
        a.sees(NUTS, "20");
        a.fails("delete from stock where count = 20", "40001");
    });
}

#[test]
fn g2_item_write_skew_is_allowed_as_in_any_snapshot_isolation() {
    let cluster = shared(STOCK);
    let [bolts, nuts] = ["bolt", "nut"].map(|item| format!("{BOTH}; {}", set(item, 0)));
    cluster.both_win(REPEATABLE_READ, [(1, &bolts), (2, &nuts)]);
    cluster.all_see(BOTH, "0;0");
}

#[test]
fn a_reader_sees_whole_transactions_in_order_while_other_nodes_write() {
    const MOVES: i32 = 100;
    let cluster = shared(STOCK);
    let one_move = "begin; update stock set count = count + 1 where item = 'bolt';
        update stock set count = count - 1 where item = 'nut'; commit";
    let [first, second, mut reader] = cluster.clients([1, 2, 3]);
    thread::scope(|scope| {
        let writers = [first, second].map(|mut writer| {
            scope.spawn(move || {
                for _ in 0..MOVES {
                    while let Err(error) = writer.attempt(one_move) {
                        assert!(error.is("40001"), "{error}");
                        writer.run("rollback");
                    }
                }
            })
        });
        let mut most_bolts = 0;
        while !writers.iter().all(|writer| writer.is_finished()) {
            let counts: Vec<i32> = reader.run(BOTH).split(';').map(|count| count.parse().unwrap()).collect();
            assert!(counts[0] + counts[1] == 30 && counts[0] >= most_bolts, "{counts:?} after {most_bolts} bolts");
            most_bolts = counts[0];
        }
    });
    cluster.all_see(BOLTS, &(10 + 2 * MOVES).to_string());
}
