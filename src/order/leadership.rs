//! Raft's timing, and the moments at which its timeouts are a waste or no help: starting, stopping, and a leader that
//! cannot be called.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::{Config, Instant as _, ServerState, SnapshotPolicy};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Raft, Status};
use crate::member::NodeId;

const HEARTBEAT_MS: u64 = 150;
/// A follower waits out the leader's lease, which is the end of this range, and then a timeout from within it. So it
/// bears with 1.5 s of silence, and calls an election after 2 s at most.
const ELECTION_TIMEOUT_MS: Range<u64> = 500..1000;
const FIRST_ELECTION_DELAY_MS: Range<u64> = 20..200;
/// How often a follower with nothing to propose shows that it can still reach the leader.
pub const CALL_INTERVAL: Duration = Duration::from_millis(300);
const UNCALLED_LIMIT: Duration = Duration::from_secs(2);
const HAND_OVER_LIMIT: Duration = Duration::from_secs(2);

pub fn config() -> Config {
    Config {
        heartbeat_interval: HEARTBEAT_MS,
        heartbeat_min_interval: Some(HEARTBEAT_MS),
        election_timeout_min: ELECTION_TIMEOUT_MS.start,
        election_timeout_max: ELECTION_TIMEOUT_MS.end,
        enable_pre_vote: Some(true),
        // A leader that is heard but hears nobody must fall silent for long enough to be replaced.
        quorum_loss_probe_interval: Some(3 * ELECTION_TIMEOUT_MS.end),
        // A leader sends entries before it has flushed them. Resuming its term, it could reuse their positions.
        enable_leader_restore: Some(false),
        // Should a follower lose an entry without noticing, it is sent it again; otherwise the leader would panic.
        allow_log_reversion: Some(true),
        // Runs of entries are cut by their size in bytes.
        max_payload_entries: 4096,
        // Only the reader knows which entries it can do without.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

/// Asks for pre-votes until there is an election or a leader. A cluster that has a leader just says no.
pub async fn hasten_first_election(raft: Raft, status: watch::Receiver<Status>) {
    let term = || raft.metrics().borrow_watched().current_term;
    let Ok(first_term) = raft.with_raft_state(|state| state.vote_ref().leader_id.term).await else { return };
    loop {
        sleep(Duration::from_millis(rand::random_range(FIRST_ELECTION_DELAY_MS))).await;
        let is_voter = raft.voter_ids().any(|id| id == *raft.node_id());
        if !is_voter || status.borrow().in_majority || term() > first_term || raft.trigger().elect(true).await.is_err()
        {
            return;
        }
    }
}

/// When each node's link for proposals last carried anything.
#[derive(Clone, Default)]
pub struct Callers(watch::Sender<BTreeMap<NodeId, Instant>>);

impl Callers {
    pub fn heard(&self, node: NodeId) {
        self.0.send_modify(|callers| {
            callers.insert(node, Instant::now());
        });
    }
}

/// A leader that can call the others, but that they cannot call, keeps its lease and commits nothing of theirs. Raft
/// sees nothing wrong with that, so the leader itself has to notice and step aside.
pub async fn yield_when_uncalled(raft: Raft, callers: Callers) {
    let mut fine_at = Instant::now();
    loop {
        sleep(CALL_INTERVAL).await;
        let metrics = raft.metrics().borrow_watched().clone();
        if metrics.running_state.is_err() {
            return;
        }
        let mut heard: Vec<_> = metrics
            .membership_config
            .voter_ids()
            .map(|id| match callers.0.borrow().get(&id) {
                _ if id == metrics.id => Instant::now(),
                at => at.map_or(fine_at, |&at| at.max(fine_at)),
            })
            .collect();
        heard.sort_unstable_by(|a, b| b.cmp(a));
        let is_uncalled = heard.get(heard.len() / 2).is_some_and(|at| at.elapsed() > UNCALLED_LIMIT);
        if metrics.state != ServerState::Leader {
            fine_at = Instant::now();
        } else if is_uncalled {
            hand_over(&raft, None).await;
            fine_at = Instant::now();
        }
    }
}

/// If this node leads, lets another take over.
pub async fn hand_over(raft: &Raft, wanted: Option<NodeId>) {
    let Some(successor) = successor(raft, wanted) else { return };
    let handed_over = timeout(HAND_OVER_LIMIT, async {
        raft.trigger().transfer_leader(successor).await.ok()?;
        let is_replaced = |leader: Option<NodeId>| leader.is_some_and(|leader| leader != *raft.node_id());
        raft.wait(None).metrics(|metrics| is_replaced(metrics.current_leader), "hand-over").await.ok()
    });
    if !matches!(handed_over.await, Ok(Some(_))) {
        warn!("node {successor} did not take over as leader in time");
    }
}

/// The most up-to-date of the other voters that still answer.
fn successor(raft: &Raft, wanted: Option<NodeId>) -> Option<NodeId> {
    let metrics = raft.metrics().borrow_watched().clone();
    let (matched, heard) = (metrics.replication?, metrics.heartbeat?);
    let lease = Duration::from_millis(ELECTION_TIMEOUT_MS.end);
    let others =
        metrics.membership_config.voter_ids().filter(|&id| id != metrics.id && wanted.is_none_or(|it| it == id));
    let answering = others.filter_map(|id| {
        let heard_at = heard.get(&id)?.filter(|at| at.elapsed() < lease)?;
        Some((*matched.get(&id)?, *heard_at, id))
    });
    answering.max().map(|(_, _, id)| id)
}
