//! The newest entries, kept where they can be read without ever waiting for the disk.

use std::collections::VecDeque;
use std::ops::Range;

use crate::order::format::Record;

const CAPACITY_BYTES: usize = 8 << 20;

/// A suffix of the log.
#[derive(Default)]
pub struct Tail {
    records: VecDeque<Record>,
    bytes: usize,
}

impl Tail {
    pub fn extend(&mut self, records: Vec<Record>) {
        self.bytes += records.iter().map(|record| record.payload.bytes()).sum::<usize>();
        self.records.extend(records);
        while self.bytes > CAPACITY_BYTES
            && let Some(oldest) = self.records.pop_front()
        {
            self.bytes -= oldest.payload.bytes();
        }
    }

    pub fn retain(&mut self, indexes: Range<u64>) {
        self.records.retain(|record| indexes.contains(&record.position.index));
        self.bytes = self.records.iter().map(|record| record.payload.bytes()).sum();
    }

    /// The entries in `indexes`, unless the first of them may be older than the tail.
    pub fn get(&self, indexes: Range<u64>) -> Option<impl Iterator<Item = &Record>> {
        let skipped = indexes.start.checked_sub(self.records.front()?.position.index)?;
        let rest = self.records.range(self.records.len().min(skipped as usize)..);
        Some(rest.take_while(move |record| record.position.index < indexes.end))
    }
}
