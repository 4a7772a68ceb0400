//! Keeps SERIALIZABLE exact for readers, where writers trust their server's own checks.
//!
//! PostgreSQL may choose a writer to be rolled back while the cluster is certifying it. The applier then commits it all
//! the same. A reader that PostgreSQL has let pass on the strength of that rollback has to fail in its place.

use std::collections::BTreeSet;

use tokio::sync::watch;

use super::Proxy;
use crate::session::ClientError;
use crate::writeset::Version;

#[derive(Default)]
pub struct TrustedCommits(watch::Sender<State>);

#[derive(Default)]
struct State {
    last_number: u64,
    under_way: BTreeSet<u64>,
    /// The latest that was certified, and that its backend did not commit.
    last_left_to_applier: Version,
}

/// Lasts from before the transaction's last check until its outcome.
pub struct TrustedCommit<'a> {
    all: &'a TrustedCommits,
    number: u64,
    /// Its version, from the verdict until the backend has committed.
    pub owed: Option<Version>,
}

impl TrustedCommits {
    pub fn begin(&self) -> TrustedCommit<'_> {
        let mut number = 0;
        self.0.send_modify(|state| {
            state.last_number += 1;
            number = state.last_number;
            state.under_way.insert(number);
        });
        TrustedCommit { all: self, number, owed: None }
    }

    /// A reader that began before this version is in doubt. None if there has never been such a commit.
    pub fn doubtful_before(&self) -> Option<Version> {
        let state = self.0.borrow();
        (state.last_number > 0)
            .then(|| if state.under_way.is_empty() { state.last_left_to_applier } else { Version(u64::MAX) })
    }
}

impl Drop for TrustedCommit<'_> {
    fn drop(&mut self) {
        self.all.0.send_modify(|state| {
            state.under_way.remove(&self.number);
            state.last_left_to_applier = state.last_left_to_applier.max(self.owed.unwrap_or_default());
        });
    }
}

impl Proxy {
    pub(super) async fn confirm_reads(&self, database: &str, began: Version) -> Result<(), ClientError> {
        let mut states = self.trusted_commits.0.subscribe();
        let last = states.borrow().last_number;
        let settled = states.wait_for(|state| state.under_way.first().is_none_or(|&first| first > last)).await;
        if settled.is_ok_and(|state| state.last_left_to_applier <= began) {
            return Ok(());
        }
        let node = self.protocol.name_of(self.protocol.this_node());
        Err(ClientError::Conflict { subject: format!("database {database}"), node })
    }
}
