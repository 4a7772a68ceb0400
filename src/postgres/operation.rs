//! Repeats the operations of a write set, by calls into `sql/`.

use tokio_postgres::types::ToSql;

use super::Connection;
use crate::writeset::Operation;

impl Connection {
    pub async fn run_operation(&self, operation: &Operation) -> Result<(), tokio_postgres::Error> {
        let (call, arguments): (_, &[&(dyn ToSql + Sync)]) = match operation {
            Operation::ChangeRoles { statements } => return self.client.batch_execute(statements).await,
            Operation::RestartSequence { sequence } => {
                return self.client.batch_execute(&format!("alter sequence {sequence} restart")).await;
            }
            Operation::Truncate { tables } => ("truncate_tables($1)", &[tables]),
            Operation::ClampSequence { sequence, low, high } => ("clamp_sequence($1, $2, $3)", &[sequence, low, high]),
            Operation::SetMissingValue { table, column, value } => {
                ("store_missing_value($1, $2, $3)", &[table, column, value])
            }
            Operation::RenameOwnedRelations { tables, names } => {
                ("rename_owned_relations($1::text[]::regclass[], $2)", &[tables, names])
            }
            Operation::RefreshOwners => ("refresh_owners()", &[]),
            Operation::DeleteAborted { ids } => ("delete_aborted($1)", &[ids]),
            Operation::SetCounter { table, column, is_counter } => {
                ("store_counter($1, $2, $3)", &[table, column, is_counter])
            }
        };
        self.client.execute(&format!("select pgchorus.{call}"), arguments).await.map(drop)
    }

    /// Runs the text that format 1 has in place of an operation.
    pub async fn run_format_1(&self, text: &str) -> Result<(), tokio_postgres::Error> {
        if text.starts_with("truncate ") {
            self.client.execute("select pgchorus.replay_truncate($1)", &[&text]).await.map(drop)
        } else {
            self.client.batch_execute(text).await
        }
    }
}
