//! Turns the records taken from a transaction into its write set, a page at a time.

use std::sync::Arc;

use super::claims::Claims;
use super::ddl::{Recorder, large_objects_of};
use super::large_objects::LargeObjects;
use super::record::Record;
use super::{Definitions, Error, Replica};
use crate::format::Format;
use crate::wire::sql::Refusal;
use crate::writeset::{
    Basis, Change, Claim, Draft, Mode, Operation, Slot, Space, Step, Terms, Version, WriteSet, in_proportion,
};

/// Applying more than this would hold up the commits behind it, so members stage it beforehand, as they do DDL.
const STAGED_BYTES: usize = 4 << 20;

const LOCKS_OUT: Refusal = Refusal {
    what: "a change that shuts pgchorus out of a database",
    hint: "Leave its role a superuser that can log in. To close a database, use CONNECTION LIMIT 0.",
};

const CHANGES_PASSWORD: Refusal = Refusal {
    what: "a change to the password with which pgchorus logs in",
    hint: "First give every node the new one as next_password, and reload it. It must be stored for SCRAM, and not expire sooner.",
};

const UNPORTABLE: Refusal = Refusal {
    what: "a row that a member with another major version of PostgreSQL may be unable to read",
    hint: "Until all are upgraded, do without columns of types such as regclass, infinite intervals, the new methods of jsonpath and MAINTAIN in an aclitem.",
};

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("{} cannot be replicated", .0.what)]
    Refused(Refusal),
    #[error("the captured changes are not in the expected form")]
    Malformed,
    #[error("invalid value for parameter \"pgchorus.commit\": \"{0}\"")]
    UnknownCommit(String),
    #[error("cannot spill the transaction's changes to disk: {0}")]
    Spill(#[from] std::io::Error),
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
    pub terms: Option<Arc<Terms>>,
    pub needs_trial: bool,
    /// Its reads were left to the server's own checks for SERIALIZABLE, which know only of that server's clients.
    pub trusts_server: bool,
    /// What it has defined, if it has DDL for a trial. The capture leaves this empty, for the session to fill.
    pub definitions: Option<Definitions>,
}

/// A change to the roles, or to the properties of databases.
struct Difference {
    statements: String,
    takes_rights: bool,
}

pub struct Capture<'a> {
    replica: &'a Replica,
    database: String,
    isolation: Isolation,
    /// The versions as of which the transaction's claims hold.
    began: Version,
    snapshot: Version,
    locked: Version,
    taken_bytes: usize,
    draft: Draft<'a>,
    sequences: Vec<(String, i128)>,
    tables: Claims,
    claims: Vec<Claim>,
    ddl: Recorder,
    large_objects: LargeObjects,
    /// The latest recorded state of the roles.
    shared_state: Option<String>,
    /// Some row holds the name of an object, which must still lead to it when the row is applied.
    names_objects: bool,
    /// Members of release 0.1.0 know none.
    has_trials: bool,
    stages_rows: bool,
    changes_definitions: bool,
    /// None under `elect`, and while members of release 0.1.0 would not claim theirs.
    slot: Option<Slot>,
    /// The tables that it has read under SERIALIZABLE.
    serializable_reads: Vec<String>,
}

impl<'a> Capture<'a> {
    /// `began` and `applied` are what this node had applied before the transaction's first statement, and before the
    /// take. A commit that `may_be_undone` waits for no other site. Nor is it compressed, since its size must tell how
    /// much memory undoing it would take.
    pub fn new(
        replica: &'a Replica,
        database: &str,
        (began, applied): (Version, Version),
        may_be_undone: bool,
    ) -> Self {
        let format = replica.format.get();
        let has_trials = format >= Format::TWO;
        Self {
            replica,
            database: database.to_owned(),
            isolation: Isolation::ReadCommitted,
            began,
            snapshot: began,
            locked: applied,
            taken_bytes: 0,
            draft: Draft::new(&replica.spill_folder, format >= Format::TWO && !may_be_undone),
            sequences: Vec::new(),
            tables: Claims::default(),
            claims: Vec::new(),
            ddl: Recorder::new(began, has_trials),
            large_objects: LargeObjects::default(),
            shared_state: None,
            names_objects: false,
            has_trials,
            stages_rows: has_trials && !may_be_undone,
            changes_definitions: false,
            slot: (has_trials && !may_be_undone).then_some(Slot(replica.enrolment.slot)),
            serializable_reads: Vec::new(),
        }
    }

