//! A node's configuration file. `docs/configuration.md` is its reference.
//!
//! No error repeats a value from the file, because any of them might be a connection string put under the wrong key.

pub mod keys;
mod postgres;
pub mod setup;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs, io};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use self::keys::{Absence, Keys};
pub use self::postgres::Login;
use crate::member::SLOTS;

const KEYS: [&str; 29] = [
    "name",
    "listen",
    "peer_listen",
    "state_dir",
    "postgres",
    "next_password",
    "backend_address",
    "witness",
    "protocol",
    "communication",
    "weight",
    "members",
    "max_write_set",
    "max_log",
    "keep_log",
    "max_backlog",
    "commit_timeout",
    "autocommit_retries",
    "auto_repair",
    "user_code_timeout",
    "secret_file",
    "tls_certificate",
    "tls_key",
    "require_tls",
    "allow_trust",
    "proxy_protocol_from",
    "max_clients",
    "login_timeout",
    "http_listen",
];

/// The keys that only some protocols have.
const PARTICULAR_KEYS: [(&str, &[Protocol]); 6] = [
    ("witness", &[Protocol::Certify]),
    ("keep_log", &[Protocol::Certify]),
    ("communication", &[Protocol::Vote]),
    ("weight", &[Protocol::Vote, Protocol::Elect]),
    ("max_backlog", &[Protocol::Elect]),
    ("commit_timeout", &[Protocol::Elect]),
];

/// The settings, with the keys in the files that they name.
pub struct Config {
    settings: Settings,
    pub file: PathBuf,
    pub keys: Keys,
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub name: String,
    /// The `host:port` for clients.
    pub listen: String,
    /// The `host:port` for other nodes.
    pub peer_listen: String,
    pub state_dir: PathBuf,
    /// A witness never uses it.
    pub postgres: Login,
    /// One that the node's own role may be given.
    pub next_password: Option<String>,
    /// The `host:port` at which clients' sessions reach PostgreSQL, if not as the node's own do.
    pub backend_address: Option<String>,
    pub is_witness: bool,
    pub protocol: Protocol,
    pub communication: Communication,
    /// How many votes this node casts.
    pub weight: u32,
    /// The `host:port` of each node's peer port, by name. It holds this node too.
    pub members: BTreeMap<String, String>,
    pub max_write_set_bytes: usize,
    pub max_log_bytes: u64,
    pub keep_log: Duration,
    pub max_backlog_bytes: usize,
    pub commit_timeout: Duration,
    pub autocommit_retries: u32,
    pub auto_repair: bool,
    pub user_code_timeout: Duration,
    pub secret_file: PathBuf,
    /// The certificate that clients see, and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub require_tls: bool,
    pub allow_trust: bool,
    /// The balancers that begin each connection with the PROXY protocol.
    pub proxy_protocol_from: Vec<IpNet>,
    pub max_clients: u32,
    pub login_timeout: Duration,
    pub http_listen: Option<String>,
}

/// How the cluster decides which transactions commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// Every node tests each write set against those that were ordered before it
    #[default]
    Certify,
    /// Each write set is put to a vote by its own node, with no leader
    Vote,
    /// Sites take writes even while cut off, and agree later on which to keep
    Elect,
}

/// How a request travels among the voters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, clap::ValueEnum)]
pub enum Communication {
    /// To all at once, which is the quickest.
    #[default]
    Broadcast,
    /// From one to the next, which takes the fewest messages.
    Chain,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Certify => "certify",
            Self::Vote => "vote",
            Self::Elect => "elect",
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", file.display())]
pub struct Error {
    file: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("cannot be read: {0}; give --config the path of a node's TOML file")]
    Unreadable(io::Error),
    #[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding { line: usize },
    #[error("line {line}: {reason}; write each setting once, as key = \"value\", with straight quotes")]
    Syntax { line: usize, reason: String },
    #[error("`{key}` {complaint}")]
    Key { key: String, complaint: String },
    #[error(transparent)]
    Keys(#[from] keys::Error),
}

/// What is wrong with a value and how to mend it, worded to follow the name of its key.
type Complaint = String;

impl Problem {
    fn key(key: &str, complaint: impl Into<Complaint>) -> Self {
        Self::Key { key: key.to_owned(), complaint: complaint.into() }
    }
}

impl Config {
    pub fn load(file: &Path, absence: Absence) -> Result<Self, Error> {
        Self::read(file, absence).map_err(|problem| Error { file: file.to_owned(), problem })
    }

