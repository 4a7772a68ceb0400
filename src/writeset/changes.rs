//! What a transaction did, in the form in which other nodes repeat it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Bulk, Extent, Operation, Run, Spool};

/// Borrows its rows from the buffer that it was read from.
#[derive(Debug, Default, PartialEq)]
pub struct Changes<'a> {
    pub steps: Vec<Step<'a>>,
    /// For each sequence used, the first value that the origin had not reached.
    pub sequences: Vec<(&'a str, i128)>,
}

impl<'a> Changes<'a> {
    /// The sequences, and then one step after another.
    pub fn encode(&self) -> Bytes {
        let mut bytes = postcard::to_stdvec(&self.sequences).expect("writing to memory cannot fail");
        self.steps.iter().for_each(|step| step.encode(&mut bytes));
        bytes.into()
    }

    pub fn decode(bytes: &'a [u8]) -> postcard::Result<Self> {
        let (mut steps, (sequences, mut bytes)) = (Vec::new(), postcard::take_from_bytes(bytes)?);
        while !bytes.is_empty() {
            let (step, rest) = postcard::take_from_bytes(bytes)?;
            steps.push(step);
            bytes = rest;
        }
        Ok(Self { steps, sequences })
    }

    pub fn trial(&self) -> Option<u64> {
        if let Some(&Step::Trial(id)) = self.steps.last() { Some(id) } else { None }
    }

    /// The tables that its steps name, some more than once.
    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().flat_map(|step| match step {
            Step::Rows(tables) => tables.iter().map(|rows| rows.table).collect(),
            Step::Bulk(Bulk { table, .. }) | Step::Clear(table) => vec![*table],
            Step::Increments(increments) => vec![increments.rows.table],
            Step::Ddl(ddl) => ddl.kept.iter().chain(&ddl.replaced).map(String::as_str).collect(),
            Step::Operation(Operation::Truncate { tables }) => tables.iter().map(String::as_str).collect(),
            Step::Operation(Operation::SetMissingValue { table, .. }) => vec![table.as_str()],
            _ => Vec::new(),
        })
    }
}

/// Tables are named by their quoted, qualified names. A log holds a variant's position, so new ones go last.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Step<'a> {
    Rows(#[serde(borrow)] Vec<TableChanges<'a>>),
    Bulk(#[serde(borrow)] Bulk<'a>),
    /// Deletes every row of a table, to make way for those that DDL computed.
    Clear(&'a str),
    /// SQL that pgchorus itself wrote, which runs as a superuser: an operation in format 1, or a switch of formats.
    Sql(#[serde(borrow)] Cow<'a, str>),
    Ddl(Ddl),
    /// Cannot run in a transaction, so it is the only step of its write set.
    Database(DatabaseCommand),
    Increments(#[serde(borrow)] Increments<'a>),
    /// Lists a tentative transaction as dead, with some of its rows.
    Obituary(Obituary, #[serde(borrow)] Vec<TableChanges<'a>>),
    /// From format 2 on.
    Operation(Operation),
    /// From format 2 on, the last step of a write set that has a trial: a random number, by which a member finds its trial.
    Trial(u64),
    /// From format 2 on. Every node but its origin must take a full copy. It is the only step of its write set.
    Overrule,
    /// From format 2 on. Runs of [`LargeObjectChange`](super::LargeObjectChange)s.
    LargeObjects(Vec<Extent>),
}

impl Step<'_> {
    /// Whether it changes nothing but rows.
    pub fn is_rows(&self) -> bool {
        matches!(self, Self::Rows(_) | Self::Bulk(_) | Self::Increments(_) | Self::Obituary(..) | Self::Trial(_))
    }

    /// Calls `visit` with its changes of rows, some at a time.
    pub fn visit_rows(&self, spool: &Spool, mut visit: impl FnMut(&str, &[Change])) -> io::Result<()> {
        match self {
            Self::Rows(tables) => tables.iter().for_each(|rows| visit(rows.table, &rows.changes)),
            Self::Increments(Increments { rows, .. }) => visit(rows.table, &rows.changes),
            Self::Bulk(Bulk { table, runs }) => {
                for &run in runs {
                    visit(table, &Run::read(spool, run)?.changes()?);
                }
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn encode(&self, output: &mut Vec<u8>) {
        *output = postcard::to_extend(self, std::mem::take(output)).expect("writing to memory cannot fail");
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct TableChanges<'a> {
    pub table: &'a str,
    #[serde(borrow)]
    pub changes: Vec<Change<'a>>,
}

/// Updates that change nothing but counters. Each adds the difference between its images to the row, whatever that holds.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Increments<'a> {
    #[serde(borrow)]
    pub rows: TableChanges<'a>,
    pub counters: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Obituary {
    pub id: String,
    pub node: String,
    pub role: String,
    pub epoch_seconds: f64,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change<'a> {
    Insert(#[serde(borrow)] Row<'a>),
    Update(#[serde(borrow)] Row<'a>, #[serde(borrow)] Row<'a>),
    Delete(#[serde(borrow)] Row<'a>),
}

impl<'a> Change<'a> {
    pub fn between(old: Option<Row<'a>>, new: Option<Row<'a>>) -> Option<Self> {
        match (old, new) {
            (Some(old), Some(new)) => Some(Self::Update(old, new)),
            (old, new) => old.map(Self::Delete).or(new.map(Self::Insert)),
        }
    }

    pub fn inverse(self) -> Self {
        match self {
            Self::Insert(row) => Self::Delete(row),
            Self::Update(old, new) => Self::Update(new, old),
            Self::Delete(row) => Self::Insert(row),
        }
    }

    pub fn before(&self) -> Option<Row<'a>> {
        match *self {
            Self::Insert(_) => None,
            Self::Update(row, _) | Self::Delete(row) => Some(row),
        }
    }

    pub fn after(&self) -> Option<Row<'a>> {
        match *self {
            Self::Insert(row) | Self::Update(_, row) => Some(row),
            Self::Delete(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row<'a> {
    /// The hash of its primary key, if it has one.
    pub key: Option<u64>,
    /// PostgreSQL's text for the whole row, under fixed settings.
    pub image: &'a str,
}

/// A client's statement, with all that decides its meaning.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Ddl {
    pub role: String,
    pub settings: BTreeMap<String, String>,
    pub statement: String,
    /// The tables that it touches and whose rows stay as they are, should the replay have to do without them.
    pub kept: Vec<String>,
    /// Those whose rows follow in the write set.
    pub replaced: Vec<String>,
}

impl Ddl {
    /// How long it took on its origin, at most. That travels as a setting, which every format can carry.
    pub fn duration(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.settings.get("pgchorus.seconds_on_origin")?.parse().ok()?).ok()
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct DatabaseCommand {
    pub role: String,
    pub statement: String,
    pub name: String,
    pub action: DatabaseAction,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum DatabaseAction {
    Create { template: String },
    Drop,
    Rename { to: String },
}

impl DatabaseCommand {
    pub fn new_name(&self) -> Option<&str> {
        match &self.action {
            DatabaseAction::Create { .. } => Some(&self.name),
            DatabaseAction::Rename { to } => Some(to),
            DatabaseAction::Drop => None,
        }
    }

    /// The database in which nobody else may be connected while the command runs.
    pub fn needs_alone(&self) -> &str {
        match &self.action {
            DatabaseAction::Create { template } => template,
            DatabaseAction::Drop | DatabaseAction::Rename { .. } => &self.name,
        }
    }
}
