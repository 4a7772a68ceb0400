//! Files that must survive a power cut, or stay private.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

/// After a crash at any point, the file holds either what it held before or `contents`. Only its owner can read it.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}

/// Turns the error for a missing file into `None`.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Refuses a file that others can read. As in PostgreSQL, root may share one with a group.
pub fn read_private(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut contents) = (File::open(path)?, Vec::new());
    let metadata = file.metadata()?;
    if metadata.mode() & if metadata.uid() == 0 { 0o037 } else { 0o077 } != 0 {
        return Err(io::Error::other("others than its owner have access to it; run chmod 600 on it"));
    }
    file.read_to_end(&mut contents).map(|_| contents)
}
