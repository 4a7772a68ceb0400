//! Group commit. An entry costs a flush on several nodes however little it holds, so proposals gather on the leader
//! while one is under way.
//!
//! Between nodes that are near each other, one entry is under way at a time. Otherwise proposals gather only for as long
//! as the last entry took beyond the quickest. That much was load, which gathering relieves. The rest is distance, and
//! waiting it out would cost a second round trip.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::format::Batch;
use super::proposals::FULL_BATCH_BYTES;

const LONGEST: Duration = Duration::from_millis(20);
/// Nodes are near if an entry has lately been committed within this time.
const NEAR: Duration = Duration::from_millis(4);
/// The timer is no finer than this.
const SHORTEST: Duration = Duration::from_millis(1);
/// The quickest time creeps up by this with each commit, since the members, and so the distances, can change.
const FORGETTING: Duration = Duration::from_micros(5);

/// Its receivers are woken by commits alone.
#[derive(Clone, Default)]
pub struct Gathering(watch::Sender<State>);

#[derive(Default)]
struct State {
    quickest: Option<Duration>,
    limit: Duration,
    until: Option<Instant>,
}

impl Gathering {
    /// Hands the batch back when it is time to put it in the log.
    pub async fn hold(&self, batch: Batch) -> Batch {
        let mut commits = self.0.subscribe();
        let until = commits.borrow().until.filter(|&until| until > Instant::now());
        if let Some(until) = until.filter(|_| batch.bytes() < FULL_BATCH_BYTES) {
            let _ = timeout_at(until, commits.changed()).await;
        }
        batch
    }

    /// Returns what to pass to [`Self::note_commit`].
    pub fn note_entry(&self) -> Instant {
        let now = Instant::now();
        self.0.send_if_modified(|state| {
            state.until = (state.limit >= SHORTEST).then(|| now + state.limit);
            false
        });
        now
    }

    pub fn note_commit(&self, sent_at: Instant) {
        let took = sent_at.elapsed();
        self.0.send_modify(|state| {
            let quickest = state.quickest.map_or(took, |quickest| took.min(quickest + FORGETTING));
            let limit = if quickest < NEAR { LONGEST } else { (took - quickest).min(LONGEST) };
            *state = State { quickest: Some(quickest), limit, until: None };
        });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn proposals_wait_for_an_entry_that_is_slow_from_load_but_not_from_distance() {
        let gathering = Gathering::default();
        let waits_after = |took_ms| {
            gathering.note_commit(Instant::now() - Duration::from_millis(took_ms));
            gathering.note_entry();
            gathering.0.borrow().until.is_some()
        };
        assert!(!waits_after(10_000) && !waits_after(5_000) && waits_after(10_000));
        assert!(waits_after(0), "the nodes are near");

        gathering.0.send_modify(|state| state.until = Some(Instant::now() + Duration::from_secs(1000)));
        let mut held = Box::pin(gathering.hold(Batch::default()));
        assert!((&mut held).now_or_never().is_none());
        gathering.note_commit(Instant::now());
        assert!(held.now_or_never().is_some());
    }
}