    fn read(file: &Path, absence: Absence) -> Result<Self, Problem> {
        let (bytes, folder) = (fs::read(file).map_err(Problem::Unreadable)?, file.parent().unwrap_or(Path::new("")));
        let settings = Settings::parse(&bytes, folder, &|variable| std::env::var(variable).ok())?;
        let spelled =
            [("postgres", settings.postgres.spells_password), ("next_password", settings.next_password.is_some())];
        if let Some((key, _)) = spelled.into_iter().find(|&(_, is_spelled)| is_spelled)
            && fs::metadata(file).is_ok_and(|file| file.mode() & 0o007 != 0)
        {
            return Err(Problem::key(key, "holds a password that every user can read; run chmod 600 on this file"));
        }
        Ok(Self { keys: Keys::load(&settings, absence)?, settings, file: file.to_owned() })
    }
}

impl Settings {
    pub fn own_address(&self) -> &str {
        &self.members[&self.name]
    }

    /// The keys whose values differ.
    pub fn changes_from(&self, other: &Self) -> impl Iterator<Item = &'static str> + use<> {
        let [(certificate, key), (other_certificate, other_key)] = [self, other].map(|it| it.tls.clone().unzip());
        let are_equal: [_; KEYS.len()] = [
            ("name", self.name == other.name),
            ("listen", self.listen == other.listen),
            ("peer_listen", self.peer_listen == other.peer_listen),
            ("state_dir", self.state_dir == other.state_dir),
            ("postgres", self.postgres == other.postgres),
            ("next_password", self.next_password == other.next_password),
            ("backend_address", self.backend_address == other.backend_address),
            ("witness", self.is_witness == other.is_witness),
            ("protocol", self.protocol == other.protocol),
            ("communication", self.communication == other.communication),
            ("weight", self.weight == other.weight),
            ("members", self.members == other.members),
            ("max_write_set", self.max_write_set_bytes == other.max_write_set_bytes),
            ("max_log", self.max_log_bytes == other.max_log_bytes),
            ("keep_log", self.keep_log == other.keep_log),
            ("max_backlog", self.max_backlog_bytes == other.max_backlog_bytes),
            ("commit_timeout", self.commit_timeout == other.commit_timeout),
            ("autocommit_retries", self.autocommit_retries == other.autocommit_retries),
            ("auto_repair", self.auto_repair == other.auto_repair),
            ("user_code_timeout", self.user_code_timeout == other.user_code_timeout),
            ("secret_file", self.secret_file == other.secret_file),
            ("tls_certificate", certificate == other_certificate),
            ("tls_key", key == other_key),
            ("require_tls", self.require_tls == other.require_tls),
            ("allow_trust", self.allow_trust == other.allow_trust),
            ("proxy_protocol_from", self.proxy_protocol_from == other.proxy_protocol_from),
            ("max_clients", self.max_clients == other.max_clients),
            ("login_timeout", self.login_timeout == other.login_timeout),
            ("http_listen", self.http_listen == other.http_listen),
        ];
        are_equal.into_iter().filter_map(|(key, is_equal)| (!is_equal).then_some(key))
    }

    fn parse(bytes: &[u8], folder: &Path, environment: &postgres::Environment) -> Result<Self, Problem> {
        let file = File(text::parse(bytes)?);
        file.refuse_strays()?;
        let name = file.required("name", "\"n1\"", values::name)?;
        let listen = file.optional("listen", values::address)?.unwrap_or_else(|| "127.0.0.1:6401".into());
        let peer_listen = file.optional("peer_listen", values::address)?.unwrap_or_else(|| "127.0.0.1:7401".into());
        if listen == peer_listen {
            return Err(Problem::key("peer_listen", "is the same as `listen`; give each a port of its own"));
        }
        let login = |value: &Value| postgres::login(values::string(value)?, folder, environment);
        let path = |value: &Value| values::path(value).map(|path| folder.join(path));
        let require_tls = file.optional("require_tls", values::flag)?.unwrap_or(false);
        let protocol = file.optional("protocol", values::choice)?.unwrap_or_default();
        if let Some((key, owners)) =
            PARTICULAR_KEYS.iter().find(|(key, owners)| !owners.contains(&protocol) && file.0.contains_key(*key))
        {
            let owners: Vec<_> = owners.iter().map(|owner| format!("\"{owner}\"")).collect();
            return Err(Problem::key(key, format!("applies only to protocol = {}; remove it", owners.join(" or "))));
        }
        let is_witness = file.optional("witness", values::flag)?.unwrap_or(false);
        // The others hold a write set in memory, where `certify` spills it to disk.
        let usual_write_set_bytes = if protocol == Protocol::Certify { 8 << 30 } else { 512 << 20 };
        Ok(Self {
            state_dir: file.required("state_dir", "\"state\"", path)?,
            postgres: match (is_witness, file.0.contains_key("postgres")) {
                (false, _) => file.required("postgres", postgres::EXAMPLE, login)?,
                (true, false) => Login::none(),
                (true, true) => {
                    return Err(Problem::key("postgres", "is of no use to a witness; remove one of the two"));
                }
            },
            next_password: file.optional("next_password", values::password)?,
            backend_address: file.optional("backend_address", values::address)?,
            is_witness,
            protocol,
            communication: file.optional("communication", values::choice)?.unwrap_or_default(),
            weight: file.optional("weight", values::weight)?.unwrap_or(1),
            members: file.members(&name, &peer_listen)?,
            max_write_set_bytes: file
                .optional("max_write_set", values::write_set_bytes)?
                .unwrap_or(usual_write_set_bytes),
            max_log_bytes: file.optional("max_log", values::log_bytes)?.unwrap_or(1 << 30),
            keep_log: file.optional("keep_log", values::duration)?.unwrap_or(Duration::from_secs(600)),
            max_backlog_bytes: file.optional("max_backlog", values::write_set_bytes)?.unwrap_or(256 << 20),
            commit_timeout: file.optional("commit_timeout", values::duration)?.unwrap_or(Duration::from_secs(10)),
            autocommit_retries: file.optional("autocommit_retries", values::count)?.unwrap_or(10),
            auto_repair: file.optional("auto_repair", values::flag)?.unwrap_or(true),
            user_code_timeout: file.optional("user_code_timeout", values::duration)?.unwrap_or(Duration::from_secs(10)),
            secret_file: file.optional("secret_file", path)?.unwrap_or_else(|| folder.join("pgchorus.secret")),
            tls: if require_tls || file.0.contains_key("tls_certificate") || file.0.contains_key("tls_key") {
                Some((
                    file.required("tls_certificate", "\"server.crt\"", path)?,
                    file.required("tls_key", "\"server.key\"", path)?,
                ))
            } else {
                None
            },
            require_tls,
            allow_trust: file.optional("allow_trust", values::flag)?.unwrap_or(false),
            proxy_protocol_from: file.optional("proxy_protocol_from", values::networks)?.unwrap_or_default(),
            max_clients: file.optional("max_clients", values::positive)?.unwrap_or(5000),
            login_timeout: file.optional("login_timeout", values::duration)?.unwrap_or(Duration::from_secs(60)),
            http_listen: file.optional("http_listen", values::address)?,
            name,
            listen,
            peer_listen,
        })
    }
}

