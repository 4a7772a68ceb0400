use super::{commit_times, on_every_node};
use crate::support::message::Message;
use crate::support::shared;

/// `large` is too large to be searched for locks.
const TABLES: &str = "
    create table log (n int);
    create type mood as enum ('fine');
    create table small (id int primary key, n int, mood mood); create unique index on small (n) where mood = 'fine';
    insert into small values (1, 1), (2, 2);
    create table child (parent int references small);
    create table large (id bigint primary key, n int, filler char(1900) default '');
    alter table large alter filler set storage plain; insert into large select n, n from generate_series(1, 2300) n;
    create table parted (id int primary key) partition by hash (id);
    create table part partition of parted for values with (modulus 1, remainder 0); insert into parted values (1), (2);
    create table keyless as select 1 as id;
    create view seen as table small";

#[test]
fn of_two_that_lock_in_conflicting_modes_and_write_one_commits() {
    let cluster = shared(TABLES);
    let race = |first: &str, second: &str| {
        let [first, second] = [first, second].map(|sql| format!("{sql}; insert into log values (1)"));
        cluster.race("read committed", [(1, &first), (2, &second)]).iter().filter(|&&has_won| has_won).count()
    };
    let lock = |table: &str, condition: &str, mode: &str| format!("select from {table} where {condition} for {mode}");
    for (first, second, winners) in [
        (lock("small", "n = 1", "update"), lock("seen", "id < 2", "share"), 1),
        (lock("small", "n = 1", "update"), lock("small", "n > 1", "update"), 2),
        (lock("small", "id = 1", "share"), lock("small", "id = 1", "share"), 2),
        (lock("small", "id = 1", "share"), "update small set n = n where id = 1".into(), 1),
        (
            format!("savepoint s; {}; release s", lock("small", "id = 1", "update")),
            lock("small", "id = 1", "update"),
            1,
        ),
        (
            format!("{}; insert into child values (2)", lock("parted", "id = 1", "update")),
            "insert into child values (2)".into(),
            2,
        ),
        (lock("small", "id = 1", "update"), "insert into child values (1)".into(), 1),
        (lock("small", "id = 1", "update"), "insert into child values (2)".into(), 2),
        (lock("small", "id = 1", "no key update"), "insert into child values (1)".into(), 2),
        ("lock small in exclusive mode".into(), "insert into child values (1)".into(), 1),
        ("lock only parted".into(), "lock only parted".into(), 1),
        (lock("large", "id = 7", "update"), lock("large", "id in (8, 7)", "no key update"), 1),
        (lock("large", "id = 7", "update"), lock("large", "id = 8 and n > 0", "update"), 2),
        (lock("large", "n = 7", "update"), "update large set n = n where id = 7".into(), 1),
        (lock("parted", "id = 1", "update"), lock("part", "id = 1", "update"), 1),
        (lock("keyless", "true", "update"), lock("keyless", "true", "update"), 1),
        ("lock small".into(), "lock small in access share mode".into(), 1),
        ("lock small in share mode".into(), "insert into small values (3)".into(), 1),
        ("lock small in row share mode".into(), "lock small in row exclusive mode".into(), 2),
        ("do $$ begin perform from small where id = 1 for update; end $$".into(), lock("small", "id = 1", "update"), 1),
    ] {
        assert_eq!(race(&first, &second), winners, "{first} <> {second}");
    }

    // No replica checks a foreign key, so in neither order does the applier meet a lock.
    for (first, second) in [(0, 1), (1, 0)] {
        let mut clients = cluster.clients([1, 2]);
        clients[0].run("begin; lock small in exclusive mode; insert into log values (1)");
        clients[1].run("begin; insert into child values (1)");
        clients[first].run("commit");
        cluster.catch_up(second + 1);
        clients[second].fails("commit", "40001");
    }

    cluster
        .set_up("create function take(int) returns void language sql as 'select from small where id = $1 for update'");
    assert_eq!([race("select take(1)", "select take(1)"), race("select take(1)", "select take(2)")], [1, 2]);
}

#[test]
fn the_parameters_of_a_prepared_statement_name_the_row() {
    let cluster = shared(TABLES);
    for (keys, second_wins) in [([7_i16, 8], true), ([7, 7], false)] {
        let mut clients = cluster.clients([1, 2]);
        for (client, key) in clients.iter_mut().zip(keys) {
            client.run("begin");
            let parse =
                Message::new(b'P').string("").string("select from large where id = $1 for update").int16(1).int32(21);
            let bind =
                Message::new(b'B').string("").string("").int16(1).int16(1).values(&[key.to_be_bytes().into()]).int16(0);
            let execute = Message::new(b'E').string("").int32(0);
            [parse, bind, execute, Message::new(b'S')].iter().for_each(|message| client.send(message).unwrap());
            client.finish().unwrap();
            client.run("insert into log values (1)");
        }
        clients[0].run("commit");
        cluster.catch_up(2);
        assert_eq!(clients[1].attempt("commit").is_ok(), second_wins, "{keys:?}");
    }
}

#[test]
fn a_locked_row_guards_other_rows_and_clients_of_one_node_only_wait() {
    let cluster =
        shared("create table log (n int); create table owner (id int primary key); insert into owner values (1)");
    let statements = ["select from owner for update", "insert into log select count(*) from log"];
    on_every_node(|node| cluster.client(node), |client| commit_times(client, 5, &statements));
    on_every_node(|_| cluster.client(2), |client| (0..5).for_each(|_| drop(client.run(&statements.join(";")))));
    cluster.all_see("select count(distinct n) from log", "60");
}
