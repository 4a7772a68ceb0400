//! Finds the statement behind each recorded DDL command, and what it conflicts with.
//!
//! A statement is replayed as text, so it must find the catalog as its origin did. It therefore claims every name
//! that it mentions or uses, shared, and those that it defines or drops, exclusively.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;

use super::capture::CaptureError;
use crate::wire::sql::{self, Dialect, Refusal, Results};
use crate::writeset::{Basis, Claim, Ddl, Mode, Space, Version};

/// What these commands act on, they name. Any other conflicts with all DDL in its database.
const NAMED_OBJECTS: &[&str] = &[
    "TABLE",
    "TABLE AS",
    "INTO",
    "INDEX",
    "VIEW",
    "MATERIALIZED VIEW",
    "SEQUENCE",
    "SCHEMA",
    "TYPE",
    "DOMAIN",
    "FUNCTION",
    "PROCEDURE",
    "TRIGGER",
    "POLICY",
    "COMMENT",
    "GRANT",
    "LARGE OBJECT",
];

const UNCLEAR: Refusal = Refusal {
    what: "DDL whose text cannot be told from what surrounds it",
    hint: "Run each command as a statement of its own, or with an EXECUTE of its own in PL/pgSQL.",
};

const NAMES_TEMPORARY: Refusal = Refusal {
    what: "DDL that names a temporary object",
    hint: "Spell the definition out, use CREATE TABLE AS, or rename the temporary object.",
};

const NAMES_GENERATED: Refusal =
    Refusal { what: "DDL that names a function of pgchorus", hint: "Leave that schema to pgchorus." };

#[derive(Deserialize)]
struct Circumstances {
    role: String,
    settings: BTreeMap<String, String>,
    since: u64,
    /// The source is a PL/pgSQL call stack, and not the client's own text.
    nested: bool,
    #[serde(default)]
    local: bool,
    #[serde(default)]
    temporary: Vec<String>,
    /// The temporary relations that their bare names lead to.
    #[serde(default)]
    temporary_relations: Vec<String>,
    defines: Option<Vec<String>>,
    schemas: Option<Vec<String>>,
    /// What to replay in place of the source, if that computes rows.
    instead: Option<String>,
    #[serde(default)]
    kept: Vec<String>,
    #[serde(default)]
    replaced: Vec<String>,
    #[serde(flatten)]
    results: Results,
}

pub struct Recorder {
    began: Version,
    /// Other members will try the statements, so nobody has to guess whether one needs this session's objects.
    has_trials: bool,
    /// For each source with several commands, how many have been seen, and how many it has.
    progress: HashMap<String, (usize, usize)>,
    /// The version at the first command that is replayed.
    since: Option<Version>,
    mentioned: BTreeSet<u64>,
    defined: BTreeSet<u64>,
    reaches_anywhere: bool,
}

impl Recorder {
    pub fn new(began: Version, has_trials: bool) -> Self {
        Self {
            began,
            has_trials,
            progress: HashMap::new(),
            since: None,
            mentioned: BTreeSet::new(),
            defined: BTreeSet::new(),
            reaches_anywhere: false,
        }
    }

    pub fn command(&mut self, tag: &str, circumstances: &str, source: &str) -> Result<Option<Ddl>, CaptureError> {
        let mut at: Circumstances = serde_json::from_str(circumstances).map_err(|_| CaptureError::Malformed)?;
        let backslash_escapes = at.settings.get("standard_conforming_strings").is_some_and(|value| value == "off");
        let dialect = Dialect { backslash_escapes, ..Dialect::default() };
        let written = if tag == "SILENT" { Some(source) } else { self.find(source, at.nested, dialect) };
        if at.local || written.is_some_and(|statement| grants_on_temporary(statement, dialect, &at)) {
            return Ok(None);
        }

        let statement = match at.instead.take() {
            Some(generated) => {
                // It names all else in full, but JOIN USING, NULLIF and their kin find their operators along the path.
                let own = at.settings.get("search_path").filter(|path| !path.trim().is_empty());
                let path = own.map_or_else(|| "pg_catalog".to_owned(), |own| format!("pg_catalog, {own}"));
                at.settings = [("search_path".into(), path), ("default_tablespace".into(), String::new())].into();
                generated
            }
            None => {
                let statement = written.ok_or(CaptureError::Refused(UNCLEAR))?;
                if self.has_trials {
                    at.temporary.clear();
                }
                check(statement, dialect, &at)?;
                sql::restate(statement, dialect, &at.results)
            }
        };

        let words = sql::names(&statement, dialect, true);
        self.reaches_anywhere |= reaches_anywhere(tag, &words);
        let search_path = at.settings.get("search_path").map(|path| sql::names(path, dialect, true));
        let mentioned =
            [Some(words), search_path, at.schemas, Some(vec![at.role.clone()])].into_iter().flatten().flatten();
        self.mentioned.extend(mentioned.map(|name| Claim::key_of(&name)));
        self.defined.extend(at.defines.iter().flatten().map(|name| Claim::key_of(name)));
        self.since.get_or_insert(self.began.max(Version(at.since)));

        let Circumstances { role, settings, kept, replaced, .. } = at;
        Ok((!statement.is_empty()).then_some(Ddl { role, settings, statement, kept, replaced }))
    }

