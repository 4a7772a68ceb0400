//! Runs `pg_dump` on a donor, and amends its script so that it gives the same schema. `sql/code/dump.sql` says how.

use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;
use tokio_postgres::Client;

use super::{CopyError, equality, inheritance};
use crate::replica::Replica;
use crate::replica::snapshot::Exported;
use crate::wire::sql::{self, Dialect};

impl Replica {
    pub(super) async fn dump_schema(&self, exported: &Exported) -> Result<String, CopyError> {
        let client = &exported.connection.client;
        // The server's own copy is of the right version, if it is on this machine.
        let folder: String = client.query_one("select setting from pg_config where name = 'BINDIR'", &[]).await?.get(0);
        let program = Some(Path::new(&folder).join("pg_dump")).filter(|path| path.exists()).unwrap_or("pg_dump".into());
        let output = Command::new(&program)
            .args(["--schema-only", "--no-subscriptions", "--no-password", "--encoding=UTF8", "--lock-wait-timeout=5s"])
            .arg(format!("--snapshot={}", exported.id))
            .envs(self.server.environment(&exported.connection))
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .output();
        let output =
            output.await.map_err(|error| CopyError::Dump(format!("cannot run {}: {error}", program.display())))?;
        if !output.status.success() {
            return Err(CopyError::Dump(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
        }
        let dump = String::from_utf8(output.stdout).map_err(|error| CopyError::Dump(error.to_string()))?;

        let children = pairs(client, "table pgchorus.reordered_child").await?;
        let mut script = inheritance::keep_column_order(without_psql_commands(&dump), &children);
        script = inheritance::postpone_storage(&script);
        for (dumped, exact) in pairs(client, "table pgchorus.extension_version").await? {
            script = script.replacen(&dumped, &exact, 1);
        }
        let undumped = "select concat(pgchorus.undumped_indexes(), pgchorus.undumped_validations(),
            pgchorus.undumped_nullability(), pgchorus.undumped_comments(), pgchorus.undumped_sequence_types())";
        script += client.query_one(undumped, &[]).await?.get(0);
        for row in client.query("table pgchorus.dump_amendment", &[]).await? {
            surround(&mut script, row.get("opening"), row.get("before"), row.get("after"));
            script += row.get("last");
        }
        Ok(equality::find_operators(&script, &pairs(client, "select name, schema from pgchorus.equality_user").await?))
    }
}

/// Recent versions of pg_dump put the script between `\restrict KEY` and `\unrestrict KEY`.
fn without_psql_commands(dump: &str) -> &str {
    let inside = || {
        // Any later than the opening comment, and it is text from some function's body.
        let rest = dump.split_once("\n\n")?.1.strip_prefix("\\restrict ")?;
        let (key, script) = rest.split_once('\n')?;
        Some(script.rsplit_once(&format!("\\unrestrict {key}"))?.0)
    };
    inside().unwrap_or(dump)
}

/// Puts statements around the one that starts with `opening`.
fn surround(script: &mut String, opening: &str, before: &str, after: &str) {
    let mut ranges = sql::split(script.as_bytes(), Dialect::default()).into_iter().map(|statement| statement.range);
    if let Some(range) = ranges.find(|range| script[range.clone()].starts_with(opening)) {
        script.insert_str(range.end, &format!(";\n{after}"));
        script.insert_str(range.start, before);
    }
}

async fn pairs(client: &Client, query: &str) -> Result<Vec<(String, String)>, tokio_postgres::Error> {
    Ok(client.query(query, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

#[cfg(test)]
mod tests {
    use super::without_psql_commands;

    #[test]
    fn only_the_opening_restrict_counts() {
        let (comment, script) =
            ("--\n-- PostgreSQL database dump\n--\n\n", "\\restrict k\nselect 1;\n\\unrestrict k\n");
        assert_eq!(without_psql_commands(&format!("{comment}{script}")), "select 1;\n");
        let older = format!("{comment}-- Dumped by 15.1\n\nCOMMENT ON TABLE t IS '\n\n{script}';");
        assert_eq!(without_psql_commands(&older), older);
    }
}
