//! The certifier's state at a place in the log, on disk. With it, the log before that place is no longer needed.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::certifier::Certifier;
use super::message::Unreadable;
use crate::order::LogIndex;
use crate::{disk, files};

/// Follows a checksum of itself and all the rest.
const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub next_index: LogIndex,
    pub certifier: Certifier,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0} cannot be read: {1}")]
    Unreadable(PathBuf, Unreadable),
}

impl Checkpoint {
    pub fn beginning() -> Self {
        Self { next_index: LogIndex(0), certifier: Certifier::new() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = postcard::to_extend(&(FORMAT, self), vec![0; 8]).expect("writing to memory cannot fail");
        let checksum = xxh3_64(&bytes[8..]);
        bytes[..8].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// `None` if it is damaged.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Unreadable> {
        let intact =
            bytes.split_first_chunk().filter(|(checksum, rest)| u64::from_le_bytes(**checksum) == xxh3_64(rest));
        match intact.map(|(_, rest)| postcard::take_from_bytes(rest)).transpose()? {
            None => Ok(None),
            Some((FORMAT, rest)) => Ok(Some(postcard::from_bytes(rest)?)),
            Some((format, _)) => Err(Unreadable::Format(format)),
        }
    }

    /// Without a usable one the log is read from its start. If that is gone, the node takes a full copy.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let bytes = files::if_found(fs::read(path)).map_err(|error| Error::Io(path.to_owned(), error))?;
        let Some(bytes) = bytes else { return Ok(Self::beginning()) };
        let checkpoint = Self::decode(&bytes).map_err(|problem| Error::Unreadable(path.to_owned(), problem))?;
        Ok(checkpoint.unwrap_or_else(|| {
            tracing::warn!(file = %path.display(), "the checkpoint is damaged");
            Self::beginning()
        }))
    }

    pub fn save(&self, path: &Path) -> Result<(), Error> {
        let bytes = self.encode();
        disk::when_there_is_room(|| files::replace(path, &bytes)).map_err(|error| Error::Io(path.to_owned(), error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_damaged_byte_is_noticed() {
        let checkpoint = Checkpoint { next_index: LogIndex(7), ..Checkpoint::beginning() };
        let bytes = checkpoint.encode();
        assert_eq!(Checkpoint::decode(&bytes).unwrap(), Some(checkpoint));
        for place in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[place] ^= 1;
            assert_eq!(Checkpoint::decode(&damaged).unwrap(), None);
            assert_eq!(Checkpoint::decode(&bytes[..place]).unwrap(), None);
        }
    }
}
