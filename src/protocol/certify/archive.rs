//! Checkpoints that have been superseded, and are kept for a while so that a restored backup can replay the log from one.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use super::checkpoint::Checkpoint;
use crate::files;
use crate::order::LogIndex;
use crate::writeset::Version;

/// So many are kept for each period, and one more for its start.
const PER_PERIOD: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    next_index: LogIndex,
    version: Version,
    superseded_at: SystemTime,
}

impl Entry {
    fn file_name(&self) -> String {
        let seconds = self.superseded_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        format!("{}-{}-{seconds}", self.next_index, self.version)
    }

    fn named(name: &str) -> Option<Self> {
        let numbers: Option<Vec<u64>> = name.split('-').map(|part| part.parse().ok()).collect();
        let [index, version, seconds] = numbers?.try_into().ok()?;
        let superseded_at = UNIX_EPOCH + Duration::from_secs(seconds);
        Some(Self { next_index: LogIndex(index), version: Version(version), superseded_at })
    }
}

/// Nothing in it is flushed. Losing any of it only costs a restored server a full copy.
pub struct Archive {
    folder: PathBuf,
    period: Duration,
    /// The oldest comes first.
    entries: VecDeque<Entry>,
    /// When a checkpoint was last superseded.
    renewed_at: SystemTime,
}

impl Archive {
    pub fn open(folder: PathBuf, period: Duration) -> Self {
        let names = fs::read_dir(&folder).into_iter().flatten().flatten().map(|file| file.file_name());
        let mut entries: Vec<_> = names.filter_map(|name| Entry::named(name.to_str()?)).collect();
        entries.sort();
        Self { folder, period, entries: entries.into(), renewed_at: SystemTime::now() }
    }

    /// Where the log must be kept from.
    pub fn start(&self) -> Option<LogIndex> {
        self.entries.front().map(|oldest| oldest.next_index)
    }

    /// The file of the latest that a database at `version` can replay from.
    pub fn find(&self, version: Version) -> Option<PathBuf> {
        self.entries.iter().rfind(|entry| entry.version <= version).map(|entry| self.folder.join(entry.file_name()))
    }

    /// Takes the checkpoint in `file`, which is about to be replaced, if it is time for another.
    pub fn offer(
        &mut self,
        file: &Path,
        (next_index, version): (LogIndex, Version),
        now: SystemTime,
    ) -> io::Result<()> {
        self.renewed_at = now;
        if self.entries.back().is_some_and(|last| now < last.superseded_at + self.period / PER_PERIOD) {
            return Ok(());
        }
        let entry = Entry { next_index, version, superseded_at: now };
        let kept = self.folder.join(entry.file_name());
        fs::create_dir_all(&self.folder)?;
        if files::if_found(fs::hard_link(file, &kept))?.is_none() {
            fs::write(kept, Checkpoint::beginning().encode())?;
        }
        self.entries.push_back(entry);
        Ok(())
    }

    /// Gives up those whose successor would serve any backup of the last period.
    pub fn expire(&mut self, now: SystemTime) {
        while self.start().is_some()
            && self.entries.get(1).map_or(self.renewed_at, |next| next.superseded_at) + self.period < now
        {
            self.drop_oldest();
        }
    }

    pub fn drop_oldest(&mut self) {
        if let Some(oldest) = self.entries.pop_front() {
            let _ = fs::remove_file(self.folder.join(oldest.file_name()));
        }
    }

    pub fn clear(&mut self) {
        while self.start().is_some() {
            self.drop_oldest();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_checkpoints_serve_every_backup_of_the_period() {
        let (folder, period) = (tempfile::tempdir().unwrap(), Duration::from_secs(600));
        let (file, start) = (folder.path().join("checkpoint"), SystemTime::now());
        let mut archive = Archive::open(folder.path().join("archive"), period);
        // A version is committed each second, and a checkpoint saved every ten.
        for second in (10..3000).step_by(10) {
            let (saved, now) = (second - 10, start + Duration::from_secs(second));
            archive.offer(&file, (LogIndex(saved), Version(saved)), now).unwrap();
            archive.expire(now);
            assert!(archive.find(Version(second.saturating_sub(600))).is_some_and(|file| file.exists()));
            assert!(archive.entries.len() <= PER_PERIOD as usize + 2);
        }
        assert_eq!(Archive::open(archive.folder.clone(), period).start(), archive.start());
        archive.expire(start + Duration::from_secs(4000));
        assert_eq!((archive.start(), fs::read_dir(&archive.folder).unwrap().count()), (None, 0));
    }
}
