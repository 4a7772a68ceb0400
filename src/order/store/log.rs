//! The files of the log, which are chunks of a few megabytes. All here blocks, and belongs to one thread.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use super::codec::Change;
use super::contents::Contents;
use crate::mark::Mark;
use crate::order::format::Record;
use crate::{disk, files};

pub const CHUNK_BYTES: usize = 8 << 20;

/// A small write that passes a multiple of this is followed by zeros up to the next. The flushes in between then
/// overwrite blocks that exist, and need not wait for the file system to record a new size.
const PREWRITTEN_BYTES: u64 = 256 << 10;
const SMALL_WRITE_BYTES: usize = 32 << 10;

pub struct Log {
    folder: PathBuf,
    pub contents: Contents,
    /// The offset at which each chunk starts, oldest first. The last is open.
    starts: VecDeque<u64>,
    file: File,
    /// The offset up to which the changes are on disk, and those that follow.
    flushed: u64,
    unflushed: Vec<u8>,
    mark: Mark,
    /// Removing a chunk takes longer than a commit should wait.
    removal: Option<JoinHandle<()>>,
    _lock: File,
}

pub fn chunk_path(folder: &Path, start: u64) -> PathBuf {
    let digits = format!("{start:020}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    folder.join(format!("r-{}.wal", groups.join("_")))
}

pub fn chunk_start(name: &str) -> Option<u64> {
    name.strip_prefix("r-")?.strip_suffix(".wal")?.replace('_', "").parse().ok()
}

fn open_chunk(folder: &Path, start: u64) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).open(chunk_path(folder, start))
}

impl Log {
    /// Goes on at the offset `end`, in the last of the chunks at `starts`, and drops whatever follows that.
    pub fn resume(
        folder: PathBuf,
        contents: Contents,
        (starts, end): (VecDeque<u64>, u64),
        mark: Mark,
        lock: File,
    ) -> io::Result<Self> {
        let file = open_chunk(&folder, *starts.back().expect("a log has a chunk"))?;
        let mut log = Self {
            folder,
            contents,
            starts,
            file,
            flushed: end,
            unflushed: Vec::new(),
            mark,
            removal: None,
            _lock: lock,
        };
        // A process that was killed leaves changes that are readable, but not yet durable.
        log.cut_zeros()?;
        log.begin_chunk()?;
        Ok(log)
    }

    fn open_start(&self) -> u64 {
        self.starts[self.starts.len() - 1]
    }

    fn end(&self) -> u64 {
        self.flushed + self.unflushed.len() as u64
    }

    pub fn size_bytes(&self) -> u64 {
        self.end() - self.starts[0]
    }

    pub fn unflushed_bytes(&self) -> usize {
        self.unflushed.len()
    }

    /// It is durable after the next flush.
    pub fn change(&mut self, change: Change) -> io::Result<()> {
        if !self.contents.allows(&change) {
            return Err(io::Error::other(format!(
                "a change does not follow from the log's state, {:?}",
                self.contents.state
            )));
        }
        let start = self.end();
        change.encode(&mut self.unflushed);
        self.contents.apply(change, start..self.end());
        if self.end() - self.open_start() >= CHUNK_BYTES as u64 {
            self.flush()?;
            self.cut_zeros()?;
            self.file = disk::when_there_is_room(|| open_chunk(&self.folder, self.flushed))?;
            self.starts.push_back(self.flushed);
            self.begin_chunk()?;
        }
        Ok(())
    }

    /// Makes the open chunk durable under its name. If it is empty it gets the state, so that it needs no earlier one.
    fn begin_chunk(&mut self) -> io::Result<()> {
        files::flush_folder(&self.folder)?;
        if self.flushed == self.open_start() {
            Change::State(self.contents.state.clone()).encode(&mut self.unflushed);
        }
        self.flush()?;
        self.mark.set(self.flushed)
    }

    fn cut_zeros(&self) -> io::Result<()> {
        self.file.set_len(self.flushed - self.open_start())?;
        self.file.sync_all()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if self.unflushed.is_empty() {
            return Ok(());
        }
        let (end, from, to) = (self.end(), self.flushed - self.open_start(), self.end() - self.open_start());
        let passes_multiple = from == 0 || from / PREWRITTEN_BYTES != to / PREWRITTEN_BYTES;
        if passes_multiple && self.unflushed.len() <= SMALL_WRITE_BYTES {
            self.unflushed.resize(((to + 1).next_multiple_of(PREWRITTEN_BYTES) - from) as usize, 0);
        }
        disk::when_there_is_room(|| self.file.write_all_at(&self.unflushed, from))?;
        disk::flush_log(&self.file)?;
        self.unflushed.clear();
        self.flushed = end;
        self.mark.set(end)
    }

    /// Also waits for the mark, which otherwise follows in the background.
    pub fn flush_with_mark(&mut self) -> io::Result<()> {
        self.flush()?;
        self.mark.flush()
    }

    /// The entries that it has in `indexes`.
    pub fn read(&mut self, indexes: Range<u64>) -> io::Result<impl Iterator<Item = io::Result<Record>>> {
        self.flush()?;
        let (log, mut chunk) = (&*self, None::<(u64, File)>);
        Ok(log.contents.entries(indexes).map(move |(_, offsets)| {
            let start = log.starts[log.starts.partition_point(|&start| start <= offsets.start) - 1];
            let file = match chunk.take().filter(|(open, _)| *open == start) {
                Some((_, file)) => file,
                None => File::open(chunk_path(&log.folder, start))?,
            };
            let mut bytes = vec![0; (offsets.end - offsets.start) as usize];
            chunk.insert((start, file)).1.read_exact_at(&mut bytes, offsets.start - start)?;
            match Change::decode(&mut &bytes[..]) {
                Some(Change::Append(record)) => Ok(record),
                _ => Err(io::Error::other(format!("{} is damaged", chunk_path(&log.folder, start).display()))),
            }
        }))
    }

    /// Gives up the chunks that hold no entry any more. One that a crash leaves behind is removed at the next start.
    pub fn remove_empty_chunks(&mut self) -> io::Result<()> {
        self.flush()?;
        let needed_from = self.contents.first_offset().unwrap_or(self.flushed);
        let count = self.starts.partition_point(|&start| start <= needed_from) - 1;
        let paths: Vec<_> = self.starts.drain(..count).map(|start| chunk_path(&self.folder, start)).collect();
        if !paths.is_empty() {
            let earlier = self.removal.take();
            self.removal = Some(thread::Builder::new().name("log removal".into()).spawn(move || {
                earlier.map(JoinHandle::join);
                for path in paths {
                    if let Err(error) = fs::remove_file(&path) {
                        tracing::warn!(%error, "cannot remove {}", path.display());
                    }
                }
            })?);
        }
        Ok(())
    }

    pub fn close(mut self) -> io::Result<()> {
        self.removal.take().map(JoinHandle::join);
        self.flush_with_mark()?;
        self.cut_zeros()
    }
}
