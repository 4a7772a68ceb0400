//! This node's proposals that the total order has not yet delivered: when to send each again, and when to give up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::writeset::Spool;

/// A proposal is sent again at once when the leader changes. This covers losses that go unnoticed.
const RESEND_AFTER: Duration = Duration::from_secs(2);

/// The order already sits out one election before it reports the majority lost. This covers a second.
const PATIENCE: Duration = Duration::from_millis(1500);

pub struct Outbox<W> {
    next_number: u64,
    waiting: BTreeMap<u64, Waiting<W>>,
    /// The order's epoch while this node is in a majority, or else since when it has not been.
    link: Result<u64, Instant>,
}

struct Waiting<W> {
    proposal: Arc<Spool>,
    waiter: W,
    attempt: Attempt,
}

#[derive(Clone, Copy)]
enum Attempt {
    None,
    Sending,
    Sent { epoch: u64, at: Instant },
}

#[derive(Debug, PartialEq)]
pub struct Dispatch {
    pub number: u64,
    pub settled_below: u64,
    pub epoch: u64,
    pub proposal: Arc<Spool>,
}

impl<W> Outbox<W> {
    pub fn new(now: Instant) -> Self {
        Self { next_number: 0, waiting: BTreeMap::new(), link: Err(now) }
    }

    pub fn set_link(&mut self, epoch: Option<u64>, now: Instant) {
        self.link = epoch.ok_or(self.link.err().unwrap_or(now));
    }

    pub fn is_cut_off(&self, now: Instant) -> bool {
        self.link.is_err_and(|since| now >= since + PATIENCE)
    }

    /// Numbers a proposal, and returns it for sending unless it has to wait for a majority.
    pub fn add(&mut self, proposal: Arc<Spool>, waiter: W) -> (u64, Option<Dispatch>) {
        let number = self.next_number;
        self.next_number += 1;
        self.waiting.insert(number, Waiting { proposal, waiter, attempt: Attempt::None });
        (number, self.dispatch(number))
    }

    fn dispatch(&mut self, number: u64) -> Option<Dispatch> {
        let (epoch, &settled_below) = (self.link.ok()?, self.waiting.keys().next()?);
        let waiting = self.waiting.get_mut(&number)?;
        waiting.attempt = Attempt::Sending;
        Some(Dispatch { number, settled_below, epoch, proposal: waiting.proposal.clone() })
    }

    pub fn sent(&mut self, dispatch: &Dispatch, now: Instant) {
        if let Some(waiting) = self.waiting.get_mut(&dispatch.number) {
            waiting.attempt = Attempt::Sent { epoch: dispatch.epoch, at: now };
        }
    }

    pub fn delivered(&mut self, number: u64) -> Option<W> {
        self.waiting.remove(&number).map(|waiting| waiting.waiter)
    }

    /// What should be sent now. Silence means nothing unless this node has read the order to its end.
    pub fn due(&mut self, now: Instant, caught_up: bool) -> Vec<Dispatch> {
        let is_due = |waiting: &Waiting<W>| match waiting.attempt {
            Attempt::None => true,
            Attempt::Sending => false,
            Attempt::Sent { epoch, at } => Ok(epoch) != self.link || caught_up && now >= at + RESEND_AFTER,
        };
        let due: Vec<u64> =
            self.waiting.iter().filter(|(_, waiting)| is_due(waiting)).map(|(&number, _)| number).collect();
        due.into_iter().filter_map(|number| self.dispatch(number)).collect()
    }

    /// Everyone who waits, by number, and whether their proposal may have got out.
    pub fn abandon(&mut self) -> impl Iterator<Item = (u64, W, bool)> + use<W> {
        let waiting = std::mem::take(&mut self.waiting).into_iter();
        waiting.map(|(number, waiting)| (number, waiting.waiter, !matches!(waiting.attempt, Attempt::None)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn linked(now: Instant) -> Outbox<&'static str> {
        let mut outbox = Outbox::new(now);
        outbox.set_link(Some(1), now);
        outbox
    }

    fn send(outbox: &mut Outbox<&'static str>, waiter: &'static str, now: Instant) -> Dispatch {
        let dispatch = outbox.add(Arc::default(), waiter).1.expect("there is a majority");
        outbox.sent(&dispatch, now);
        dispatch
    }

    #[test]
    fn a_new_leader_or_a_long_silence_sends_the_undelivered_again() {
        let now = Instant::now();
        let mut outbox = linked(now);
        let (first, second) = (send(&mut outbox, "first", now), send(&mut outbox, "second", now));
        assert_eq!(second.settled_below, first.number);
        assert_eq!(outbox.delivered(first.number), Some("first"));
        assert_eq!(outbox.due(now, true), []);

        outbox.set_link(Some(2), now);
        let again = Dispatch { epoch: 2, settled_below: second.number, ..second };
        assert_eq!(outbox.due(now, true), std::slice::from_ref(&again));
        outbox.sent(&again, now);
        assert_eq!(outbox.due(now + RESEND_AFTER, false), []);
        assert_eq!(outbox.due(now + RESEND_AFTER, true), [again]);
    }

    #[test]
    fn without_a_majority_only_what_was_sent_is_in_doubt() {
        let now = Instant::now();
        let mut outbox = linked(now);
        send(&mut outbox, "sent", now);
        outbox.set_link(None, now);
        assert_eq!(outbox.add(Arc::default(), "held back").1, None);
        assert!(!outbox.is_cut_off(now + PATIENCE / 2) && outbox.is_cut_off(now + PATIENCE));
        assert_eq!(outbox.abandon().collect::<Vec<_>>(), [(0, "sent", true), (1, "held back", false)]);
    }
}