    pub fn taken_bytes(&self) -> usize {
        self.taken_bytes
    }

    /// Returns whether there is another page.
    pub async fn add(&mut self, page: &[u8]) -> Result<bool, CaptureError> {
        self.taken_bytes += page.len();
        let records = Record::read_all(page).ok_or(CaptureError::Malformed)?;
        let mut differences = Vec::new();
        for state in records.iter().filter(|record| record.kind == b's') {
            differences.push(self.difference(state.body()).await?);
        }
        if self.replica.are_unportable(&self.database, &records).await? {
            return Err(CaptureError::Refused(UNPORTABLE));
        }
        let mut differences = differences.into_iter();
        in_proportion(page.len(), || records.iter().try_for_each(|record| self.record(record, &mut differences)))?;
        self.tables.make_room(&mut self.draft)?;
        Ok(records.last().is_some_and(|last| last.kind == b'm'))
    }

    /// What leads to a recorded state of the roles from the one before, or from the committed one.
    async fn difference(&mut self, state: &str) -> Result<Option<Difference>, CaptureError> {
        let query = "select pgchorus.shared_difference(before, after), pgchorus.revokes_rights(before, after),
                         pgchorus.locks_out(after), is_changed is true as is_changed, verifier, expires_sooner is true as expires_sooner
                     from (select coalesce($1::text, pgchorus.shared_state())::jsonb, $2::text::jsonb offset 0) _ (before, after)
                     left join lateral pgchorus.own_password(after) on true";
        let before = self.shared_state.replace(state.to_owned());
        let row = self.replica.anchor()?.client.query_one(query, &[&before, &state]).await.map_err(Error::from)?;
        if row.get(2) {
            return Err(CaptureError::Refused(LOCKS_OUT));
        }
        let passwords = &self.replica.server.passwords;
        if row.get("is_changed") && !passwords.allow(row.get("verifier"))
            || row.get("expires_sooner") && !passwords.allow(None)
        {
            return Err(CaptureError::Refused(CHANGES_PASSWORD));
        }
        Ok(row.get::<_, Option<String>>(0).map(|statements| Difference { statements, takes_rights: row.get(1) }))
    }

