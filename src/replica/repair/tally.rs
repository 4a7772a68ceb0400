//! Counts the rows that one table should hold, and makes it hold them. `sql/code/repair.sql` does the sums.

use super::{Batches, RepairError, Report};
use crate::postgres::Connection;
use crate::replica::{Cause, Error, Replica};
use crate::writeset::{Change, Run, Spool, Step};

pub(super) struct Tally<'a> {
    replica: &'a Replica,
    connection: Connection,
    table: &'a str,
}

/// How much of the table a tally speaks for.
#[derive(Clone, Copy)]
pub(super) enum Extent {
    Table,
    /// The rows of one commit.
    Commit,
}

impl<'a> Tally<'a> {
    pub async fn begin(replica: &'a Replica, database: &str, table: &'a str) -> Result<Self, RepairError> {
        let connection = replica.connect_as_stopped(database).await?;
        connection.client.batch_execute("select pgchorus.begin_tally()").await?;
        Ok(Self { replica, connection, table })
    }

    pub async fn count(&self, images: &[impl AsRef<str>], copies: i64) -> Result<(), RepairError> {
        let images: Vec<&str> = images.iter().map(AsRef::as_ref).collect();
        if !images.is_empty() {
            let insert = "insert into pg_temp.tally select unnest($1::text[]), $2";
            self.connection.client.execute(insert, &[&images, &copies]).await?;
        }
        Ok(())
    }

    /// Counts the table as it was before a step, where it has been counted as it was after.
    pub async fn undo(&self, step: &Step<'_>, spool: &Spool) -> Result<(), RepairError> {
        match step {
            Step::Rows(tables) => {
                for rows in tables.iter().filter(|rows| rows.table == self.table) {
                    self.undo_changes(&rows.changes).await?;
                }
            }
            Step::Bulk(bulk) if bulk.table == self.table => {
                for &run in &bulk.runs {
                    let run = Run::read(spool, run).map_err(Error::from)?;
                    self.undo_changes(&run.changes().map_err(Error::from)?).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn undo_changes(&self, changes: &[Change<'_>]) -> Result<(), RepairError> {
        for (side, copies) in [(Change::before as fn(_) -> _, 1), (Change::after, -1)] {
            self.count(&changes.iter().filter_map(side).map(|row| row.image).collect::<Vec<_>>(), copies).await?;
        }
        Ok(())
    }

    /// Makes the table agree with the tally.
    pub async fn enforce(self, extent: Extent, report: &mut Report) -> Result<(), RepairError> {
        let compare = match extent {
            Extent::Table => "select pgchorus.compare_table($1)",
            Extent::Commit => "select pgchorus.compare_with_commit($1)",
        };
        self.run(compare).await?;
        let (stray, missing, size_bytes) = self.report_difference(report).await?;
        if stray + missing == 0 {
            return Err(RepairError::Needless);
        }

        self.connection.client.batch_execute("begin").await?;
        let work = self.run("select pgchorus.apply_difference($1)");
        self.replica.limit_user_code(&self.connection, self.table, size_bytes, work).await?;
        report.keep()?;
        self.connection.client.batch_execute("commit").await?;
        tracing::warn!(table = self.table, "removed {stray} rows that should not be there, and added {missing}");
        Ok(())
    }

    /// Returns how many rows are too many, how many are missing, and their size.
    async fn report_difference(&self, report: &mut Report) -> Result<(u64, u64, usize), RepairError> {
        let query = "select image, copies < 0 from pg_temp.difference, generate_series(1, abs(copies)) order by copies";
        let mut rows = Batches::of(&self.connection.client, query).await?;
        let (mut stray, mut missing, mut size_bytes) = (0, 0, 0);
        while let batch @ [_, ..] = &rows.next().await?[..] {
            for row in batch {
                let (kind, count) = if row.get(1) { ("removed", &mut stray) } else { ("added", &mut missing) };
                report.add(kind, self.table, row.get(0))?;
                *count += 1;
                size_bytes += row.raw_size_bytes();
            }
        }
        Ok((stray, missing, size_bytes))
    }

    async fn run(&self, call: &str) -> Result<tokio_postgres::Row, Error> {
        let cause = || Cause { subject: format!("table {}", self.table), node: "this node".into() };
        let work = async { Ok(self.connection.client.query_one(call, &[&self.table]).await?) };
        self.replica.with_right_of_way(self.connection.pid, cause, work).await
    }
}
