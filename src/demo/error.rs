//! Why a demo cannot run, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};

use super::installation::supported_majors;
use super::process::Exit;
use crate::config::Protocol;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "found no PostgreSQL server of version {wanted}; install one (`apt-get install postgresql`, \
         `dnf install postgresql-server` or `brew install postgresql`), or name its bin folder with --pg-bindir"
    )]
    NoPostgres { wanted: String },
    #[error("{} holds no working initdb, pg_ctl and postgres; correct --pg-bindir or PG_BINDIR", .0.display())]
    NotBindir(PathBuf),
    #[error("{} holds PostgreSQL {found}; pgchorus supports {}", bindir.display(), supported_majors())]
    UnsupportedPostgres { bindir: PathBuf, found: i32 },
    #[error("this demo's data needs PostgreSQL {wanted}, not {found}; change --pg-bindir, or choose a new --dir")]
    OtherPostgres { wanted: i32, found: i32 },
    #[error("PostgreSQL does not run as root, and there is no user postgres or nobody; run the demo as another user")]
    NoAccount,
    #[error(
        "PostgreSQL must run as the user {user}, who cannot enter {}; choose a folder that is open to that user, \
         such as --dir /var/tmp/pgchorus-demo",
        folder.display()
    )]
    Unreachable { user: String, folder: PathBuf },
    #[error("another demo is running in {}; stop it, or choose another --dir and --port", .0.display())]
    FolderInUse(PathBuf),
    #[error("{} is damaged or from another version of pgchorus; delete its folder, or choose a new --dir", .0.display())]
    UnknownLayout(PathBuf),
    #[error("{} holds a cluster of {found}; leave out --nodes, or choose a new --dir", folder.display())]
    OtherSize { folder: PathBuf, found: usize },
    #[error("{} holds a cluster that runs {found}; leave out --protocol, or choose a new --dir", folder.display())]
    OtherProtocol { folder: PathBuf, found: Protocol },
    #[error("cannot listen for clients on port {port}: {source}; choose another --port")]
    ClientPort { port: u16, source: io::Error },
    #[error("port {port}, which belongs to this demo's {node}, is in use; stop what uses it, or choose a new --dir")]
    InnerPort { port: u16, node: String },
    #[error("found no free ports on 127.0.0.1; check that the loopback interface is up")]
    NoPorts,
    #[error("a proxy from an earlier demo still holds {}; stop it and try again", .0.display())]
    Orphan(PathBuf),
    #[error("{} failed:\n{output}", program.display())]
    Tool { program: PathBuf, output: String },
    #[error("{exit}, which ends:\n{log}")]
    Exited { exit: Exit, log: String },
    #[error("a node still takes no logins ({reason}); its logs are in {}", folder.display())]
    NotReady { folder: PathBuf, reason: String },
    #[error("cannot {action} {}: {source}", path.display())]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot set up timers and signals: {0}")]
    Runtime(io::Error),
}

impl Error {
    /// Whether the arguments are at fault, so that the same command would fail again.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::NotBindir(_)
                | Self::UnsupportedPostgres { .. }
                | Self::OtherPostgres { .. }
                | Self::Unreachable { .. }
                | Self::OtherSize { .. }
                | Self::OtherProtocol { .. }
        )
    }
}

/// For `map_err`: names the file that an operation failed on.
pub(super) fn cannot(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let path = path.to_owned();
    move |source| Error::File { action, path, source }
}
