//! Opens the log folder: checks its version, cuts off a torn tail, and tells that apart from damage.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use raft_log::chunked_wal::{ChunkedWal, Config as ChunkConfig};
use raft_log::codeq::Decode;
use raft_log::{Config, RaftLog, RaftLogRecord, RaftWalTypes};
use tracing::warn;

use super::codec::Schema;
use crate::files;
use crate::mark::Mark;
use crate::order::Error;
use crate::order::format::Position;

const FORMAT: &str = "pgchorus log 1";
const FORMAT_FILE: &str = "format";
const MARK_FILE: &str = "flushed";
const CHUNKS_FOLDER: &str = "chunks";
pub const CHUNK_BYTES: usize = 8 << 20;
/// raft-log cannot read its open chunk from disk, so the cache has to hold that with room to spare.
const CACHE_BYTES: usize = 2 * CHUNK_BYTES;
/// How long raft-log collects writes for one flush. Zero would flush even those already queued one by one.
const FLUSH_WAIT: Duration = Duration::from_micros(10);
const READ_BUFFER_BYTES: usize = 256 << 10;

type Chunks = ChunkedWal<RaftWalTypes<Schema>>;

struct Chunk {
    file: PathBuf,
    /// How many bytes the log had ever held before it.
    start: u64,
}

/// Whether anything is left of a log. A creation that was cut short does not count, and what cannot be read does.
pub fn exists(folder: &Path) -> bool {
    folder.join(FORMAT_FILE).try_exists().unwrap_or(true)
        || fs::read_dir(folder.join(CHUNKS_FOLDER)).is_ok_and(|mut files| files.next().is_some())
        || Mark::read(&folder.join(MARK_FILE)).is_ok_and(|flushed| flushed > Some(0))
}

pub fn last_position(folder: &Path) -> Result<Option<Position>, Error> {
    if exists(folder) { Ok(open(folder)?.0.log_state().last().copied()) } else { Ok(None) }
}

pub fn open(folder: &Path) -> Result<(RaftLog<Schema>, Mark), Error> {
    if !exists(folder) {
        create(folder).map_err(at(folder))?;
    }
    check_format(folder.join(FORMAT_FILE))?;
    let (chunks, mark) = (folder.join(CHUNKS_FOLDER), folder.join(MARK_FILE));
    if !chunks.try_exists().map_err(at(&chunks))? {
        return Err(damaged(&chunks, 0));
    }
    let not_unicode = || at(folder)(io::Error::new(io::ErrorKind::InvalidFilename, "the path is not UTF-8"));
    let config = Config {
        wal: ChunkConfig {
            chunk_max_size: Some(CHUNK_BYTES),
            read_buffer_size: Some(READ_BUFFER_BYTES),
            flush_batch_wait: Some(FLUSH_WAIT),
            ..ChunkConfig::new(chunks.to_str().ok_or_else(not_unicode)?)
        },
        log_cache_capacity: Some(CACHE_BYTES),
        log_cache_max_items: Some(usize::MAX),
    };

    let lock = Chunks::acquire_lock(&config.wal).map_err(at(&chunks))?;
    let ids = Chunks::load_chunk_ids(&config.wal, &lock).map_err(at(&chunks))?;
    let files: Vec<_> =
        ids.into_iter().map(|id| Chunk { file: config.wal.chunk_path(id).into(), start: id.offset() }).collect();
    let flushed = Mark::read(&mark).map_err(at(&mark))?.ok_or_else(|| damaged(&mark, 0))?;
    if cut_torn_tail(&files, flushed)? < flushed {
        return Err(damaged(&chunks, 0));
    }
    drop(lock);

    let log = RaftLog::open(Arc::new(config)).map_err(|error| {
        // What does not come from the operating system is a complaint about the contents, such as a gap between chunks.
        let is_content =
            matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput | io::ErrorKind::Other);
        find_damage(&files).unwrap_or_else(|| if is_content { damaged(&chunks, 0) } else { at(&chunks)(error) })
    })?;
    if !has_its_beginning(&log) {
        return Err(damaged(&chunks, 0));
    }
    Ok((log, Mark::open(&mark).map_err(at(&mark))?))
}

/// Whether the snapshot covers what was purged, and the entries carry on from there. raft-log misses no first chunk.
fn has_its_beginning(log: &RaftLog<Schema>) -> bool {
    let state = log.log_state();
    let end = |last: Option<&Position>| last.map_or(0, |last| last.index + 1);
    let first = end(state.purged());
    first <= end(state.user_data.as_ref().and_then(|summary| summary.last.as_ref()))
        && (first >= end(state.last()) || log.read(first, first + 1).next().is_some())
}

fn damaged(file: &Path, offset: usize) -> Error {
    Error::Damaged { file: file.into(), offset }
}

pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Storage { path: path.into(), source }
}

fn check_format(file: PathBuf) -> Result<(), Error> {
    let bytes = match fs::read(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        bytes => bytes.map_err(at(&file))?,
    };
    let found = String::from_utf8_lossy(bytes.trim_ascii_end());
    let name = |format: &str| format.trim_end_matches(|letter: char| letter.is_ascii_digit()).to_owned();
    if found == FORMAT {
        Ok(())
    } else if name(&found) == name(FORMAT) {
        Err(Error::Format { file, found: found.into(), expected: FORMAT })
    } else {
        Err(damaged(&file, 0))
    }
}

fn create(folder: &Path) -> io::Result<()> {
    files::create_folder(&folder.join(CHUNKS_FOLDER))?;
    let mark = Mark::open(&folder.join(MARK_FILE))?;
    mark.set(0)?;
    mark.flush()?;
    files::flush_folder(folder)?;
    files::replace(&folder.join(FORMAT_FILE), format!("{FORMAT}\n").as_bytes())
}

/// raft-log copes with a short last record, but not with one of full length whose contents never reached the disk. Pages
/// that were not flushed reach it in any order, so whole records may follow such a one, and are cut off with it.
///
/// Cuts nothing below the offset `flushed`, and returns the offset at which the log then ends.
fn cut_torn_tail(files: &[Chunk], flushed: u64) -> Result<u64, Error> {
    for Chunk { file, start } in files.iter().rev() {
        let bytes = fs::read(file).map_err(at(file))?;
        // A chunk is created before its predecessor is flushed, and written only after. raft-log removes a blank one.
        if bytes.iter().all(|&byte| byte == 0) {
            continue;
        }
        let Some(offset) = first_bad_record(&bytes) else { return Ok(start + bytes.len() as u64) };
        let end = start + offset as u64;
        if end < flushed {
            return Err(damaged(file, offset));
        }
        warn!("dropping {} bytes of an unfinished write at the end of {}", bytes.len() - offset, file.display());
        let handle = File::options().write(true).open(file).map_err(at(file))?;
        handle.set_len(offset as u64).and_then(|()| handle.sync_all()).map_err(at(file))?;
        return Ok(end);
    }
    Ok(0)
}

fn find_damage(files: &[Chunk]) -> Option<Error> {
    files.iter().find_map(|Chunk { file, .. }| {
        let offset = first_bad_record(&fs::read(file).ok()?)?;
        Some(damaged(file, offset))
    })
}

fn first_bad_record(bytes: &[u8]) -> Option<usize> {
    let mut rest = bytes;
    while !rest.is_empty() {
        let offset = bytes.len() - rest.len();
        if RaftLogRecord::<Schema>::decode(&mut rest).is_err() {
            return Some(offset);
        }
    }
    None
}
