//! The SQL that this build installs.

use std::sync::LazyLock;

use ring::digest::{Context, SHA256};

use crate::wire::sql::{self, Dialect};

pub struct Script {
    /// Its path below `sql/`.
    pub name: &'static str,
    pub text: &'static str,
}

macro_rules! scripts {
    ($($name:literal),+ $(,)?) => {
        &[$(Script { name: $name, text: include_str!(concat!("../../sql/", $name)) }),+]
    };
}

/// Tables alone. Each runs once in a database, and never changes once it is released.
pub const MIGRATIONS: &[Script] = scripts!["migrations/0001_tables.sql", "migrations/0002_upgrades.sql"];

/// All else, installed whole whenever any of it has changed. A body in standard SQL comes after what it calls.
pub const CODE: &[Script] = scripts![
    "code/session.sql",
    "catalog.sql",
    "code/guard.sql",
    "code/keys.sql",
    "code/generate.sql",
    "code/generate_capture.sql",
    "code/generate_apply.sql",
    "code/read_back.sql",
    "code/user_code.sql",
    "code/sandbox.sql",
    "code/sequences.sql",
    "code/references.sql",
    "code/advisory_locks.sql",
    "code/extensions.sql",
    "code/relations.sql",
    "code/truncate.sql",
    "code/publications.sql",
    "code/login_triggers.sql",
    "code/roles.sql",
    "code/definitions.sql",
    "code/catalog_guard.sql",
    "code/held_cursors.sql",
    "code/ddl_triggers.sql",
    "code/ddl_record.sql",
    "code/ddl_results.sql",
    "code/ddl_checks.sql",
    "code/large_objects.sql",
    "code/proxy_calls.sql",
    "code/concurrently.sql",
    "code/escort.sql",
    "code/row_locks.sql",
    "code/extract.sql",
    "code/plain.sql",
    "code/apply.sql",
    "code/replay.sql",
    "code/containment.sql",
    "code/repair.sql",
    "code/dump.sql",
    "code/copy.sql",
    "code/verify.sql",
    "code/status.sql",
    "code/tentative.sql",
    "code/counters.sql",
    "code/format1.sql",
    "code/upgrade.sql",
    "code/uninstall.sql",
    "code/event_triggers.sql",
];

pub const USERS_GRANTS: &str = include_str!("../../sql/install/users_grants.sql");
pub const DROP_CODE: &str = include_str!("../../sql/install/drop_code.sql");
pub const DEPENDENTS: &str = include_str!("../../sql/install/dependents.sql");
pub const REVOKE: &str = include_str!("../../sql/install/revoke.sql");
pub const SEAL: &str = include_str!("../../sql/install/seal.sql");
pub const AUDIT: &str = include_str!("../../sql/install/audit.sql");

pub static CODE_CHECKSUM: LazyLock<String> =
    LazyLock::new(|| checksum(CODE.iter().map(|script| script.text).chain([REVOKE, SEAL])));

fn checksum<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut context = Context::new(&SHA256);
    // A checkout may have either kind of line ending.
    texts.into_iter().flat_map(str::lines).for_each(|line| context.update(&[line.as_bytes(), b"\n"].concat()));
    context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Script {
    pub fn checksum(&self) -> String {
        checksum([self.text])
    }

    /// Its grants, and all its other statements. Grants stand beside their objects, but must run after `REVOKE`.
    pub fn grants_and_definitions(&self) -> (String, String) {
        let statements = sql::split(self.text.as_bytes(), Dialect::default());
        let texts = statements.iter().map(|statement| format!("{};\n", &self.text[statement.range.clone()]));
        let (grants, definitions): (Vec<_>, Vec<_>) = texts.partition(|text| text.starts_with("grant "));
        (grants.concat(), definitions.concat())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::{Path, PathBuf};

    use super::*;

    fn files_in(folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
        let within = |path: PathBuf| if path.is_dir() { files_in(path.to_str().unwrap()) } else { vec![path] };
        entries.flat_map(|entry| within(entry.unwrap().path())).collect()
    }

    /// Each release adds the checksums of its migrations here.
    #[test]
    fn released_migrations_never_change() {
        let released = ["094a514117b17550566dac9caab32c1f26f4ab443cf465a2b89774b37c40c91b"];
        let checksums: Vec<_> = MIGRATIONS.iter().take(released.len()).map(Script::checksum).collect();
        assert_eq!(checksums, released, "add a migration instead");
    }

    #[test]
    fn every_file_is_installed() {
        for file in files_in("sql/migrations").into_iter().chain(files_in("sql/code")) {
            assert!(MIGRATIONS.iter().chain(CODE).any(|script| file.ends_with(script.name)), "{}", file.display());
        }
    }

    #[test]
    fn tables_and_code_stay_apart() {
        let creates = |script: &Script, kinds: &[&str]| {
            let lines = script.text.lines().filter_map(|line| line.strip_prefix("create "));
            lines.into_iter().any(|line| kinds.iter().any(|kind| line.starts_with(kind)))
        };
        for script in MIGRATIONS {
            assert!(!creates(script, &["or replace", "function", "view", "type"]), "{}", script.name);
        }
        // A function or view that others depend on has to be replaced where it stands.
        for script in CODE {
            assert!(!creates(script, &["table", "unlogged", "index", "function", "view"]), "{}", script.name);
        }
    }

    #[test]
    fn only_one_file_writes_system_catalogs() {
        let writes_catalog = |file: &PathBuf| {
            let text = fs::read_to_string(file).unwrap().to_lowercase();
            let words: Vec<_> =
                text.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|it| !it.is_empty()).collect();
            words.windows(3).any(|words| match words {
                ["update", table, _] | ["insert" | "merge", "into", table] | ["delete", "from", table] => {
                    table.starts_with("pg_") && *table != "pg_temp"
                }
                _ => false,
            })
        };
        let product = files_in("src").into_iter().filter(|file| !file.parent().unwrap().ends_with("tests"));
        let writers: Vec<_> = files_in("sql").into_iter().chain(product).filter(writes_catalog).collect();
        assert_eq!(writers, [Path::new(env!("CARGO_MANIFEST_DIR")).join("sql/catalog.sql")]);
    }
}
