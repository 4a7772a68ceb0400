//! Decides when a log is no longer kept for a replica that applies nothing.

use std::time::{Duration, Instant};

use crate::writeset::Version;

const PATIENCE: Duration = Duration::from_secs(60);

/// When the replica was last seen to move, and how large the log was then.
pub struct Stall {
    applied: Version,
    since: Instant,
    log_bytes: u64,
    limit_bytes: u64,
}

impl Stall {
    pub fn new(log_bytes: u64, limit_bytes: u64, now: Instant) -> Self {
        Self { applied: Version(0), since: now, log_bytes, limit_bytes }
    }

    /// A large log is not enough, or a whole cluster whose servers are slow to start would throw all its logs away.
    /// It must have grown by the limit meanwhile, which shows that other nodes are committing and can be copied.
    /// True once for each such growth.
    pub fn is_hopeless(&mut self, keeps_up: bool, applied: Version, log_bytes: u64, now: Instant) -> bool {
        self.log_bytes = self.log_bytes.min(log_bytes);
        let has_moved = keeps_up || applied > self.applied;
        let is_hopeless = now >= self.since + PATIENCE && log_bytes > self.log_bytes + self.limit_bytes;
        if has_moved || is_hopeless {
            *self = Self { applied, since: now, log_bytes, ..*self };
        }
        is_hopeless && !has_moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_is_given_up_only_when_it_has_grown_by_the_limit_during_a_long_stall() {
        let start = Instant::now();
        let is_hopeless = |applied, log_bytes, after| {
            Stall::new(500, 100, start).is_hopeless(false, Version(applied), log_bytes, start + after)
        };
        assert!(!is_hopeless(0, 500, 100 * PATIENCE), "over the limit, but nobody commits");
        assert!(!is_hopeless(0, 900, PATIENCE / 2), "one large write set");
        assert!(!is_hopeless(1, 601, PATIENCE), "slow, but moving");
        assert!(is_hopeless(0, 601, PATIENCE));
    }
}
