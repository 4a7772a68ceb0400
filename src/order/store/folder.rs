//! Opens the log folder: checks its version, cuts off a torn tail, and tells that apart from damage.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tracing::warn;

use super::codec::Change;
use super::contents::Contents;
use super::log::{Log, chunk_path, chunk_start};
use crate::files;
use crate::mark::Mark;
use crate::order::Error;
use crate::order::format::Position;

const FORMAT: &str = "pgchorus log 1";
const FORMAT_FILE: &str = "format";
const MARK_FILE: &str = "flushed";
const CHUNKS_FOLDER: &str = "chunks";
const LOCK_FILE: &str = "LOCK";

/// Whether anything is left of a log. A creation that was cut short does not count, and what cannot be read does.
pub fn exists(folder: &Path) -> bool {
    folder.join(FORMAT_FILE).try_exists().unwrap_or(true)
        || fs::read_dir(folder.join(CHUNKS_FOLDER)).is_ok_and(|mut files| files.next().is_some())
        || Mark::read(&folder.join(MARK_FILE)).is_ok_and(|flushed| flushed > Some(0))
}

pub fn last_position(folder: &Path) -> Result<Option<Position>, Error> {
    if exists(folder) { Ok(open(folder)?.contents.state.last) } else { Ok(None) }
}

pub fn open(folder: &Path) -> Result<Log, Error> {
    if !exists(folder) {
        create(folder).map_err(at(folder))?;
    }
    check_format(folder.join(FORMAT_FILE))?;
    let (chunks, mark) = (folder.join(CHUNKS_FOLDER), folder.join(MARK_FILE));
    if !chunks.try_exists().map_err(at(&chunks))? {
        return Err(damaged(&chunks, 0));
    }
    let lock = File::create(chunks.join(LOCK_FILE)).and_then(|lock| Ok(lock.try_lock().map(|()| lock)?));
    let lock = lock.map_err(at(&chunks))?;
    let flushed = Mark::read(&mark).map_err(at(&mark))?.ok_or_else(|| damaged(&mark, 0))?;

    let found = chunk_starts(&chunks).map_err(at(&chunks))?;
    let Replay { contents, mut starts, end, gap } = replay(&chunks, &found, flushed)?;
    if end < flushed || !contents.has_its_beginning() {
        return Err(gap.unwrap_or_else(|| damaged(&chunks, 0)));
    }
    for path in found.iter().filter(|start| !starts.contains(start)).map(|&start| chunk_path(&chunks, start)) {
        fs::remove_file(&path).map_err(at(&path))?;
    }
    starts.extend(starts.is_empty().then_some(0));
    let mark = Mark::open(&mark).map_err(at(&mark))?;
    Log::resume(chunks, contents, (starts, end), mark, lock).map_err(at(folder))
}

fn chunk_starts(chunks: &Path) -> io::Result<Vec<u64>> {
    let mut starts = Vec::new();
    for file in fs::read_dir(chunks)? {
        starts.extend(file?.file_name().to_str().and_then(chunk_start));
    }
    starts.sort_unstable();
    Ok(starts)
}

/// The last chunks that follow each other without a gap, and what they hold up to the offset `end`.
#[derive(Default)]
struct Replay {
    contents: Contents,
    starts: VecDeque<u64>,
    end: u64,
    /// Where the chunk before them breaks off. That is harmless if it was about to be removed.
    gap: Option<Error>,
}

/// Pages that were not flushed reach the disk in any order. So past the offset `flushed`, the log ends at the first
/// change that cannot be read, even if whole ones follow.
fn replay(chunks: &Path, starts: &[u64], flushed: u64) -> Result<Replay, Error> {
    let mut replay = Replay::default();
    for (place, &start) in starts.iter().enumerate() {
        if start != replay.end {
            let gap =
                replay.starts.back().map(|&last| damaged(&chunk_path(chunks, last), (replay.end - last) as usize));
            replay = Replay { end: start, gap, ..Replay::default() };
        }
        let path = chunk_path(chunks, start);
        let bytes = fs::read(&path).map_err(at(&path))?;
        let mut rest = &bytes[..];
        while let Some(change) = Change::decode(&mut rest) {
            let end = start + (bytes.len() - rest.len()) as u64;
            if !replay.contents.allows(&change) {
                return Err(damaged(&path, (replay.end - start) as usize));
            }
            replay.contents.apply(change, replay.end..end);
            replay.end = end;
        }
        replay.starts.push_back(start);

        let (offset, next) = ((replay.end - start) as usize, starts.get(place + 1));
        if replay.end < flushed && (next.is_none() || offset < bytes.len()) {
            return Err(damaged(&path, offset));
        } else if replay.end >= flushed && next != Some(&replay.end) {
            if bytes[offset..].iter().any(|&byte| byte != 0) {
                warn!("dropping an unfinished write at the end of {}", path.display());
            }
            break;
        }
    }
    Ok(replay)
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
