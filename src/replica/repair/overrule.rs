//! How one member gets past a commit when no other can help it.
//!
//! It first commits a step that stops every other node for a full copy. So whatever it then does to its database becomes
//! the cluster's, even if another node turns out to be able to apply the commit after all. Of two that try at once, the
//! later prevails, since the earlier stops at its step.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::tally::{Extent, Tally};
use super::{Divergence, RepairError, Report, decode};
use crate::protocol::{Decided, Origin, Protocol, Verdict};
use crate::replica::applier::{Applier, diverged};
use crate::replica::{Error, Replica};
use crate::writeset::{Basis, Changes, Claim, Mode, Space, Spool, Step, Version, WriteSet};

/// Names a commit alike on every node, which its version does not under every protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(u64);

impl Digest {
    fn of(decided: &Decided) -> Self {
        Self(xxh3_64_with_seed(&decided.write_set.changes, decided.node.id.0))
    }
}

impl Replica {
    /// The commits that have been decided, and that this node has not applied.
    pub async fn list_unapplied(&self, protocol: &Protocol) -> Result<BTreeSet<Digest>, RepairError> {
        let Verdict::Granted(last) = protocol.present().await else { return Err(RepairError::Behind) };
        let (mut digests, mut unapplied) = (BTreeSet::new(), self.unapplied(protocol));
        for _ in self.applied().0..last.0 {
            digests.insert(Digest::of(&unapplied.next().await?));
        }
        Ok(digests)
    }

    /// Returns the version before which this node may now amend tables and leave commits out.
    pub async fn overrule(&self, protocol: &Protocol) -> Option<Version> {
        // It is ordered among others of its kind, and loses to nothing.
        let claim =
            Claim::whole("the roles".into(), Space::roles(), Mode::Exclusive, Basis::Snapshot, Version(u64::MAX));
        let write_set = WriteSet {
            database: self.server.home().to_owned(),
            claims: vec![claim],
            changes: Changes { steps: vec![Step::Overrule], sequences: Vec::new() }.encode(),
            spool: Spool::default(),
        };
        match protocol.commit(Arc::new(write_set), Origin::Waits(oneshot::channel().0), None).await {
            Verdict::Granted(version) => Some(version),
            _ => None,
        }
    }

    /// Gives a table the rows that the failed commit expects in it.
    pub async fn amend_table(
        &self,
        protocol: &Protocol,
        (database, table): (&str, &str),
        report: &mut Report,
    ) -> Result<(), RepairError> {
        let decided = self.unapplied(protocol).next().await?;
        let steps = decode(&decided)?.steps;
        if !steps.iter().all(|step| matches!(step, Step::Rows(_) | Step::Bulk(_) | Step::Trial(_))) {
            return Err(RepairError::Insufficient("the commit changes more than rows".into()));
        }
        let tally = Tally::begin(self, database, table).await?;
        for step in &steps {
            tally.undo(step, &decided.write_set.spool).await?;
        }
        tally.enforce(Extent::Commit, report).await
    }

    /// Passes the failed commit by, if `nobody_has` it.
    pub async fn leave_out(
        &self,
        protocol: &Protocol,
        divergence: &Divergence,
        nobody_has: impl Fn(Digest) -> bool,
        report: &mut Report,
    ) -> Result<(), RepairError> {
        let decided = self.unapplied(protocol).next().await?;
        let steps = decode(&decided).map(|changes| changes.steps).unwrap_or_default();
        if steps != [Step::Overrule] && !nobody_has(Digest::of(&decided)) {
            return Err(RepairError::Insufficient("another member may have applied the commit".into()));
        }
        for step in &steps {
            report_step(step, &decided.write_set.spool, report)?;
        }
        report.keep()?;
        let home = self.connect_as_stopped(self.server.home()).await?;
        home.client.execute("insert into pgchorus.version values ($1)", &[&divergence.version.to_sql()]).await?;
        Ok(())
    }
}

fn report_step(step: &Step, spool: &Spool, report: &mut Report) -> Result<(), RepairError> {
    let mut outcome = match step {
        Step::Ddl(ddl) => report.add("statement", "", &ddl.statement),
        Step::Database(command) => report.add("statement", "", &command.statement),
        Step::Operation(operation) => report.add("statement", "", &format!("{operation:?}")),
        _ => Ok(()),
    };
    let visited = step.visit_rows(spool, |table, changes| {
        let sides = changes.iter().flat_map(|change| [("old", change.before()), ("new", change.after())]);
        for (kind, row) in sides.filter_map(|(kind, row)| Some((kind, row?))) {
            outcome = std::mem::replace(&mut outcome, Ok(())).and_then(|()| report.add(kind, table, row.image));
        }
    });
    visited.map_err(Error::from)?;
    outcome
}

impl Applier {
    pub(in crate::replica) async fn apply_overrule(&mut self, decided: &Decided) -> Result<(), Error> {
        if !decided.node.is_this_node {
            return Err(diverged(decided, None, format!("node {} has overruled the others", decided.node.name)));
        }
        self.writer(&decided.write_set.database).await?.record(decided.version).await?;
        self.advance(decided);
        Ok(())
    }
}
