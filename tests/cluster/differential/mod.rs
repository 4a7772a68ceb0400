//! A client cannot tell the proxy from PostgreSQL: the same messages get the same replies, and leave the same rows.

mod random;
pub mod script;
mod startup;
mod transcript;

use std::cell::RefCell;

use self::script::{Pace, Script};
use crate::support::{Client, Plain, Turn, compare, converge, in_new_schema, shared};

/// What scripts work on. They may also create a table named `extra`.
const SCHEMA: &str = "
    create table t (id int primary key, v text);
    create table child (parent int references t deferrable initially deferred);
    create function put(id int) returns int language sql as 'insert into t values (id) returning id';
    create function shout(id int) returns int language plpgsql as $$
        begin raise notice 'putting %', id; return put(id); end $$;
    create function farewell() returns trigger language plpgsql as $$
        begin raise notice 'committing %', new.id; return null; end $$;
    create constraint trigger farewell after insert on t initially deferred
        for each row when (new.v = 'loud') execute function farewell();
    create function dawdle() returns trigger language plpgsql as 'begin perform pg_sleep(0.45); return null; end';
    create constraint trigger dawdle after insert on t initially deferred
        for each row when (new.v = 'slow') execute function dawdle();
    create view sly as select put(4)";

struct Pair {
    /// Direct connections to each node's server, and last to the plain one.
    servers: RefCell<Vec<Client>>,
    /// A client of each node, and last of the plain server. They clear away what the previous script has left.
    sweepers: RefCell<Vec<Client>>,
    plain: Plain,
    /// A known difference: since PostgreSQL 18 a Query or a Call no longer commits the pipeline before it.
    needs_pipelines_closed: bool,
    cluster: Turn,
}

fn sweep(sweeper: &mut Client) {
    if sweeper.run("select to_regclass('extra')") == "extra" {
        sweeper.run("drop table extra");
    }
    sweeper.run("delete from child; delete from t");
}

impl Pair {
    fn new() -> Self {
        let cluster = shared(SCHEMA);
        let plain = Plain::like(&cluster);
        let model = || Client::superuser(plain.port(), &cluster.schema).unwrap();
        model().run(&in_new_schema(&cluster.schema, SCHEMA));
        let servers = cluster.backends().into_iter().chain([model()]).collect();
        let mut sweepers: Vec<_> = cluster.numbers().map(|node| cluster.client(node)).chain([model()]).collect();
        for sweeper in &mut sweepers {
            // Commits that cancel out may still be on their way when the servers already look alike.
            sweeper.run("set pgchorus.consistency = strong");
        }
        let needs_pipelines_closed = model().run("select current_setting('server_version_num')::int >= 180000") == "t";
        Self { servers: RefCell::new(servers), sweepers: sweepers.into(), plain, needs_pipelines_closed, cluster }
    }

    fn model(&self) -> Client {
        Client::superuser(self.plain.port(), &self.cluster.schema).unwrap()
    }

    fn compare(&self, script: &Script, pace: Pace, node: usize) -> Result<(), String> {
        let mut sweepers = self.sweepers.borrow_mut();
        sweep(&mut sweepers[node - 1]);
        sweep(sweepers.last_mut().unwrap());
        let closed = self.needs_pipelines_closed.then(|| script.with_pipelines_closed());
        let play = |client| closed.as_ref().unwrap_or(script).play(client, pace);
        let expected = play(self.model());
        assert!(expected.is_whole(), "the script waits for a reply that PostgreSQL does not send:\n{expected}");
        let replies = expected.compare(&play(self.cluster.client(node)));
        let outcome =
            replies.inspect_err(|_| self.cluster.settle()).and_then(|()| converge(&mut self.servers.borrow_mut()));
        outcome.map_err(|difference| format!("sent {pace:?} through node {node}:\n{difference}"))
    }
}

/// Plays each script in a file at every pace, and reports all that differ.
fn check(file: &str) {
    let pair = Pair::new();
    let mut failures = Vec::new();
    for section in file.split("\n== ").skip(1) {
        let (title, text) = section.split_once('\n').unwrap();
        let mut rounds = Pace::ALL.into_iter().zip(pair.cluster.numbers().cycle());
        if let Err(difference) = rounds.try_for_each(|(pace, node)| pair.compare(&Script::parse(text), pace, node)) {
            failures.push(format!("== {title}\n{text}{difference}"));
        }
    }
    assert!(failures.is_empty(), "{} scripts differ:\n\n{}", failures.len(), failures.join("\n\n"));
}

#[test]
fn simple_queries() {
    check(include_str!("simple.wire"));
}

#[test]
fn extended_queries() {
    check(include_str!("extended.wire"));
}

#[test]
fn copy() {
    check(include_str!("copy.wire"));
}

#[test]
fn session_state() {
    check(include_str!("session.wire"));
}

/// Guards the other tests against a comparison that sees nothing.
#[test]
fn a_difference_in_replies_or_in_rows_is_noticed() {
    let pair = Pair::new();
    let port = "current_setting('port')";
    let difference = pair.compare(&Script::parse(&format!("Query select {port}")), Pace::InTurns, 1).unwrap_err();
    assert!(difference.contains(&pair.plain.port().to_string()), "{difference}");

    let mut sides = [pair.model(), pair.cluster.client(1)];
    for side in &mut sides {
        side.run(&format!("insert into t values (1, {port})"));
    }
    assert!(compare(&mut sides).is_err());
}
