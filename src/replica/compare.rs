//! Digests of a snapshot, from coarse to fine, by which nodes are compared.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::snapshot::{Snapshot, SnapshotError};

/// Each is answered with labels and their digests.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    Databases,
    /// Those definitions that release 0.1.0 compares.
    Schema {
        database: String,
        with_roles: bool,
    },
    Tables {
        database: String,
    },
    /// A table's rows, spread over buckets by their keys.
    Buckets {
        database: String,
        table: String,
    },
    Rows {
        database: String,
        table: String,
        bucket: String,
    },
    /// From format 2 on. Every definition, and in the home database the roles too.
    Definitions {
        database: String,
        with_roles: bool,
    },
    /// From format 2 on. The labels of `Tables`, with no digests.
    TableNames {
        database: String,
    },
    /// From format 2 on. A part of `Tables`.
    SomeTables {
        database: String,
        tables: Vec<String>,
    },
}

impl Snapshot<'_> {
    pub async fn digests(&self, question: &Question) -> Result<BTreeMap<String, String>, SnapshotError> {
        let (database, query, arguments): (_, _, &[&(dyn tokio_postgres::types::ToSql + Sync)]) = match question {
            Question::Databases => {
                return Ok(self.databases.keys().map(|name| (name.clone(), String::new())).collect());
            }
            Question::Schema { database, with_roles } => (database, "schema_digests($1)", &[with_roles]),
            Question::Definitions { database, with_roles } => (database, "definition_digests($1)", &[with_roles]),
            Question::Tables { database } => (database, "table_digests()", &[]),
            Question::TableNames { database } => (database, "table_names()", &[]),
            Question::SomeTables { database, tables } => (database, "table_digests($1)", &[tables]),
            Question::Buckets { database, table } => (database, "row_digests($1, null)", &[table]),
            Question::Rows { database, table, bucket } => (database, "row_digests($1, $2)", &[table, bucket]),
        };
        let Some(exported) = self.databases.get(database) else { return Ok(BTreeMap::new()) };
        let rows = exported.connection.client.query(&format!("select * from pgchorus.{query}"), arguments).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }
}
