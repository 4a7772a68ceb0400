//! Turns the records taken from a transaction into its write set. `sql/0001/01_tables.sql` lists their kinds.

use std::collections::BTreeMap;

use bytes::Buf;

use super::ddl::Recorder;
use super::{Error, Replica, in_proportion};
use crate::wire::sql::Refusal;
use crate::writeset::{Basis, Change, Changes, Claim, Mode, Row, Space, Step, TableChanges, Version, WriteSet, net};

const LOCKS_OUT: Refusal = Refusal {
    what: "a change that shuts pgchorus out of a database",
    hint: "Leave its role a superuser that can log in. To close a database, use CONNECTION LIMIT 0.",
};

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("{} cannot be replicated", .0.what)]
    Refused(Refusal),
    #[error("the captured changes are not in the expected form")]
    Malformed,
    #[error(transparent)]
    Replica(#[from] Error),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

pub struct Taken {
    pub write_set: WriteSet,
    pub isolation: Isolation,
}

struct Record<'a> {
    kind: u8,
    command: u32,
    subject: &'a str,
    old: Option<Row<'a>>,
    new: Option<Row<'a>>,
    claims: &'a [u8],
}

impl<'a> Record<'a> {
    /// Reads the output of `record_send`: a count, then each field's type, length and bytes.
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        input.try_get_u32().ok()?;
        let mut fields = [None; 8];
        for field in &mut fields {
            input.try_get_u32().ok()?;
            if let Ok(length) = usize::try_from(input.try_get_i32().ok()?) {
                *field = Some(input.split_off(..length)?);
            }
        }
        let [kind, command, old_key, new_key, subject, old, new, claims] = fields;
        let row = |key: Option<&[u8]>, image: Option<&'a [u8]>| match image {
            None => Some(None),
            Some(image) => {
                let key = key.and_then(|mut key| key.try_get_u64().ok());
                Some(Some(Row { key, image: std::str::from_utf8(image).ok()? }))
            }
        };
        Some(Self {
            kind: *kind?.first()?,
            command: command.map_or(Some(u32::MAX), |mut command| command.try_get_u32().ok())?,
            subject: std::str::from_utf8(subject.unwrap_or_default()).ok()?,
            old: row(old_key, old)?,
            new: row(new_key, new)?,
            claims: claims.unwrap_or_default(),
        })
    }

    /// In the order of the commands that made them, and then those that the take itself added.
    fn read_all(mut input: &'a [u8]) -> Option<Vec<Self>> {
        let mut records = Vec::new();
        while !input.is_empty() {
            records.push(Self::read(&mut input)?);
        }
        records.sort_by_key(|record| record.command);
        Some(records)
    }

    fn detail(&self) -> &'a str {
        self.old.map_or("", |row| row.image)
    }

    fn body(&self) -> &'a str {
        self.new.map_or("", |row| row.image)
    }
}

/// The versions as of which a transaction's claims hold.
#[derive(Clone, Copy)]
struct Footing {
    isolation: Isolation,
    began: Version,
    snapshot: Version,
    locks: Version,
}

impl Replica {
    /// `began` and `applied` are what this node had applied before the transaction's first statement, and before the
    /// take. Returns nothing if it changed nothing that other nodes need.
    pub async fn write_set(
        &self,
        database: &str,
        taken: &[u8],
        began: Version,
        applied: Version,
    ) -> Result<Option<Taken>, CaptureError> {
        let records = in_proportion(taken.len(), || Record::read_all(taken)).ok_or(CaptureError::Malformed)?;
        let (last, records) = records.split_last().ok_or(CaptureError::Malformed)?;
        let visible = Version(last.detail().parse().map_err(|_| CaptureError::Malformed)?);
        let isolation = match last.subject {
            "serializable" => Isolation::Serializable,
            "repeatable read" => Isolation::RepeatableRead,
            _ => Isolation::ReadCommitted,
        };
        let footing = Footing { isolation, began, snapshot: visible.max(began), locks: visible.max(applied) };

        let states: Vec<&str> = records.iter().filter(|record| record.kind == b's').map(Record::body).collect();
        let differences = if states.is_empty() { Vec::new() } else { self.shared_differences(&states).await? };
        let write_set = in_proportion(taken.len(), || Builder::new(database, footing).build(records, differences))?;
        Ok(write_set.map(|write_set| Taken { write_set, isolation }))
    }

