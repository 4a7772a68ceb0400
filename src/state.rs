//! The state folder: who this node is, and the lock that keeps a second process out.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::config::Config;
use crate::member::{Member, Members, NodeId};

const FORMAT: u32 = 1;
const IDENTITY: &str = "node.json";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is in use by another pgchorus process")]
    InUse(PathBuf),
    #[error("{0} has format {1}, and this pgchorus reads format {FORMAT}; upgrade it")]
    Format(PathBuf, u32),
    #[error("{path} belongs to node {owner}; give each node a state_dir of its own")]
    Foreign { path: PathBuf, owner: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    pub name: String,
    pub cluster: u128,
    pub id: NodeId,
    pub slot: u8,
    /// Drawn when the folder was made. The database keeps it too, so that neither is used with another's partner.
    pub token: String,
    /// What the proxy shows to the functions that only it may call.
    pub secret: String,
    /// How many processes have opened this folder.
    pub run: u64,
    pub founders: Option<Members>,
}

pub struct State {
    pub folder: PathBuf,
    pub identity: Identity,
    _lock: File,
}

impl Identity {
    /// Every founder works out the same ids and slots from the same list.
    fn founding(config: &Config) -> Self {
        let member = |((name, address), slot): ((&String, &String), u8)| {
            (NodeId(u64::from(slot) + 1), Member { name: name.clone(), address: address.clone(), slot })
        };
        let founders: Members = config.members.iter().zip(0..).map(member).collect();
        let (&id, member) =
            founders.iter().find(|(_, member)| member.name == config.name).expect("the config was checked");
        Self {
            format: FORMAT,
            name: config.name.clone(),
            cluster: xxh3_128(format!("{:?}", config.members).as_bytes()),
            id,
            slot: member.slot,
            token: random_hex(),
            secret: random_hex(),
            run: 0,
            founders: Some(founders),
        }
    }
}

fn random_hex() -> String {
    format!("{:032x}", rand::random::<u128>())
}

impl State {
    pub fn open(config: &Config) -> Result<Self, Error> {
        let folder = config.state_dir.clone();
        let at = |path: &Path| {
            let path = path.to_owned();
            move |source| Error::Io { path, source }
        };
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).map_err(at(&folder))?;
        let lock = File::open(&folder).map_err(at(&folder))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse(folder.clone()),
            TryLockError::Error(error) => at(&folder)(error),
        })?;

        let path = folder.join(IDENTITY);
        let mut identity = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Identity::founding(config),
            bytes => {
                #[derive(Deserialize)]
                struct Versioned {
                    format: u32,
                }
                let bytes = bytes.map_err(at(&path))?;
                match serde_json::from_slice(&bytes) {
                    Ok(Versioned { format }) if format != FORMAT => return Err(Error::Format(path, format)),
                    _ => serde_json::from_slice(&bytes).map_err(io::Error::other).map_err(at(&path))?,
                }
            }
        };
        if identity.name != config.name {
            return Err(Error::Foreign { path: folder, owner: identity.name });
        }
        identity.run += 1;
        let json = serde_json::to_vec_pretty(&identity).expect("writing to memory cannot fail");
        replace_file(&path, &json).map_err(at(&path))?;
        Ok(Self { folder, identity, _lock: lock })
    }
}

/// After a crash at any point, the file holds either what it held before or `contents`.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}
