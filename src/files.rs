//! Files that must survive a power cut, or stay private.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

/// After a crash at any point, the file holds either what it held before or `contents`. Only its owner can read it.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    flush_folder(&path.with_file_name("."))
}

/// Makes the names in a folder durable. Flushing a file does not do that for its name.
pub fn flush_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Creates what is missing of `path`, for its owner alone. The folder is durable afterwards, whoever made it.
pub fn create_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let path = path.canonicalize()?;
    let device = path.metadata()?.dev();
    for parent in path.ancestors().skip(1).take_while(|parent| parent.metadata().is_ok_and(|it| it.dev() == device)) {
        match flush_folder(parent) {
            // This user has made nothing in a folder that it may not even read.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            flushed => flushed?,
        }
    }
    Ok(())
}

/// After a crash at any point, the folder is either whole or gone.
pub fn remove_folder(path: &Path) -> io::Result<()> {
    let aside = path.with_extension("old");
    if_found(fs::remove_dir_all(&aside))?;
    if if_found(fs::rename(path, &aside))?.is_some() {
        flush_folder(&aside.join(".."))?;
        fs::remove_dir_all(&aside)?;
    }
    Ok(())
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
