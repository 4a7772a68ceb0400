//! Keeps the proxy's thread awake between messages that follow each other closely.
//!
//! Waking a thread on an idle core can take longer than the statement that it relays, above all in a virtual machine.
//! So while most messages come within a moment of the last, the thread polls its sockets for that long before it sleeps.
//! Meanwhile it gives way to any other that wants its core.

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

const WINDOW: Duration = Duration::from_micros(100);
/// Of the last eight gaps between messages, so many must have been within the window.
const SHORT_GAPS_MIN: u32 = 5;

#[derive(Default)]
pub struct BusyPolling {
    traffic: Mutex<Traffic>,
    is_wanted: Notify,
}

#[derive(Default)]
struct Traffic {
    last_message_at: Option<Instant>,
    /// A bit for each gap, with the latest lowest.
    short_gaps: u8,
}

impl Traffic {
    fn is_within_window(&self, now: Instant) -> bool {
        self.last_message_at.is_some_and(|at| now < at + WINDOW)
    }

    fn note_message(&mut self, now: Instant) {
        self.short_gaps = self.short_gaps << 1 | u8::from(self.is_within_window(now));
        self.last_message_at = Some(now);
    }

    fn is_worth_polling(&self, now: Instant) -> bool {
        self.short_gaps.count_ones() >= SHORT_GAPS_MIN && self.is_within_window(now)
    }
}

impl BusyPolling {
    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().expect("a panic ends the process")
    }

    pub fn note_message(&self, now: Instant) {
        let mut traffic = self.traffic();
        traffic.note_message(now);
        if traffic.is_worth_polling(now) {
            self.is_wanted.notify_one();
        }
    }

    pub async fn run(&self) -> Infallible {
        loop {
            self.is_wanted.notified().await;
            while self.traffic().is_worth_polling(Instant::now()) {
                let before = self.traffic().last_message_at;
                // The runtime looks at its sockets before it resumes a task that has yielded.
                tokio::task::yield_now().await;
                if before == self.traffic().last_message_at {
                    std::thread::yield_now();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_close_messages_are_polled_for_and_only_for_a_moment() {
        let (mut traffic, mut now) = (Traffic::default(), Instant::now());
        let mut after = |count, gap| {
            for _ in 0..count {
                now += gap;
                traffic.note_message(now);
            }
            [now, now + WINDOW].map(|at| traffic.is_worth_polling(at))
        };
        assert_eq!(after(20, 2 * WINDOW), [false, false]);
        assert_eq!(after(8, WINDOW / 2), [true, false]);
        assert_eq!(after(1, 100 * WINDOW), [true, false], "a wait for the log is borne with");
        assert_eq!(after(3, 2 * WINDOW), [false, false]);
    }
}