struct File(Table);

impl File {
    fn optional<T>(&self, key: &str, read: impl Fn(&Value) -> Result<T, Complaint>) -> Result<Option<T>, Problem> {
        self.0.get(key).map(read).transpose().map_err(|complaint| Problem::key(key, complaint))
    }

    fn required<T>(
        &self,
        key: &str,
        example: &str,
        read: impl Fn(&Value) -> Result<T, Complaint>,
    ) -> Result<T, Problem> {
        let missing = || Problem::key(key, format!("is missing; add a line such as {key} = {example}"));
        self.optional(key, read)?.ok_or_else(missing)
    }

    /// Runs first, because a misspelt or misplaced key is the likeliest cause of a missing one.
    fn refuse_strays(&self) -> Result<(), Problem> {
        if let Some(stray) = self.0.keys().find(|key| !KEYS.contains(&key.as_str())) {
            let remedy = match closest_key(stray) {
                Some(key) => format!("did you mean `{key}`?"),
                None => format!("the settings are {}", KEYS.join(", ")),
            };
            return Err(Problem::key(stray, format!("is not a setting; {remedy}")));
        }
        let members = self.0.get("members").and_then(Value::as_table);
        match KEYS.iter().find(|&&key| members.is_some_and(|members| members.contains_key(key))) {
            Some(key) => Err(Problem::key(key, "stands under [members], so it names a node; move it above that line")),
            None => Ok(()),
        }
    }

    fn members(&self, own_name: &str, peer_listen: &str) -> Result<BTreeMap<String, String>, Problem> {
        let refuse = |complaint: String| Err(Problem::key("members", complaint));
        let table = match self.0.get("members") {
            None => return Ok(BTreeMap::from([(own_name.to_owned(), peer_listen.to_owned())])),
            Some(Value::Table(table)) => table,
            Some(_) => return refuse("must be a table; write [members], then name = \"host:port\" for each".into()),
        };
        if table.len() > usize::from(SLOTS) {
            return refuse(format!("lists {} nodes; a cluster holds at most {SLOTS}", table.len()));
        }
        let mut members = BTreeMap::<String, String>::new();
        for (name, value) in table {
            let problem = |complaint| Problem::key(&format!("members.{name}"), complaint);
            values::check_name(name).map_err(problem)?;
            let address = values::address(value).map_err(problem)?;
            if let Some((other, _)) = members.iter().find(|(_, taken)| taken.eq_ignore_ascii_case(&address)) {
                return Err(problem(format!("has the same address as `{other}`; give each node its own peer port")));
            }
            members.insert(name.clone(), address);
        }
        if !members.contains_key(own_name) {
            return refuse(format!("lacks this node; add {own_name} = \"host:port\" to it, or correct `name`"));
        }
        Ok(members)
    }
}

fn closest_key(stray: &str) -> Option<&'static str> {
    let stray = stray.to_lowercase();
    let scored = KEYS.into_iter().map(|key| (strsim::jaro(&stray, key), key));
    scored.filter(|(likeness, _)| *likeness > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, key)| key)
}
