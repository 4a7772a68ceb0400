//! The state folder: who this node is, and the lock that keeps a second process out.
//!
//! | File | Holds |
//! | --- | --- |
//! | `node.json` | The [`Identity`] |
//! | `log/` | The replicated log, this node's votes, and how far both have been flushed |
//! | `checkpoint` | Under `certify`, its state at a place in the log |
//! | `checkpoints/` | Earlier ones, for servers that start from a backup |
//! | `repairs/` | A report of each repair, for the operator |

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{io, thread};

use serde::{Deserialize, Serialize};

use super::{RELEASE_POLL, RELEASE_TIMEOUT};
use crate::config::{Config, Protocol};
use crate::format::Format;
use crate::member::NodeId;
use crate::postgres::{Enrolment, Platform, Server};
use crate::{disk, files};

const IDENTITY: &str = "node.json";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is in use by another pgchorus process; stop that first")]
    InUse(PathBuf),
    #[error("{0} has format {1}, and this pgchorus knows none past {newest}; upgrade it", newest = Format::NEWEST)]
    Format(PathBuf, Format),
    #[error("{path} belongs to node {owner}; give each node a state_dir of its own")]
    Foreign { path: PathBuf, owner: String },
    #[error("this node's cluster runs the protocol \"{0}\", which cannot be changed; set `protocol` back to that")]
    Protocol(Protocol),
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Io { path: path.to_owned(), source }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Identity {
    /// The cluster's, so that a release which could not follow it does not start. A release passes over fields that it does not know.
    pub format: Format,
    pub name: String,
    pub id: NodeId,
    /// The database keeps it too, so that neither is used with another's partner.
    token: String,
    /// What the proxy shows to the functions that only it may call.
    secret: String,
    /// Rises with each start. It is no less than the time in seconds, so it still does if the folder was restored.
    pub starts: u64,
    pub seat: Option<Seat>,
    /// An operator has said that the next full copy may destroy whatever the server holds.
    pub may_overwrite: bool,
    /// Where other members were last known to be.
    pub peers: Vec<String>,
    /// The major versions that their servers were last known to have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub majors: BTreeMap<NodeId, i32>,
    /// Its databases have been readied for `pg_upgrade`, on this platform.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detached_from: Option<Platform>,
}

/// A place in a cluster.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seat {
    pub cluster: u128,
    pub protocol: Protocol,
    pub slot: u8,
    pub is_founder: bool,
    /// It took over the id of a member that had lost its state, and with that the votes cast under it.
    pub is_returning: bool,
    /// From then on, a missing log means lost votes, and the node may not go on under its id.
    pub has_log: bool,
    /// It has been told that it is no longer a member.
    pub is_removed: bool,
}

impl Seat {
    pub fn new(cluster: u128, protocol: Protocol, slot: u8) -> Self {
        Self { cluster, protocol, slot, is_founder: false, is_returning: false, has_log: false, is_removed: false }
    }
}

impl Identity {
    fn new(name: &str, peers: Vec<String>) -> Self {
        let random = || format!("{:032x}", rand::random::<u128>());
        let (id, token, secret) = (NodeId(rand::random_range(1..1 << 53)), random(), random());
        Self {
            format: Format::ONE,
            name: name.to_owned(),
            id,
            token,
            secret,
            starts: 0,
            seat: None,
            may_overwrite: false,
            peers,
            majors: BTreeMap::new(),
            detached_from: None,
        }
    }

    /// Takes no lock, so it works beside a running node.
    pub fn read(folder: &Path) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            format: Format,
        }
        let path = folder.join(IDENTITY);
        let Some(bytes) = files::if_found(fs::read(&path)).map_err(at(&path))? else { return Ok(None) };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { format }) if format > Format::NEWEST => Err(Error::Format(path, format)),
            _ => serde_json::from_slice(&bytes).map_err(io::Error::other).map_err(at(&path)),
        }
    }

    pub fn server(&self, config: &Config) -> Server {
        Server::new(config, self.id)
    }

    pub fn enrolment(&self, seat: Seat) -> Enrolment {
        let (token, secret) = (self.token.clone(), self.secret.clone());
        Enrolment { cluster: cluster_name(seat.cluster), token, secret, slot: seat.slot }
    }
}

