//! Holds back, for a moment, what the leader has for a follower and nobody is waiting for, and sends it as one request.
//!
//! That is news of commits that the follower did not propose, and entries for one that lately has answered only after
//! a majority was reached without it. To Raft this is a slow link, and nothing more.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use openraft::EntryPayload;
use openraft::raft::AppendEntriesRequest;
use tokio::time::{Instant, timeout};

use super::format::Types;
use crate::member::NodeId;

/// Nothing is held until requests come more often than this, and for longer than a burst.
const LONGEST_HOLD: Duration = Duration::from_millis(20);
const BURST: Duration = Duration::from_millis(100);
/// A request that has grown this large is worth its own flush.
const FULL_BYTES: usize = 64 << 10;

type Request = AppendEntriesRequest<Types>;

/// Whether a follower's latest answer came too late to matter.
#[derive(Clone, Default)]
pub struct Spare(Arc<AtomicBool>);

impl Spare {
    pub fn set(&self, is_spare: bool) {
        self.0.store(is_spare, Ordering::Relaxed);
    }
}

pub struct Cadence<S> {
    requests: S,
    follower: NodeId,
    spare: Spare,
    /// The last entry that the follower has proposed, until it has been told that it is committed.
    awaited: Option<u64>,
    /// One that could not be joined to the request before it.
    next: Option<Request>,
    /// When the next request is due, plus the length of a burst.
    busy_until: Instant,
}

impl<S: Stream<Item = Request> + Unpin> Cadence<S> {
    /// `requests` must be fused.
    pub fn new(requests: S, follower: NodeId, spare: Spare) -> Self {
        Self { requests, follower, spare, awaited: None, next: None, busy_until: Instant::now() }
    }

    pub async fn next(&mut self) -> Option<Request> {
        let mut held = match self.next.take() {
            Some(next) => next,
            None => self.requests.next().await?,
        };
        let mut size_bytes = self.note(&held);
        while size_bytes < FULL_BYTES && !self.is_urgent(&held) {
            let patience = self.busy_until.saturating_duration_since(Instant::now() + BURST);
            let next = if patience.is_zero() { None } else { timeout(patience, self.requests.next()).await.ok() };
            let Some(Some(next)) = next else { break };
            let last = held.entries.last().map(|entry| entry.log_id).or(held.prev_log_id);
            if next.vote != held.vote || next.prev_log_id != last {
                self.next = Some(next);
                break;
            }
            size_bytes += self.note(&next);
            held.entries.extend(next.entries);
            held.leader_commit = next.leader_commit;
        }
        self.awaited = self.awaited.filter(|&awaited| held.leader_commit.is_none_or(|commit| commit.index < awaited));
        let now = Instant::now();
        self.busy_until = self.busy_until.clamp(now, now + BURST) + LONGEST_HOLD;
        Some(held)
    }

    /// Returns the size of the request. A change of members counts as a full one.
    fn note(&mut self, request: &Request) -> usize {
        let size_bytes = request.entries.iter().map(|entry| match &entry.payload {
            EntryPayload::Normal(batch) => {
                if batch.proposer == Some(self.follower) {
                    self.awaited = Some(entry.log_id.index);
                }
                batch.bytes()
            }
            EntryPayload::Blank | EntryPayload::Membership(_) => FULL_BYTES,
        });
        size_bytes.sum()
    }

    fn is_urgent(&self, request: &Request) -> bool {
        self.awaited.is_some() || !request.entries.is_empty() && !self.spare.0.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};

    use super::*;
    use crate::order::format::{Ballot, Batch, Payload, Position, Record};

    const FOLLOWER: NodeId = NodeId(2);

    /// The entry after `previous`, if it has a proposer, and the news that `previous` is committed.
    fn request(previous: u64, proposer: Option<NodeId>) -> Request {
        let position = |index| Position { term: 1, index };
        let payload = proposer.map(|_| Payload::Messages(Batch { messages: Vec::new(), proposer }));
        Request {
            vote: Ballot { term: 1, candidate: NodeId(1), elected: true }.into(),
            prev_log_id: Some(position(previous).into()),
            entries: payload
                .map(|payload| Record { position: position(previous + 1), payload }.into())
                .into_iter()
                .collect(),
            leader_commit: Some(position(previous).into()),
        }
    }

    /// The number of entries in each request that goes out at once, on a busy link.
    fn sent(is_spare: bool, requests: Vec<Request>) -> Vec<usize> {
        let mut cadence = Cadence::new(stream::iter(requests).chain(stream::pending()), FOLLOWER, Spare::default());
        cadence.spare.set(is_spare);
        let next = || {
            cadence.busy_until = Instant::now() + 10_000 * BURST;
            Some(cadence.next().now_or_never()??.entries.len())
        };
        std::iter::from_fn(next).collect()
    }

    #[tokio::test]
    async fn only_what_nobody_waits_for_is_held() {
        let (theirs, own) = (Some(NodeId(1)), Some(FOLLOWER));
        assert_eq!(sent(false, vec![request(1, None), request(1, theirs), request(2, None)]), [1]);
        assert_eq!(sent(true, vec![request(1, theirs), request(2, theirs)]), [0; 0]);
        assert_eq!(sent(true, vec![request(1, theirs), request(2, own), request(3, None), request(3, theirs)]), [2, 0]);
        assert_eq!(sent(true, vec![request(1, theirs), request(7, theirs)]), [1], "a gap is never closed");
    }
}
