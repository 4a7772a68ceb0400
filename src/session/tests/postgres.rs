//! A model of one backend: its two query protocols, its transaction states, and the guard and functions of `sql/`.
//!
//! A row is a number. Whatever writes one names it in its command tag, so that a client can tell what it has written.

use std::collections::{BTreeMap, HashMap, VecDeque};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Buf, BufMut, BytesMut};
use pgwire::messages::copy::CopyInResponse;
use pgwire::messages::data::{DataRow, NoData};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, ErrorResponse, NoticeResponse, ReadyForQuery};

use crate::replica::Functions;
use crate::wire::backend::{FUNCTION_RESULT, Report, TransactionStatus};
use crate::wire::frame::{Frame, encode, put};
use crate::wire::frontend::{self, Target};
use crate::writeset::Version;

pub type Row = u8;

/// What the last stage of a statement with CONCURRENTLY writes.
pub const LAST_STAGE: Row = 255;
/// What finishing an index writes, if maintenance has built it.
pub const REBUILT: Row = 254;

/// Tells the guard's notices from imitations.
pub const TOKEN: &str = "token";

pub const FUNCTIONS: Functions = Functions {
    extract_write_set: 1,
    next_chunk: 2,
    dependencies: 3,
    record_version: 4,
    align_used_sequences: 5,
    record_untriggered_ddl: 6,
    describe_definitions: 7,
    describe_session: 8,
    tables_named: 9,
    abort_transaction: 10,
    record_clustering: 11,
    extract_plain: 12,
    listening_channels: 13,
    check_serializable: 14,
    describe_targets: 15,
    prepare_concurrently: 16,
    finish_indexes: 17,
    validate_bounds: 18,
    stand_ins: BTreeMap::new(),
};

/// Its SQLSTATE.
type Error = &'static str;

const GUARD: Error = "guard";
const SEVERAL_STATEMENTS: Error = "several";
const INDEX_DROP: Error = "index_drop";

#[derive(Default)]
struct Transaction {
    is_block: bool,
    has_failed: bool,
    has_statement: bool,
    /// It is that of a Query with several statements.
    is_implicit_block: bool,
    is_prepared_for_concurrently: bool,
    rows: Vec<Row>,
    /// Each with how many rows came before it.
    savepoints: Vec<(String, usize)>,
    extracted_rows: usize,
    is_extracted_as_plain: bool,
    may_have_run_code: bool,
    has_lifted_timeouts: bool,
    version: Option<Version>,
}

enum Instruction {
    Write(Row),
    Commit,
    Fail,
}

/// A CALL or DO that is free to commit.
struct Routine {
    rest: VecDeque<Instruction>,
    tag: String,
    is_query: bool,
    awaits_verdict: bool,
}

#[derive(Default)]
pub struct Postgres {
    /// Whether pgchorus is installed.
    pub is_guarded: bool,
    pub has_escort: bool,
    /// Those that may have committed though their statement fails, as in PostgreSQL itself.
    pub early_rows: Vec<Row>,
    pub input: BytesMut,
    pub output: BytesMut,
    /// What it has committed, and with which version.
    pub commits: Vec<(Option<Version>, Vec<Row>)>,
    /// The client's statements that have been started.
    pub started: Vec<String>,
    /// How often it has sent ReadyForQuery.
    pub readies: usize,
    unflushed: BytesMut,
    transaction: Transaction,
    statements: HashMap<Vec<u8>, String>,
    portals: HashMap<Vec<u8>, String>,
    consistency: String,
    has_timeouts: bool,
    is_skipping: bool,
    is_cancelled: bool,
    /// The rest of the Query whose COPY is reading data.
    copying: Option<Vec<String>>,
    routine: Option<Routine>,
    /// What finishing it will write.
    unfinished_index: Option<Row>,
    /// The row that stands for the mark of the last CLUSTER.
    clustering: Row,
}

fn statements(text: &[u8]) -> Vec<String> {
    let text = str::from_utf8(text).unwrap().to_lowercase().replace("; --", " --");
    text.split(';').map(|statement| statement.trim().to_owned()).filter(|statement| !statement.is_empty()).collect()
}

fn has_syntax_error(statements: &[String]) -> bool {
    statements.iter().any(|statement| statement == "nonsense")
}

fn fields(severity: &str, code: &str, routine: &str) -> Vec<(u8, String)> {
    let fields = [(Report::SEVERITY, severity), (Report::CODE, code), (Report::ROUTINE, routine)];
    fields.map(|(field, value)| (field, value.to_owned())).into()
}

