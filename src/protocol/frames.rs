//! The layout of a journal's file: its format and a whole memory, and then batches of the records that have changed that.
//!
//! Each is a frame: a length, a checksum of that and its offset, a checksum of the body, and the body. Each is flushed
//! before the next is written, so only the last can be torn, and only if it lies past the [`Mark`].

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::mark::Mark;
use crate::{disk, files};

/// The steps of the write sets inside are a matter of the cluster's format.
const FORMAT: u8 = 1;
pub const FRAME_HEAD_BYTES: usize = 24;
const MARK_FILE: &str = "flushed";
const OFFSET_MASK: u64 = (1 << 40) - 1;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0} is damaged")]
    Damaged(PathBuf),
    #[error("{0} has format {1}, and this pgchorus reads format {FORMAT}; upgrade it")]
    Format(PathBuf, u8),
}

pub fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Io(path.to_owned(), error)
}

pub struct Contents<M, R> {
    pub memory: M,
    pub records: Vec<R>,
    pub memory_bytes: u64,
    pub intact_bytes: u64,
}

/// The file of a journal that is being appended to.
pub struct Appender {
    file: File,
    mark: Mark,
    /// Goes into the mark above the offset, so that a mark which was set for an earlier file says nothing of this one.
    tag: u64,
}

impl Appender {
    /// `bytes` are the whole frames of the file.
    fn open(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        let file = File::options().append(true).open(path)?;
        // A process that was killed may have written or renamed what it never flushed.
        file.set_len(bytes.len() as u64).and_then(|()| file.sync_all())?;
        let appender = Self { file, mark: Mark::open(&path.with_file_name(MARK_FILE))?, tag: tag(bytes) };
        files::flush_folder(&path.with_file_name("."))?;
        appender.mark.set(appender.tag | bytes.len() as u64).map(|()| appender)
    }

    /// Returns how much that has added to a file of `size_bytes`, once it is on disk.
    pub fn append(&self, size_bytes: u64, records: &[impl Serialize]) -> io::Result<u64> {
        let frame = frame(size_bytes, &records);
        let mut rest = &frame[..];
        while !rest.is_empty() {
            rest = &rest[disk::when_there_is_room(|| (&self.file).write(rest))?..];
        }
        disk::flush_log(&self.file)?;
        self.mark.set(self.tag | (size_bytes + frame.len() as u64)).map(|()| frame.len() as u64)
    }
}

/// Follows from the checksum of the file's memory.
fn tag(bytes: &[u8]) -> u64 {
    xxh3_64(&bytes[..FRAME_HEAD_BYTES]) & !OFFSET_MASK
}

/// Replaces the file with one that holds `memory` alone. Also returns its size.
pub fn start(path: &Path, memory: &impl Serialize) -> Result<(Appender, u64), Error> {
    let frame = frame(0, &(FORMAT, memory));
    let appender =
        disk::when_there_is_room(|| files::replace(path, &frame)).and_then(|()| Appender::open(path, &frame));
    Ok((appender.map_err(at(path))?, frame.len() as u64))
}

/// Reads the file, and opens it for appending after its last whole frame.
pub fn resume<M: DeserializeOwned, R: DeserializeOwned>(path: &Path) -> Result<(Appender, Contents<M, R>), Error> {
    let bytes = fs::read(path).map_err(at(path))?;
    let contents = parse(path, &bytes)?;
    // Release 0.1.0 kept no mark.
    let mark = Mark::read(&path.with_file_name(MARK_FILE)).map_err(at(path))?.unwrap_or(0);
    if mark & !OFFSET_MASK == tag(&bytes) && mark & OFFSET_MASK > contents.intact_bytes {
        return Err(Error::Damaged(path.to_owned()));
    }
    Ok((Appender::open(path, &bytes[..contents.intact_bytes as usize]).map_err(at(path))?, contents))
}

pub fn frame(offset: u64, body: &impl Serialize) -> Vec<u8> {
    let mut frame = postcard::to_extend(body, vec![0; FRAME_HEAD_BYTES]).expect("writing to memory cannot fail");
    let (head, body) = frame.split_at_mut(FRAME_HEAD_BYTES);
    let length = (body.len() as u64).to_le_bytes();
    let checksums = [xxh3_64_with_seed(&length, offset), xxh3_64(body)].map(u64::to_le_bytes);
    head.copy_from_slice([length, checksums[0], checksums[1]].as_flattened());
    frame
}

/// None unless a frame starts at `offset`.
pub fn body_length(bytes: &[u8], offset: usize) -> Option<u64> {
    let (length, rest) = bytes.get(offset..)?.split_first_chunk()?;
    let is_intact = *rest.first_chunk()? == xxh3_64_with_seed(length, offset as u64).to_le_bytes();
    is_intact.then_some(u64::from_le_bytes(*length))
}

fn body(bytes: &[u8], offset: usize) -> Option<&[u8]> {
    let length = usize::try_from(body_length(bytes, offset)?).ok()?;
    let (checksum, rest) = bytes[offset + 16..].split_first_chunk()?;
    rest.get(..length).filter(|body| *checksum == xxh3_64(body).to_le_bytes())
}

pub fn parse<M: DeserializeOwned, R: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<Contents<M, R>, Error> {
    let damaged = || Error::Damaged(path.to_owned());
    let first = body(bytes, 0).ok_or_else(damaged)?;
    let memory = match first.split_first().ok_or_else(damaged)? {
        (&FORMAT, memory) => postcard::from_bytes(memory).map_err(|_| damaged())?,
        (&format, _) => return Err(Error::Format(path.to_owned(), format)),
    };
    let memory_bytes = FRAME_HEAD_BYTES + first.len();
    let (mut records, mut offset) = (Vec::new(), memory_bytes);
    while let Some(batch) = body(bytes, offset) {
        records.extend(postcard::from_bytes::<Vec<R>>(batch).map_err(|_| damaged())?);
        offset += FRAME_HEAD_BYTES + batch.len();
    }
    if (offset + 1..bytes.len()).any(|later| body_length(bytes, later).is_some()) {
        return Err(damaged());
    }
    Ok(Contents { memory, records, memory_bytes: memory_bytes as u64, intact_bytes: offset as u64 })
}
