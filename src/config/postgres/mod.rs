//! The login to the node's own PostgreSQL, completed as libpq would: from a service, the environment and defaults.

mod syntax;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use nix::unistd::{Uid, User};
use tokio_postgres::config::SslMode;

use self::syntax::Parameters;
use super::Complaint;
use crate::{files, tls};

pub(super) const EXAMPLE: &str = "\"postgresql://postgres@127.0.0.1:5432/postgres\"";

/// With the environment variable that supplies each.
const PARAMETERS: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("application_name", "PGAPPNAME"),
    ("service", "PGSERVICE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Looks up an environment variable.
pub(super) type Environment = dyn Fn(&str) -> Option<String>;

/// A superuser's, with exactly one host, one port, a user and a database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    pub config: tokio_postgres::Config,
    pub tls: tls::Settings,
    /// The password stands in the connection string itself.
    pub spells_password: bool,
}

impl Login {
    /// It names no host, so every attempt fails.
    pub(super) fn none() -> Self {
        let tls = tls::Settings { mode: tls::Mode::Disable, roots: None, identity: None };
        Self { config: tokio_postgres::Config::new(), tls, spells_password: false }
    }

    pub fn differs_only_in_password(&self, other: &Self) -> bool {
        let [own, theirs] = [self, other].map(|login| (login.config.clone().password("").clone(), &login.tls));
        own == theirs
    }
}

/// The parameters that have a value, and where files are looked for.
struct Given<'a> {
    parameters: Parameters,
    folder: &'a Path,
    home: PathBuf,
}

/// Relative paths start at `folder`.
pub(super) fn login(text: &str, folder: &Path, environment: &Environment) -> Result<Login, Complaint> {
    let hint = format!(
        "write it like {EXAMPLE}, with punctuation in a password percent-encoded, or like \
         \"host=/run/postgresql user=postgres password='a b'\""
    );
    let parameters = syntax::parse(text).ok_or_else(|| format!("is not a connection string; {hint}"))?;
    if let Some(stray) = parameters.keys().find(|key| !PARAMETERS.iter().any(|(known, _)| known == key)) {
        // It can be part of a badly quoted password.
        let may_hold_password = text.contains('@') || text.to_lowercase().contains("pass");
        let stray = if may_hold_password { String::new() } else { format!(" `{stray}`") };
        return Err(format!("has an unknown option{stray}; {hint}"));
    }
    let mut given =
        Given { parameters: Parameters::new(), folder, home: environment("HOME").unwrap_or_default().into() };
    given.fill(parameters);
    let spells_password = given.get("password").is_some();
    if let Some(name) = given.get("service").map(str::to_owned).or_else(|| environment("PGSERVICE")) {
        let file = environment("PGSERVICEFILE").map_or_else(|| given.home.join(".pg_service.conf"), PathBuf::from);
        let service = fs::read_to_string(&file).ok().and_then(|file| syntax::service(&file, &name));
        given.fill(service.ok_or_else(|| format!("names a service that {} lacks", file.display()))?);
    }
    given.fill(PARAMETERS.iter().filter_map(|&(key, variable)| Some((key.to_owned(), environment(variable)?))));

    let (mut config, mut tls) = (given.config()?, given.tls()?);
    if matches!(config.get_hosts(), [tokio_postgres::config::Host::Unix(_)]) && config.get_hostaddrs().is_empty() {
        tls = tls::Settings { mode: tls::Mode::Disable, roots: None, identity: None };
    }
    config.ssl_mode(match tls.mode {
        tls::Mode::Disable => SslMode::Disable,
        tls::Mode::Prefer => SslMode::Prefer,
        _ => SslMode::Require,
    });
    Ok(Login { config, tls, spells_password })
}

