//! The demo's folder: its lock, what it remembers between runs, and what it tells scripts.

use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::account::Account;
use super::error::{Error, cannot};
use super::node::Node;
use super::ports::InnerPorts;
use crate::config::{Protocol, keys};
use crate::files::if_found;

const DEFAULT_PATH: &str = "pgchorus-demo";
/// For root, where the default is out of PostgreSQL's reach, as it is anywhere under /root.
const FALLBACK_PATH: &str = "/var/lib/pgchorus-demo";

pub const SECRET_FILE: &str = "pgchorus.secret";
const LAYOUT_FILE: &str = "layout.json";
const LAYOUT_VERSION: u32 = 1;
const MANIFEST_FILE: &str = "cluster.json";
const MANIFEST_VERSION: u32 = 1;

/// What is settled when a demo is created.
#[derive(Serialize, Deserialize)]
pub struct Layout {
    version: u32,
    pub postgres_major: i32,
    pub protocol: Protocol,
    pub nodes: Vec<InnerPorts>,
}

impl Layout {
    pub fn new(postgres_major: i32, protocol: Protocol, nodes: Vec<InnerPorts>) -> Self {
        Self { version: LAYOUT_VERSION, postgres_major, protocol, nodes }
    }
}

pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn open(chosen: Option<&Path>, account: &Account) -> Result<Self, Error> {
        let path = match create_reachable(chosen.unwrap_or(Path::new(DEFAULT_PATH)), account) {
            Err(Error::Unreachable { user, folder }) if chosen.is_none() => {
                super::say(&format!("The user {user} cannot enter {}; using {FALLBACK_PATH}.", folder.display()));
                create_reachable(Path::new(FALLBACK_PATH), account)?
            }
            path => path?,
        };
        let lock = File::open(&path).map_err(cannot("open", &path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::FolderInUse(path)),
            Err(TryLockError::Error(error)) => return Err(cannot("lock", &path)(error)),
        }
        let folder = Self { path, _lock: lock };
        folder.withdraw()?;
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The layout that an earlier run saved, if there was one.
    pub fn layout(&self, wanted_nodes: Option<u8>, wanted_protocol: Option<Protocol>) -> Result<Option<Layout>, Error> {
        let file = self.path.join(LAYOUT_FILE);
        let Some(bytes) = if_found(fs::read(&file)).map_err(cannot("read", &file))? else { return Ok(None) };
        let layout = serde_json::from_slice::<Layout>(&bytes).ok();
        let layout = layout.filter(|layout| layout.version == LAYOUT_VERSION && !layout.nodes.is_empty());
        let layout = layout.ok_or(Error::UnknownLayout(file))?;
        if wanted_nodes.is_some_and(|wanted| usize::from(wanted) != layout.nodes.len()) {
            return Err(Error::OtherSize { folder: self.path.clone(), found: layout.nodes.len() });
        } else if wanted_protocol.is_some_and(|wanted| wanted != layout.protocol) {
            return Err(Error::OtherProtocol { folder: self.path.clone(), found: layout.protocol });
        }
        Ok(Some(layout))
    }

    pub fn save_layout(&self, layout: &Layout) -> Result<(), Error> {
        self.replace(LAYOUT_FILE, &json!(layout))
    }

    pub fn draw_secret(&self) -> Result<(), Error> {
        let file = self.path.join(SECRET_FILE);
        if file.exists() {
            Ok(())
        } else {
            keys::save_secret(&file, &keys::draw_secret()).map_err(cannot("write", &file))
        }
    }

    /// Tells scripts that the cluster takes writes, given each node with the process id of its proxy.
    pub fn publish<'a>(&self, nodes: impl Iterator<Item = (&'a Node, u32)>) -> Result<(), Error> {
        let describe = |(node, pid): (&Node, u32)| {
            json!({
                "name": node.name,
                "url": node.url(),
                "backend_url": node.backend_url(),
                "config": node.config().to_string_lossy(),
                "state_dir": node.state_dir().to_string_lossy(),
                "pgdata": node.pgdata().to_string_lossy(),
                "pid": pid,
            })
        };
        self.replace(
            MANIFEST_FILE,
            &json!({"version": MANIFEST_VERSION, "nodes": Value::from_iter(nodes.map(describe))}),
        )
    }

    pub fn withdraw(&self) -> Result<(), Error> {
        let file = self.path.join(MANIFEST_FILE);
        if_found(fs::remove_file(&file)).map(drop).map_err(cannot("remove", &file))
    }

    fn replace(&self, name: &str, content: &Value) -> Result<(), Error> {
        let file = self.path.join(name);
        let draft = file.with_extension("new");
        fs::write(&draft, format!("{content:#}\n"))
            .and_then(|()| fs::rename(&draft, &file))
            .map_err(cannot("write", &file))
    }
}

fn create_reachable(path: &Path, account: &Account) -> Result<PathBuf, Error> {
    let path = path::absolute(path).map_err(cannot("resolve", path))?;
    account.check_reaches(path.parent().unwrap_or(&path))?;
    create_public(&path)?;
    // An empty folder, such as a private one from mktemp, has nothing to give away by being opened up.
    if account.check_reaches(&path).is_err() && fs::read_dir(&path).is_ok_and(|mut all| all.next().is_none()) {
        make_public(&path)?;
    }
    account.check_reaches(&path)?;
    path.canonicalize().map_err(cannot("resolve", &path))
}

/// Creates a folder and its parents so that PostgreSQL's user can pass through them, whatever the umask.
pub fn create_public(path: &Path) -> Result<(), Error> {
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.is_dir()).collect();
    fs::create_dir_all(path).map_err(cannot("create", path))?;
    missing.into_iter().try_for_each(make_public)
}

fn make_public(folder: &Path) -> Result<(), Error> {
    fs::set_permissions(folder, Permissions::from_mode(0o755)).map_err(cannot("chmod", folder))
}
