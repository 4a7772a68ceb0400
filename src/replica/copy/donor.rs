//! The sending end of a full copy.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio_postgres::{Client, Row};

use super::{CopyError, Piece, Plan, extensions};
use crate::failpoint;
use crate::format::Format;
use crate::peer::Conversation;
use crate::postgres::Connection;
use crate::protocol::Protocol;
use crate::replica::snapshot::{Snapshot, SnapshotError};
use crate::replica::{Health, Replica};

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
            for part in ["remainder", "large_objects", "tentative"] {
                stream(client, &format!("select pgchorus.copy_{part}()"), Piece::Statements, joiner).await?;
            }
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
