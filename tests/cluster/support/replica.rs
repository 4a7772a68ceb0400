//! Compares what several PostgreSQL servers hold in their clients' current schema.

use std::collections::BTreeSet;

use super::{Client, Error, persist};

const COLUMNS: &str = "
    select format('%s.%s %s', relname, attname, format_type(atttypid, atttypmod))
    from pg_class join pg_attribute on attrelid = pg_class.oid and attnum > 0 and not attisdropped
    where relnamespace = to_regnamespace(current_schema)";

/// Yields a query for each table.
const DIGEST_QUERIES: &str = "
    select format(
        $$select %L, count(*), sum(hashtextextended(format('%%s', r.*), 0)) from only %I r$$, relname, relname)
    from pg_class where relnamespace = to_regnamespace(current_schema) and relkind in ('r', 'm') and relispopulated";

const DEFINITIONS: &str = include_str!("definitions.sql");

pub type Lines = BTreeSet<String>;

/// Compares columns and rows, in which a replica also equals a plain server.
pub fn compare(servers: &mut [Client]) -> Result<(), String> {
    compare_by(servers, |server| {
        let digests = server.attempt(DIGEST_QUERIES)?;
        server.attempt(&format!("{COLUMNS}; {digests}")).map(lines)
    })
}

/// Compares everything else that DDL can change, roles and databases included.
pub fn compare_definitions(servers: &mut [Client]) -> Result<(), String> {
    compare_by(servers, definitions)
}

/// The query takes longer to plan than to run, so each session prepares it once.
pub fn definitions(server: &mut Client) -> Result<Lines, Error> {
    match server.attempt("execute definitions") {
        Err(error) if error.is("26000") => {
            server.attempt(&format!("prepare definitions as {DEFINITIONS}; execute definitions"))
        }
        outcome => outcome,
    }
    .map(lines)
}

fn lines(rows: String) -> Lines {
    rows.split(';').map(str::to_owned).collect()
}

fn compare_by(servers: &mut [Client], describe: fn(&mut Client) -> Result<Lines, Error>) -> Result<(), String> {
    let all: Vec<_> = servers.iter_mut().map(describe).collect::<Result<_, _>>().map_err(|error| error.to_string())?;
    let disputed = |lines: &Lines| -> Vec<String> {
        lines.iter().filter(|&line| all.iter().any(|other| !other.contains(line))).cloned().collect()
    };
    let disputes: Vec<_> = all.iter().map(disputed).collect();
    if disputes.iter().all(Vec::is_empty) { Ok(()) } else { Err(format!("server by server, {disputes:?}")) }
}

/// Waits until the servers hold the same.
pub fn converge(servers: &mut [Client]) -> Result<(), String> {
    persist(|| compare(servers))
}