    fn record(
        &mut self,
        record: &Record,
        differences: &mut impl Iterator<Item = Option<Difference>>,
    ) -> Result<(), CaptureError> {
        let table = record.subject;
        if self.slot.is_none() && matches!(record.kind, b'l' | b'L' | b'K' | b'F') {
            return Ok(());
        } else if record.kind == b'B' {
            return Ok(self.draft.large_object(&self.large_objects.read(record).ok_or(CaptureError::Malformed)?)?);
        }
        record.claims().for_each(|claim| self.tables.value(table, claim));
        match record.kind {
            b'v' => self.find_footing(record)?,
            b'r' => self.row(table, &record.change().ok_or(CaptureError::Malformed)?)?,
            b'i' => record.run().try_for_each(|change| self.row(table, &change))?,
            b'c' => {
                self.draft.step(&Step::Clear(table))?;
                self.tables.whole_table(table);
                // The rows that follow were read in the snapshot.
                if self.isolation != Isolation::ReadCommitted {
                    self.read(table);
                }
            }
            // Those rows come without their keys, so they must not be netted with any that have them.
            b'z' => self.draft.end_rows()?,
            b'g' => self.operation(serde_json::from_str(record.body()).map_err(|_| CaptureError::Malformed)?)?,
            b'd' => {
                if let Some(ddl) = self.ddl.command(record.subject, record.detail(), record.body())? {
                    self.changes_definitions = true;
                    for object in large_objects_of(record.subject, &ddl.statement) {
                        self.large_objects.claim(object, self.began);
                    }
                    self.draft.step(&Step::Ddl(ddl))?;
                }
            }
            b's' => {
                if let Some(difference) = differences.next().flatten() {
                    self.shared_change(difference, record.detail() == "replayed")?;
                }
            }
            b'u' => self.changes_definitions = true,
            b'o' => self.names_objects = true,
            b'x' => self.tables.whole_table(table),
            b'n' => self.ddl.changes(record.subject),
            b'N' => self.ddl.uses(record.subject),
            b'q' | b'Q' => {
                if record.kind == b'Q' {
                    self.draw_alone(record.subject, Slot(self.replica.enrolment.slot));
                }
                let frontier = record.detail().parse().map_err(|_| CaptureError::Malformed)?;
                self.sequences.push((record.subject.to_owned(), frontier));
            }
            b'R' => self.serializable_reads.push(table.to_owned()),
            b'L' | b'K' => self.tables.lock_table(table, record.kind == b'L'),
            b'F' => self.exclude_writers(table),
            b'l' => {
                let mode = if record.detail() == "share" { Mode::Shared } else { Mode::Exclusive };
                self.tables.lock_row(table, mode, record.new_key().ok_or(CaptureError::Malformed)?);
            }
            b'a' | b'm' => {}
            _ => return Err(CaptureError::Malformed),
        }
        Ok(())
    }

    fn find_footing(&mut self, record: &Record) -> Result<(), CaptureError> {
        let visible = Version(record.detail().parse().map_err(|_| CaptureError::Malformed)?);
        (self.snapshot, self.locked) = (self.snapshot.max(visible), self.locked.max(visible));
        self.isolation = match record.subject {
            "serializable" => Isolation::Serializable,
            "repeatable read" => Isolation::RepeatableRead,
            _ => Isolation::ReadCommitted,
        };
        Ok(())
    }

    fn row(&mut self, table: &str, change: &Change) -> std::io::Result<()> {
        self.tables.row(table, change);
        self.draft.row(table, change)
    }

    fn operation(&mut self, operation: Operation) -> std::io::Result<()> {
        self.draft.step(&operation.into_step(self.replica.format.get()))
    }

    /// `replayed` says that DDL made the change, and will make it again in its replay.
    fn shared_change(&mut self, difference: Difference, replayed: bool) -> std::io::Result<()> {
        if !replayed {
            self.changes_definitions = true;
            self.operation(Operation::ChangeRoles { statements: difference.statements })?;
        }
        self.snapshot_claim("the roles".into(), Space::roles(), Mode::Exclusive, self.began);
        if difference.takes_rights {
            let rights =
                Claim::whole("the roles".into(), Space::rights(), Mode::Exclusive, Basis::Snapshot, self.began);
            self.claims.push(Claim { keys: vec![0, Space::OWNERS_KEY], ..rights });
        }
        Ok(())
    }

    fn read(&mut self, table: &str) {
        self.snapshot_claim(format!("table {table}"), Space::table(&self.database, table), Mode::Read, self.snapshot);
    }

    /// Those of other nodes, from a table on which the transaction has no lock that the applier would meet.
    fn exclude_writers(&mut self, table: &str) {
        let (subject, space) = (format!("table {table}"), Space::table(&self.database, table));
        let whole = Claim::whole(subject, space, Mode::Exclusive, Basis::Snapshot, self.began);
        self.claims.extend(self.slot.map(|slot| Claim { keys: slot.keys_of_others(), unchecked: true, ..whole }));
    }

