//! What `pg_dump` and `pg_dumpall` show of a server, in a form that can be compared.

use std::collections::BTreeSet;

use super::outcome::abridged;
use crate::support::{Client, Cluster};

/// A dump has no rows of materialized views. This yields a query for each, whose rows look like a table's in a dump.
const VIEW_QUERIES: &str = "
    select format($$select 'COPY ' || %L || format(' %%s', v.*) from %1$s v$$, oid::regclass)
    from pg_class where relkind = 'm' and relispopulated";

/// A line for each definition and for each row, with how many equal ones come before it. Order is left out, since it
/// can depend on OIDs and on where rows are stored.
pub struct Dump(BTreeSet<(String, usize)>);

impl Dump {
    pub fn take(cluster: &Cluster, port: u16) -> Self {
        let run = |tool, options: &[&str]| {
            let server = ["--host=127.0.0.1", "--username=postgres", "--encoding=UTF8", "--port", &port.to_string()];
            cluster.sandbox.succeed(cluster.tool(tool).args(server).args(options))
        };
        let mut lines = split(&(run("pg_dumpall", &["--roles-only"]) + &run("pg_dump", &["--create", "postgres"])));
        let mut client = Client::superuser(port, "pg_catalog").unwrap();
        let queries = client.run(VIEW_QUERIES);
        lines.extend(
            client.run(&queries).split(";COPY ").map(|row| format!("COPY {}", row.trim_start_matches("COPY "))),
        );
        Self::of(lines)
    }

    fn of(mut lines: Vec<String>) -> Self {
        lines.sort();
        Self(lines.chunk_by(String::eq).flat_map(|equals| equals.iter().cloned().zip(0..)).collect())
    }

    fn map(&self, change: impl Fn(&str) -> Option<String>) -> Self {
        Self::of(self.0.iter().filter_map(|(line, _)| change(line)).collect())
    }

    /// Leaves out where a cluster differs from a plain server by design: the increments of sequences, and the
    /// rows of the `loose_` relations, which come from sequences, clocks and chance.
    pub fn without_draws(&self) -> Self {
        self.map(|line| {
            let is_kept = |part: &&str| !part.starts_with("    INCREMENT BY ");
            let line = line.lines().filter(is_kept).collect::<Vec<_>>().join("\n");
            (!line.starts_with("COPY public.loose_")).then_some(line)
        })
    }

    /// An expression that is printed and parsed again can gain or lose parentheses, a null in it can gain a type, and an
    /// interval with fields is cut to those.
    pub fn as_restored(&self) -> Self {
        let without_types_of_nulls = |line: &str| line.split("NULL").map(after_casts).collect::<Vec<_>>().join("NULL");
        let reprinted = |line: &str| without_types_of_nulls(&without_cut_intervals(line)).replace(['(', ')'], "");
        self.map(|line| Some(if line.starts_with("COPY ") { line.into() } else { reprinted(line) }))
    }

    /// To be called on the dump of node 1.
    #[track_caller]
    pub fn equals(&self, other: &Self, other_name: &str) {
        let own = |one: &Self, other: &Self| -> String {
            one.0.difference(&other.0).take(10).map(|(line, _)| format!("\n  {}", abridged(line))).collect()
        };
        assert!(self.0 == other.0, "only node 1 has:{}\nonly {other_name} has:{}", own(self, other), own(other, self));
    }
}

fn without_cut_intervals(line: &str) -> String {
    let mut pieces = line.split("'::interval");
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |mut text, rest| {
        if ["(", " year", " month", " day", " hour", " minute", " second"].iter().any(|fields| rest.starts_with(fields))
        {
            text.truncate(text.rfind('\'').unwrap_or(text.len()));
        }
        text + "'::interval" + rest
    })
}

fn after_casts(mut text: &str) -> &str {
    while let Some(cast) = text.trim_start_matches(')').strip_prefix("::") {
        text = after_type(cast);
    }
    text
}

/// What follows the name of a type, with its modifiers, at the start of a list or of its rest.
fn after_type(text: &str) -> &str {
    let mut depth = 0;
    let is_past = |character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        depth < 0 || depth == 0 && matches!(character, ',' | ';' | '\n')
    };
    &text[text.find(is_past).unwrap_or(text.len())..]
}

/// Drops comments, psql's commands, and the positions of sequences, of which each node has its own.
fn split(dump: &str) -> Vec<String> {
    let (mut lines, mut statement, mut rest) = (Vec::new(), String::new(), dump.split('\n'));
    let is_noise = |line: &str| ["--", "\\", "SELECT pg_catalog.setval("].iter().any(|start| line.starts_with(start));
    while let Some(line) = rest.next() {
        if let Some(copy) = line.strip_suffix(" FROM stdin;") {
            lines.extend(rest.by_ref().take_while(|&row| row != "\\.").map(|row| format!("{copy} {row}")));
        } else if !line.is_empty() && !is_noise(line) {
            statement.extend([line, "\n"]);
            lines.extend(line.ends_with(';').then(|| std::mem::take(&mut statement)));
        }
    }
    lines
}
