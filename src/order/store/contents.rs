//! What the changes in the log add up to: its state, and where each entry lies.

use std::collections::VecDeque;
use std::ops::Range;

use super::codec::{Change, State};
use crate::order::format::Position;

/// An offset counts all the bytes that the log has ever held.
pub type Offsets = Range<u64>;

#[derive(Default)]
pub struct Contents {
    pub state: State,
    /// In the order of their indexes, without gaps.
    entries: VecDeque<(Position, Offsets)>,
}

fn index_after(position: Option<Position>) -> u64 {
    position.map_or(0, |position| position.index + 1)
}

impl Contents {
    /// Whether Raft could have made this change.
    pub fn allows(&self, change: &Change) -> bool {
        match change {
            Change::Ballot(ballot) => Some(*ballot) >= self.state.ballot,
            Change::Append(record) => {
                self.state.last.is_none_or(|last| record.position > last && record.position.index == last.index + 1)
            }
            Change::TruncateAfter(_) | Change::PurgeUpTo(_) | Change::State(_) => true,
        }
    }

    pub fn apply(&mut self, change: Change, offsets: Offsets) {
        let (state, entries) = (&mut self.state, &mut self.entries);
        match change {
            Change::Ballot(ballot) => state.ballot = Some(ballot),
            Change::Append(record) => {
                state.last = Some(record.position);
                entries.push_back((record.position, offsets));
            }
            Change::TruncateAfter(kept) => {
                state.last = state.last.min(kept);
                entries.truncate(entries.partition_point(|(position, _)| position.index < index_after(kept)));
            }
            Change::PurgeUpTo(upto) => {
                (state.purged, state.last) = (state.purged.max(Some(upto)), state.last.max(Some(upto)));
                entries.drain(..entries.partition_point(|(position, _)| position.index <= upto.index));
            }
            Change::State(whole) => *state = whole,
        }
    }

    pub fn entries(&self, indexes: Range<u64>) -> impl Iterator<Item = &(Position, Offsets)> {
        let first = self.entries.partition_point(|(position, _)| position.index < indexes.start);
        self.entries.range(first..).take_while(move |(position, _)| position.index < indexes.end)
    }

    /// The change that removes the entries from `index` on, if there are any.
    pub fn truncation(&self, index: u64) -> Option<Change> {
        let kept = self.entries(index.saturating_sub(1)..index).next().map(|(position, _)| *position);
        (index < index_after(self.state.last)).then(|| Change::TruncateAfter(kept.or(self.state.purged)))
    }

    /// No entry lies before this offset. None if there is none at all.
    pub fn first_offset(&self) -> Option<u64> {
        self.entries.front().map(|(_, offsets)| offsets.start)
    }

    /// Whether the snapshot covers what was purged, and the entries carry on from there.
    pub fn has_its_beginning(&self) -> bool {
        let State { last, purged, summary, .. } = &self.state;
        let first = index_after(*purged);
        first <= index_after(summary.as_ref().and_then(|summary| summary.last))
            && (first >= index_after(*last) || self.entries(first..first + 1).next().is_some())
    }
}
