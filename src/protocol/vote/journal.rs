//! A voter's memory on disk, which is also the history that the replica and other nodes catch up from.
//!
//! It is a series of segments. Each starts with the whole memory, so that it can be read by itself.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::rules::Cut;
use super::{Entry, Memory, Record};
use crate::protocol::frames::{self, Appender, Contents, Error, FRAME_HEAD_BYTES, at, body_length};
use crate::{failpoint, files};

const EXTENSION: &str = "votes";
const SEGMENT_BYTES: u64 = 4 << 20;

pub struct Journal {
    folder: PathBuf,
    /// Never empty.
    segments: VecDeque<Segment>,
    file: Arc<Appender>,
    /// In the last segment, after its memory.
    appended_bytes: u64,
}

struct Segment {
    number: u64,
    /// What had been delivered when it began.
    start: Cut,
    size_bytes: u64,
}

impl Journal {
    pub fn exists(folder: &Path) -> bool {
        numbers(folder).is_ok_and(|numbers| !numbers.is_empty())
    }

    pub fn create(folder: &Path, memory: &Memory) -> Result<(), Error> {
        files::create_folder(folder).map_err(at(folder))?;
        start_segment(folder, 1, memory).map(drop)
    }

    /// Also returns the last segment's memory, and the records since.
    pub fn open(folder: &Path) -> Result<(Self, Memory, Vec<Record>), Error> {
        let mut numbers = numbers(folder).map_err(at(folder))?;
        let number = numbers.pop().ok_or_else(|| Error::Damaged(folder.to_owned()))?;
        let mut segments: VecDeque<_> = numbers.into_iter().map(|it| describe(folder, it)).collect::<Result<_, _>>()?;

        let (file, Contents::<Memory, _> { memory, records, memory_bytes, intact_bytes }) =
            frames::resume(&segment_path(folder, number))?;
        segments.push_back(Segment { number, start: memory.ledger.cut.clone(), size_bytes: intact_bytes });
        let (folder, file) = (folder.to_owned(), Arc::new(file));
        Ok((Self { folder, segments, file, appended_bytes: intact_bytes - memory_bytes }, memory, records))
    }

    /// Returns once the records, which have led to `memory`, are on disk.
    pub async fn write(&mut self, records: Vec<Record>, memory: &Memory) -> Result<(), Error> {
        if records.is_empty() {
            return Ok(());
        }
        let last = self.segments.back_mut().expect("there is always one");
        let (file, offset) = (Arc::clone(&self.file), last.size_bytes);
        let written = spawn_blocking(move || file.append(offset, &records));
        let written = written.await.expect("a panic ends the process");
        let written_bytes = written.map_err(|error| Error::Io(segment_path(&self.folder, last.number), error))?;
        last.size_bytes += written_bytes;
        self.appended_bytes += written_bytes;

        // A new segment repeats the requests that are open, so it waits until those are few.
        let open_bytes = || memory.cases.values().map(|case| case.size_bytes() as u64).sum::<u64>();
        if self.appended_bytes >= SEGMENT_BYTES && self.appended_bytes >= 2 * open_bytes() {
            self.turn(memory.clone()).await?;
        }
        Ok(())
    }

    async fn turn(&mut self, memory: Memory) -> Result<(), Error> {
        let (folder, number) = (self.folder.clone(), self.segments.back().expect("there is always one").number + 1);
        let started = spawn_blocking(move || {
            failpoint::reach("before-checkpoint");
            start_segment(&folder, number, &memory).inspect(|_| failpoint::reach("after-checkpoint"))
        });
        let (file, segment) = started.await.expect("a panic ends the process")?;
        (self.file, self.appended_bytes) = (Arc::new(file), 0);
        self.segments.push_back(segment);
        Ok(())
    }

    pub fn size_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.size_bytes).sum()
    }

    /// The places from which the history can be read, oldest first.
    pub fn starts(&self) -> impl DoubleEndedIterator<Item = &Cut> {
        self.segments.iter().map(|segment| &segment.start)
    }

    /// Deletes the oldest segments, for as long as nobody needs what comes before the start of the next.
    pub fn trim(&mut self, is_needless: impl Fn(&Cut, u64) -> bool) -> Result<(), Error> {
        while self.segments.get(1).is_some_and(|next| is_needless(&next.start, self.size_bytes())) {
            let path = segment_path(&self.folder, self.segments[0].number);
            fs::remove_file(&path).map_err(at(&path))?;
            self.segments.pop_front();
        }
        Ok(())
    }

    /// Returns work for another thread, which finds the next entries that `have` lacks, or none if they are gone.
    pub fn read(&self, have: Cut) -> impl FnOnce() -> Vec<Entry> + Send + use<> {
        let segment = self.segments.iter().rfind(|segment| have.covers(&segment.start));
        let source = segment.map(|segment| {
            let path = segment_path(&self.folder, segment.number);
            (File::open(&path), path, segment.size_bytes)
        });
        move || {
            let Some((file, path, size_bytes)) = source else { return Vec::new() };
            let mut bytes = Vec::new();
            let read = file.and_then(|file| file.take(size_bytes).read_to_end(&mut bytes)).map_err(at(&path));
            let contents = read.and_then(|_| parse(&path, &bytes));
            let contents = contents.inspect_err(|error| tracing::warn!(%error, "a part of the history is lost"));
            contents.map_or(Vec::new(), |Contents { memory, records, .. }| memory.recount(records, &have))
        }
    }
}

