//! Applies consecutive write sets of one database in one transaction.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::SinkExt;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Statement};

use super::containment::{Part, Position};
use super::{Error, lock, tentative};
use crate::postgres::Connection;
use crate::writeset::{Bulk, Change, Changes, Ddl, Extent, LargeObjectChange, Run, Spool, Step, TableChanges, Version};

/// The most row data in one statement.
const CALL_BYTES: usize = 4 << 20;

/// For how many sets of tables, of what size, a connection keeps a statement of their own.
const SHORTCUTS: usize = 64;
const SHORTCUT_TABLES: usize = 16;

/// How often obstacles are cleared out of the way of one write set. Sessions may make their temporary objects again.
const CLEARINGS_MAX: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    Plain,
    /// Locks the tables, deletes before it inserts, and suspends their checks. `pgchorus.suspend_checks` has the reasons.
    Forced,
}

/// The applier's connection to one database.
pub struct Writer {
    pub connection: Connection,
    pub position: Position,
    /// By the names of their tables. See `pgchorus.apply_statement`.
    shortcuts: Mutex<HashMap<String, Option<Statement>>>,
    runs_applied: Arc<AtomicU64>,
}

/// The arguments of one call of `pgchorus.apply`.
#[derive(Default)]
struct Call<'a> {
    versions: Vec<i64>,
    tables: Vec<&'a str>,
    counts: Vec<i32>,
    images: Vec<&'a str>,
    sequences: Vec<&'a str>,
    frontiers: Vec<String>,
}

/// Cuts row changes into calls, so that each table's deletes come before its updates, and those before its inserts.
fn calls<'a>(tables: &[TableChanges<'a>], manner: Manner) -> Vec<Call<'a>> {
    let (mut calls, mut call, mut size_bytes) = (Vec::new(), Call::default(), 0);
    for TableChanges { table, changes } in tables {
        let is_update = |change: &&Change| manner == Manner::Plain && matches!(change, Change::Update(..));
        let others = || changes.iter().filter(|change| !is_update(change));
        let deletes = others().filter_map(|change| Some((change.before()?.into(), None)));
        let updates = changes.iter().filter(is_update).map(|change| (change.before(), change.after()));
        let inserts = others().filter_map(|change| Some((None, change.after()?.into())));

        let mut lists: [Vec<&str>; 4] = Default::default();
        for (old, new) in deletes.chain(updates).chain(inserts) {
            let places = if old.is_some() && new.is_some() { [1, 2] } else { [0, 3] };
            for (row, place) in [old, new].into_iter().zip(places) {
                lists[place].extend(row.map(|row| row.image));
                size_bytes += row.map_or(0, |row| row.image.len() + 4);
            }
            if size_bytes >= CALL_BYTES {
                call.add(table, std::mem::take(&mut lists));
                calls.push(std::mem::take(&mut call));
                size_bytes = 0;
            }
        }
        call.add(table, lists);
    }
    calls.push(call);
    calls
}

/// Nothing, unless there are inserts alone. Between its parentheses an image is CSV, except that it doubles backslashes.
fn as_csv(changes: &[Change]) -> Option<Bytes> {
    let mut lines = Vec::new();
    for change in changes {
        let Change::Insert(row) = change else { return None };
        let mut fields = row.image.strip_prefix('(')?.strip_suffix(')')?.as_bytes();
        while let Some(place) = memchr::memchr(b'\\', fields) {
            lines.extend_from_slice(&fields[..=place]);
            fields = fields.get(place + 2..)?;
        }
        lines.extend_from_slice(fields);
        lines.push(b'\n');
    }
    (!lines.is_empty()).then(|| lines.into())
}

