//! Writes the files of a new node, for `init` and `join`: its configuration, and the certificates that clients see.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::Args;
use toml::Value;

use super::keys::{Absence, SECRET_VARIABLE};
use super::{Config, Protocol};
use crate::files;
use crate::tls::{Authority, Credentials};

pub const AUTHORITY_CERTIFICATE: &str = "pgchorus-ca.crt";
const AUTHORITY_KEY: &str = "pgchorus-ca.key";
const PEER_PORT_OFFSET: u16 = 1000;
const HTTP_PORT_OFFSET: u16 = 2000;

#[derive(Args)]
#[command(next_help_heading = "To write the configuration and the certificates")]
pub struct Options {
    /// The name or address by which others reach this machine. Repeat it for any more that clients use
    #[arg(long)]
    pub host: Vec<String>,
    /// The node's name [default: the host's]
    #[arg(long, requires = "host")]
    name: Option<String>,
    /// The port for clients. Those for other nodes and for HTTP are 1000 and 2000 higher
    #[arg(long, requires = "host", default_value_t = 6401, value_parser = clap::value_parser!(u16).range(1..=63535))]
    port: u16,
    /// A superuser's login to the local PostgreSQL
    #[arg(long, requires = "host", value_name = "CONNINFO", default_value = "host=/var/run/postgresql user=postgres")]
    postgres: String,
    /// How the cluster decides which transactions commit
    #[arg(long, requires = "host", value_enum, default_value_t)]
    protocol: Protocol,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} exists already; remove it, or leave out --host to use it as it is")]
    Exists(PathBuf),
    #[error("cannot write {0}: {1}; run this as the user that the node will run as, or give --config another place")]
    Unwritable(PathBuf, io::Error),
    #[error("cannot make a certificate: {0}; check --host")]
    Certificate(#[from] rcgen::Error),
    #[error("give the cluster's secret when asked, or set {SECRET_VARIABLE}; each member has it in pgchorus.secret")]
    NoSecret,
    #[error(transparent)]
    Config(#[from] super::Error),
}

/// The files written so far. Dropping it removes them, unless they are to be [kept](Self::keep).
pub struct Draft {
    hosts: Vec<String>,
    file: PathBuf,
    text: String,
    written: Vec<PathBuf>,
}

fn quoted(text: impl Into<String>) -> Value {
    Value::String(text.into())
}

/// That keeps it out of the shell's history and of sudo's log.
fn ask_for_secret() -> Option<String> {
    eprint!("The cluster's secret: ");
    io::stdin().lines().next()?.ok().filter(|line| !line.trim().is_empty())
}

impl Options {
    fn name(&self) -> String {
        let host = &self.host[0];
        let first_label = host.split('.').next().filter(|_| host.parse::<IpAddr>().is_err());
        self.name.clone().unwrap_or_else(|| first_label.unwrap_or(host).replace(':', "-"))
    }

    fn text(&self, file: &Path, is_witness: bool) -> String {
        let is_ipv6 = self.host[0].contains(':');
        let (host, any) =
            if is_ipv6 { (format!("[{}]", self.host[0]), "[::]") } else { (self.host[0].clone(), "0.0.0.0") };
        let port = |offset| self.port + offset;
        let mut lines = vec![
            ("name", quoted(self.name())),
            ("peer_listen", quoted(format!("{any}:{}", port(PEER_PORT_OFFSET)))),
            ("http_listen", quoted(format!("{any}:{}", port(HTTP_PORT_OFFSET)))),
            ("state_dir", quoted(if file.starts_with("/etc") { "/var/lib/pgchorus" } else { "state" })),
            ("protocol", quoted(self.protocol.to_string())),
        ];
        if is_witness {
            lines.push(("witness", true.into()));
        } else {
            lines.extend([("listen", quoted(format!("{any}:{}", self.port))), ("postgres", quoted(&*self.postgres))]);
        }
        let settings: String = lines.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let own = quoted(format!("{host}:{}", port(PEER_PORT_OFFSET)));
        format!("{settings}\n[members]\n{} = {own}\n", quoted(self.name()))
    }

    /// Whether the same options have written all of a node's files before, so that a `join` can go on from there.
    pub fn have_written(&self, file: &Path, is_witness: bool) -> bool {
        let present = fs::read_to_string(file).unwrap_or_default();
        self.text(file, is_witness).lines().all(|line| present.lines().any(|other| other == line))
            && (is_witness || present.contains("tls_key"))
    }
}

impl Draft {
    /// Writes enough for the node to talk to its cluster.
    pub fn begin(options: &Options, file: &Path, is_witness: bool, absence: Absence) -> Result<(Self, Config), Error> {
        let mut draft = Self {
            hosts: options.host.clone(),
            file: file.to_owned(),
            text: options.text(file, is_witness),
            written: Vec::new(),
        };
        let secret_file = file.with_file_name("pgchorus.secret");
        // It is asked for first, so that Ctrl-C leaves no file behind.
        let lacks_secret = absence == Absence::Keep && !secret_file.exists() && env::var_os(SECRET_VARIABLE).is_none();
        if lacks_secret && !file.exists() {
            draft.create(secret_file.clone(), &ask_for_secret().ok_or(Error::NoSecret)?, 0o600)?;
        }
        draft.create(file.to_owned(), &draft.text.clone(), 0o600)?;
        draft.written.extend(Some(secret_file).filter(|path| !path.exists()));
        let config = Config::load(file, absence)?;
        draft.written.extend(Some(config.state_dir.join("node.json")).filter(|path| !path.exists()));
        Ok((draft, config))
    }

    /// Adds what clients need.
    pub fn complete(&mut self, config: &Config, authority: &Authority) -> Result<Config, Error> {
        let (Authority(root), own) = (authority, authority.issue(&self.hosts)?);
        for (name, contents, mode) in [
            (AUTHORITY_CERTIFICATE, &root.certificate, 0o644),
            (AUTHORITY_KEY, &root.key, 0o600),
            ("server.crt", &own.certificate, 0o644),
            ("server.key", &own.key, 0o600),
        ] {
            self.create(self.file.with_file_name(name), contents, mode)?;
        }
        let mut more = "tls_certificate = \"server.crt\"\ntls_key = \"server.key\"\nrequire_tls = true\n".to_owned();
        // On a socket, PostgreSQL would take every client for the user that the node runs as.
        let login = &config.postgres.config;
        if let [tokio_postgres::config::Host::Unix(_)] = login.get_hosts() {
            more += &format!("backend_address = \"127.0.0.1:{}\"\n", login.get_ports()[0]);
        }
        let text = self.text.replacen("\n[members]", &(more + "\n[members]"), 1);
        files::replace(&self.file, text.as_bytes()).map_err(|error| Error::Unwritable(self.file.clone(), error))?;
        Ok(Config::load(&self.file, Absence::Leave)?)
    }

    fn create(&mut self, path: PathBuf, contents: &str, mode: u32) -> Result<(), Error> {
        let unwritable = |error: io::Error| match error.kind() {
            io::ErrorKind::AlreadyExists => Error::Exists(path.clone()),
            _ => Error::Unwritable(path.clone(), error),
        };
        let mut file = fs::File::options().write(true).create_new(true).mode(mode).open(&path).map_err(unwritable)?;
        self.written.push(path.clone());
        file.write_all(contents.as_bytes()).and_then(|()| file.sync_all()).map_err(unwritable)
    }

    pub fn keep(mut self) {
        self.written.clear();
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.written.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

/// The one that `init` or `join` has left beside a configuration.
pub fn authority_beside(file: &Path) -> Option<Credentials> {
    let certificate = fs::read_to_string(file.with_file_name(AUTHORITY_CERTIFICATE)).ok()?;
    let key = String::from_utf8(files::read_private(&file.with_file_name(AUTHORITY_KEY)).ok()?).ok()?;
    Some(Credentials { certificate, key })
}
