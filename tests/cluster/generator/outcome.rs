//! How a server answered a query, and a tally of many answers.

use std::collections::BTreeMap;
use std::{fmt, io};

use crate::support::Client;
use crate::support::message::{self, Message};

#[derive(Debug)]
pub struct Outcome {
    /// Sorted, since each server has its own physical order.
    pub rows: Vec<String>,
    pub tags: Vec<String>,
    pub error: Option<Failure>,
    /// `I`, `T` or `E`, as in ReadyForQuery.
    pub status: char,
}

#[derive(Debug)]
pub struct Failure {
    pub sqlstate: String,
    pub message: String,
    pub detail: String,
}

impl Outcome {
    pub fn of(client: &mut Client, sql: &str) -> io::Result<Self> {
        let mut replies = Vec::new();
        client.send(&message::query(sql))?;
        let received = client.receive_until(Some(b'Z'), &mut replies);
        let tagged = |tag| replies.iter().filter(move |reply| reply.tag == tag);
        let error = tagged(b'E').next().map(|error| Failure {
            sqlstate: error.field(b'C'),
            message: error.field(b'M'),
            detail: error.field(b'D'),
        });
        received.map_err(|cause| io::Error::other(format!("{cause}, after {error:?}")))?;
        let mut rows: Vec<_> = tagged(b'D').map(Message::row).collect();
        rows.sort();
        let tags = tagged(b'C').map(|tag| String::from_utf8_lossy(&tag.body).replace('\0', "")).collect();
        Ok(Self { rows, tags, error, status: replies.last().unwrap().body[0].into() })
    }

    /// Tells ours from PostgreSQL's own 0A000.
    pub fn refusal(&self) -> Option<&Failure> {
        self.error.as_ref().filter(|error| error.sqlstate == "0A000" && error.message.contains("replicated"))
    }

    fn rows_written(&self) -> usize {
        let writes =
            self.tags.iter().filter(|tag| ["INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|it| tag.starts_with(it)));
        writes.filter_map(|tag| tag.rsplit(' ').next()?.parse::<usize>().ok()).sum()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}. {}", self.sqlstate, abridged(&self.message), abridged(&self.detail))
    }
}

/// One line of at most 300 characters.
pub fn abridged(text: &str) -> String {
    text.split_whitespace().flat_map(|word| " ".chars().chain(word.chars())).skip(1).take(300).collect()
}

#[derive(Default)]
pub struct Tally {
    pub statements: usize,
    pub succeeded: usize,
    pub rows_written: usize,
    /// By SQLSTATE.
    errors: BTreeMap<String, usize>,
    /// By message, which names the check.
    refusals: BTreeMap<String, Refusals>,
}

struct Refusals {
    count: usize,
    shortest: String,
}

impl Tally {
    pub fn count(&mut self, sql: &str, outcome: &Outcome) {
        self.statements += 1;
        if let Some(refusal) = outcome.refusal() {
            let refusals = self.refusals.entry(refusal.message.clone());
            let refusals = refusals.or_insert_with(|| Refusals { count: 0, shortest: sql.into() });
            refusals.count += 1;
            if sql.len() < refusals.shortest.len() {
                refusals.shortest = sql.into();
            }
        } else if let Some(error) = &outcome.error {
            *self.errors.entry(error.sqlstate.clone()).or_default() += 1;
        } else {
            self.succeeded += 1;
            self.rows_written += outcome.rows_written();
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { statements, succeeded, rows_written, .. } = self;
        let failed: usize = self.errors.values().sum();
        let refused = statements - succeeded - failed;
        writeln!(f, "{statements} statements: {succeeded} succeeded, {failed} failed, {refused} were refused")?;
        writeln!(f, "rows inserted, updated or deleted: {rows_written}")?;
        let errors: Vec<_> = self.errors.iter().map(|(sqlstate, count)| format!("{sqlstate} ({count})")).collect();
        writeln!(f, "errors: {}", errors.join(", "))?;
        writeln!(f, "refusals by check:")?;
        self.refusals.iter().try_for_each(|(check, Refusals { count, shortest })| {
            writeln!(f, "{count:7}  {check}\n           as in: {}", abridged(shortest))
        })
    }
}