    /// The transaction loses if another node has drawn from the sequence since this node last followed it.
    fn draw_alone(&mut self, sequence: &str, slot: Slot) {
        let (subject, space) = (format!("sequence {sequence}"), Space::dense_sequence(&self.database, sequence));
        let whole = Claim::whole(subject, space, Mode::Shared, Basis::Snapshot, self.began);
        self.claims.push(Claim { mode: Mode::Read, keys: slot.keys_of_others(), ..whole.clone() });
        self.claims.push(Claim { keys: vec![slot.key()], ..whole });
    }

    /// Reads are certified by table. But if all commits since the transaction began were made by clients of this server,
    /// and it `is_routed` there, the server's finer checks do instead. They are final only once the serializable writers
    /// before it have committed, so it waits for those. Returns whether they do.
    fn certify_reads(&mut self, is_routed: bool) -> bool {
        let mut trusts_server = false;
        if let (Isolation::Serializable, Some(slot)) = (self.isolation, self.slot) {
            trusts_server = is_routed && self.replica.applied_since(self.began).is_none();
            let (subject, space) = (format!("database {}", self.database), Space::serializable(&self.database));
            let mode = if trusts_server { Mode::Exclusive } else { Mode::Shared };
            let own = Claim { keys: vec![slot.key()], ..Claim::whole(subject, space, mode, Basis::Lock, self.locked) };
            let (space, keys) = (Space::database(&self.database), slot.keys_of_others());
            let others =
                Claim { space, keys, mode: Mode::Read, basis: Basis::Snapshot, since: self.began, ..own.clone() };
            self.claims.extend([own].into_iter().chain(trusts_server.then_some(others)));
        }
        if !trusts_server {
            std::mem::take(&mut self.serializable_reads).iter().for_each(|table| self.read(table));
        }
        trusts_server
    }

    fn snapshot_claim(&mut self, subject: String, space: Space, mode: Mode, since: Version) {
        let claim = Claim::whole(subject, space, mode, Basis::Snapshot, since);
        if self.claims.last() != Some(&claim) {
            self.claims.push(claim);
        }
    }

    /// Nothing, if the transaction changed nothing that other nodes need.
    pub fn finish(mut self, is_routed: bool) -> Result<Option<Taken>, CaptureError> {
        let definitions = (self.has_trials && self.changes_definitions).then(Definitions::default);
        let needs_trial = definitions.is_some() || self.stages_rows && self.taken_bytes > STAGED_BYTES;
        if needs_trial {
            self.draft.step(&Step::Trial(rand::random()))?;
        }
        if self.draft.is_empty() && self.sequences.is_empty() {
            return Ok(None);
        }
        if self.names_objects {
            self.snapshot_claim("the schema".into(), Space::catalog(&self.database), Mode::Read, self.began);
            self.snapshot_claim("the roles".into(), Space::roles(), Mode::Read, self.began);
        }
        let trusts_server = self.certify_reads(is_routed);
        let Self { database, isolation, snapshot, locked, slot, mut draft, .. } = self;
        let footing = match isolation {
            Isolation::ReadCommitted => (Basis::Lock, locked),
            Isolation::RepeatableRead | Isolation::Serializable => (Basis::Snapshot, snapshot),
        };
        let mut claims = self.tables.finish(&database, footing, locked, slot, &mut draft)?;
        claims.extend(self.claims);
        claims.extend(self.ddl.finish(&database)?);
        claims.extend(self.large_objects.finish(&database, self.began));
        let (subject, space) = (format!("database {database}"), Space::database(&database));
        let keys = [0].into_iter().chain(slot.map(Slot::key)).collect();
        claims.push(Claim { keys, ..Claim::whole(subject, space, Mode::Shared, Basis::Lock, snapshot.max(locked)) });

        let sequences = self.sequences.iter().map(|(name, frontier)| (name.as_str(), *frontier)).collect();
        let write_set = in_proportion(self.taken_bytes, || draft.finish(&database, claims, sequences))?;
        Ok(Some(Taken { write_set, isolation, terms: None, needs_trial, trusts_server, definitions }))
    }
}
