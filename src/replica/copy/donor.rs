//! The sending end of a full copy.

use std::path::Path;
use std::pin::pin;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::process::Command;
use tokio_postgres::{Client, Row};

use super::{CopyError, Piece, Plan, equality, extensions, inheritance};
use crate::failpoint;
use crate::format::Format;
use crate::peer::Conversation;
use crate::postgres::Connection;
use crate::protocol::Protocol;
use crate::replica::snapshot::{Exported, Snapshot, SnapshotError};
use crate::replica::{Health, Replica};
use crate::wire::sql::{self, Dialect};

const PIECE_BYTES: usize = 1 << 20;

impl Replica {
    /// `patience` is how long a schema change may be kept waiting before the copy gives way to it.
    pub async fn donate(&self, protocol: &Protocol, joiner: &mut Conversation, patience: Duration) {
        let donation = async {
            let (snapshot, protocol_state) = joiner.busy(self.prepare(protocol)).await??;
            snapshot.guard(patience, self.send(&snapshot, protocol_state, joiner)).await
        };
        let last = match donation.await {
            Ok(()) => Piece::Done,
            Err(CopyError::Snapshot(SnapshotError::SchemaChange)) => Piece::GaveWay,
            Err(CopyError::Snapshot(error @ SnapshotError::NotServing)) => Piece::Failed(error.to_string()),
            Err(error) => {
                tracing::warn!(%error, "a full copy to another node failed");
                Piece::Failed(error.to_string())
            }
        };
        // A joiner that does not hear this starts again.
        let _ = joiner.say(&last).await;
    }

    async fn prepare(&self, protocol: &Protocol) -> Result<(Snapshot<'_>, Bytes), SnapshotError> {
        (self.health() == Health::Serving).then_some(()).ok_or(SnapshotError::NotServing)?;
        self.catch_up(protocol).await?;
        let mut hold = self.hold().await;
        let (version, protocol_state) = protocol.export().await.ok_or(SnapshotError::NotServing)?;
        hold.extend(version);
        (hold.version == version).then_some(()).ok_or(SnapshotError::NotServing)?;
        Ok((self.snapshot(hold).await?, protocol_state))
    }

    async fn send(&self, snapshot: &Snapshot<'_>, state: Bytes, joiner: &mut Conversation) -> Result<(), CopyError> {
        // Whatever can go wrong here does so before the joiner has dropped anything.
        let plan = joiner.busy(self.plan(snapshot, state)).await??;
        let mut schemas = Vec::new();
        for exported in snapshot.databases.values() {
            schemas.push(joiner.busy(self.dump_schema(exported)).await??);
        }
        let format = self.home_in(snapshot)?.format().await?;
        if format > joiner.0.format() {
            return Err(CopyError::JoinerTooOld(format));
        } else if format > Format::ONE {
            joiner.say(&Piece::Format(format)).await?;
        }
        joiner.say(&Piece::Plan(plan)).await?;

        for ((name, exported), schema) in snapshot.databases.iter().zip(schemas) {
            let client = &exported.connection.client;
            let tables = client.query("select name, images, is_early from pgchorus.tables_to_copy()", &[]).await?;
            let (early, late) = tables.split_at(tables.partition_point(|table| table.get(2)));
            let last_extension = extensions(&schema).last().filter(|_| format > Format::ONE && !early.is_empty());
            let (opening, rest) = schema.split_at(last_extension.map_or(schema.len(), |statement| statement.end));
            joiner.say(&Piece::Database { name: name.clone(), schema: opening.to_owned() }).await?;
            send_tables(client, early, joiner).await?;
            if !rest.is_empty() {
                joiner.say(&Piece::Schema(rest.to_owned())).await?;
            }
            send_tables(client, late, joiner).await?;
            stream(
                client,
                "select pgchorus.copy_remainder() union all select pgchorus.copy_tentative()",
                Piece::Statements,
                joiner,
            )
            .await?;
        }
        Ok(())
    }

    fn home_in<'a>(&self, snapshot: &'a Snapshot<'_>) -> Result<&'a Connection, SnapshotError> {
        Ok(&snapshot.databases.get(self.server.home()).ok_or(SnapshotError::NotServing)?.connection)
    }

