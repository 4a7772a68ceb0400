//! Opens the log folder: checks its version, cuts off a torn tail, and tells that apart from damage.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use raft_log::chunked_wal::{ChunkedWal, Config as ChunkConfig};
use raft_log::codeq::Decode;
use raft_log::{Config, RaftLog, RaftLogRecord, RaftWalTypes};
use tracing::warn;

use super::codec::Schema;
use crate::order::Error;

const FORMAT: &str = "pgchorus log 1";
pub const CHUNK_BYTES: usize = 16 << 20;
/// raft-log cannot read its open chunk from disk, so the cache has to hold that with room to spare.
const CACHE_BYTES: usize = 2 * CHUNK_BYTES;
/// How long raft-log collects writes for one flush. Zero would flush even those already queued one by one.
const FLUSH_WAIT: Duration = Duration::from_micros(10);
const READ_BUFFER_BYTES: usize = 256 << 10;

type Chunks = ChunkedWal<RaftWalTypes<Schema>>;

pub fn open(folder: &Path) -> Result<RaftLog<Schema>, Error> {
    let chunks = folder.join("chunks");
    check_format(folder, &chunks)?;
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
    let files: Vec<PathBuf> = ids.into_iter().map(|id| config.wal.chunk_path(id).into()).collect();
    cut_torn_tail(&files)?;
    drop(lock);

    RaftLog::open(Arc::new(config)).map_err(|error| find_damage(&files).unwrap_or_else(|| at(&chunks)(error)))
}

pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Storage { path: path.into(), source }
}

fn check_format(folder: &Path, chunks: &Path) -> Result<(), Error> {
    let file = folder.join("format");
    match fs::read_to_string(&file) {
        Ok(found) if found.trim_end() == FORMAT => Ok(()),
        Ok(found) => Err(Error::Format { file, found: found.trim_end().into(), expected: FORMAT }),
        Err(error) if error.kind() == io::ErrorKind::NotFound => create(folder, chunks, &file).map_err(at(folder)),
        Err(error) => Err(at(&file)(error)),
    }
}

fn create(folder: &Path, chunks: &Path, format: &Path) -> io::Result<()> {
    fs::create_dir_all(chunks)?;
    if fs::read_dir(chunks)?.next().is_some() {
        return Err(io::Error::new(io::ErrorKind::NotFound, "the folder holds a log, but no file named `format`"));
    }
    let draft = format.with_extension("new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()?;
    File::open(folder)?.sync_all()?;
    fs::rename(draft, format)?;
    File::open(folder)?.sync_all()?;
    File::open(folder.join(".."))?.sync_all()
}

/// raft-log copes with a short last record, but not with one of full length whose contents never reached the disk.
fn cut_torn_tail(files: &[PathBuf]) -> Result<(), Error> {
    for file in files.iter().rev() {
        let bytes = fs::read(file).map_err(at(file))?;
        // A chunk is created before its predecessor is flushed, and written only after. raft-log removes a blank one.
        let Some(last_written) = bytes.iter().rposition(|&byte| byte != 0) else { continue };
        let Some((offset, error)) = first_bad_record(&bytes) else { break };

        let is_short = error.kind() == io::ErrorKind::UnexpectedEof;
        let is_last = || !(offset + 1..last_written).any(|start| starts_with_record(&bytes[start..]));
        // A chunk that is unreadable from its first byte may have held anything.
        if !(is_short || offset > 0 && is_last()) {
            return Err(Error::Damaged { file: file.clone(), offset });
        }
        warn!("dropping {} bytes of an unfinished write at the end of {}", bytes.len() - offset, file.display());
        let handle = File::options().write(true).open(file).map_err(at(file))?;
        handle.set_len(offset as u64).and_then(|()| handle.sync_all()).map_err(at(file))?;
        break;
    }
    Ok(())
}

fn find_damage(files: &[PathBuf]) -> Option<Error> {
    files.iter().find_map(|file| {
        let (offset, _) = first_bad_record(&fs::read(file).ok()?)?;
        Some(Error::Damaged { file: file.clone(), offset })
    })
}

fn first_bad_record(bytes: &[u8]) -> Option<(usize, io::Error)> {
    let mut rest = bytes;
    while !rest.is_empty() {
        let offset = bytes.len() - rest.len();
        if let Err(error) = RaftLogRecord::<Schema>::decode(&mut rest) {
            return Some((offset, error));
        }
    }
    None
}

fn starts_with_record(bytes: &[u8]) -> bool {
    // A record opens with a small big-endian tag, which rules out most offsets cheaply.
    bytes.starts_with(&[0; 3]) && RaftLogRecord::<Schema>::decode(bytes).is_ok()
}
