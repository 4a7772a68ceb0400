//! Certificates and keys in PEM files, read again whenever one of those changes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fs, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0} holds no {1} in PEM form")]
    Lacks(PathBuf, &'static str),
    #[error("the certificate or its key cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let pem = fs::read(path).map_err(|error| Error::Unreadable(path.to_owned(), error))?;
    let chain = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
    chain.filter(|chain| !chain.is_empty()).ok_or_else(|| Error::Lacks(path.to_owned(), "certificate"))
}

pub(super) fn key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    let pem = crate::files::read_private(path).map_err(|error| Error::Unreadable(path.to_owned(), error))?;
    PrivateKeyDer::from_pem_slice(&pem).map_err(|_| Error::Lacks(path.to_owned(), "unencrypted private key"))
}

/// Each file's inode, size and time of change.
type Stamps = Vec<Option<(u64, u64, i64, i64)>>;

/// What was last made of some files without an error.
pub(super) struct Reloading<T> {
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T, Error> + Send + Sync>,
    current: Mutex<(Stamps, Arc<T>)>,
}

fn stamps(paths: &[PathBuf]) -> Stamps {
    let stamp = |file: fs::Metadata| (file.ino(), file.size(), file.ctime(), file.ctime_nsec());
    paths.iter().map(|path| fs::metadata(path).ok().map(stamp)).collect()
}

impl<T> Reloading<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, Error> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let current = Mutex::new((stamps(&paths), Arc::new(load()?)));
        Ok(Self { paths, load: Box::new(load), current })
    }

    pub fn get(&self) -> Arc<T> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps = stamps(&self.paths);
        if std::mem::replace(&mut current.0, stamps) != current.0 {
            match (self.load)() {
                Ok(fresh) => current.1 = Arc::new(fresh),
                Err(error) => tracing::warn!(%error, "the earlier certificate stays in use"),
            }
        }
        Arc::clone(&current.1)
    }
}
