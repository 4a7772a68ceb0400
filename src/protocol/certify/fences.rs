//! Sees to it that a fence ends with its transaction or with its node, and wakes those who wait behind one.
//!
//! Fences only spare DDL from losing to busy writers. Certification alone keeps it safe, so lifting one too early
//! costs a retry, and clocks can be trusted with that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;

use super::message::Proposal;
use crate::member::NodeId;

const RENEW_EVERY: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Fences {
    held: BTreeSet<u64>,
    dropping: FuturesUnordered<BoxFuture<'static, u64>>,
    last_heard: BTreeMap<NodeId, Instant>,
    waiting: Vec<Waiting>,
}

struct Waiting {
    behind: Vec<(NodeId, u64)>,
    wake: oneshot::Sender<()>,
}

impl Fences {
    pub fn hold(&mut self, number: u64, dropped: oneshot::Receiver<()>) {
        self.held.insert(number);
        self.dropping.push(Box::pin(async move {
            let _ = dropped.await;
            number
        }));
    }

    /// The next fence of this node whose transaction has ended. Cancel-safe.
    pub async fn dropped(&mut self) -> Option<u64> {
        let number = self.dropping.next().await?;
        self.held.remove(&number);
        Some(number)
    }

    pub fn heard_from(&mut self, node: NodeId, now: Instant) {
        self.last_heard.insert(node, now);
    }

    /// Fires when any of the node's present fences is gone.
    pub fn wait_for(&mut self, node: NodeId, standing: impl Iterator<Item = (NodeId, u64)>) -> oneshot::Receiver<()> {
        let (wake, woken) = oneshot::channel();
        self.waiting.push(Waiting { behind: standing.filter(|fence| fence.0 == node).collect(), wake });
        woken
    }

    pub fn wake_unfenced(&mut self, standing: impl Iterator<Item = (NodeId, u64)>) {
        if !self.waiting.is_empty() {
            let standing: BTreeSet<_> = standing.collect();
            // Dropping the sender wakes the waiter.
            self.waiting.retain(|waiting| {
                !waiting.wake.is_closed() && waiting.behind.iter().all(|fence| standing.contains(fence))
            });
        }
    }

    /// What this node must propose to keep its own fences up, and to end those that nobody holds.
    pub fn upkeep(
        &mut self,
        this_node: NodeId,
        standing: impl Iterator<Item = (NodeId, u64)>,
        caught_up: bool,
        now: Instant,
    ) -> Vec<Proposal> {
        let mut proposals = Vec::new();
        for (node, fence) in standing {
            let heard = self.last_heard.entry(node).or_insert(now);
            if node == this_node && !self.held.contains(&fence) {
                // The first request to lift it can be lost with the majority, or overtake the fence.
                proposals.push(Proposal::Lift { fence });
            } else if node == this_node && now >= *heard + RENEW_EVERY {
                *heard = now;
                proposals.push(Proposal::Barrier);
            } else if caught_up && now >= *heard + LEASE {
                *heard = now;
                proposals.push(Proposal::LiftAll { node });
            }
        }
        proposals
    }
}