    /// What leads to each recorded state of the roles from the one before, starting at the committed one.
    async fn shared_differences(&self, states: &[&str]) -> Result<Vec<Option<Difference>>, CaptureError> {
        let query = "select pgchorus.shared_difference(before, after), pgchorus.takes_rights(before, after),
                         pgchorus.locks_out(after)
                     from (select place, coalesce(lag(state) over (order by place), pgchorus.shared_state())::jsonb, state::jsonb
                           from unnest($1::text[]) with ordinality _ (state, place)) _ (place, before, after)
                     order by place";
        let rows = self.anchor()?.client.query(query, &[&states]).await.map_err(Error::from)?;
        if rows.iter().any(|row| row.get(2)) {
            return Err(CaptureError::Refused(LOCKS_OUT));
        }
        let difference = |row: &tokio_postgres::Row| {
            row.get::<_, Option<String>>(0).map(|statements| Difference { statements, takes_rights: row.get(1) })
        };
        Ok(rows.iter().map(difference).collect())
    }
}

/// A change to the roles, or to the properties of databases.
struct Difference {
    statements: String,
    takes_rights: bool,
}

struct Builder<'a> {
    database: &'a str,
    footing: Footing,
    changes: Changes<'a>,
    /// Rows changed since the last step, whose order among themselves does not matter.
    rows: BTreeMap<&'a str, Vec<Change<'a>>>,
    tables: BTreeMap<&'a str, TableClaims>,
    claims: Vec<Claim>,
    ddl: Recorder<'a>,
    /// Some row holds the name of an object, which must still lead to it when the row is applied.
    names_objects: bool,
}

#[derive(Default)]
struct TableClaims {
    exclusive: bool,
    rows: Vec<u64>,
    /// By the mode and the key space that the trigger gave.
    values: BTreeMap<(u8, u64), Vec<u64>>,
}

impl<'a> Builder<'a> {
    fn new(database: &'a str, footing: Footing) -> Self {
        Self {
            database,
            footing,
            changes: Changes::default(),
            rows: BTreeMap::new(),
            tables: BTreeMap::new(),
            claims: Vec::new(),
            ddl: Recorder::new(database, footing.began),
            names_objects: false,
        }
    }

