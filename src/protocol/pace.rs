//! Flow control. While a serving replica lags by more than a second, each commit waits before it is proposed.
//!
//! The wait is bounded, so a very slow replica slows the cluster and never stops it. One that has stopped making
//! progress is not waited for at all: the log on disk is its queue.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::member::NodeId;
use crate::writeset::Version;

const LAG_LIMIT: Duration = Duration::from_secs(1);
pub const LONGEST_WAIT: Duration = Duration::from_millis(500);
const PRESUMED_DEAD_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pace {
    /// The latest applied version of each serving node, and when it last rose.
    serving: BTreeMap<NodeId, (Version, Instant)>,
    /// The decided version at intervals, going back just past the limit.
    history: VecDeque<(Instant, Version)>,
}

impl Pace {
    pub fn hear(&mut self, node: NodeId, applied: Version, is_serving: bool, now: Instant) {
        let (latest, rose_at) = self.serving.entry(node).or_insert((applied, now));
        if std::mem::replace(latest, applied) < applied {
            *rose_at = now;
        }
        if !is_serving {
            self.serving.remove(&node);
        }
    }

    pub fn sample(&mut self, decided: Version, now: Instant) {
        self.history.push_back((now, decided));
        while self.history.get(1).is_some_and(|&(at, _)| at + LAG_LIMIT <= now) {
            self.history.pop_front();
        }
    }

    pub fn must_wait(&self, now: Instant) -> bool {
        let Some(&(_, due)) = self.history.front().filter(|(at, _)| *at + LAG_LIMIT <= now) else { return false };
        let is_alive = |rose_at: Instant| now < rose_at + PRESUMED_DEAD_AFTER;
        self.serving.values().any(|&(applied, rose_at)| applied < due && is_alive(rose_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten versions are decided every 100 ms for five seconds. Returns whether writers wait at the end.
    fn waits(report_at: impl Fn(u64) -> (u64, bool)) -> bool {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let at = |tick| start + Duration::from_millis(100 * tick);
        for tick in 0..=50 {
            let (applied, is_serving) = report_at(tick);
            pace.hear(NodeId(2), Version(applied), is_serving, at(tick));
            pace.sample(Version(10 * tick), at(tick));
        }
        pace.must_wait(at(50))
    }

    #[test]
    fn only_a_slow_replica_that_serves_and_moves_slows_writers() {
        assert!(waits(|tick| (5 * tick, true)), "half as fast");
        assert!(!waits(|tick| (10 * tick.saturating_sub(5), true)), "half a second behind");
        assert!(!waits(|tick| (5 * tick, false)), "catching up");
        assert!(!waits(|tick| (10 * tick.min(10), true)), "dead");
    }
}
