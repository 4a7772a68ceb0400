//! VACUUM, CLUSTER and REINDEX: which tables they rebuild.

use super::{Kind, cursor::Cursor, ddl::dotted_name};

/// It rebuilds tables or indexes on one node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Maintenance {
    /// Spelled for `pgchorus.tables_named`, to which a star means all.
    pub tables: Vec<Vec<u8>>,
    pub is_concurrent: bool,
    /// A CLUSTER that names an index. The mark on that is a definition.
    pub marks_index: bool,
}

/// `rest` follows the verb.
pub(super) fn classify(verb: &[u8], mut rest: Cursor) -> Kind {
    let mut maintenance = Maintenance::default();
    match verb {
        b"vacuum" => {
            if !(has_option(&mut rest, "full") || rest.eat("full")) {
                return Kind::Local;
            }
            while rest.eat("freeze|verbose|analyze|analyse") {}
            while !rest.is_finished() {
                rest.eat("only");
                maintenance.tables.extend(dotted_name(&mut rest));
                rest.skip_past(",");
            }
        }
        b"cluster" => {
            has_option(&mut rest, "verbose");
            rest.eat("verbose");
            let first = dotted_name(&mut rest);
            maintenance.marks_index = rest.at("on|using");
            maintenance.tables.extend(if rest.eat("on") { dotted_name(&mut rest) } else { first });
        }
        _ => {
            maintenance.is_concurrent = has_option(&mut rest, "concurrently");
            let names_relation = rest.next().is_some_and(|kind| kind.is_any(&["index", "table"]));
            maintenance.is_concurrent |= rest.eat("concurrently");
            maintenance.tables.extend(dotted_name(&mut rest).filter(|_| names_relation));
        }
    }
    if maintenance.tables.is_empty() {
        maintenance.tables.push(b"*".into());
    }
    Kind::Maintenance(maintenance)
}

/// Consumes a list of options in parentheses, if one comes next.
fn has_option(rest: &mut Cursor, wanted: &str) -> bool {
    let mut is_on = false;
    if rest.eat("(") {
        while let Some(option) = rest.next().filter(|token| !token.is(")")) {
            if option.is(wanted) {
                is_on = !rest.at("false|off|0|'false'|'off'");
            }
        }
    }
    is_on
}