    /// One string can hold several commands. They are recorded in order, each time that it runs.
    fn find<'a>(&mut self, source: &'a str, nested: bool, dialect: Dialect) -> Option<&'a str> {
        let text = if nested { sql::innermost_statement(source, dialect)? } else { source };
        match sql::event_statements(text, dialect)[..] {
            [only] => Some(only),
            ref several if nested && !several.is_empty() => {
                let (seen, _) = self.progress.entry(source.to_owned()).or_insert((0, several.len()));
                *seen += 1;
                Some(several[(*seen - 1) % several.len()])
            }
            _ => None,
        }
    }

    /// An object that the transaction's DDL may have changed without naming it.
    pub fn changes(&mut self, name: &str) {
        self.defined.insert(Claim::key_of(name));
    }

    /// One that it may rest on without naming it.
    pub fn uses(&mut self, name: &str) {
        self.mentioned.insert(Claim::key_of(name));
    }

    pub fn finish(self, database: &str) -> Result<Vec<Claim>, CaptureError> {
        let Some(since) = self.since else { return Ok(Vec::new()) };
        if self.progress.values().any(|(seen, commands)| seen % commands != 0) {
            return Err(CaptureError::Refused(UNCLEAR));
        }
        let claim = |subject: &str, space, mode| Claim::whole(subject.to_owned(), space, mode, Basis::Snapshot, since);
        let names = |mode, keys: BTreeSet<u64>| Claim {
            keys: keys.into_iter().collect(),
            ..claim("the schema", Space::names(database), mode)
        };
        let reach = if self.reaches_anywhere { Mode::Exclusive } else { Mode::Shared };
        Ok(vec![
            names(Mode::Shared, self.mentioned),
            names(Mode::Exclusive, self.defined),
            claim("the schema", Space::catalog(database), reach),
            claim("the roles", Space::rights(), Mode::Shared),
        ])
    }
}

/// Whether a command may act on objects that it does not name, or give them names that it does not claim.
fn reaches_anywhere(tag: &str, words: &[String]) -> bool {
    let says = |any: &[&str]| words.iter().any(|word| any.contains(&word.as_str()));
    let (verb, object) = tag.split_once(' ').unwrap_or((tag, tag));
    !NAMED_OBJECTS.contains(&object)
        || verb == "ALTER" && says(&["rename", "schema", "all"])
        || verb == "GRANT" && says(&["in"])
}

/// The OIDs of those that a command may act on, or 0 if it may act on any.
pub fn large_objects_of(tag: &str, statement: &str) -> Vec<u32> {
    let names_some = || {
        sql::names(statement, Dialect::default(), false)
            .iter()
            .filter(|word| matches!(&word[..], "large" | "object"))
            .count()
            == 2
    };
    match tag {
        "DROP OWNED" | "SILENT" => vec![0],
        "ALTER LARGE OBJECT" | "COMMENT" | "SECURITY LABEL" | "GRANT" | "REVOKE" if names_some() => {
            // A number that is spelled in another way, such as 0x2A, has a 0 in it.
            let is_plain = !statement.as_bytes().windows(2).any(|pair| pair[0].is_ascii_digit() && pair[1] == b'_');
            let numbers =
                statement.split(|letter: char| !letter.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
            numbers.chain((!is_plain).then_some(0)).collect()
        }
        _ => Vec::new(),
    }
}

/// An event trigger is not told what GRANT and REVOKE act on.
fn grants_on_temporary(statement: &str, dialect: Dialect, at: &Circumstances) -> bool {
    let objects = sql::granted_objects(statement, dialect);
    let is_temporary = |(schema, name): &(Option<String>, String)| {
        schema.as_ref().map_or_else(|| at.temporary_relations.contains(name), |schema| schema == "pg_temp")
    };
    !objects.is_empty() && objects.iter().all(is_temporary)
}

/// The functions that are generated for a table have its OID in their names, which differs between nodes. On a node
/// of release 0.1.0, `keys` is called `claims`.
fn is_generated(name: &str) -> bool {
    name.split_once('_').is_some_and(|(kind, oid)| {
        matches!(kind, "apply" | "capture" | "keys" | "claims") && oid.parse::<u32>().is_ok()
    })
}

fn check(statement: &str, dialect: Dialect, at: &Circumstances) -> Result<(), CaptureError> {
    let names = sql::names(statement, dialect, false);
    if at.temporary.iter().any(|temporary| names.contains(temporary)) {
        return Err(CaptureError::Refused(NAMES_TEMPORARY));
    }
    let mut schemas = names.iter().chain(at.settings.get("search_path"));
    if names.iter().any(|name| is_generated(name)) && schemas.any(|name| name.contains("pgchorus")) {
        return Err(CaptureError::Refused(NAMES_GENERATED));
    }
    Ok(())
}
