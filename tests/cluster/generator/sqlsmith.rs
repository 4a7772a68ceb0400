//! Feeds SQLsmith's queries to the proxies. Left to itself it would roll every one back, so it only prints them.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::grammar::Grammar;
use super::outcome::{Outcome, Tally};
use super::{audit, types};
use crate::support::{Client, Cluster};

/// After so many, the next node takes over, and rows that were deleted are made up for.
const QUERIES_PER_TURN: usize = 300;
const TYPES_PER_TABLE: usize = 4;
/// Of the tables that hold the results of queries, so many of the latest stay.
const RESULTS_KEPT: usize = 40;

const ROLE: &str = "
    create role smith login; grant create on schema public to smith; create schema result authorization smith;
    alter role smith set statement_timeout = '500ms'; alter role smith set temp_file_limit = '100MB';
    alter role smith set jit = off; alter role smith set max_parallel_workers_per_gather = 0;
    alter role smith set log_min_messages = fatal";

struct Smithy {
    cluster: Cluster,
    grammar: Grammar,
    random: StdRng,
    /// The name of each table, and the types of its columns but the first.
    tables: Vec<(String, Vec<String>)>,
    results: usize,
    tally: Tally,
    /// Those of the present turn that succeeded, among which is the cause if a node stops.
    writes: Vec<String>,
}

pub fn run(duration: Duration, seed: u64) {
    let mut smithy = Smithy::new(seed);
    let target = format!("--target=host=127.0.0.1 port={} user=smith dbname=postgres", smithy.cluster.node(1).port());
    let mut sqlsmith = Command::new("sqlsmith");
    sqlsmith.args([&target, "--dry-run", "--exclude-catalog", &format!("--seed={seed}")]).stdout(Stdio::piped());
    // Its connection reads the whole catalog, which takes longer than the role's timeout allows.
    let mut sqlsmith = sqlsmith.env("PGOPTIONS", "-c statement_timeout=0").spawn().expect("sqlsmith should start");
    let mut lines = BufReader::new(sqlsmith.stdout.take().unwrap()).lines();

    let start = Instant::now();
    for (turn, node) in smithy.cluster.numbers().cycle().enumerate().take_while(|_| start.elapsed() < duration) {
        let mut client = smithy.login(node);
        smithy.refill(&mut client, turn % smithy.tables.len());
        for _ in 0..QUERIES_PER_TURN {
            let mut query = String::new();
            while !query.ends_with(";\n") {
                query.extend([&lines.next().expect("sqlsmith has exited").unwrap(), "\n"]);
            }
            smithy.feed(&mut client, query.trim_end_matches(";\n"));
        }
        audit::all_serve(&smithy.cluster);
        smithy.writes.clear();
    }
    sqlsmith.kill().unwrap();
    sqlsmith.wait().unwrap();

    println!("SQLsmith ran for {} s, and {} results were stored", start.elapsed().as_secs(), smithy.results);
    println!("{}", smithy.tally);
    assert!(smithy.tally.rows_written > 0 && smithy.results > 0, "SQLsmith wrote nothing");
    audit::conclude(&smithy.cluster, None);
}

impl Smithy {
    /// Spreads all types over tables, with and without keys, and fills those.
    fn new(seed: u64) -> Self {
        let (cluster, mut grammar) = (audit::start_cluster(), Grammar::load(&["values"]));
        cluster.set_up(&format!("{}; {ROLE}", types::create_extensions()));
        types::define(&mut grammar, &mut cluster.client(1));
        let mut types = types::with_values(&grammar);
        types.extend(["_int4", "_text", "_float8", "_xml", "_interval", "_jsonb"].map(String::from));
        let tables = types.chunks(TYPES_PER_TABLE).zip(0..).map(|(types, n)| (format!("t{n}"), types.into())).collect();

        let random = StdRng::seed_from_u64(seed);
        let mut smithy =
            Self { cluster, grammar, random, tables, results: 0, tally: Tally::default(), writes: Vec::new() };
        let mut client = smithy.login(1);
        client.run("set statement_timeout = 0");
        for (number, key) in (0..smithy.tables.len()).zip(["serial primary key", "int", "int unique"].iter().cycle()) {
            let (name, types) = &smithy.tables[number];
            let columns: String = types.iter().map(|name| format!(", c_{name} \"{name}\"")).collect();
            client.run(&format!("create table {name} (id {key}{columns})"));
            smithy.refill(&mut client, number);
        }
        smithy
    }

    fn login(&self, node: usize) -> Client {
        Client::login(self.cluster.node(node).port(), "smith", "", "public").unwrap()
    }

    /// Some of these rows fail, or are refused.
    fn refill(&mut self, client: &mut Client, table: usize) {
        let (name, types) = &self.tables[table];
        let values: String = types.iter().map(|name| format!(", <{name}.value>")).collect();
        for id in 0..12 {
            let insert = format!("insert into {name} values ({id}{values})");
            Outcome::of(client, &self.grammar.expand(&insert, &[], &mut self.random).unwrap()).unwrap();
        }
    }

    /// Few of SQLsmith's queries write. So one that returns rows is run again to store them, whatever their types.
    fn feed(&mut self, client: &mut Client, query: &str) {
        let outcome = self.play(client, query);
        if outcome.error.is_some() || outcome.rows.is_empty() || !outcome.tags[0].starts_with("SELECT") {
            return;
        }
        let table = format!("result.r{}", self.results % RESULTS_KEPT);
        let store = format!("drop table if exists {table}; create table {table} as select * from ({query}) q limit 50");
        self.results += usize::from(self.play(client, &store).error.is_none());
    }

    fn play(&mut self, client: &mut Client, sql: &str) -> Outcome {
        let outcome = Outcome::of(client, sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(outcome.status, 'I', "{sql}");
        self.tally.count(sql, &outcome);
        if outcome.error.is_none() && !sql.starts_with("select") {
            self.writes.push(sql.into());
        }
        outcome
    }
}

impl Drop for Smithy {
    fn drop(&mut self) {
        if thread::panicking() {
            println!("the writes since all nodes last served:\n{}", self.writes.join(";\n"));
        }
    }
}
