//! What a client sends. It never waits for a reply, so every script is one long pipeline.

use bytes::{Bytes, BytesMut};
use pgwire::messages::copy::{CopyData, CopyDone};
use pgwire::messages::extendedquery::{Bind, Close, Describe, Execute, Flush, Parse, Sync};
use pgwire::messages::simplequery::Query;
use pgwire::messages::terminate::Terminate;
use rand::prelude::*;

use super::postgres::Row;
use crate::wire::frame::encode;
use crate::wire::frontend::{self, PORTAL, STATEMENT};

/// With how often each is chosen. `$` stands for a new row.
const STATEMENTS: &[(&str, u32)] = &[
    ("insert into t values ($)", 10),
    ("select 1", 4),
    ("select * from hidden $", 3),
    ("select setval(1)", 1),
    ("select 1/0", 1),
    ("nonsense", 1),
    ("alter table t add $", 3),
    ("prepare transaction 'x'", 1),
    ("begin", 6),
    ("commit", 6),
    ("commit and chain", 2),
    ("rollback", 2),
    ("rollback and chain", 1),
    ("savepoint s", 2),
    ("rollback to s", 2),
    ("release s", 1),
    ("set pgchorus.consistency = strong", 1),
    ("set pgchorus.consistency = local", 1),
    ("set statement_timeout = 1", 1),
    ("deallocate all", 1),
    ("select pg_advisory_xact_lock(1)", 1),
    ("listen news", 1),
    ("notify news", 1),
    ("set pgchorus.consistency = wrong", 1),
    ("call plain($)", 1),
    ("call imitate()", 1),
    ("analyze t", 1),
    ("cluster t using $", 2),
];

/// These commit, and so fail unless they begin a transaction that is no block. They are chosen less often elsewhere.
pub const LONE_STATEMENTS: &[&str] = &[
    "call batch($, $)",
    "call failing_batch($, $)",
    "do 'batch $ $ commit'",
    "create index concurrently on t ($)",
    "drop index concurrently i$",
    "drop index concurrently missing",
    "drop index concurrently if exists missing",
    "alter table t detach partition i$ concurrently",
    "vacuum full t",
    "reindex table concurrently t",
];

fn statement(random: &mut StdRng, lone_share: f64) -> &'static str {
    if random.random_bool(lone_share) {
        return LONE_STATEMENTS.choose(random).unwrap();
    }
    STATEMENTS.choose_weighted(random, |(_, weight)| *weight).unwrap().0
}

/// A function of the client's own.
const FUNCTION: u32 = 100;

#[derive(Clone, Debug, Default)]
pub struct Script {
    pub bytes: BytesMut,
    rows: Row,
}

impl Script {
    pub fn of_queries(queries: &[&str]) -> Self {
        let mut script = Self::default();
        queries.iter().for_each(|text| script.query(text));
        script
    }

    pub fn random(random: &mut StdRng) -> Self {
        let mut script = Self::default();
        for _ in 0..random.random_range(1..=8) {
            let count = *[1, 1, 1, 2, 3, 4].choose(random).unwrap();
            let mut statements: Vec<&str> =
                (0..count).map(|place| statement(random, if place == 0 { 0.2 } else { 0.05 })).collect();
            match random.random_range(0..20) {
                0..8 => script.query(&statements.join("; ")),
                8..16 => {
                    statements.iter().for_each(|text| script.execute(text, random));
                    script.sync();
                }
                16 => {
                    statements[random.random_range(0..count)] = "copy t from stdin";
                    script.query(&statements.join("; "));
                }
                // A Query in a pipeline.
                17 => {
                    script.execute(statement(random, 0.2), random);
                    script.query(&statements.join("; "));
                    script.sync();
                }
                18 => {
                    statements[1..].iter().for_each(|text| script.execute(text, random));
                    frontend::function_call(&mut script.bytes, FUNCTION, &[]);
                    script.sync();
                }
                _ => script.query("create database d"),
            }
        }
        script
    }

    fn with_rows(&mut self, text: &str) -> String {
        let mut pieces = text.split('$');
        let first = pieces.next().unwrap().to_owned();
        pieces.fold(first, |text, piece| format!("{text}{}{piece}", self.new_row()))
    }

    fn new_row(&mut self) -> Row {
        self.rows += 1;
        self.rows
    }

    pub fn query(&mut self, text: &str) {
        let query = Query::new(self.with_rows(text));
        encode(&mut self.bytes, &query);
        if text.contains("copy") {
            let data = CopyData::new(Bytes::from(vec![self.new_row()]));
            encode(&mut self.bytes, &data);
            encode(&mut self.bytes, &CopyDone::new());
        }
    }

    pub fn execute(&mut self, text: &str, random: &mut StdRng) {
        let (text, bytes) = (self.with_rows(text), &mut self.bytes);
        let name = random.random_bool(0.3).then(|| format!("s{}", random.random_range(0..3)));
        encode(bytes, &Parse::new(name.clone(), text, Vec::new()));
        if random.random_bool(0.1) {
            encode(bytes, &Describe::new(STATEMENT, name.clone()));
        }
        encode(bytes, &Bind::new(None, name.clone(), Vec::new(), Vec::new(), Vec::new()));
        if random.random_bool(0.3) {
            encode(bytes, &Describe::new(PORTAL, None));
        }
        encode(bytes, &Execute::new(None, 0));
        if random.random_bool(0.1) {
            encode(bytes, &Flush::new());
        }
        if name.is_some() && random.random_bool(0.5) {
            encode(bytes, &Close::new(STATEMENT, name));
        }
    }

    pub fn flush(&mut self) {
        encode(&mut self.bytes, &Flush::new());
    }

    pub fn sync(&mut self) {
        encode(&mut self.bytes, &Sync::new());
    }

    /// Without waiting for the last reply.
    pub fn terminate(&mut self, random: &mut StdRng) {
        self.execute("select 1", random);
        encode(&mut self.bytes, &Terminate::new());
    }
}
