//! Random schemas, DML, savepoints and DDL from clients on every node at once. Most statements may fail, but no node
//! may stop, each must get its share of work done, exactly the acknowledged blocks must take effect, the replicas must
//! end up identical, and every constraint must hold.
//!
//! `GENERATOR_SEEDS=100..200` tries other seeds. A seed fixes what each client sends, but not how they interleave.

use std::{env, thread};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::{Client, Cluster, Error, shared};

const TRANSACTIONS_PER_CLIENT: usize = 40;
/// Of those that a node's two clients send in transaction blocks. A sound cluster commits 50 to 90.
const LEAST_STATEMENTS_PER_NODE: usize = 30;

/// In the templates, each `<symbol>` stands for a random one of its expansions. `<this>` is one table throughout.
/// Names and values are few, so that statements meet.
const GRAMMAR: &[(&str, &[&str])] = &[
    ("table", &["t0", "t1", "t2", "t3"]),
    ("column", &["a", "b"]),
    ("extra", &["x", "y"]),
    ("n", &["0", "1", "2", "3", "4", "5", "6", "7", "8", "9", "10", "11"]),
    ("value", &["<n>", "<n>", "<n>", "null", "(random() * 12)::int"]),
    ("level", &["read committed", "read committed", "repeatable read", "serializable"]),
    ("key", &["primary key", "primary key", "primary key", "primary key deferrable", "unique", "not null"]),
    ("unique", &["", "", "unique", "unique deferrable initially deferred", "unique nulls not distinct"]),
    ("action", &["no action", "cascade", "cascade", "set null", "restrict"]),
    ("reference", &["references <table> (id) on delete <action> on update <action>"]),
    (
        "payload",
        &[
            "float8 default random()",
            "timestamptz default now()",
            "timestamptz default clock_timestamp()",
            "text default repeat(md5(random()::text), 100)",
            "mood default 'calm'",
            "small[] default '{1, null}'",
            "jsonb",
            "serial",
            "bigint generated always as identity",
            "int generated always as (id * 2) stored",
        ],
    ),
    ("columns", &["id int <key>, a int <unique>, b numeric, x <payload>"]),
    (
        "create",
        &[
            "create table <this> (<columns>)",
            "create table <this> (<columns>)",
            "create unlogged table <this> (<columns>)",
            "create table <this> (id int primary key, a int, b numeric) partition by range (id);
             create table <this>_low partition of <this> for values from (minvalue) to (6);
             create table <this>_rest partition of <this> default",
        ],
    ),
    (
        "dml",
        &[
            "insert into <table> (id, a, b) values (<n>, <value>, <value>) on conflict do nothing",
            "insert into <table> (id, a, b) values (<n>, <value>, <value>)",
            "insert into <table> (id, a) values (<n>, null), (<n> + 12, <value>)",
            "insert into <table> (id) values (<n>) on conflict (id) do update set b = <value>",
            "update <table> set <column> = <value> where id = <n>",
            "update <table> set b = coalesce(b, 0) + 1.0 where id % 3 = <n> % 3",
            "update <table> set id = <n> where id = <n>",
            "update <table> set a = 11 - a",
            "update <table> set <extra> = default where id < <n>",
            "delete from <table> where id = <n>",
            "delete from <table> where a = <n>",
            "select count(*) from <table>",
            "select from <table> where id = <n> for update",
        ],
    ),
    (
        "ddl",
        &[
            "<create>",
            "drop table <this> cascade; <create>",
            "truncate <table> restart identity cascade",
            "alter table <table> add <extra> <payload>",
            "alter table <table> drop <extra> cascade",
            "alter table <table> alter a type bigint",
            "alter table <table> alter b type numeric using b + random()",
            "alter table <table> add foreign key (a) <reference>",
            "alter table <table> add foreign key (a) <reference> deferrable initially deferred",
            "alter table <table> add check (b <> <n>)",
            "alter table <this> drop constraint <this>_a_fkey",
            "alter table <this> drop constraint <this>_pkey cascade",
            "alter table <table> add primary key (id)",
            "alter table <this> rename a to c; alter table <this> rename c to a",
            "alter table t0 rename to t; alter table t1 rename to t0; alter table t rename to t1",
            "alter table <this> detach partition <this>_low",
            "alter table <this> attach partition <this>_low for values from (minvalue) to (6)",
            "create unique index <this>_partial on <this> ((b + id)) where a > <n>",
            "drop index <this>_partial",
            "create trigger audit after insert or update on <table> for each row execute function audit()",
            "create materialized view summary as select id, random() from <table>",
            "refresh materialized view summary",
            "drop table if exists copy; create table copy as select *, random() from <table>",
            "alter type mood add value 'mood <n>'",
            "alter domain small add check (value <> 2 + <n>)",
            "grant select on <table> to public",
        ],
    ),
    ("change", &["<ddl>", "<ddl>", "do $$ begin <ddl>; end $$"]),
    ("savepoint", &["savepoint s", "savepoint s", "rollback to s", "set constraints all immediate"]),
    ("statement", &["<dml>", "<dml>", "<dml>", "<dml>", "<dml>", "<dml>", "<dml>", "<dml>", "<savepoint>", "<change>"]),
];

