//! A site's memory on disk: one file, which is written afresh whenever its records have outgrown the memory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::task::{block_in_place, spawn_blocking};

use super::{Memory, Record, Site};
use crate::member::NodeId;
use crate::protocol::frames::{self, Appender, Contents, Error, at};
use crate::{failpoint, files};

const NAME: &str = "multilog";
const LEAST_RECORDS_BYTES: u64 = 4 << 20;

pub struct Journal {
    path: PathBuf,
    file: Arc<Appender>,
    memory_bytes: u64,
    pub size_bytes: u64,
}

pub fn has_log(folder: &Path) -> bool {
    folder.join(NAME).exists()
}

impl Journal {
    pub fn create(folder: &Path, memory: &Memory) -> Result<(), Error> {
        files::create_folder(folder).map_err(at(folder))?;
        frames::start(&folder.join(NAME), memory).map(drop)
    }

    pub fn open(folder: &Path, this: NodeId) -> Result<(Self, Site), Error> {
        let path = folder.join(NAME);
        let (file, Contents { memory, records, memory_bytes, intact_bytes }) = frames::resume(&path)?;
        Ok((
            Self { path, file: Arc::new(file), memory_bytes, size_bytes: intact_bytes },
            Site::new(this, memory, records),
        ))
    }

    /// Returns once the records, which have led to `memory`, are on disk.
    pub async fn write(&mut self, records: Vec<Record>, memory: &Memory) -> Result<(), Error> {
        if records.is_empty() {
            return Ok(());
        } else if self.size_bytes > 2 * self.memory_bytes + LEAST_RECORDS_BYTES {
            return self.rewrite(memory);
        }
        let (file, size_bytes) = (Arc::clone(&self.file), self.size_bytes);
        let written = spawn_blocking(move || file.append(size_bytes, &records));
        self.size_bytes += written.await.expect("a panic ends the process").map_err(at(&self.path))?;
        Ok(())
    }

    pub fn rewrite(&mut self, memory: &Memory) -> Result<(), Error> {
        failpoint::reach("before-checkpoint");
        let (file, size_bytes) = block_in_place(|| frames::start(&self.path, memory))?;
        failpoint::reach("after-checkpoint");
        (self.file, self.memory_bytes, self.size_bytes) = (Arc::new(file), size_bytes, size_bytes);
        Ok(())
    }
}
