//! What the files that a configuration names hold: the cluster's secret, and certificates.

use std::fs;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Settings;
use crate::files;
use crate::tls::{self, Certificate, Connector, PeerKey};

pub const SECRET_VARIABLE: &str = "PGCHORUS_SECRET";
/// Whoever can reach a peer port can test guesses at leisure.
const LEAST_SECRET_BYTES: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} (`secret_file`): {1}")]
    SecretFile(PathBuf, io::Error),
    #[error(
        "{0} is missing, and a node that is not on loopback needs its cluster's secret; copy that file from a member, \
         set {SECRET_VARIABLE}, or start a cluster with `pgchorus init`"
    )]
    NoSecret(PathBuf),
    #[error("the cluster's secret has fewer than {LEAST_SECRET_BYTES} characters; let `pgchorus init` draw one")]
    ShortSecret,
    #[error("{0}: {1}")]
    Tls(&'static str, tls::Error),
}

#[derive(Clone)]
pub struct Keys {
    pub secret: Vec<u8>,
    pub peers: PeerKey,
    pub postgres: Connector,
    pub clients: Option<Arc<Certificate>>,
}

/// What to do if the file with the secret is missing.
#[derive(Clone, Copy, PartialEq)]
pub enum Absence {
    /// The command talks to no other node.
    Ignore,
    /// Uses the one from the environment.
    Leave,
    /// Writes the one from the environment to it.
    Keep,
    /// The same, or else draws one.
    Draw,
}

impl Keys {
    pub fn load(settings: &Settings, absence: Absence) -> Result<Self, Error> {
        let clients = settings.tls.clone().map(|(chain, key)| Certificate::load(chain, key).map(Arc::new)).transpose();
        let secret = secret(settings, absence)?;
        let accepted = read_accepted(&settings.secret_file);
        let accepted = accepted.map_err(|error| Error::SecretFile(accepted_prefix(&settings.secret_file), error))?;
        Ok(Self {
            postgres: Connector::load(settings.postgres.tls.clone())
                .map_err(|error| Error::Tls("`postgres`", error))?,
            clients: clients.map_err(|error| Error::Tls("`tls_certificate` or `tls_key`", error))?,
            peers: PeerKey::accepting(&secret, accepted.iter().chain([&secret]).map(Vec::as_slice)),
            secret,
        })
    }
}

fn secret(settings: &Settings, absence: Absence) -> Result<Vec<u8>, Error> {
    let path = &settings.secret_file;
    let in_file = files::if_found(files::read_private(path)).map_err(|error| Error::SecretFile(path.clone(), error))?;
    let is_saved = in_file.is_some();
    let given = || std::env::var(SECRET_VARIABLE).ok().filter(|secret| !secret.is_empty()).map(String::into_bytes);
    let Some(secret) = in_file.or_else(given).or_else(|| (absence == Absence::Draw).then(draw_secret)) else {
        let is_confined = settings.members.values().chain([&settings.peer_listen]).all(|address| is_loopback(address));
        return if is_confined || absence == Absence::Ignore {
            Ok(Vec::new())
        } else {
            Err(Error::NoSecret(path.clone()))
        };
    };
    let secret = trimmed(&secret);
    if secret.len() < LEAST_SECRET_BYTES {
        return Err(Error::ShortSecret);
    } else if !is_saved && matches!(absence, Absence::Keep | Absence::Draw) {
        save_secret(path, secret).map_err(|error| Error::SecretFile(path.clone(), error))?;
    }
    Ok(secret.to_vec())
}

fn trimmed(contents: &[u8]) -> &[u8] {
    contents.strip_prefix("\u{feff}".as_bytes()).unwrap_or(contents).trim_ascii()
}

/// While the secret is being changed, files whose names start like this hold others that peers may use.
fn accepted_prefix(secret_file: &Path) -> PathBuf {
    secret_file.with_added_extension("accepted")
}

fn accepted_files(secret_file: &Path) -> io::Result<Vec<PathBuf>> {
    let prefix = accepted_prefix(secret_file).file_name().unwrap_or_default().to_owned();
    // Whoever may not list the folder has been given the one file.
    let Ok(entries) = fs::read_dir(secret_file.with_file_name(".")) else { return Ok(Vec::new()) };
    let entries = entries.collect::<io::Result<Vec<_>>>()?.into_iter();
    let named = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_encoded_bytes()));
    Ok(named.map(|entry| entry.path()).collect())
}

fn read_accepted(secret_file: &Path) -> io::Result<Vec<Vec<u8>>> {
    let read = |path: &PathBuf| files::read_private(path).map(|contents| trimmed(&contents).to_vec());
    let mut secrets = accepted_files(secret_file)?.iter().map(read).collect::<io::Result<Vec<_>>>()?;
    // An empty one would admit anybody, and a crash can leave a file so.
    secrets.retain(|secret| secret.len() >= LEAST_SECRET_BYTES);
    Ok(secrets)
}

/// The steps of a change of the secret. Every member takes one before any takes the next, so all can talk throughout.
#[derive(Serialize, Deserialize)]
pub enum Rotation {
    Accept(Vec<u8>),
    /// The one that was in use stays accepted.
    Use(Vec<u8>),
    AcceptNoOthers,
}

impl Rotation {
    pub fn write(&self, secret_file: &Path, in_use: &[u8]) -> io::Result<()> {
        let accept = |secret: &[u8]| {
            save_secret(&secret_file.with_added_extension(format!("accepted-{:08x}", rand::random::<u32>())), secret)
        };
        match self {
            Self::Accept(secret) => accept(secret),
            Self::Use(secret) => {
                accept(in_use).and_then(|()| files::replace(secret_file, &[secret, &b"\n"[..]].concat()))
            }
            Self::AcceptNoOthers => {
                accepted_files(secret_file)?.iter().try_for_each(fs::remove_file)?;
                files::flush_folder(&secret_file.with_file_name("."))
            }
        }
    }
}

pub fn draw_secret() -> Vec<u8> {
    format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()).into_bytes()
}

/// Never overwrites one.
pub fn save_secret(path: &Path, secret: &[u8]) -> io::Result<()> {
    let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(&[secret, b"\n"].concat())?;
    file.sync_all()?;
    files::flush_folder(&path.with_file_name("."))
}

fn is_loopback(address: &str) -> bool {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}