const SHARED_OBJECTS: &str = "
    create type mood as enum ('calm'); create domain small as int check (value < 100); create table audit (id int);
    create table tally (node int, statements int);
    create function audit() returns trigger language plpgsql as
        'begin insert into audit values (new.id); return null; end'";

/// Yields statements that fail if a constraint is broken, by having PostgreSQL check it afresh.
const RECHECKS: &str = "
    select format('reindex table %s', oid::regclass) from pg_class
    where relnamespace = to_regnamespace(current_schema) and relkind = 'r'
    union all
    select format('alter table %s add %s', conrelid::regclass, pg_get_constraintdef(oid)) from pg_constraint
    where connamespace = to_regnamespace(current_schema) and contype in ('c', 'f') and conrelid <> 0 and conparentid = 0";

/// How PostgreSQL reports that DDL has met other DDL on the same server, where no lock kept them apart.
const CATALOG_RACES: [&str; 2] = ["tuple concurrently", "could not find tuple for constraint"];

fn expand(template: &str, random: &mut StdRng) -> String {
    let mut text = template.to_owned();
    while let Some((symbol, expansions)) = GRAMMAR.iter().find(|(symbol, _)| text.contains(&format!("<{symbol}>"))) {
        text = text.replacen(&format!("<{symbol}>"), expansions.choose(random).unwrap(), 1);
    }
    if text.contains("<this>") { text.replace("<this>", &expand("<table>", random)) } else { text }
}

/// Whether it succeeded. Only errors that PostgreSQL itself could give for such a statement are tolerated.
fn send(client: &mut Client, sql: &str) -> bool {
    let tolerated = ["0A", "22", "23", "25P0", "2B", "3B", "40", "42", "55"];
    match client.attempt(sql) {
        Ok(_) => true,
        Err(Error::Server { sqlstate, text })
            if tolerated.iter().any(|class| sqlstate.starts_with(class)) && !text.contains("cannot be replicated") =>
        {
            false
        }
        Err(error) if error.is("XX000") && CATALOG_RACES.iter().any(|race| error.to_string().contains(race)) => false,
        Err(error) => panic!("{sql}: {error}"),
    }
}

/// Returns how many statements succeeded in blocks that committed. Each block ends by entering its own in `tally`.
fn work(mut client: Client, node: usize, mut random: StdRng) -> usize {
    client.run("set deadlock_timeout = '20ms'");
    let transaction = |_| {
        let statements: Vec<_> = (0..random.random_range(1..5)).map(|_| expand("<statement>", &mut random)).collect();
        let (begin, recovers) = (expand("begin isolation level <level>", &mut random), random.random_bool(0.7));
        let mut step = |sql: &str| send(&mut client, sql);
        if let [alone] = &statements[..] {
            step(alone);
            return 0;
        }
        let mut succeeded = 0;
        let committed = step(&begin)
            && statements.iter().all(|sql| {
                if recovers && !step("savepoint each") {
                    return false;
                }
                let has_succeeded = step(sql);
                succeeded += usize::from(has_succeeded);
                has_succeeded || recovers && step("rollback to each")
            })
            && step(&format!("insert into tally values ({node}, {succeeded})"))
            && step("commit");
        if !committed {
            client.run("rollback");
        }
        if committed { succeeded } else { 0 }
    };
    (0..TRANSACTIONS_PER_CLIENT).map(transaction).sum()
}

fn exercise(cluster: &Cluster, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let mut client = cluster.client(1);
    for table in 0..4 {
        let create = GRAMMAR.iter().find(|(symbol, _)| *symbol == "create").unwrap().1.choose(&mut random).unwrap();
        client.run(&expand(&create.replace("<this>", &format!("t{table}")), &mut random));
        client.run(&format!("insert into t{table} (id, a) select n, n from generate_series(0, 10, 2) n"));
    }
    for _ in 0..2 {
        send(&mut client, &expand("alter table <table> add foreign key (a) <reference>", &mut random));
    }
    cluster.settle();

    let committed = thread::scope(|scope| {
        let mut start = |node| {
            let (client, random) = (cluster.client(node), StdRng::seed_from_u64(random.random()));
            scope.spawn(move || work(client, node, random))
        };
        let workers = [1, 2, 3].map(|node| [start(node), start(node)]);
        workers.map(|pair| pair.into_iter().map(|worker| worker.join().unwrap()).sum::<usize>())
    });
    println!("seed {seed}: the nodes committed {committed:?} statements");
    assert!(committed.iter().all(|&count| count >= LEAST_STATEMENTS_PER_NODE), "a node got too little done");

    cluster.is_identical_in("postgres");
    let acknowledged = committed.map(|count| count.to_string()).join(";");
    client.sees("select sum(statements) from tally group by node order by node", &acknowledged);
    let rechecks = client.run(RECHECKS);
    client.run(&format!("begin; {rechecks}; rollback"));
}

#[test]
fn random_work_on_all_nodes_leaves_identical_replicas_and_intact_constraints() {
    let seeds = env::var("GENERATOR_SEEDS").unwrap_or_else(|_| "0..3".into());
    let (first, end) = seeds.split_once("..").expect("GENERATOR_SEEDS should be a range, such as 100..200");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        exercise(&shared(SHARED_OBJECTS), seed);
    }
}
