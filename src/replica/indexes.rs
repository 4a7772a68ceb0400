//! Checks this server's indexes against their tables, with amcheck.

use serde::{Deserialize, Serialize};
use tokio_postgres::error::SqlState;

use super::{Error, Replica, describe};

#[derive(Default, Serialize, Deserialize)]
pub struct IndexReport {
    pub sound: usize,
    /// A line for each index that is corrupt or out of use.
    pub faults: Vec<String>,
    /// A line for each check that could not be made.
    pub omissions: Vec<String>,
}

impl Replica {
    pub async fn check_indexes(&self) -> Result<IndexReport, Error> {
        let (mut report, anchor) = (IndexReport::default(), self.anchor()?);
        let has_amcheck = "select from pg_available_extensions where name = 'amcheck'";
        let has_amcheck = anchor.client.query_opt(has_amcheck, &[]).await?.is_some();
        report.omissions.extend((!has_amcheck).then(|| "its server has no amcheck".into()));
        for database in anchor.database_names().await? {
            self.check_indexes_in(&database, has_amcheck, &mut report).await?;
        }
        Ok(report)
    }

    async fn check_indexes_in(&self, database: &str, has_amcheck: bool, report: &mut IndexReport) -> Result<(), Error> {
        let connection = self.server.connect(database).await?;
        if !connection.is_enrolled().await? {
            return Ok(());
        }
        let client = &connection.client;
        for row in client.query("select name from pgchorus.suspended_index", &[]).await? {
            report.faults.push(format!("database {database}: index {} is out of use", row.get::<_, &str>(0)));
        }
        for row in
            client.query("select name from pgchorus.checkable_index where $1 order by 1", &[&has_amcheck]).await?
        {
            let index: &str = row.get(0);
            client.batch_execute("begin").await?;
            let checked = client.execute("select pgchorus.check_index($1)", &[&index]).await;
            client.batch_execute("rollback").await?;
            let Err(error) = checked else {
                report.sound += 1;
                continue;
            };
            let (lines, state) = match error.code() {
                Some(&SqlState::INDEX_CORRUPTED | &SqlState::DATA_CORRUPTED) => (&mut report.faults, "is corrupt"),
                _ => (&mut report.omissions, "could not be checked"),
            };
            lines.push(format!("database {database}: index {index} {state}: {}", describe(&error)));
        }
        Ok(())
    }
}
