//! The layout of a journal's file: its format and a whole memory, and then batches of the records that have changed that.
//!
//! Each is a frame: a length, a checksum of that and its offset, a checksum of the body, and the body. Each is flushed
//! before the next is written, so only the last can be torn.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::files;

/// The steps of the write sets inside are a matter of the cluster's format.
const FORMAT: u8 = 1;
pub const FRAME_HEAD_BYTES: usize = 24;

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

pub fn create_folder(folder: &Path) -> Result<(), Error> {
    fs::create_dir_all(folder).map_err(at(folder))?;
    File::open(folder.join("..")).and_then(|parent| parent.sync_all()).map_err(at(folder))
}

/// Replaces the file with one that holds `memory` alone. Returns it, open for appending, and its size.
pub fn start(path: &Path, memory: &impl Serialize) -> Result<(File, u64), Error> {
    let frame = frame(0, &(FORMAT, memory));
    let file = files::replace(path, &frame).and_then(|()| File::options().append(true).open(path));
    Ok((file.map_err(at(path))?, frame.len() as u64))
}

/// Reads the file, and opens it for appending after its last whole frame.
pub fn resume<M: DeserializeOwned, R: DeserializeOwned>(path: &Path) -> Result<(File, Contents<M, R>), Error> {
    let contents = parse(path, &fs::read(path).map_err(at(path))?)?;
    let file = File::options().append(true).open(path).map_err(at(path))?;
    // A process that was killed may have written what it never flushed.
    file.set_len(contents.intact_bytes).and_then(|()| file.sync_all()).map_err(at(path))?;
    Ok((file, contents))
}

/// Returns how much that has added to a file of `size_bytes`, once it is on disk.
pub fn append(mut file: &File, size_bytes: u64, records: &[impl Serialize]) -> io::Result<u64> {
    let frame = frame(size_bytes, &records);
    file.write_all(&frame).and_then(|()| file.sync_data()).map(|()| frame.len() as u64)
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