impl Postgres {
    pub fn holds_locks(&self) -> bool {
        !self.transaction.rows.is_empty()
    }

    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_block || self.transaction.has_statement
    }

    fn is_busy(&self) -> bool {
        self.routine.is_some() || matches!(Frame::from_client(&mut self.input.clone(), true), Ok(Some(_)))
    }

    pub fn can_step(&self) -> bool {
        self.is_busy() && (self.is_cancelled || !self.awaits_verdict())
    }

    pub fn awaits_verdict(&self) -> bool {
        self.routine.as_ref().is_some_and(|routine| routine.awaits_verdict)
    }

    /// A backend that is waiting for input does not notice.
    pub fn cancel(&mut self) {
        self.is_cancelled = self.is_busy() && self.copying.is_none();
    }

    /// A statement that has run by now may have met a new trigger.
    pub fn change_schema(&mut self) {
        self.transaction.may_have_run_code |= self.transaction.has_statement && !self.transaction.is_extracted_as_plain;
    }

    pub fn terminate(&mut self) {
        encode(&mut self.unflushed, &ErrorResponse::new(fields("FATAL", "57P01", "")));
        self.flush();
        (self.transaction, self.routine) = (Transaction::default(), None);
    }

    pub fn step(&mut self) {
        match self.routine.take() {
            Some(routine) => self.resume(routine),
            None => self.handle_message(),
        }
        self.is_cancelled &= self.is_busy();
    }

    fn handle_message(&mut self) {
        let message = Frame::from_client(&mut self.input, true).unwrap().unwrap();
        match message.tag() {
            _ if self.copying.is_some() => self.copy(&message),
            frontend::SYNC => {
                self.is_skipping = false;
                let result = self.commit_implicitly();
                self.finish(result);
            }
            _ if self.is_skipping => {}
            frontend::FLUSH => self.flush(),
            frontend::COPY_DATA | frontend::COPY_DONE | frontend::COPY_FAIL => {}
            frontend::QUERY => {
                self.statements.remove(&b""[..]);
                self.portals.remove(&b""[..]);
                match statements(frontend::first_string(&message).unwrap()) {
                    all if has_syntax_error(&all) => self.finish(Err("42601")),
                    all => self.query(all),
                }
            }
            frontend::FUNCTION_CALL => {
                let result = self.call(&message).and_then(|()| self.commit_implicitly());
                self.finish(result);
            }
            _ => {
                if let Err(error) = self.extended(&message) {
                    self.fail(error);
                    self.is_skipping = true;
                }
            }
        }
    }

    /// Carries out one instruction.
    fn resume(&mut self, mut routine: Routine) {
        let result = match routine.rest.pop_front() {
            _ if std::mem::take(&mut self.is_cancelled) => Err("57014"),
            Some(Instruction::Write(row)) => {
                self.transaction.rows.push(row);
                (self.transaction.has_statement, self.transaction.may_have_run_code) = (true, true);
                Ok(())
            }
            Some(Instruction::Commit) if self.has_escort => {
                self.early_rows.extend(&self.transaction.rows);
                self.tell_escort(TOKEN, "begin", &[]);
                self.tell_escort(TOKEN, "records", &self.transaction.rows.clone());
                self.tell_escort(TOKEN, "commit", &1_i64.to_be_bytes());
                routine.awaits_verdict = true;
                Ok(())
            }
            Some(Instruction::Commit) => self.commit(),
            Some(Instruction::Fail) => Err("22012"),
            None if routine.is_query => return self.complete_query(routine.tag),
            None => return self.complete(routine.tag),
        };
        match result {
            Ok(()) => self.routine = Some(routine),
            Err(error) => self.fail_routine(&routine, error),
        }
    }

    fn fail_routine(&mut self, routine: &Routine, error: Error) {
        if routine.is_query {
            return self.finish(Err(error));
        }
        self.fail(error);
        self.is_skipping = true;
    }

    fn tell_escort(&mut self, token: &str, part: &str, content: &[u8]) {
        let content = BASE64_STANDARD.encode(content);
        self.notice(&[
            (Report::CODE, "CH004"),
            (Report::MESSAGE, part),
            (Report::DETAIL, &content),
            (Report::HINT, token),
        ]);
        self.flush();
    }

    /// Without a version, the COMMIT that the routine is waiting in fails.
    pub fn give_verdict(&mut self, version: Option<Version>) {
        let routine = self.routine.take().unwrap();
        if version.is_none() {
            self.fail_routine(&routine, "40000");
            self.is_cancelled &= self.is_busy();
            return;
        }
        (self.transaction.version, self.transaction.extracted_rows) = (version, self.transaction.rows.len());
        self.commit().unwrap();
        self.routine = Some(Routine { awaits_verdict: false, ..routine });
    }

    fn notice(&mut self, fields: &[(u8, &str)]) {
        let fields = fields.iter().map(|&(field, text)| (field, text.into())).collect();
        encode(&mut self.unflushed, &NoticeResponse::new(fields));
    }

    fn flush(&mut self) {
        self.output.put(self.unflushed.split());
    }

    fn complete(&mut self, tag: String) {
        encode(&mut self.unflushed, &CommandComplete::new(tag));
    }

    fn warn(&mut self, code: &str, routine: &str) {
        encode(&mut self.unflushed, &NoticeResponse::new(fields("WARNING", code, routine)));
        self.flush();
    }

    fn fail(&mut self, error: Error) {
        let fields = match error {
            GUARD => {
                let origin = [(Report::SCHEMA, "pgchorus".into()), (Report::CONSTRAINT, "guard".into())];
                [fields("ERROR", "0A000", ""), origin.into()].concat()
            }
            SEVERAL_STATEMENTS => fields("ERROR", "42601", "exec_parse_message"),
            INDEX_DROP => fields("ERROR", "0A000", INDEX_DROP),
            code => fields("ERROR", code, ""),
        };
        encode(&mut self.unflushed, &ErrorResponse::new(fields));
        self.flush();
        if self.transaction.is_block {
            self.transaction.has_failed = true;
            self.transaction.rows.truncate(self.transaction.savepoints.last().map_or(0, |(_, rows)| *rows));
        } else {
            self.end_transaction();
        }
    }

    fn finish(&mut self, result: Result<(), Error>) {
        if let Err(error) = result {
            self.fail(error);
        }
        let status = match self.transaction {
            Transaction { has_failed: true, .. } => TransactionStatus::Error,
            Transaction { is_block: true, .. } => TransactionStatus::Transaction,
            _ => TransactionStatus::Idle,
        };
        self.readies += 1;
        encode(&mut self.unflushed, &ReadyForQuery::new(status));
        self.flush();
    }

    fn end_transaction(&mut self) -> Transaction {
        self.portals.clear();
        std::mem::take(&mut self.transaction)
    }

    fn commit(&mut self) -> Result<(), Error> {
        let ended = self.end_transaction();
        if self.is_guarded && ended.extracted_rows != ended.rows.len() {
            return Err(GUARD);
        }
        self.commits.extend((!ended.rows.is_empty()).then_some((ended.version, ended.rows)));
        Ok(())
    }

    fn commit_implicitly(&mut self) -> Result<(), Error> {
        if self.transaction.is_block { Ok(()) } else { self.commit() }
    }

    /// Whether a statement can be prepared or run now.
    fn admit(&mut self, statement: &str) -> Result<(), Error> {
        let leaves = ["commit", "rollback", "prepare transaction"].iter().any(|it| statement.starts_with(it));
        match std::mem::take(&mut self.is_cancelled) {
            true => Err("57014"),
            false if self.transaction.has_failed && !leaves => Err("25P02"),
            false => Ok(()),
        }
    }

    fn query(&mut self, statements: Vec<String>) {
        if statements.is_empty() {
            encode(&mut self.unflushed, &EmptyQueryResponse::new());
            let result = self.commit_implicitly();
            return self.finish(result);
        }
        for (place, statement) in statements.iter().enumerate() {
            let rest = &statements[place + 1..];
            self.transaction.is_implicit_block = statements.len() > 1;
            match self.run(statement) {
                Ok(_) if self.routine.is_some() => {
                    let routine = self.routine.as_mut().unwrap();
                    routine.is_query = true;
                    return routine.rest.push_back(Instruction::Commit);
                }
                Ok(_) if statement.starts_with("copy") => {
                    encode(&mut self.unflushed, &CopyInResponse::new(0, 0, Vec::new()));
                    self.copying = Some(rest.into());
                    return self.flush();
                }
                Ok(tag) if rest.is_empty() => return self.complete_query(tag),
                Ok(tag) => self.complete(tag),
                Err(error) => return self.finish(Err(error)),
            }
        }
    }

    /// The commit comes before the last statement is said to be complete.
    fn complete_query(&mut self, tag: String) {
        let result = self.commit_implicitly().map(|()| self.complete(tag));
        self.finish(result);
    }

    fn copy(&mut self, message: &Frame) {
        match message.tag() {
            frontend::COPY_DATA => self.transaction.rows.push(message.body()[0]),
            frontend::SYNC | frontend::FLUSH => {}
            frontend::COPY_DONE => {
                let (rest, tag) =
                    (self.copying.take().unwrap(), format!("WRITE {}", self.transaction.rows.last().unwrap()));
                if rest.is_empty() {
                    return self.complete_query(tag);
                }
                self.complete(tag);
                self.query(rest);
            }
            frontend::COPY_FAIL => {
                self.copying = None;
                self.finish(Err("57014"));
            }
            tag => panic!("message {} came in the middle of a COPY", char::from(tag)),
        }
    }

    fn extended(&mut self, message: &Frame) -> Result<(), Error> {
        match (message.tag(), frontend::two_strings(message), frontend::target(message)) {
            (frontend::PARSE, Some((name, text)), _) => {
                self.statements.retain(|kept, _| !(kept.is_empty() && name.is_empty()));
                let statement = match &statements(text)[..] {
                    all if has_syntax_error(all) => return Err("42601"),
                    [only] => only.clone(),
                    _ => return Err(SEVERAL_STATEMENTS),
                };
                self.admit(&statement)?;
                if self.statements.contains_key(name) {
                    return Err("42P05");
                }
                self.statements.insert(name.into(), statement);
                encode(&mut self.unflushed, &ParseComplete::new());
            }
            (frontend::BIND, Some((portal, name)), _) => {
                let statement = self.statements.get(name).ok_or("26000")?.clone();
                self.admit(&statement)?;
                if self.portals.insert(portal.into(), statement).is_some() && !portal.is_empty() {
                    return Err("42P03");
                }
                encode(&mut self.unflushed, &BindComplete::new());
            }
            (frontend::EXECUTE, ..) => {
                let statement = self.portals.get(frontend::first_string(message).unwrap()).ok_or("34000")?.clone();
                let tag = self.run(&statement)?;
                if self.routine.is_none() {
                    self.complete(tag);
                }
            }
            (frontend::DESCRIBE, ..) => encode(&mut self.unflushed, &NoData::new()),
            (frontend::CLOSE, _, Some(target)) => {
                match target {
                    Target::Statement(name) => self.statements.remove(name),
                    Target::Portal(name) => self.portals.remove(name),
                };
                encode(&mut self.unflushed, &CloseComplete::new());
            }
            _ => panic!("{message:?} is not understood"),
        }
        Ok(())
    }

    /// Returns the command tag.
    fn run(&mut self, statement: &str) -> Result<String, Error> {
        self.admit(statement)?;
        let (statement, comment) = statement.split_once(" -- pgchorus ").unwrap_or((statement, ""));
        if let Some((version, _)) = comment.split_once(' ') {
            assert!(self.transaction.is_extracted_as_plain && !self.transaction.may_have_run_code);
            self.transaction.version = Some(Version(version.parse().unwrap()));
        }
        self.transaction.may_have_run_code |= ["alter", "call", "copy", "create", "do", "drop", "select setval"]
            .iter()
            .any(|it| statement.starts_with(it));
        self.started.push(statement.to_owned());
        let follows_another = std::mem::replace(&mut self.transaction.has_statement, true);
        let is_alone = !(follows_another || self.transaction.is_block || self.transaction.is_implicit_block);
        let words: Vec<&str> = statement.split([' ', '(', ')', ',', '\'']).filter(|word| !word.is_empty()).collect();
        match words[..] {
            ["begin" | "commit" | "rollback" | "savepoint" | "release", ..] => return self.control(&words),
            ["call" | "do", "batch" | "failing_batch", ..] if !is_alone => return Err("2D000"),
            ["call" | "do", name @ ("batch" | "failing_batch"), first, second, ..] => {
                let write = |row: &str| Instruction::Write(row.parse().unwrap());
                let mut rest = VecDeque::from([write(first), Instruction::Commit, write(second)]);
                rest.extend((name == "failing_batch").then_some(Instruction::Fail));
                let tag = format!("BATCH {first} {second}");
                self.routine = Some(Routine { rest, tag, is_query: false, awaits_verdict: false });
            }
            ["call", "imitate"] if self.is_guarded => self.tell_escort("guess", "commit", &1_i64.to_be_bytes()),
            ["vacuum", ..] | ["reindex", _, "concurrently", ..] if !is_alone => return Err("25001"),
            ["vacuum", ..] => self.commit()?,
            ["reindex", ..] => {
                self.unfinished_index = Some(REBUILT);
                self.commit()?;
            }
            ["cluster", .., row] => {
                self.clustering = row.parse().unwrap();
                self.unfinished_index = self.clustering.is_multiple_of(2).then_some(REBUILT);
                self.transaction.rows.extend((!self.is_guarded).then_some(self.clustering));
                return Ok(format!("WRITE {row}"));
            }
            ["create" | "drop", "index", ..] | ["alter", "table", _, "detach", ..] => {
                return self.define(&words, is_alone);
            }
            ["select", .., "hidden", row] | ["insert" | "alter", .., row] | ["call", "plain", row] => {
                self.transaction.rows.push(row.parse().unwrap());
                return Ok(format!("WRITE {row}"));
            }
            ["select", "1/0"] => return Err("22012"),
            ["prepare", "transaction", _] if is_alone || self.transaction.has_failed => {
                return self.control(&["rollback"]);
            }
            ["prepare", "transaction", _] => {
                assert!(!self.is_guarded, "a prepared transaction would commit unseen");
                self.end_transaction();
                return Err("0A000");
            }
            ["create", "database", _] if !is_alone => return Err("25001"),
            ["create", "database", _] => {
                assert!(!self.is_guarded, "only an applier may create a database");
                return Ok("CREATE DATABASE".into());
            }
            ["select", "pg_advisory_xact_lock", ..] if self.is_guarded => {
                self.notice(&[
                    (Report::CODE, "CH001"),
                    (Report::MESSAGE, "lock"),
                    (Report::DETAIL, "1 pg_advisory_xact_lock 1 1 f"),
                ]);
                self.return_row("1");
            }
            ["select", ..] => self.return_row("1"),
            ["show", "transaction_isolation"] => self.return_row("serializable"),
            ["show", "pgchorus.route"] => self.return_row("local"),
            ["show", "pgchorus.consistency"] => self.return_row(&self.consistency.clone()),
            ["set", "pgchorus.consistency", "=", "wrong"] if !self.is_guarded => return Err("22023"),
            ["set", "pgchorus.consistency", "=", value] => self.consistency = value.into(),
            ["set", "statement_timeout", ..] => self.has_timeouts = true,
            ["deallocate", "all"] => self.statements.retain(|name, _| name.is_empty()),
            ["analyze" | "copy" | "listen" | "notify", ..] | ["call", "imitate"] | ["set", "event_triggers", ..] => {}
            _ => panic!("{statement} is not understood"),
        }
        Ok(words[0].to_uppercase())
    }

    /// A statement that has CONCURRENTLY, or has had it. Its row is the first number in it.
    fn define(&mut self, words: &[&str], is_alone: bool) -> Result<String, Error> {
        let (tag, verb) = (words[..2].join(" ").to_uppercase(), words[0]);
        let row: Option<Row> = words.iter().find_map(|word| word.trim_start_matches('i').parse().ok());
        match row {
            _ if !words.contains(&"concurrently") => {
                assert!(self.transaction.is_block && self.transaction.is_prepared_for_concurrently);
                self.early_rows.extend(row);
                self.transaction.rows.extend(row.into_iter().chain((verb == "drop").then_some(LAST_STAGE)));
                self.unfinished_index = (verb == "create").then_some(LAST_STAGE);
            }
            _ if !is_alone => return Err("25001"),
            None if !words.contains(&"exists") => return Err("42704"),
            Some(_) if self.is_guarded => return Err(if verb == "drop" { INDEX_DROP } else { GUARD }),
            _ => {
                self.transaction.rows.extend(row);
                self.commit()?;
            }
        }
        Ok(tag)
    }

    fn return_row(&mut self, value: &str) {
        let mut data = BytesMut::new();
        data.put_u32(value.len() as u32);
        data.put_slice(value.as_bytes());
        encode(&mut self.unflushed, &DataRow::new(data, 1));
    }

    fn control(&mut self, words: &[&str]) -> Result<String, Error> {
        let transaction = &mut self.transaction;
        let find = |name: &[&str]| transaction.savepoints.iter().rposition(|(known, _)| *known == name.concat());
        let tag = match words {
            ["begin", ..] => {
                if std::mem::replace(&mut transaction.is_block, true) {
                    self.warn("25001", "BeginTransactionBlock");
                }
                "BEGIN"
            }
            [_, _, ..] if !transaction.is_block => return Err("25P01"),
            ["savepoint", name @ ..] => {
                transaction.savepoints.push((name.concat(), transaction.rows.len()));
                "SAVEPOINT"
            }
            ["release", name @ ..] => {
                let place = find(name).ok_or("3B001")?;
                transaction.savepoints.truncate(place);
                "RELEASE"
            }
            ["rollback", "to", name @ ..] => {
                let place = find(name).ok_or("3B001")?;
                transaction.savepoints.truncate(place + 1);
                transaction.rows.truncate(transaction.savepoints[place].1);
                transaction.has_failed = false;
                "ROLLBACK TO"
            }
            [verb, chain @ ..] => {
                let commits = *verb == "commit" && !transaction.has_failed;
                if !transaction.is_block {
                    self.warn("25P01", "");
                }
                if commits {
                    self.commit()?;
                }
                self.end_transaction();
                self.transaction.is_block = !chain.is_empty();
                if commits { "COMMIT" } else { "ROLLBACK" }
            }
            [] => unreachable!("a statement has a word"),
        };
        Ok(tag.into())
    }

    fn call(&mut self, message: &Frame) -> Result<(), Error> {
        self.admit("")?;
        let (function, transaction) = (message.body().get_u32(), &mut self.transaction);
        let value: Option<Vec<u8>> = match function {
            _ if function == FUNCTIONS.abort_transaction => return Err("40000"),
            // It has too many rows.
            _ if function == FUNCTIONS.extract_plain && transaction.rows.len() > 2 => Some(Vec::new()),
            _ if function == FUNCTIONS.extract_plain => {
                (transaction.extracted_rows, transaction.is_extracted_as_plain) = (transaction.rows.len(), true);
                Some(transaction.rows.clone()).filter(|rows| !rows.is_empty())
            }
            _ if function == FUNCTIONS.extract_write_set => {
                transaction.is_extracted_as_plain = false;
                if self.has_timeouts && !std::mem::replace(&mut transaction.has_lifted_timeouts, true) {
                    Some(Vec::new())
                } else {
                    transaction.extracted_rows = transaction.rows.len();
                    Some(transaction.rows.clone()).filter(|rows| !rows.is_empty())
                }
            }
            _ if function == FUNCTIONS.record_version => {
                assert!(!transaction.is_extracted_as_plain, "its guard would look for a comment");
                let mut version = &message.body()[message.body().len() - 22..];
                transaction.version = Some(Version::from_sql(version.get_i64()));
                Some(Vec::new())
            }
            _ if function == FUNCTIONS.listening_channels => Some(br#"["news"]"#.into()),
            _ if function == FUNCTIONS.tables_named => Some(br#"["public.t"]"#.into()),
            _ if function == FUNCTIONS.describe_session => {
                Some(br#"{"role": "r", "texts": ["", "d", ""], "read_only": false}"#.into())
            }
            _ if function == FUNCTIONS.describe_targets => {
                let indexes = if self.unfinished_index.is_some() { r#""public.i""# } else { "" };
                Some(format!(r#"{{"tables": ["public.t"], "indexes": [{indexes}], "settings": {{}}}}"#).into())
            }
            _ if function == FUNCTIONS.prepare_concurrently => {
                transaction.is_prepared_for_concurrently = true;
                Some(Vec::new())
            }
            _ => {
                let written = match function {
                    _ if function == FUNCTIONS.finish_indexes => self.unfinished_index.take(),
                    _ if function == FUNCTIONS.validate_bounds => Some(LAST_STAGE),
                    _ if function == FUNCTIONS.record_clustering => Some(self.clustering),
                    _ => None,
                };
                transaction.may_have_run_code |= written.is_some();
                transaction.rows.extend(written);
                Some(Vec::new())
            }
        };
        put(&mut self.unflushed, FUNCTION_RESULT, |body| {
            body.put_i32(value.as_ref().map_or(-1, |value| value.len() as i32));
            body.put_slice(&value.unwrap_or_default());
        });
        Ok(())
    }
}