    fn build(
        mut self,
        records: &[Record<'a>],
        differences: Vec<Option<Difference>>,
    ) -> Result<Option<WriteSet>, CaptureError> {
        let Footing { began, snapshot, isolation, .. } = self.footing;
        let mut differences = differences.into_iter();
        for record in records {
            let table = record.subject;
            match record.kind {
                b'r' => self.row(record)?,
                b'c' => {
                    self.step(Step::Clear(table));
                    self.tables.entry(table).or_default().exclusive = true;
                    // The rows that follow were read in the snapshot.
                    if isolation != Isolation::ReadCommitted {
                        self.read(table);
                    }
                }
                b't' => self.step(Step::Generated(format!("truncate {table} cascade").into())),
                b'g' => self.step(Step::Generated(record.body().into())),
                b'd' => {
                    if let Some(ddl) = self.ddl.command(record.subject, record.detail(), record.body())? {
                        self.step(Step::Ddl(ddl));
                    }
                }
                b's' => {
                    if let Some(difference) = differences.next().flatten() {
                        self.shared_change(difference, record.detail() == "replayed");
                    }
                }
                b'o' => self.names_objects = true,
                b'x' => self.tables.entry(table).or_default().exclusive = true,
                b'n' => self.ddl.locked(record.subject),
                b'q' => {
                    let frontier = record.detail().parse().map_err(|_| CaptureError::Malformed)?;
                    self.changes.sequences.push((record.subject, frontier));
                }
                b'R' => self.read(table),
                _ => return Err(CaptureError::Malformed),
            }
        }
        self.end_rows();
        if self.names_objects {
            self.snapshot_claim("the schema".into(), Space::catalog(self.database), Mode::Read, began);
            self.snapshot_claim("the roles".into(), Space::roles(), Mode::Read, began);
        }
        if self.changes.steps.is_empty() && self.changes.sequences.is_empty() {
            return Ok(None);
        }

        let mut claims = Vec::new();
        for (table, held) in self.tables {
            held.into_claims(self.database, table, self.footing, &mut claims);
        }
        claims.extend(self.claims);
        claims.extend(self.ddl.finish()?);
        let (subject, space) = (format!("database {}", self.database), Space::database(self.database));
        claims.push(Claim::whole(subject, space, Mode::Shared, Basis::Lock, snapshot.max(self.footing.locks)));
        Ok(Some(WriteSet { database: self.database.to_owned(), claims, changes: self.changes.encode() }))
    }

    fn row(&mut self, record: &Record<'a>) -> Result<(), CaptureError> {
        self.rows.entry(record.subject).or_default().push(match (record.old, record.new) {
            (None, Some(new)) => Change::Insert(new),
            (Some(old), Some(new)) => Change::Update(old, new),
            (Some(old), None) => Change::Delete(old),
            (None, None) => return Err(CaptureError::Malformed),
        });
        let held = self.tables.entry(record.subject).or_default();
        held.rows.extend([record.old, record.new].iter().flatten().filter_map(|row| row.key));
        for mut claim in record.claims.chunks_exact(17) {
            held.values.entry((claim.get_u8(), claim.get_u64())).or_default().push(claim.get_u64());
        }
        Ok(())
    }

    /// `replayed` says that DDL made the change, and will make it again in its replay.
    fn shared_change(&mut self, difference: Difference, replayed: bool) {
        if !replayed {
            self.step(Step::Generated(difference.statements.into()));
        }
        self.snapshot_claim("the roles".into(), Space::roles(), Mode::Exclusive, self.footing.began);
        if difference.takes_rights {
            self.snapshot_claim("the roles".into(), Space::rights(), Mode::Exclusive, self.footing.began);
        }
    }

    fn step(&mut self, step: Step<'a>) {
        self.end_rows();
        self.changes.steps.push(step);
    }

    /// Leaves a step even if the rows net to nothing, since their keys must still be claimed.
    fn end_rows(&mut self) {
        if !self.rows.is_empty() {
            let tables = std::mem::take(&mut self.rows).into_iter();
            let tables = tables.map(|(table, changes)| TableChanges { table, changes: net(changes) });
            self.changes.steps.push(Step::Rows(tables.collect()));
        }
    }

    fn read(&mut self, table: &str) {
        let space = Space::table(self.database, table);
        self.snapshot_claim(format!("table {table}"), space, Mode::Read, self.footing.snapshot);
    }

    fn snapshot_claim(&mut self, subject: String, space: Space, mode: Mode, since: Version) {
        let claim = Claim::whole(subject, space, mode, Basis::Snapshot, since);
        if self.claims.last() != Some(&claim) {
            self.claims.push(claim);
        }
    }
}

impl TableClaims {
    fn into_claims(self, database: &str, table: &str, footing: Footing, claims: &mut Vec<Claim>) {
        let subject = format!("table {table}");
        let (basis, since) = match footing.isolation {
            Isolation::ReadCommitted => (Basis::Lock, footing.locks),
            Isolation::RepeatableRead | Isolation::Serializable => (Basis::Snapshot, footing.snapshot),
        };
        let rows = (Space::rows(database, table), Mode::Exclusive, false, self.rows);
        let values = self.values.into_iter().map(|((mode, number), keys)| {
            let space = Space::values(database, number);
            (space, if mode == b'r' { Mode::Shared } else { Mode::Exclusive }, mode != b'u', keys)
        });
        for (space, mode, unchecked, mut keys) in [rows].into_iter().chain(values).filter(|claim| !claim.3.is_empty()) {
            keys.sort_unstable();
            keys.dedup();
            claims.push(Claim { subject: subject.clone(), space, mode, basis, since, unchecked, keys });
        }
        let mode = if self.exclusive { Mode::Exclusive } else { Mode::Shared };
        claims.push(Claim::whole(subject, Space::table(database, table), mode, Basis::Lock, footing.locks));
    }
}
