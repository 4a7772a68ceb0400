//! A cluster and one plain PostgreSQL, which get the same statements and must answer alike.

use std::fmt::Write;

use super::audit;
use super::outcome::{Failure, Outcome, Tally, abridged};
use crate::support::{Client, Cluster, Plain};

/// With many rows at fault, the first in physical order decides the error. These are the classes that a row can raise.
const ROW_ERRORS: [&str; 4] = ["22", "23", "54", "P0"];

/// A cluster rebuilds the indexes on a row type whose fields change. PostgreSQL leaves them out of order.
const REINDEX_OWN_TYPES: &str = "
    do $$ declare stale regclass; begin
        for stale in select oid from pg_class c where relkind = 'i' and relpersistence = 'p'
            and exists (select from pg_attribute where attrelid = c.oid and atttypid >= 16384)
        loop
            begin execute format('reindex index %s', stale); exception when others then null; end;
        end loop;
    end $$";

/// ALTER DOMAIN can leave an invalidation unprocessed, and PostgreSQL then fails the DDL after the next savepoint with an
/// internal error. Any write in between prevents that, as those of a cluster's event triggers do.
const WRITE_NOTHING: &str = "select lo_unlink(lo_create(0))";

/// What outlasts a run, even one that fails.
#[derive(Default)]
pub struct Record {
    pub tally: Tally,
    /// Each statement as `NODE> SQL`, with any error on an indented line.
    pub script: String,
}

/// The client of one node, and its counterpart.
struct Session {
    proxied: Client,
    plain: Client,
    /// Its queries wait until the node shows every commit so far.
    strong: Client,
}

pub struct Twin<'a> {
    pub record: &'a mut Record,
    sessions: Vec<Session>,
    node: usize,
    plain: Plain,
    cluster: Cluster,
}

impl<'a> Twin<'a> {
    pub fn start(record: &'a mut Record) -> Self {
        let cluster = audit::start_cluster();
        let plain = Plain::like(&cluster);
        let open = |node| Session {
            proxied: cluster.client(node),
            plain: Client::superuser(plain.port(), "public").unwrap(),
            strong: cluster.strong_client(node, "postgres"),
        };
        Self { record, sessions: cluster.numbers().map(open).collect(), node: 1, plain, cluster }
    }

    /// The next statements go to this node's session. The last one's transaction must have ended.
    pub fn move_to(&mut self, node: usize) {
        if std::mem::replace(&mut self.node, node) != node {
            self.sessions[node - 1].strong.run("select 1");
        }
    }

    /// The present session on the plain server, for looking around.
    pub fn model(&mut self) -> &mut Client {
        &mut self.sessions[self.node - 1].plain
    }

    /// Like [`Self::send`], for a statement that counts in the tally.
    pub fn play(&mut self, sql: &str) -> Outcome {
        let outcome = self.send(sql);
        self.record.tally.count(sql, &outcome);
        outcome
    }

    /// Like [`Self::play`], for one that must succeed.
    pub fn run(&mut self, sql: &str) {
        if let Some(error) = self.play(sql).error {
            panic!("{sql}: {error}");
        }
    }

    /// Sends a statement to the proxy, and unless that refuses it to the plain server.
    pub fn send(&mut self, sql: &str) -> Outcome {
        let (session, script) = (&mut self.sessions[self.node - 1], &mut self.record.script);
        writeln!(script, "{}> {sql}", self.node).unwrap();
        let outcome = Outcome::of(&mut session.proxied, sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
        if let Some(error) = &outcome.error {
            writeln!(script, "  ! {error}").unwrap();
        }
        // A cluster keeps every table logged.
        let logged = sql.replace("create unlogged ", "create ");
        if outcome.refusal().is_some() {
            // Either the block has failed, or the transaction is over.
            let stand_in = if outcome.status == 'E' { "select 1 / 0" } else { "rollback" };
            assert_eq!(Outcome::of(&mut session.plain, stand_in).unwrap().status, outcome.status, "after {sql}");
            return outcome;
        }
        let expected = Outcome::of(&mut session.plain, &logged).unwrap();
        if let Some(difference) = difference(&outcome, &expected) {
            panic!("node {} and the plain server answer differently to: {sql}\n{difference}", self.node);
        }
        if outcome.error.is_none() && sql.contains(" drop attribute ") {
            session.plain.run(REINDEX_OWN_TYPES);
        } else if outcome.status == 'T' && sql.contains("alter domain ") {
            session.plain.run(WRITE_NOTHING);
        }
        outcome
    }

    /// Ends the sessions, and compares all that the servers hold.
    pub fn finish(mut self) {
        self.sessions.clear();
        audit::conclude(&self.cluster, Some(&self.plain));
    }
}

fn difference(proxied: &Outcome, plain: &Outcome) -> Option<String> {
    // A field without an ordering is only noticed when two rows are equal up to it.
    let is_of_a_row = |error: &Failure| {
        ROW_ERRORS.contains(&&error.sqlstate[..2])
            || error.message.starts_with("could not identify a comparison function")
    };
    let is_alike = match (&proxied.error, &plain.error) {
        (None, None) => proxied.tags == plain.tags && proxied.rows == plain.rows,
        (Some(one), Some(other)) => one.sqlstate == other.sqlstate || is_of_a_row(one) && is_of_a_row(other),
        _ => false,
    };
    let describe = |one: &Outcome, other: &Outcome| match &one.error {
        Some(error) => format!("{}, {error}", one.status),
        None => {
            let own_row = one.rows.iter().find(|row| !other.rows.contains(row));
            format!("{}, {:?}, with the row {:?}", one.status, one.tags, own_row.map(|row| abridged(row)))
        }
    };
    (!is_alike || proxied.status != plain.status)
        .then(|| format!("  node: {}\n plain: {}", describe(proxied, plain), describe(plain, proxied)))
}
