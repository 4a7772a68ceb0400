//! The latest deliveries. They are the timestamps in this node's copy, as far as a request can still be behind them.

use std::collections::VecDeque;

use super::{Cut, Entry, Request, Update};

/// A request whose base is older than this much gets REJ, and its origin makes it again.
const LIMIT_BYTES: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Recent<U> {
    /// What was delivered before the entries, and with them.
    floor: Cut,
    cut: Cut,
    entries: VecDeque<Entry<U>>,
    size_bytes: usize,
}

impl<U: Update> Recent<U> {
    pub fn starting_at(cut: &Cut) -> Self {
        Self { floor: cut.clone(), cut: cut.clone(), entries: VecDeque::new(), size_bytes: 0 }
    }

    pub fn push(&mut self, entry: Entry<U>) {
        self.cut.add(&entry);
        self.size_bytes += entry.size_bytes();
        self.entries.push_back(entry);
    }

    /// What has been delivered that `have` lacks, newest first. None if some of it has been collected.
    pub fn beyond<'a>(&'a self, have: &'a Cut) -> Option<impl Iterator<Item = &'a Entry<U>>> {
        let lacking = self.entries.iter().rev().filter(|entry| !have.contains(entry.id));
        have.covers(&self.floor).then(|| lacking.take(self.cut.surplus(have) as usize))
    }

    /// Whether a base variable has been updated since the request was made.
    pub fn obsoletes(&self, request: &Request<U>) -> bool {
        let updates_base = |entry: &Entry<U>| entry.accepted.as_ref().is_some_and(|it| it.conflicts(request));
        self.beyond(&request.base).is_none_or(|mut unseen| unseen.any(updates_base))
    }

    pub fn collect(&mut self, is_needless: impl Fn(&Entry<U>) -> bool) {
        while let Some(oldest) = self.entries.pop_front_if(|it| self.size_bytes > LIMIT_BYTES || is_needless(it)) {
            self.floor.add(&oldest);
            self.size_bytes -= oldest.size_bytes();
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}
