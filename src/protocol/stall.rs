//! Decides when a log is no longer kept for a replica that applies nothing.

use std::time::{Duration, Instant};

use super::Progress;

const PATIENCE: Duration = Duration::from_secs(60);

/// When the replica was last seen to move, and how large the log was then.
pub struct Stall {
    progress: Progress,
    since: Instant,
    log_bytes: u64,
    limit_bytes: u64,
}

impl Stall {
    pub fn new(log_bytes: u64, limit_bytes: u64, now: Instant) -> Self {
        Self { progress: Progress::default(), since: now, log_bytes, limit_bytes }
    }

    /// Like [`Self::is_hopeless`], and tells the operator.
    pub fn gives_up(&mut self, keeps_up: bool, progress: Progress, log_bytes: u64, now: Instant) -> bool {
        let is_hopeless = self.is_hopeless(keeps_up, progress, log_bytes, now);
        if is_hopeless {
            tracing::warn!("the log has outgrown max_log while PostgreSQL was not applying; a full copy will follow");
        }
        is_hopeless
    }

    /// A large log is not enough, or a whole cluster whose servers are slow to start would throw all its logs away.
    /// It must have grown by the limit meanwhile, which shows that other nodes are committing and can be copied.
    /// True once for each such growth.
    fn is_hopeless(&mut self, keeps_up: bool, progress: Progress, log_bytes: u64, now: Instant) -> bool {
        self.log_bytes = self.log_bytes.min(log_bytes);
        let has_moved =
            keeps_up || progress.applied > self.progress.applied || progress.runs_applied > self.progress.runs_applied;
        let is_hopeless = now >= self.since + PATIENCE && log_bytes > self.log_bytes + self.limit_bytes;
        if has_moved || is_hopeless {
            *self = Self { progress, since: now, log_bytes, ..*self };
        }
        is_hopeless && !has_moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writeset::Version;

    #[test]
    fn a_log_is_given_up_only_when_it_has_grown_by_the_limit_during_a_long_stall() {
        let start = Instant::now();
        let is_hopeless = |(applied, runs_applied), log_bytes, after| {
            let progress = Progress { applied: Version(applied), runs_applied, ..Progress::default() };
            Stall::new(500, 100, start).is_hopeless(false, progress, log_bytes, start + after)
        };
        assert!(!is_hopeless((0, 0), 500, 100 * PATIENCE), "over the limit, but nobody commits");
        assert!(!is_hopeless((0, 0), 900, PATIENCE / 2), "one large write set");
        assert!(!is_hopeless((1, 0), 601, PATIENCE), "slow, but moving");
        assert!(!is_hopeless((0, 1), 601, PATIENCE), "moving within one version");
        assert!(is_hopeless((0, 0), 601, PATIENCE));
    }
}
