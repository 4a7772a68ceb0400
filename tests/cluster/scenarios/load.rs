//! What only shows with many clients at work.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::support::shared;

#[test]
fn a_table_can_be_altered_while_other_nodes_write_it_at_full_speed() {
    let cluster =
        shared("create table busy (id serial primary key, n int); create table other (id serial primary key)");
    let done = AtomicBool::new(false);
    let (migrations, acknowledged) = thread::scope(|scope| {
        let writers = cluster.clients([2, 2, 3, 3]).map(|mut client| {
            let done = &done;
            scope.spawn(move || {
                let mut acknowledged = 0;
                while !done.load(Relaxed) {
                    match client.attempt("insert into busy (n) values (1)") {
                        Ok(_) => acknowledged += 1,
                        Err(error) => assert!(error.is("40001"), "{error}"),
                    }
                    client.run("insert into other default values");
                }
                acknowledged
            })
        });
        let mut client = cluster.client(1);
        let migrations = [
            "alter table busy add token uuid not null default gen_random_uuid()",
            "create unique index concurrently on busy (token)",
            "alter table busy alter n type bigint, add seen timestamptz default now()",
            "do $$ begin alter table busy add check (n > 0); end $$",
            "alter table busy drop token",
        ]
        .map(|sql| {
            let rows = client.run("select count(*) from busy");
            client.comes_to_see(&format!("select count(*) > {rows} + 10 from busy"), "t");
            client.attempt(sql)
        });
        done.store(true, Relaxed);
        (migrations, writers.map(|writer| writer.join().unwrap()))
    });
    assert!(migrations.iter().all(Result::is_ok), "{migrations:?}");
    cluster.all_see("select count(*) from busy", &acknowledged.iter().sum::<usize>().to_string());
}

#[test]
fn serializable_transactions_on_different_tables_never_abort_each_other() {
    let nodes = [1, 1, 1, 1, 1, 1, 2, 2];
    let tables = (0..nodes.len()).map(|own| format!("create table t{own} (id serial primary key, seen bigint);"));
    let cluster = shared(&tables.collect::<String>());
    thread::scope(|scope| {
        for (own, mut client) in cluster.clients(nodes).into_iter().enumerate() {
            scope.spawn(move || {
                for _ in 0..40 {
                    client.run("begin isolation level serializable");
                    client.run(&format!("insert into t{own} (seen) select count(*) from t{own}"));
                    client.run("set constraints all immediate");
                    client.run(&format!("update t{own} set seen = seen + 1"));
                    client.run("commit");
                }
            });
        }
    });
}
