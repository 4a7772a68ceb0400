//! Turns Raft's metrics into the [`Status`], and into the route that proposals take.

use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, RaftMetrics, ServerState};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::info;

use super::format::{Types, members};
use super::{Raft, Status};
use crate::member::NodeId;

/// Longer than it takes to replace a leader, so that the nodes of a majority ride that out.
const CONTACT_LIMIT: Duration = Duration::from_millis(2500);
/// The metrics that show contact change with every commit, so they are sampled and not awaited.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Where proposals go.
#[derive(Clone, PartialEq, Eq)]
pub struct Route {
    pub leader: NodeId,
    pub address: String,
    /// A leader that is elected again may have lost proposals in between.
    term: u64,
}

/// When this node last had word from a majority, directly or through the leader.
#[derive(Clone, Default)]
pub struct Contact(watch::Sender<Option<Instant>>);

impl Contact {
    pub fn renew(&self) {
        self.record(Instant::now());
    }

    /// Wakes the monitor only when contact is regained.
    fn record(&self, at: Instant) {
        self.0.send_if_modified(|last| {
            let was_recent = is_recent(*last);
            *last = (*last).max(Some(at));
            !was_recent && is_recent(*last)
        });
    }
}

fn is_recent(contact: Option<Instant>) -> bool {
    contact.is_some_and(|at| at.elapsed() < CONTACT_LIMIT)
}

pub struct Monitor {
    pub raft: Raft,
    pub contact: Contact,
    pub status: watch::Sender<Status>,
    pub route: watch::Sender<Option<Route>>,
}

impl Monitor {
    /// Runs until Raft stops, and returns why it did.
    pub async fn run(self) -> String {
        let mut roles = self.raft.server_metrics();
        let mut contact = self.contact.0.subscribe();
        let mut led_term = None;
        let reason = loop {
            let metrics = self.raft.metrics().borrow_watched().clone();
            if let Err(fatal) = &metrics.running_state {
                break fatal.to_string();
            }
            if metrics.state == ServerState::Leader {
                let is_newly_elected = led_term.replace(metrics.current_term) != Some(metrics.current_term);
                if is_newly_elected || metrics.membership_config.voter_ids().eq([metrics.id]) {
                    self.contact.renew();
                } else if let Some(at) =
                    metrics.last_quorum_acked.and_then(|at| Instant::now().checked_sub(at.elapsed()))
                {
                    self.contact.record(at);
                }
            }
            self.publish(&metrics);
            tokio::select! {
                Ok(()) = roles.changed() => {}
                Ok(()) = contact.changed() => {}
                () = sleep(SAMPLE_INTERVAL) => {}
            }
        };
        self.status.send_modify(|status| (status.leader, status.in_majority) = (None, false));
        reason
    }

    pub fn publish(&self, metrics: &RaftMetrics<Types>) {
        let membership = metrics.membership_config.membership();
        let in_majority = is_recent(*self.contact.0.borrow());
        let leader = metrics.current_leader.filter(|_| in_majority);

        // The route goes first: whoever sees a leader in the status may propose at once.
        let route = leader.and_then(|leader| {
            Some(Route { leader, address: membership.get_node(&leader)?.address.clone(), term: metrics.current_term })
        });
        self.route.send_if_modified(|current| replace(current, route));

        self.status.send_if_modified(|status| {
            if let Some(leader) = leader.filter(|&leader| status.leader != Some(leader)) {
                info!("node {leader} leads in term {}", metrics.current_term);
            }
            let voters = membership.voter_ids().collect();
            replace(status, Status { leader, epoch: status.epoch, in_majority, members: members(membership), voters })
        });
    }
}

/// Whether that changed anything.
fn replace<T: PartialEq>(current: &mut T, new: T) -> bool {
    std::mem::replace(current, new) != *current
}
