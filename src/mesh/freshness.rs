//! Finds a version at or past every commit that has been acknowledged anywhere: by a lease, or else by a barrier that
//! all waiting readers share.

use std::convert::Infallible;
use std::sync::Mutex;

use tokio::sync::{Notify, oneshot};

use super::Mesh;
use super::rules::Rules;
use crate::protocol::Verdict;
use crate::writeset::Version;

#[derive(Default)]
pub struct Barriers {
    /// Those who came too late for the barrier under way.
    waiting: Mutex<Vec<oneshot::Sender<Option<Version>>>>,
    is_wanted: Notify,
}

impl Mesh {
    /// What the lease vouches for, if this node holds one.
    pub fn leased_version(&self) -> Option<Version> {
        self.with_rules(Rules::leased_version)
    }

    /// None without a majority.
    pub async fn latest_version(&self) -> Option<Version> {
        if let Some(version) = self.leased_version() {
            return Some(version);
        }
        let (answer, answered) = oneshot::channel();
        self.barriers.waiting.lock().expect("a panic ends the process").push(answer);
        self.barriers.is_wanted.notify_one();
        answered.await.ok().flatten()
    }

    pub(super) async fn run_barriers(&self) -> Infallible {
        let mut view = self.protocol.view();
        loop {
            self.barriers.is_wanted.notified().await;
            let waiting = std::mem::take(&mut *self.barriers.waiting.lock().expect("a panic ends the process"));
            if waiting.is_empty() {
                continue;
            }
            let promises = self.with_rules(|rules, _| rules.lessee.promises());
            let version = tokio::select! {
                biased;
                _ = view.wait_for(|view| !view.in_majority) => None,
                verdict = async { self.protocol.barrier().await } => match verdict {
                    Verdict::Granted(version) => Some(version),
                    _ => None,
                },
            };
            if let Some(version) = version {
                self.with_rules(|rules, _| rules.lessee.note_barrier(version, promises));
            }
            waiting.into_iter().for_each(|answer| answer.send(version).unwrap_or_default());
        }
    }
}
