//! Keeps a warning that recurs with every retry from flooding the log.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const QUIET_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle {
    last_allowed: Mutex<Option<Instant>>,
}

impl Throttle {
    /// True at most once in each quiet period.
    pub fn allows(&self) -> bool {
        let mut last_allowed = self.last_allowed.lock().unwrap_or_else(PoisonError::into_inner);
        let allowed = last_allowed.is_none_or(|at| at.elapsed() >= QUIET_PERIOD);
        if allowed {
            *last_allowed = Some(Instant::now());
        }
        allowed
    }
}
