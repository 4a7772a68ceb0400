//! Random schemas, DML, savepoints and DDL from clients on every node at once. Most statements may fail, but no node
//! may stop, each must get its share of work done, exactly the acknowledged blocks must take effect, the replicas must
//! end up identical, and every constraint must hold.
//!
//! `GENERATOR_SEEDS=100..200` tries other seeds. A seed fixes what each client sends, but not how they interleave.

use std::sync::LazyLock;
use std::{env, thread};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::grammar::Grammar;
use crate::support::{Client, Cluster, Error, shared};

const TRANSACTIONS_PER_CLIENT: usize = 40;
/// Of those that a node's two clients send in transaction blocks. A sound cluster commits 50 to 90.
const LEAST_STATEMENTS_PER_NODE: usize = 30;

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

static GRAMMAR: LazyLock<Grammar> = LazyLock::new(|| Grammar::load(&["races"]));

fn expand(template: &str, random: &mut StdRng) -> String {
    GRAMMAR.expand(template, &[], random).unwrap()
}

/// Whether it succeeded. Only errors that PostgreSQL itself could give for such a statement are tolerated.
fn send(client: &mut Client, sql: &str) -> bool {
    let tolerated = ["0A", "22", "23", "25P0", "2B", "3B", "40", "42", "55"];
    match client.attempt(sql) {
        Ok(_) => true,
        Err(Error::Server { sqlstate, text, .. })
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
        client.run(&GRAMMAR.expand("<create>", &[("Table", &format!("t{table}"))], &mut random).unwrap());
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
    let seeds = env::var("GENERATOR_SEEDS").unwrap_or_else(|_| "0..1".into());
    let (first, end) = seeds.split_once("..").expect("GENERATOR_SEEDS should be a range, such as 100..200");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        exercise(&shared(SHARED_OBJECTS), seed);
    }
}
