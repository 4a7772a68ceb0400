//! Amends what a dump says of tables that inherit.

use crate::wire::sql::{self, Dialect};

const STAND_IN: &str = "pgchorus column order";

/// Row images are positional, and a dump does not keep the order of a child's columns: those that its parent gained
/// later come last on the donor, but before the child's own when the dump is restored. So each such table is first made
/// to inherit from a stand-in that has all its columns in the right order.
///
/// `heirs` has their names, and the definitions of all their columns.
pub fn keep_column_order(dump: &str, heirs: &[(String, String)]) -> String {
    let mut script = String::with_capacity(dump.len());
    let mut done = 0;
    for statement in sql::split(dump.as_bytes(), Dialect::default()) {
        let text = &dump[statement.range.clone()];
        let defined =
            text.strip_prefix("CREATE TABLE ").or(text.strip_prefix("CREATE FOREIGN TABLE ")).unwrap_or_default();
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

/// No table can be made from parents that store a column in different ways, so those ways are set last.
pub fn postpone_storage(dump: &str) -> String {
    let ways = [
        "STORAGE PLAIN",
        "STORAGE EXTERNAL",
        "STORAGE EXTENDED",
        "STORAGE MAIN",
        "COMPRESSION pglz",
        "COMPRESSION lz4",
    ];
    let (mut script, mut postponed, mut done) = (String::with_capacity(dump.len()), String::new(), 0);
    for statement in sql::split(dump.as_bytes(), Dialect::default()) {
        let text = &dump[statement.range.clone()];
        if text.starts_with("ALTER ") && text.rsplit_once(" SET ").is_some_and(|(_, way)| ways.contains(&way)) {
            script += &dump[done..statement.range.start];
            // A foreign table inherits a method of compression, but cannot be given one.
            if !(text.starts_with("ALTER FOREIGN ") && text.contains(" SET COMPRESSION ")) {
                postponed += &format!("{text};\n");
            }
            done = statement.range.end;
        }
    }
    script + &dump[done..] + &postponed
}