fn segment_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:012}.{EXTENSION}"))
}

fn numbers(folder: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let stem = name.to_str().and_then(|name| name.strip_suffix(EXTENSION)?.strip_suffix('.'));
        numbers.extend(stem.and_then(|stem| stem.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn start_segment(folder: &Path, number: u64, memory: &Memory) -> Result<(Appender, Segment), Error> {
    let (file, size_bytes) = frames::start(&segment_path(folder, number), memory)?;
    Ok((file, Segment { number, start: memory.ledger.cut.clone(), size_bytes }))
}

/// Reads no more than the segment's first frame.
fn describe(folder: &Path, number: u64) -> Result<Segment, Error> {
    let (path, mut bytes) = (segment_path(folder, number), Vec::new());
    let size_bytes = File::open(&path).and_then(|file| {
        (&file).take(FRAME_HEAD_BYTES as u64).read_to_end(&mut bytes)?;
        (&file).take(body_length(&bytes, 0).unwrap_or(0)).read_to_end(&mut bytes)?;
        Ok(file.metadata()?.len())
    });
    let size_bytes = size_bytes.map_err(at(&path))?;
    Ok(Segment { number, start: parse(&path, &bytes)?.memory.ledger.cut, size_bytes })
}

fn parse(path: &Path, bytes: &[u8]) -> Result<Contents<Memory, Record>, Error> {
    frames::parse(path, bytes)
}

#[cfg(test)]
mod tests {
    use super::super::rules::{Id, Ledger};
    use super::*;
    use crate::member::NodeId;

    fn rejection(number: u64) -> Vec<Record> {
        let id = Id { origin: NodeId(1), number };
        vec![Record::Decided(id, false), Record::Delivered(id)]
    }

    async fn written(batches: u64) -> (tempfile::TempDir, Journal, Memory) {
        let folder = tempfile::tempdir().unwrap();
        Journal::create(folder.path(), &Memory::new(Ledger::default(), 7, None)).unwrap();
        let (mut journal, mut memory, _) = Journal::open(folder.path()).unwrap();
        for records in (1..=batches).map(rejection) {
            records.iter().for_each(|record| drop(memory.apply(record.clone())));
            journal.write(records, &memory).await.unwrap();
        }
        (folder, journal, memory)
    }

    #[tokio::test]
    async fn only_a_last_frame_past_the_mark_passes_for_torn() {
        let (folder, _, memory) = written(3).await;
        let path = segment_path(folder.path(), 1);
        let bytes = fs::read(&path).unwrap();
        let last_frame = bytes.len() - frames::frame(0, &rejection(3)).len();
        for place in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[place] ^= 1;
            let records = parse(&path, &flipped).ok().map(|contents| contents.records.len());
            assert_eq!(records, (place >= last_frame).then_some(4), "byte {place}");
        }

        let mark = folder.path().join("flushed");
        for kept in 0..bytes.len() {
            fs::write(&path, &bytes[..kept]).unwrap();
            assert!(matches!(Journal::open(folder.path()), Err(Error::Damaged(_))), "{kept} bytes");
        }
        fs::copy(written(2).await.0.path().join("flushed"), mark).unwrap();
        Journal::open(folder.path()).unwrap().0.write(rejection(3), &memory).await.unwrap();
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }

    #[tokio::test]
    async fn the_history_is_read_segment_by_segment_until_it_is_trimmed() {
        let (folder, mut journal, memory) = written(2).await;
        journal.turn(memory.clone()).await.unwrap();
        journal.write(rejection(3), &memory).await.unwrap();
        let mut journal = Journal::open(folder.path()).unwrap().0;
        let numbers = |journal: &Journal, have: &Cut| -> Vec<u64> {
            journal.read(have.clone())().iter().map(|entry| entry.id.number).collect()
        };
        assert_eq!(numbers(&journal, &Cut::default()), [1, 2]);
        journal.trim(|_, _| true).unwrap();
        assert_eq!(numbers(&journal, &Cut::default()), [0; 0]);
        assert_eq!(numbers(&journal, &memory.ledger.cut), [3]);
    }
}
