//! The receiving end of a full copy. It replaces everything in the server.

use tokio_postgres::Client;

use super::restore::{Restore, build_indexes};
use super::{CopyError, Piece, Plan};
use crate::failpoint;
use crate::format::Format;
use crate::peer::Conversation;
use crate::postgres::{Connection, SCAFFOLD};
use crate::protocol::Protocol;
use crate::replica::{Error, Health, Replica, lock};

/// The scheduler ends when its database is dropped, and in older releases of pg_cron nothing starts it again.
const LACKS_SCHEDULER: &str = "select current_setting('cron.host', true) is not null
    and not exists (select from pg_stat_activity where backend_type = 'pg_cron launcher')";

impl Replica {
    /// Takes the node out of service, for the copy that is to follow.
    pub fn withdraw(&self) {
        self.health.send_replace(Health::Copying { rows: 0, total_rows: 0 });
        *lock(&self.anchor) = None;
    }

    pub async fn receive_copy(&self, protocol: &Protocol, donor: &mut Conversation) -> Result<(), CopyError> {
        let (format, piece) = match hear(donor).await? {
            Piece::Format(format) => (format, hear(donor).await?),
            piece => (Format::ONE, piece),
        };
        let Piece::Plan(plan) = piece else { return Err(CopyError::Garbled) };
        let scaffold = self.raise_scaffold(format).await?;
        protocol.import(plan.protocol_state.clone()).await.then_some(()).ok_or(CopyError::Garbled)?;
        replace_databases(&scaffold.client, &plan).await?;
        set_properties(&scaffold.client, &plan).await?;
        failpoint::reach("copy-emptied");

        let (mut piece, mut databases, mut rows) = (hear(donor).await?, Vec::new(), 0);
        while let Piece::Database { name, schema } = piece {
            let mut restore = Restore::begin(self, &name, &schema, format).await?;
            restore.define(&schema).await?;
            piece = loop {
                match hear(donor).await? {
                    Piece::Schema(rest) => restore.define(&rest).await?,
                    Piece::Table(name) => restore.begin_table(name).await?,
                    Piece::Rows(images) => {
                        restore.load(&images).await?;
                        rows += images.len() as u64;
                        self.health.send_replace(Health::Copying { rows, total_rows: plan.total_rows.max(rows) });
                        failpoint::reach("copy-loading");
                    }
                    Piece::Statements(statements) => restore.run(&statements).await?,
                    next => break next,
                }
            };
            databases.push(name);
        }
        matches!(piece, Piece::Done).then_some(()).ok_or(CopyError::Garbled)?;
        for name in databases {
            build_indexes(self, &name).await?;
        }
        // The script of an extension may have changed some.
        set_properties(&scaffold.client, &plan).await?;

        let home = self.server.connect(self.server.home()).await?;
        home.client.execute("insert into pgchorus.version values ($1)", &[&plan.version.to_sql()]).await?;
        home.flush().await?;
        // It has been open all along, so no crash has undone a part of the copy.
        scaffold.client.check_connection().await?;
        failpoint::reach("copy-loaded");
        home.client.batch_execute(&format!("drop database \"{SCAFFOLD}\" with (force)")).await?;
        if home.client.query_one(LACKS_SCHEDULER, &[]).await?.get(0) {
            tracing::warn!("the copy has ended pg_cron's scheduler; restart this node's PostgreSQL");
        }
        self.health.send_replace(Health::Starting);
        Ok(())
    }

    /// Also gives the copy a place to stand while it drops every other database.
    async fn raise_scaffold(&self, format: Format) -> Result<Connection, Error> {
        let connection = self.server.connect_anywhere().await?;
        let client = &connection.client;
        if !connection.database_names().await?.iter().any(|name| name == SCAFFOLD) {
            // A DROP that was cut short leaves one that cannot be used.
            client.batch_execute(&format!("drop database if exists \"{SCAFFOLD}\"")).await?;
            client.batch_execute(&format!("create database \"{SCAFFOLD}\" template template0")).await?;
        }
        let scaffold = self.server.connect(SCAFFOLD).await?;
        scaffold.enrol(&self.enrolment, format).await?;
        Ok(scaffold)
    }
}

/// Leaves exactly the plan's roles, and gives them and the databases their properties.
async fn set_properties(scaffold: &Client, plan: &Plan) -> Result<(), Error> {
    for row in scaffold.query("select pgchorus.replace_roles($1)", &[&plan.roles]).await? {
        scaffold.batch_execute(row.get(0)).await?;
    }
    Ok(scaffold.batch_execute(&plan.properties).await?)
}

async fn replace_databases(scaffold: &Client, plan: &Plan) -> Result<(), Error> {
    for row in scaffold.query("select pgchorus.drop_databases()", &[]).await? {
        scaffold.batch_execute(row.get(0)).await?;
    }
    for statement in &plan.create_databases {
        scaffold.batch_execute(statement).await?;
    }
    Ok(())
}

async fn hear(donor: &mut Conversation) -> Result<Piece, CopyError> {
    match donor.hear().await? {
        Piece::Failed(reason) => Err(CopyError::Declined(reason)),
        Piece::GaveWay => Err(CopyError::GaveWay),
        piece => Ok(piece),
    }
}
