//! The steps of a write set that are neither rows nor a client's DDL.

use serde::{Deserialize, Serialize};

use super::Step;
use crate::format::Format;
use crate::wire::sql::literal;

/// `pgchorus.add_operation` records one as JSON, by these names. A log holds a variant's position, so new ones go last.
///
/// Tables and sequences are named by their quoted, qualified names.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Truncate {
        tables: Vec<String>,
    },
    RestartSequence {
        sequence: String,
    },
    /// Brings a sequence within the bounds that the next DDL gives it.
    ClampSequence {
        sequence: String,
        low: i64,
        high: i64,
    },
    /// What a new column holds in the rows that were there before it, as an array of one element.
    SetMissingValue {
        table: String,
        column: String,
        value: Option<String>,
    },
    /// The names that PostgreSQL chose for the indexes and sequences of some tables.
    RenameOwnedRelations {
        tables: Vec<String>,
        names: Vec<String>,
    },
    /// Follows DDL that may have given tables to another role without saying which.
    RefreshOwners,
    /// Changes roles and the properties of databases, by statements that name nothing of ours.
    ChangeRoles {
        statements: String,
    },
    /// Takes aborted tentative transactions off the list.
    DeleteAborted {
        ids: Vec<String>,
    },
    SetCounter {
        table: String,
        column: String,
        is_counter: bool,
    },
}

impl Operation {
    pub fn into_step(self, format: Format) -> Step<'static> {
        if format >= Format::TWO { Step::Operation(self) } else { Step::Sql(self.into_format_1().into()) }
    }

    /// The text that release 0.1.0 runs. Later ones keep its names in `sql/code/format1.sql`.
    fn into_format_1(self) -> String {
        let call =
            |function: &str, arguments: &[String]| format!("select pgchorus.{function}({})", arguments.join(", "));
        match self {
            Self::Truncate { tables } => format!("truncate only {} cascade", tables.join(", only ")),
            Self::RestartSequence { sequence } => format!("alter sequence {sequence} restart"),
            Self::ClampSequence { sequence, low, high } => {
                call("confine", &[literal(&sequence), low.to_string(), high.to_string()])
            }
            Self::SetMissingValue { table, column, value } => {
                let value = value.map_or_else(|| "null".into(), |value| literal(&value));
                call("set_missing_value", &[literal(&table), literal(&column), value])
            }
            Self::RenameOwnedRelations { tables, names } => call("match_names", &[array(&tables), array(&names)]),
            Self::RefreshOwners => call("follow_owners", &[]),
            Self::ChangeRoles { statements } => statements,
            Self::DeleteAborted { ids } => call("forget_dead", &[array(&ids)]),
            Self::SetCounter { table, column, is_counter } => {
                call("set_counter", &[literal(&table), literal(&column), is_counter.to_string()])
            }
        }
    }
}

fn array(elements: &[String]) -> String {
    let quoted = |element: &String| format!("\"{}\"", element.replace('\\', r"\\").replace('"', "\\\""));
    literal(&format!("{{{}}}", elements.iter().map(quoted).collect::<Vec<_>>().join(",")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(json: &str, format: Format) -> Vec<u8> {
        let mut bytes = Vec::new();
        serde_json::from_str::<Operation>(json).unwrap().into_step(format).encode(&mut bytes);
        bytes
    }

    #[test]
    fn format_1_gets_text_in_which_any_name_is_quoted() {
        let json = r#"{"rename_owned_relations": {"tables": ["a.\"b'\\,\""], "names": []}}"#;
        let text = r#"select pgchorus.match_names(E'{"a.\\"b''\\\\,\\""}', E'{}')"#;
        assert_eq!(encoded(json, Format::ONE), [&[3, text.len() as u8], text.as_bytes()].concat());
    }

    /// The bytes are spelled out, since logs hold them.
    #[test]
    fn format_2_gets_typed_values() {
        for (json, bytes) in [
            (r#"{"truncate": {"tables": ["t"]}}"#, &b"\x08\x00\x01\x01t"[..]),
            (r#"{"restart_sequence": {"sequence": "s"}}"#, b"\x08\x01\x01s"),
            (r#"{"clamp_sequence": {"sequence": "s", "low": -1, "high": 2}}"#, b"\x08\x02\x01s\x01\x04"),
            (r#"{"set_missing_value": {"table": "t", "column": "c", "value": null}}"#, b"\x08\x03\x01t\x01c\x00"),
            (r#"{"rename_owned_relations": {"tables": ["t"], "names": []}}"#, b"\x08\x04\x01\x01t\x00"),
            (r#"{"refresh_owners": null}"#, b"\x08\x05"),
            (r#"{"change_roles": {"statements": "x"}}"#, b"\x08\x06\x01x"),
            (r#"{"delete_aborted": {"ids": ["i"]}}"#, b"\x08\x07\x01\x01i"),
            (r#"{"set_counter": {"table": "t", "column": "c", "is_counter": true}}"#, b"\x08\x08\x01t\x01c\x01"),
        ] {
            assert_eq!(encoded(json, Format::TWO), bytes, "{json}");
        }
    }
}