    async fn plan(&self, snapshot: &Snapshot<'_>, protocol_state: Bytes) -> Result<Plan, CopyError> {
        let home = &self.home_in(snapshot)?.client;
        let closed = "select datname from pg_database where not datallowconn and datname <> 'template0' limit 1";
        if let Some(row) = home.query_opt(closed, &[]).await? {
            return Err(CopyError::Closed(row.get(0)));
        }
        let names: Vec<&String> = snapshot.databases.keys().collect();
        let query = "select array(select rolname::text from pg_authid), pgchorus.set_properties($1),
                         array(select pgchorus.create_database(d) from pg_database d where datname::text = any ($1))";
        let row = home.query_one(query, &[&names]).await?;

        let mut total_rows = 0;
        for exported in snapshot.databases.values() {
            let row = exported.connection.client.query_one("select pgchorus.estimate_rows()", &[]).await?;
            total_rows += row.get::<_, i64>(0).unsigned_abs();
        }
        let (roles, properties, create_databases) = (row.get(0), row.get(1), row.get(2));
        Ok(Plan { version: snapshot.version, protocol_state, roles, create_databases, properties, total_rows })
    }

    async fn dump_schema(&self, exported: &Exported) -> Result<String, CopyError> {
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

        let children = pairs(client, "select name, columns from pgchorus.child_tables()").await?;
        let mut script = inheritance::keep_column_order(without_psql_commands(&dump), &children);
        for (dumped, exact) in pairs(client, "select dumped, exact from pgchorus.outdated_extension").await? {
            script = script.replacen(&dumped, &exact, 1);
        }
        for (opening, statements) in pairs(client, "select * from pgchorus.renamed_constructor").await? {
            insert_after(&mut script, &opening, &statements);
        }
        script += client
            .query_one("select pgchorus.undumped_indexes() || pgchorus.undumped_validations()", &[])
            .await?
            .get(0);
        for row in client.query("select opening, statement, undo from pgchorus.lapsed_function", &[]).await? {
            insert_after(&mut script, row.get(0), row.get(1));
            script += row.get(2);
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

/// Puts statements after the one that starts with `opening`.
fn insert_after(script: &mut String, opening: &str, statements: &str) {
    let mut ranges = sql::split(script.as_bytes(), Dialect::default()).into_iter().map(|statement| statement.range);
    if let Some(range) = ranges.find(|range| script[range.clone()].starts_with(opening)) {
        script.insert_str(range.end, &format!(";\n{}", statements.trim_end_matches(';')));
    }
}

async fn pairs(client: &Client, query: &str) -> Result<Vec<(String, String)>, tokio_postgres::Error> {
    Ok(client.query(query, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

async fn send_tables(client: &Client, tables: &[Row], joiner: &mut Conversation) -> Result<(), CopyError> {
    for table in tables {
        joiner.say(&Piece::Table(table.get(0))).await?;
        stream(client, table.get(1), Piece::Rows, joiner).await?;
        failpoint::reach("donating");
    }
    Ok(())
}

/// Sends the one text column of a query, in constant memory.
async fn stream(
    client: &Client,
    query: &str,
    piece: fn(Vec<String>) -> Piece,
    joiner: &mut Conversation,
) -> Result<(), CopyError> {
    let mut rows = pin!(joiner.busy(client.query_raw(query, [""; 0])).await??);
    loop {
        let gather = async {
            let (mut texts, mut size_bytes) = (Vec::<String>::new(), 0);
            while size_bytes < PIECE_BYTES
                && let Some(row) = rows.try_next().await?
            {
                texts.push(row.get(0));
                size_bytes += texts[texts.len() - 1].len() + size_of::<String>();
            }
            Ok::<_, tokio_postgres::Error>((texts, size_bytes < PIECE_BYTES))
        };
        let (texts, is_last) = joiner.busy(gather).await??;
        if !texts.is_empty() {
            joiner.say(&piece(texts)).await?;
        }
        if is_last {
            return Ok(());
        }
    }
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
