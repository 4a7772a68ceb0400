//! A dump is restored with an empty search path, but some SQL looks for `=` on the path and has no way to name its schema.
//! With an extension's type, the restore would then fail, or silently compare as another type does.

use std::collections::BTreeSet;

use crate::wire::sql::{self, Dialect};

/// As a dump prints them.
const IMPLICIT_COMPARISONS: &[&str] = &[" DISTINCT FROM ", "NULLIF(", " USING (", "CASE "];

/// Gives a path to the statements that may need one. `users` has the names of objects, with the schema of an `=` in each.
pub fn find_operators(script: &str, users: &[(String, String)]) -> String {
    let (mut amended, mut copied) = (String::new(), 0);
    for range in sql::split(script.as_bytes(), Dialect::default()).into_iter().map(|statement| statement.range) {
        let statement = &script[range.clone()];
        if !IMPLICIT_COMPARISONS.iter().any(|words| statement.contains(words)) {
            continue;
        }
        let mentioned = users.iter().filter(|(name, _)| statement.contains(name));
        let schemas: BTreeSet<_> = mentioned.map(|(_, schema)| format!(", {schema}")).collect();
        if !schemas.is_empty() {
            let (before, schemas) = (&script[copied..range.start], String::from_iter(schemas));
            amended += &format!("{before}SET search_path = pg_catalog{schemas};\n{statement};\nSET search_path = ''");
            copied = range.end;
        }
    }
    amended + &script[copied..]
}
