//! The built-in and contrib types, whose values are in `values.grammar`.

use std::collections::BTreeSet;

use super::grammar::Grammar;
use crate::support::Client;

/// Those of contrib that bring a type other than the row type of a function's result.
const EXTENSIONS: [&str; 11] =
    ["btree_gist", "citext", "cube", "earthdistance", "hstore", "intarray", "isn", "lo", "ltree", "pg_trgm", "seg"];

/// Each type that a column can have, but for arrays and the row types of catalogs, and whether it has an array type.
const TYPES: &str = "
    select typname, typarray <> 0 from pg_type t
    where typtype not in ('p', 'c') and typnamespace::regnamespace::text in ('pg_catalog', 'public')
        and not exists (select from pg_type where typarray = t.oid)
    order by 1";

pub fn create_extensions() -> String {
    EXTENSIONS.map(|name| format!("create extension {name}")).join("; ")
}

/// Makes `<base>` any type of a new server with those extensions, and `<T.value>` a value of that type or of its array
/// type `_T`. Fails if the server has a type for which no values are written.
pub fn define(grammar: &mut Grammar, server: &mut Client) {
    let types = server.run(TYPES);
    let types: Vec<_> = types.split(';').map(|row| row.split_once('|').unwrap()).collect();
    let listed: BTreeSet<_> = grammar.symbols().filter_map(|symbol| symbol.strip_suffix(".edge")).collect();
    let forgotten: Vec<_> = types.iter().map(|&(name, _)| name).filter(|name| !listed.contains(name)).collect();
    assert!(forgotten.is_empty(), "values.grammar lacks these types: {forgotten:?}");

    for &(name, has_array) in &types {
        let cast = |edge| format!("({edge})::\"{name}\"");
        grammar.define(format!("{name}.value"), grammar.expansions(&format!("{name}.edge")).iter().map(cast).collect());
        if has_array == "t" {
            let arrays = grammar.expansions("array").iter().map(|array| array.replace("ELEMENT", name));
            grammar.define(format!("_{name}.value"), arrays.collect());
        }
    }
    grammar.define("base".into(), types.iter().map(|&(name, _)| name.into()).collect());
}

/// Those of `<base>` that have any value but null.
pub fn with_values(grammar: &Grammar) -> Vec<String> {
    let has_values = |name: &&String| grammar.expansions(&format!("{name}.edge")) != ["null"];
    grammar.expansions("base").iter().filter(has_values).cloned().collect()
}