impl Given<'_> {
    fn fill(&mut self, more: impl IntoIterator<Item = (String, String)>) {
        for (key, value) in more.into_iter().filter(|(_, value)| !value.is_empty()) {
            self.parameters.entry(key).or_insert(value);
        }
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.parameters.get(key).map(String::as_str)
    }

    fn parsed<T: std::str::FromStr>(&self, key: &str, what: &str) -> Result<Option<T>, Complaint> {
        self.get(key).map(str::parse).transpose().map_err(|_| format!("has a {key} that is not {what}"))
    }

    /// The file that `key` names, or else libpq's own for it, if that is there.
    fn file(&self, key: &str, in_home: &str) -> Option<PathBuf> {
        self.get(key).map(|path| self.folder.join(path)).or(Some(self.home.join(in_home)).filter(|path| path.is_file()))
    }

    fn config(&self) -> Result<tokio_postgres::Config, Complaint> {
        let host = self.get("host").or(self.get("hostaddr"));
        if [host, self.get("port")].iter().flatten().any(|value| value.contains(',')) {
            return Err("names several hosts or ports; give only those of this node's own server".into());
        } else if host.is_some_and(|host| host.contains('@')) {
            // Half of a password would otherwise pass for the host, and show in the log.
            return Err("has a second @; in a password, write it as %40".into());
        }
        let port: u16 = self.parsed("port", "a number up to 65535")?.unwrap_or(5432);
        let socket_folder = SOCKET_FOLDERS.into_iter().find(|folder| Path::new(folder).is_dir()).unwrap_or_default();
        let own_name = || Some(User::from_uid(Uid::effective()).ok()??.name);
        let user = self.get("user").map(str::to_owned).or_else(own_name).ok_or("names no user")?;
        let dbname = self.get("dbname").unwrap_or("postgres");

        let mut config = tokio_postgres::Config::new();
        config.host(host.unwrap_or(socket_folder)).port(port).user(&user).dbname(dbname);
        self.get("options").map(|options| config.options(options));
        self.parsed("hostaddr", "an IP address")?.map(|address| config.hostaddr(address));
        let seconds = self.parsed("connect_timeout", "a number of seconds")?.filter(|&seconds| seconds > 0);
        seconds.map(|seconds| config.connect_timeout(Duration::from_secs(seconds)));
        if let Some(password) = self.get("password") {
            config.password(password);
        } else if let Some(file) = self.file("passfile", ".pgpass") {
            let lines = files::read_private(&file).map_err(|error| format!("needs {}: {error}", file.display()))?;
            let host = host.filter(|&host| host != socket_folder).unwrap_or("localhost");
            let password = syntax::password(&String::from_utf8_lossy(&lines), [host, &port.to_string(), dbname, &user]);
            password.map(|password| config.password(password));
        }
        Ok(config)
    }

    fn tls(&self) -> Result<tls::Settings, Complaint> {
        let trusts_system = self.get("sslrootcert") == Some("system");
        let mode = match self.get("sslmode") {
            None if trusts_system => tls::Mode::VerifyFull,
            None | Some("allow") => tls::Mode::Prefer,
            Some(mode) => tls::Mode::from_str(mode, false).map_err(|_| {
                "has an unknown sslmode; write disable, allow, prefer, require, verify-ca or verify-full".to_owned()
            })?,
        };
        let system = || SYSTEM_ROOTS.into_iter().map(PathBuf::from).find(|path| path.is_file());
        let roots = if trusts_system { system() } else { self.file("sslrootcert", ".postgresql/root.crt") };
        if mode >= tls::Mode::VerifyCa && roots.is_none() {
            return Err("verifies the server, and so needs sslrootcert".into());
        } else if trusts_system && mode != tls::Mode::VerifyFull {
            return Err("trusts the system's authorities, and so needs sslmode=verify-full".into());
        }
        let key = self.file("sslkey", ".postgresql/postgresql.key");
        let identity = self.file("sslcert", ".postgresql/postgresql.crt").map(|chain| key.map(|key| (chain, key)));
        let identity = identity.map(|pair| pair.ok_or("has sslcert, and so needs sslkey")).transpose()?;
        Ok(tls::Settings { mode, roots: roots.filter(|_| mode >= tls::Mode::Require), identity })
    }
}