pub fn cluster_name(cluster: u128) -> String {
    format!("{cluster:032x}")
}

fn lock(folder: &Path) -> Result<File, Error> {
    let (file, deadline) = (File::open(folder).map_err(at(folder))?, Instant::now() + RELEASE_TIMEOUT);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => thread::sleep(RELEASE_POLL),
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(folder.to_owned())),
            Err(TryLockError::Error(error)) => return Err(at(folder)(error)),
        }
    }
}

pub struct State {
    folder: PathBuf,
    pub identity: Identity,
    _lock: File,
}

impl State {
    pub fn open(config: &Config) -> Result<Self, Error> {
        let folder = config.state_dir.clone();
        files::create_folder(&folder).map_err(at(&folder))?;
        let lock = lock(&folder)?;
        match Identity::read(&folder)? {
            Some(identity) if identity.name != config.name => {
                Err(Error::Foreign { path: folder, owner: identity.name })
            }
            Some(Identity { seat: Some(seat), .. }) if seat.protocol != config.protocol => {
                Err(Error::Protocol(seat.protocol))
            }
            Some(identity) => Ok(Self { folder, identity, _lock: lock }),
            None => {
                let state = Self { folder, identity: Identity::new(&config.name, Vec::new()), _lock: lock };
                state.save().map(|()| state)
            }
        }
    }

    pub fn log(&self) -> PathBuf {
        self.folder.join("log")
    }

    /// Files that spill from memory have no names, so the state folder itself will do for them.
    pub fn spill_folder(&self) -> PathBuf {
        self.folder.clone()
    }

    pub fn repairs_folder(&self) -> PathBuf {
        self.folder.join("repairs")
    }

    pub fn checkpoint(&self) -> PathBuf {
        self.folder.join("checkpoint")
    }

    pub fn archive(&self) -> PathBuf {
        self.folder.join("checkpoints")
    }

    pub fn save(&self) -> Result<(), Error> {
        let path = self.folder.join(IDENTITY);
        let json = serde_json::to_vec_pretty(&self.identity).expect("writing to memory cannot fail");
        files::replace(&path, &json).map_err(at(&path))
    }

    /// For what can wait for the next save.
    pub fn save_unless_full(&self) -> Result<(), Error> {
        match self.save() {
            Err(Error::Io { source, .. }) if disk::lacks_room(&source) => Ok(()),
            saved => saved,
        }
    }

    /// Becomes a node that has never been in a cluster, though it remembers where to look for one. Nothing changes on
    /// disk until it has a new seat.
    pub fn forget_seat(&mut self) {
        self.identity = Identity::new(&self.identity.name, std::mem::take(&mut self.identity.peers));
    }

    /// The log of an earlier id is kept until the node has a new seat, in case it turns out to be the last one left.
    pub fn take_seat(&mut self, seat: Seat) -> Result<(), Error> {
        self.remove_log()?;
        self.identity.seat = Some(seat);
        self.save()
    }

    /// A part of a log could pass for all of it, and after a power cut a new seat must not find the old one's.
    fn remove_log(&self) -> Result<(), Error> {
        files::remove_folder(&self.log()).map_err(at(&self.log()))?;
        files::remove_folder(&self.archive()).map_err(at(&self.archive()))?;
        files::if_found(fs::remove_file(self.checkpoint())).map_err(at(&self.checkpoint()))?;
        files::flush_folder(&self.folder).map_err(at(&self.folder))
    }

    pub fn remove(self) -> Result<(), Error> {
        let path = self.folder.join(IDENTITY);
        fs::remove_file(&path).map_err(at(&path))?;
        self.remove_log()
    }
}
