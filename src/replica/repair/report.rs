//! The file in which a repair leaves the rows that it replaces. It is in the state folder, so a full copy spares it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{Divergence, RepairError};

/// CSV with three columns. It is removed again unless the repair goes ahead.
pub struct Report {
    path: PathBuf,
    file: BufWriter<File>,
    /// The log shares this disk, and a node cannot run without room for that.
    room_bytes: Option<u64>,
    is_kept: bool,
}

impl Report {
    pub fn create(folder: &Path, divergence: &Divergence, limit_bytes: u64) -> Result<Self, RepairError> {
        let epoch_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let path = folder.join(format!("{epoch_ms}-{}.csv", divergence.version));
        let open = || {
            fs::create_dir_all(folder)?;
            let mut file = BufWriter::new(File::options().write(true).create_new(true).mode(0o600).open(&path)?);
            file.write_all(b"kind,relation,value\n").map(|()| file)
        };
        let file = open().map_err(RepairError::Report)?;
        let mut report = Self { path, file, room_bytes: Some(limit_bytes), is_kept: false };
        report.add("problem", divergence.table.as_deref().unwrap_or_default(), &divergence.to_string())?;
        Ok(report)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_full(&self) -> bool {
        self.room_bytes.is_none()
    }

    pub(super) fn add(&mut self, kind: &str, relation: &str, value: &str) -> Result<(), RepairError> {
        let Some(room_bytes) = self.room_bytes else { return Ok(()) };
        let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
        let line = format!("{kind},{},{}\n", quoted(relation), quoted(value));
        self.room_bytes = room_bytes.checked_sub(line.len() as u64);
        if self.is_full() {
            tracing::warn!(report = %self.path.display(), "a repair's report has reached max_log, and is cut short");
        }
        let line = if self.is_full() { "truncated,,\n" } else { &line };
        self.file.write_all(line.as_bytes()).map_err(RepairError::Report)
    }

    /// Must come before the change that it reports.
    pub fn keep(&mut self) -> Result<(), RepairError> {
        let flush = || -> io::Result<()> {
            self.file.flush()?;
            self.file.get_ref().sync_all()?;
            self.path.ancestors().skip(1).take(2).try_for_each(|folder| File::open(folder)?.sync_all())
        };
        tokio::task::block_in_place(flush).map_err(RepairError::Report)?;
        self.is_kept = true;
        Ok(())
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        if !self.is_kept {
            let _ = fs::remove_file(&self.path);
        }
    }
}