impl<'a> Call<'a> {
    fn add(&mut self, table: &'a str, lists: [Vec<&'a str>; 4]) {
        if lists.iter().any(|list| !list.is_empty()) {
            self.tables.push(table);
            self.counts.extend([0, 1, 3].map(|place| lists[place].len() as i32));
            self.images.extend(lists.into_iter().flatten());
        }
    }

    fn record(&mut self, versions: &[Version]) {
        self.versions = versions.iter().map(|version| version.to_sql()).collect();
    }

    fn advance(&mut self, sequences: &[(&'a str, i128)]) {
        (self.sequences, self.frontiers) = sequences.iter().map(|&(name, at)| (name, at.to_string())).unzip();
    }
}

impl Writer {
    pub async fn new(connection: Connection, runs_applied: Arc<AtomicU64>) -> Result<Self, Error> {
        Ok(Self { connection, position: Position::default(), shortcuts: Mutex::default(), runs_applied })
    }

    fn client(&self) -> &Client {
        &self.connection.client
    }

    async fn call(&self, call: &Call<'_>) -> Result<(), Error> {
        let Call { versions, tables, counts, images, sequences, frontiers } = call;
        let arguments: [(&(dyn ToSql + Sync), _); 6] = [
            (versions, Type::INT8_ARRAY),
            (tables, Type::TEXT_ARRAY),
            (counts, Type::INT4_ARRAY),
            (images, Type::TEXT_ARRAY),
            (sequences, Type::TEXT_ARRAY),
            (frontiers, Type::TEXT_ARRAY),
        ];
        self.position.count_statement();
        // Not prepared, since users' code may deallocate that in the middle of a transaction.
        self.client().query_typed("select pgchorus.apply($1, $2, $3, $4, $5, $6)", &arguments).await?;
        Ok(())
    }

    /// A name may now stand for another table.
    pub fn forget_shortcuts(&self) {
        lock(&self.shortcuts).clear();
    }

    async fn shortcut(&self, tables: &[&str]) -> Result<Option<Statement>, Error> {
        let key = tables.join("\0");
        let is_full = match &*lock(&self.shortcuts) {
            shortcuts if let Some(known) = shortcuts.get(&key) => return Ok(known.clone()),
            shortcuts => shortcuts.len() >= SHORTCUTS,
        };
        if is_full || tables.len() > SHORTCUT_TABLES {
            return Ok(None);
        }
        let statement = match self.client().query_one("select pgchorus.apply_statement($1)", &[&tables]).await?.get(0) {
            Some(text) => Some(self.client().prepare(text).await?),
            None => None,
        };
        lock(&self.shortcuts).insert(key, statement.clone());
        Ok(statement)
    }

    async fn call_by_shortcut(&self, call: &Call<'_>) -> Result<(), Error> {
        let Some(statement) = self.shortcut(&call.tables).await? else { return self.call(call).await };
        let sizes = call.counts.as_chunks().0.iter().flat_map(|&[gone, changed, new]| [gone, changed, changed, new]);
        let mut images = &call.images[..];
        let lists: Vec<_> = sizes.filter_map(|size| images.split_off(..size as usize)).collect();
        let mut arguments: Vec<&(dyn ToSql + Sync)> = vec![&call.versions, &call.sequences, &call.frontiers];
        arguments.extend(lists.iter().map(|list| list as &(dyn ToSql + Sync)));
        match self.client().execute(&statement, &arguments).await {
            // Users' code has deallocated it.
            Err(error) if error.code() == Some(&SqlState::INVALID_SQL_STATEMENT_NAME) => {
                self.forget_shortcuts();
                self.call(call).await
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// Commits a version that changes nothing here.
    pub async fn record(&self, version: Version) -> Result<(), Error> {
        self.call(&Call { versions: vec![version.to_sql()], ..Call::default() }).await
    }

    /// Commits `changes` and records `versions`, or changes nothing.
    pub async fn apply(
        &self,
        changes: &Changes<'_>,
        spool: &Spool,
        versions: &[Version],
        manner: Manner,
    ) -> Result<(), Error> {
        // The usual case is one statement, and so one round trip.
        if let ([Step::Rows(tables)], Manner::Plain) = (&changes.steps[..], manner)
            && let [call] = &mut calls(tables, manner)[..]
        {
            call.record(versions);
            call.advance(&changes.sequences);
            return self.call_by_shortcut(call).await;
        }

        self.transact(changes, spool, Some(versions), manner).await
    }

    /// Applies `changes` in a transaction that stays open, or changes nothing.
    pub async fn stage(&self, changes: &Changes<'_>, spool: &Spool, manner: Manner) -> Result<(), Error> {
        self.transact(changes, spool, None, manner).await
    }

    /// Readies what has been staged for its commit as `version`.
    pub async fn seal(&self, changes: &Changes<'_>, version: Version) -> Result<(), Error> {
        let mut call = Call::default();
        call.record(&[version]);
        call.advance(&changes.sequences);
        self.call(&call).await
    }

    /// Commits only if it is given versions.
    async fn transact(
        &self,
        changes: &Changes<'_>,
        spool: &Spool,
        versions: Option<&[Version]>,
        manner: Manner,
    ) -> Result<(), Error> {
        let mut clearings = 0;
        loop {
            self.client().batch_execute("begin").await?;
            let applied = self.apply_steps(changes, spool, versions, manner).await;
            if applied.is_err() || versions.is_some() {
                let end = if applied.is_ok() { "commit" } else { "rollback; select pgchorus.clean_session()" };
                self.client().batch_execute(end).await?;
            }
            let may_clear = manner == Manner::Forced && clearings < CLEARINGS_MAX;
            if applied.is_err() && may_clear && clearings == 0 {
                self.client().batch_execute("set pgchorus.compression = ''").await?;
            }
            match &applied {
                Err(Error::Postgres(error)) if may_clear && self.clear_obstacles(changes, error).await? => {
                    clearings += 1
                }
                _ => return applied,
            }
        }
    }

    /// Gets the index or the temporary objects that caused an error out of the way, and returns whether there were any.
    async fn clear_obstacles(&self, changes: &Changes<'_>, error: &tokio_postgres::Error) -> Result<bool, Error> {
        let tables: Vec<_> = changes.tables().collect();
        if self.client().query_one("select pgchorus.abandon_builds($1)", &[&tables]).await?.get(0)
            || self.connection.make_room(&tables, error).await?
        {
            return Ok(true);
        }
        let Some(error) = error.as_db_error() else { return Ok(false) };
        let (code, problem) =
            (error.code().code(), format!("{} {}", error.message(), error.detail().unwrap_or_default()));
        Ok(self
            .client()
            .query_one("select pgchorus.drop_blocking_temporaries($1, $2)", &[&code, &problem])
            .await?
            .get(0))
    }

    async fn apply_steps(
        &self,
        changes: &Changes<'_>,
        spool: &Spool,
        versions: Option<&[Version]>,
        manner: Manner,
    ) -> Result<(), Error> {
        if let Some(versions) = versions {
            let mut opening = Call::default();
            opening.record(versions);
            self.call(&opening).await?;
        }
        let are_obituaries = |one: &Step, next: &Step| matches!((one, next), (Step::Obituary(..), Step::Obituary(..)));
        for (place, steps) in changes.steps.chunk_by(are_obituaries).enumerate() {
            self.position.count_statement();
            let is_without_code =
                manner == Manner::Forced && !steps[0].is_rows() && self.position.enter(Part::Step(place));
            let undo = if is_without_code { self.suspend("all_code()", &[]).await? } else { String::new() };
            match &steps[0] {
                Step::Rows(tables) => self.apply_rows(tables, manner).await?,
                Step::Bulk(bulk) => self.apply_bulk(bulk, spool, manner).await?,
                Step::Clear(table) => drop(self.client().execute("select pgchorus.clear_table($1)", &[table]).await?),
                Step::Operation(operation) => self.connection.run_operation(operation).await?,
                Step::Sql(text) => self.connection.run_format_1(text).await?,
                Step::Ddl(ddl) => self.replay(ddl, manner, is_without_code).await?,
                Step::Increments(increments) => {
                    let undo = self.force(increments.rows.table, manner).await?;
                    tentative::increment(self.client(), increments).await?;
                    self.undo(&undo).await?;
                }
                Step::Obituary(..) => tentative::list_dead(self.client(), steps).await?,
                Step::LargeObjects(runs) => self.change_large_objects(runs, spool).await?,
                Step::Trial(_) => {}
                Step::Database(_) | Step::Overrule => unreachable!("such a step is applied by itself"),
            }
            self.undo(&undo).await?;
        }
        if versions.is_some() {
            let mut closing = Call::default();
            closing.advance(&changes.sequences);
            self.call(&closing).await?;
        }
        Ok(())
    }

    async fn replay(&self, ddl: &Ddl, manner: Manner, is_without_code: bool) -> Result<(), Error> {
        let Ddl { role, settings, statement, kept, replaced } = ddl;
        let (names, values): (Vec<_>, Vec<_>) = settings.iter().unzip();
        let (call, arguments): (_, &[&(dyn ToSql + Sync)]) = match manner {
            Manner::Plain => {
                ("select pgchorus.replay_ddl($1, $2, $3, $4, $5)", &[role, &names, &values, statement, replaced])
            }
            Manner::Forced if is_without_code => (
                "select pgchorus.replay_ddl_without_code($1, $2, $3, $4, $5, $6)",
                &[role, &names, &values, statement, kept, replaced],
            ),
            Manner::Forced => (
                "select pgchorus.force_replay_ddl($1, $2, $3, $4, $5, $6)",
                &[role, &names, &values, statement, kept, replaced],
            ),
        };
        self.client().execute(call, arguments).await?;
        Ok(())
    }

    async fn apply_rows(&self, tables: &[TableChanges<'_>], manner: Manner) -> Result<(), Error> {
        if manner == Manner::Plain {
            return self.send(tables, manner).await;
        }
        for rows in tables {
            let undo = self.force(rows.table, manner).await?;
            self.send(std::slice::from_ref(rows), manner).await?;
            self.undo(&undo).await?;
        }
        Ok(())
    }

    /// One run at a time. When forced, it goes through them twice, to delete every old row before it inserts any.
    async fn apply_bulk(
        &self,
        &Bulk { table, ref runs }: &Bulk<'_>,
        spool: &Spool,
        manner: Manner,
    ) -> Result<(), Error> {
        let passes: &[fn(Change) -> Option<Change>] = match manner {
            Manner::Plain => &[|change| Some(change)],
            Manner::Forced => {
                &[|change| change.before().map(Change::Delete), |change| change.after().map(Change::Insert)]
            }
        };
        let undo = self.force(table, manner).await?;
        let copy: Option<String> = self.client().query_one("select pgchorus.prepare_copy($1)", &[&table]).await?.get(0);
        for pass in passes {
            for &run in runs {
                let run = Run::read(spool, run)?;
                let changes: Vec<_> = run.changes()?.into_iter().filter_map(pass).collect();
                match copy.as_ref().and_then(|copy| Some((copy, as_csv(&changes)?))) {
                    Some((copy, lines)) => self.copy(copy, lines).await?,
                    None => self.send(&[TableChanges { table, changes }], manner).await?,
                }
                self.runs_applied.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.undo(&undo).await
    }

    async fn change_large_objects(&self, runs: &[Extent], spool: &Spool) -> Result<(), Error> {
        for &run in runs {
            let changes: Vec<LargeObjectChange> = Run::read(spool, run)?.decode()?;
            let (edits, objects, places, data): (Vec<_>, Vec<_>, Vec<_>, Vec<_>) = changes
                .iter()
                .map(|change| (change.edit.name(), change.object, change.place, &change.data[..]))
                .collect();
            self.position.count_statement();
            let call = "select pgchorus.change_large_objects($1, $2, $3, $4)";
            self.client().execute(call, &[&edits, &objects, &places, &data]).await?;
            self.runs_applied.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    async fn copy(&self, statement: &str, lines: Bytes) -> Result<(), Error> {
        self.position.count_statement();
        let mut sink = std::pin::pin!(self.client().copy_in(statement).await?);
        sink.send(lines).await?;
        Ok(sink.finish().await.map(drop)?)
    }

    /// Prepares a table for the manner, and returns the statements that undo that.
    async fn force(&self, table: &str, manner: Manner) -> Result<String, Error> {
        match manner {
            Manner::Plain => Ok(String::new()),
            _ if self.position.enter(Part::Rows(table.to_owned())) => self.suspend("table_code($1)", &[&table]).await,
            Manner::Forced => self.suspend("checks($1)", &[&table]).await,
        }
    }

    async fn suspend(&self, what: &str, arguments: &[&(dyn ToSql + Sync)]) -> Result<String, Error> {
        Ok(self.client().query_one(&format!("select pgchorus.suspend_{what}"), arguments).await?.get(0))
    }

    async fn undo(&self, statements: &str) -> Result<(), Error> {
        if !statements.is_empty() {
            self.client().batch_execute(statements).await?;
        }
        Ok(())
    }

    async fn send(&self, tables: &[TableChanges<'_>], manner: Manner) -> Result<(), Error> {
        for call in calls(tables, manner) {
            self.call(&call).await?;
        }
        Ok(())
    }

    /// Says why `changes` could not be applied, naming the row if one was not as expected.
    pub async fn diagnose(&self, changes: &Changes<'_>, error: &tokio_postgres::Error) -> String {
        let problem = super::describe(error);
        let missing_from = error.as_db_error().filter(|error| *error.code() == SqlState::DATA_CORRUPTED);
        let Some(table) = missing_from.and_then(|error| error.table()) else { return problem };
        let steps =
            changes.steps.iter().filter_map(|step| if let Step::Rows(tables) = step { Some(tables) } else { None });
        let rows = steps.flatten().filter(|rows| rows.table == table).flat_map(|rows| &rows.changes);
        let images: Vec<&str> = rows.filter_map(|change| Some(change.before()?.image)).collect();
        match self.client().query_one("select left(pgchorus.first_missing($1, $2), 200)", &[&table, &images]).await {
            Ok(row) => {
                row.get::<_, Option<&str>>(0).map_or(problem, |row| format!("table {table} lacks the row {row}"))
            }
            Err(_) => problem,
        }
    }
}
