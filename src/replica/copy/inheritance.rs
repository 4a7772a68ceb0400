//! Row images are positional, and a dump does not keep the order of an inheriting table's columns: those that its
//! parent gained later come last on the donor, but before the table's own when the dump is restored.
//!
//! So each such table is first made to inherit from a stand-in that has all its columns in the right order.

use crate::wire::sql::{self, Dialect};

const STAND_IN: &str = "pgchorus column order";

/// `heirs` has each inheriting table's name, and the definitions of all its columns.
pub fn keep_column_order(dump: &str, heirs: &[(String, String)]) -> String {
    let mut script = String::with_capacity(dump.len());
    let mut done = 0;
    for statement in sql::split(dump.as_bytes(), Dialect::default()) {
        let text = &dump[statement.range.clone()];
        let defined = text.strip_prefix("CREATE TABLE ").unwrap_or_default();
        let heir = heirs.iter().find(|(name, _)| defined.strip_prefix(name).is_some_and(|rest| rest.starts_with(" (")));
        if let (Some((name, columns)), Some((before, parents))) = (heir, text.rsplit_once("\n)\nINHERITS (")) {
            script += &dump[done..statement.range.start];
            script += &format!(
                "CREATE SCHEMA \"{STAND_IN}\"; CREATE TABLE \"{STAND_IN}\".t ({columns});\n\
                 {before}\n)\nINHERITS (\"{STAND_IN}\".t, {parents};\n\
                 ALTER TABLE {name} NO INHERIT \"{STAND_IN}\".t; DROP SCHEMA \"{STAND_IN}\" CASCADE"
            );
            done = statement.range.end;
        }
    }
    script + &dump[done..]
}
