//! Repair by table.
//!
//! A donor sends the table as it is at a landmark, which is past the failed commit. Undoing the commits in between, which
//! the stopped node has in its own log, gives the table as it should be just before that commit.

use std::time::Duration;

use tokio::time::timeout;

use super::tally::{Extent, Tally};
use super::{Batches, RepairError, Report, decode};
use crate::failpoint;
use crate::peer::Conversation;
use crate::protocol::{Protocol, Verdict};
use crate::replica::snapshot::{Snapshot, SnapshotError};
use crate::replica::{HOLD_LIMIT, Health, Replica};
use crate::writeset::{Operation, Step, Version};

/// How long a donor keeps a schema change waiting.
const DONOR_PATIENCE: Duration = Duration::from_secs(10);

/// What a donor says: the landmark, and once it has been answered, images until a batch is empty.
type Said<T> = Result<T, String>;

impl Replica {
    pub async fn donate_table(&self, protocol: &Protocol, database: &str, table: &str, caller: &mut Conversation) {
        let donation = async {
            let (landmark, snapshot) = caller.busy(self.snapshot_at_landmark(protocol)).await??;
            let sending = async {
                caller.ask::<()>(&Said::Ok(landmark)).await?;
                send_table(&snapshot, database, table, caller).await
            };
            snapshot.guard(DONOR_PATIENCE, sending).await
        };
        if let Err(error) = donation.await {
            // A caller that does not hear this asks again.
            let _ = caller.say(&Said::<()>::Err(error.to_string())).await;
        }
    }

    async fn snapshot_at_landmark(&self, protocol: &Protocol) -> Result<(Version, Snapshot<'_>), SnapshotError> {
        (self.health() == Health::Serving).then_some(()).ok_or(SnapshotError::NotServing)?;
        self.catch_up(protocol).await?;
        let mut hold = self.hold().await;
        let agreement = async {
            let Verdict::Granted(landmark) = protocol.landmark().await else { return Err(SnapshotError::NotServing) };
            Ok((landmark, protocol.locate(landmark).await.ok_or(SnapshotError::Tentative)?))
        };
        let (landmark, version) = timeout(HOLD_LIMIT, agreement).await.map_err(|_| SnapshotError::Slow)??;
        hold.extend(version);
        (hold.version == version).then_some(()).ok_or(SnapshotError::NotServing)?;
        Ok((landmark, self.snapshot(hold).await?))
    }

    /// `donor` has been asked for the table.
    pub async fn repair_table(
        &self,
        protocol: &Protocol,
        (database, table): (&str, &str),
        donor: &mut Conversation,
        report: &mut Report,
    ) -> Result<(), RepairError> {
        let landmark = donor.hear::<Said<Version>>().await?.map_err(RepairError::Declined)?;
        let tally = donor.busy(self.undo_back_from(landmark, protocol, database, table)).await??;
        donor.say(&()).await?;
        while let images @ [_, ..] = &donor.hear::<Said<Vec<String>>>().await?.map_err(RepairError::Declined)?[..] {
            tally.count(images, 1).await?;
        }
        failpoint::reach("before-repair");
        tally.enforce(Extent::Table, report).await
    }

    async fn undo_back_from<'a>(
        &'a self,
        landmark: Version,
        protocol: &Protocol,
        database: &str,
        table: &'a str,
    ) -> Result<Tally<'a>, RepairError> {
        let last = protocol.locate(landmark).await.ok_or(SnapshotError::Tentative)?;
        let (tally, mut unapplied) = (Tally::begin(self, database, table).await?, self.unapplied(protocol));
        for _ in self.applied().0..last.0 {
            let decided = unapplied.next().await?;
            let is_here = decided.write_set.database == database;
            for step in &decode(&decided)?.steps {
                if matches!(step, Step::Database(_) | Step::Overrule) || is_here && !can_be_undone(step, table) {
                    return Err(RepairError::Insufficient(format!(
                        "version {} changes more than rows",
                        decided.version
                    )));
                } else if is_here {
                    tally.undo(step, &decided.write_set.spool).await?;
                }
            }
        }
        Ok(tally)
    }
}

/// Whether a step has the images of all that it does to a table. DDL on anything can change how values are written.
fn can_be_undone(step: &Step, table: &str) -> bool {
    match step {
        Step::Rows(_) | Step::Bulk(_) | Step::Obituary(..) | Step::Trial(_) | Step::LargeObjects(_) => true,
        Step::Increments(increments) => increments.rows.table != table,
        Step::Clear(cleared) => *cleared != table,
        Step::Operation(Operation::Truncate { tables }) => tables.iter().all(|emptied| emptied != table),
        _ => false,
    }
}

async fn send_table(
    snapshot: &Snapshot<'_>,
    database: &str,
    table: &str,
    caller: &mut Conversation,
) -> Result<(), RepairError> {
    let client = &snapshot.databases.get(database).ok_or(SnapshotError::NotServing)?.connection.client;
    let mut rows = caller.busy(Batches::of_table(client, table)).await??;
    loop {
        let batch = caller.busy(rows.next()).await??;
        caller.say(&Said::Ok(batch.iter().map(|row| row.get(0)).collect::<Vec<&str>>())).await?;
        if batch.is_empty() {
            return Ok(());
        }
    }
}
