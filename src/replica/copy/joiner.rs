//! The receiving end of a full copy. It replaces everything in the server.

use tokio_postgres::Client;

use super::{CopyError, Piece, Plan};
use crate::failpoint;
use crate::format::Format;
use crate::peer::Conversation;
use crate::postgres::{Connection, SCAFFOLD};
use crate::protocol::Protocol;
use crate::replica::{Error, Health, Replica, lock};
use crate::wire::sql::{self, Dialect};

/// Each group is one transaction, which must not run out of locks.
const STATEMENTS_PER_GROUP: usize = 50;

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
        self.replace_roles_and_databases(&scaffold.client, &plan).await?;
        failpoint::reach("copy-emptied");

        let (mut target, mut table, mut rows) = (None, String::new(), 0);
        loop {
            match (hear(donor).await?, &target) {
                (Piece::Database { name, schema }, _) => {
                    target = Some(self.restore_schema(&name, &schema, format).await?)
                }
                (Piece::Table(name), Some(Connection { client, .. })) => {
                    // An extension's script may have filled it.
                    client.execute("select pgchorus.clear_table($1)", &[&name]).await?;
                    table = name;
                }
                (Piece::Rows(images), Some(Connection { client, .. })) => {
                    client.execute("select pgchorus.load_rows($1, $2)", &[&table, &images]).await?;
                    rows += images.len() as u64;
                    self.health.send_replace(Health::Copying { rows, total_rows: plan.total_rows.max(rows) });
                    failpoint::reach("copy-loading");
                }
                (Piece::Statements(statements), Some(Connection { client, .. })) => {
                    client.batch_execute(&statements.join(";")).await?;
                }
                (Piece::Done, _) => break,
                _ => return Err(CopyError::Garbled),
            }
        }

        let home = self.server.connect(self.server.home()).await?;
        home.client.execute("insert into pgchorus.version values ($1)", &[&plan.version.to_sql()]).await?;
        home.flush().await?;
        // It has been open all along, so no crash has undone a part of the copy.
        scaffold.client.check_connection().await?;
        failpoint::reach("copy-loaded");
        home.client.batch_execute(&format!("drop database \"{SCAFFOLD}\" with (force)")).await?;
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

    async fn replace_roles_and_databases(&self, scaffold: &Client, plan: &Plan) -> Result<(), Error> {
        let run_all = async |query: &str, roles: &[&(dyn tokio_postgres::types::ToSql + Sync)]| {
            for row in scaffold.query(query, roles).await? {
                scaffold.batch_execute(row.get(0)).await?;
            }
            Ok::<_, Error>(())
        };
        run_all("select pgchorus.drop_databases()", &[]).await?;
        for statement in &plan.create_databases {
            scaffold.batch_execute(statement).await?;
        }
        run_all("select pgchorus.replace_roles($1)", &[&plan.roles]).await?;
        Ok(scaffold.batch_execute(&plan.properties).await?)
    }

    async fn restore_schema(&self, database: &str, script: &str, format: Format) -> Result<Connection, Error> {
        // The script changes its session's settings.
        let restorer = self.server.connect(database).await?;
        restorer.enrol(&self.enrolment, format).await?;
        let prepare = "set backtrace_functions = pgchorus_housekeeping;
                       select set_config(setting, value, false) from pgchorus.pinned_setting";
        restorer.client.batch_execute(prepare).await?;
        for group in sql::split(script.as_bytes(), Dialect::default()).chunks(STATEMENTS_PER_GROUP) {
            let statements: Vec<_> =
                group.iter().map(|statement| restorable(&script[statement.range.clone()])).collect();
            restorer.client.batch_execute(&statements.join(";\n")).await?;
        }
        restorer.client.batch_execute("select pgchorus.restore_user_code()").await?;
        let loader = self.server.connect(database).await?;
        loader.adopt().await?;
        loader.renew_relations().await?;
        Ok(loader)
    }
}

/// One statement of a dump, as the restore has to run it.
fn restorable(statement: &str) -> String {
    let starts_with = |starts: &[&str]| starts.iter().any(|start| statement.starts_with(start));
    let is_on_ours = [" ON TABLE pgchorus.", " ON FUNCTION pgchorus."].iter().any(|object| statement.contains(object));
    if starts_with(&["CREATE FUNCTION ", "CREATE DOMAIN ", "ALTER DOMAIN "]) {
        // The rest of the script must run none of the code that this defines.
        format!("{statement};\nselect pgchorus.stub_user_code()")
    } else if starts_with(&["GRANT ", "REVOKE "]) && is_on_ours {
        // A donor of another release has other internal objects.
        let block = format!(
            "begin {statement}; exception when undefined_table or undefined_function or undefined_object then null; end"
        );
        format!("do {}", sql::literal(&block))
    } else {
        statement.to_owned()
    }
}

async fn hear(donor: &mut Conversation) -> Result<Piece, CopyError> {
    match donor.hear().await? {
        Piece::Failed(reason) => Err(CopyError::Declined(reason)),
        Piece::GaveWay => Err(CopyError::GaveWay),
        piece => Ok(piece),
    }
}
