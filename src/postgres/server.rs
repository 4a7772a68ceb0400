//! Connections to the local PostgreSQL.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use clap::ValueEnum;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio_postgres::config::Host;
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, Notification, SimpleQueryMessage};

use super::{Error, Keepalive, Passwords};
use crate::config::{Config, Login};
use crate::member::NodeId;
use crate::tls::{self, Connector, Mode};
use crate::wire::{Stream, frontend};

/// Given at login, where they outrank the server's configuration, and what is set for the database or the role.
const SETTINGS: &[(&str, &str)] = &[
    ("session_replication_role", "replica"),
    // See `pgchorus.mode`.
    ("backtrace_functions", "pgchorus_node"),
    ("role", "none"),
    ("synchronous_commit", "off"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_read_only", "off"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    ("idle_session_timeout", "0"),
    // In a deadlock it is the client that should notice first, and lose.
    ("deadlock_timeout", "1min"),
    ("row_security", "off"),
    ("standard_conforming_strings", "on"),
    ("array_nulls", "on"),
    ("quote_all_identifiers", "off"),
    ("client_min_messages", "error"),
    ("plan_cache_mode", "force_generic_plan"),
    ("jit", "off"),
    // These could fail the login, or the query for `INHERITED_SETTINGS`.
    ("local_preload_libraries", ""),
    ("session_preload_libraries", ""),
    ("temp_file_limit", "-1"),
];

/// Older servers would refuse a login that names these.
const SETTINGS_FROM_17: &[(&str, &str)] = &[("transaction_timeout", "0"), ("event_triggers", "on")];

/// The first statement, and no setting of the login: the script of an extension may go back to the path that its session
/// began with, as that of postgis_topology does, and must then find what it found on its origin.
const SAFE_PATH: &str = "set search_path = pg_catalog, pg_temp";

/// A value that is nested as deeply as its origin could bear takes more stack to apply or to copy. This fails if the
/// system allows a server less than the usual 8 MB.
const DEEPEN_STACK: &str = "select set_config('max_stack_depth', '7MB', true)
    where pg_size_bytes(current_setting('max_stack_depth')) < pg_size_bytes('7MB')";

const TRANSACTION_TIMEOUT: &str = "25P04";

/// A login that has any of these is made again, with the server's own values for them.
const INHERITED_SETTINGS: &str = include_str!("../../sql/inherited_settings.sql");

#[derive(Clone)]
pub struct Server {
    config: tokio_postgres::Config,
    tls: tls::Settings,
    connector: Connector,
    pub passwords: Passwords,
    pub(super) backend_address: Option<String>,
    /// The first login finds that out, and is then made again.
    is_17_or_later: Arc<AtomicBool>,
    /// What a login adds for `DEEPEN_STACK`, once that has been tried.
    stack_option: Arc<Mutex<Option<String>>>,
}

/// A superuser's connection, whose writes are not replicated.
pub struct Connection {
    pub client: Client,
    pub database: String,
    pub pid: i32,
    /// The settings of its login.
    options: String,
    closed: watch::Receiver<()>,
    /// What it has heard since it began to listen, in order. Whoever has it listen must take them.
    pub notifications: Option<mpsc::UnboundedReceiver<Notification>>,
}

impl Connection {
    pub async fn flush(&self) -> Result<(), tokio_postgres::Error> {
        // Only a transaction that has written to the WAL waits for it. The rollback keeps that from subscribers.
        let commit = "begin; set local synchronous_commit = local;
                      savepoint s; select pg_logical_emit_message(true, 'pgchorus', ''); rollback to s; commit";
        self.client.batch_execute(commit).await
    }

    /// The one column of a query.
    pub(super) async fn texts(&self, query: &str) -> Result<Vec<String>, Error> {
        Ok(self.client.query(query, &[]).await?.iter().map(|row| row.get(0)).collect())
    }

    async fn inherited_settings(&self) -> Result<String, tokio_postgres::Error> {
        let messages = self.client.simple_query(INHERITED_SETTINGS).await?;
        let as_option = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some(option(row.get(0)?, row.get(1)?)),
            _ => None,
        };
        Ok(messages.iter().filter_map(as_option).collect())
    }

    pub async fn closed(&self) {
        let _ = self.closed.clone().changed().await;
    }
}

impl Server {
    /// Connections carry the node's id in their name, by which another node can tell that the server is taken.
    pub fn new(settings: &Config, node: NodeId) -> Self {
        let (Login { mut config, tls, .. }, passwords) = (settings.postgres.clone(), Passwords::of(settings));
        config.application_name(format!("pgchorus {node}"));
        let (connector, backend_address) = (settings.keys.postgres.clone(), settings.backend_address.clone());
        let (is_17_or_later, stack_option) = Default::default();
        Self { config, tls, connector, passwords, backend_address, is_17_or_later, stack_option }
    }

    fn options(&self, is_17_or_later: bool) -> String {
        let settings = SETTINGS.iter().chain(SETTINGS_FROM_17.iter().filter(|_| is_17_or_later));
        let given = self.config.get_options().unwrap_or_default().to_owned();
        settings.fold(given, |options, (name, value)| options + &option(name, value))
    }

    /// The database that must always exist. It records the versions that belong to no other.
    pub fn home(&self) -> &str {
        self.config.get_dbname().unwrap_or("postgres")
    }

    /// No setting of the database or the role binds it, except those that `INHERITED_SETTINGS` allows.
    pub async fn connect(&self, database: &str) -> Result<Connection, tokio_postgres::Error> {
        self.connect_with(database, &[]).await
    }

    pub async fn connect_with(
        &self,
        database: &str,
        settings: &[(&str, &str)],
    ) -> Result<Connection, tokio_postgres::Error> {
        let mut overrides: String = settings.iter().map(|(name, value)| option(name, value)).collect();
        loop {
            let assumed = self.is_17_or_later.load(Ordering::Relaxed);
            let stack = self.stack_option().clone();
            let options = self.options(assumed) + stack.as_deref().unwrap_or_default() + &overrides;
            let login = self.log_in(database, options).await;
            if assumed != self.is_17_or_later.load(Ordering::Relaxed) {
                continue;
            }
            // The server may have been started again, with less stack.
            let connection = login.inspect_err(|_| *self.stack_option() = None)?;
            match connection.inherited_settings().await?.as_str() {
                "" if stack.is_some() => return Ok(connection),
                "" => {
                    let deepened = connection.client.query_opt(DEEPEN_STACK, &[]).await.ok().flatten();
                    let stack = deepened.map(|row| option("max_stack_depth", row.get(0)));
                    *self.stack_option() = Some(stack.unwrap_or_default());
                }
                more => overrides += more,
            }
        }
    }

    fn stack_option(&self) -> MutexGuard<'_, Option<String>> {
        self.stack_option.lock().expect("a panic ends the process")
    }

    async fn log_in(&self, database: &str, options: String) -> Result<Connection, tokio_postgres::Error> {
        let (mut config, mut passwords) = (self.config.clone(), self.passwords.all().into_iter());
        config.dbname(database).options(&options);
        let login = loop {
            passwords.next().map(|password| config.password(password));
            match config.connect(self.connector.clone()).await {
                Err(error) if error.code() == Some(&SqlState::INVALID_PASSWORD) && passwords.len() > 0 => {}
                login => break login.inspect(|_| self.passwords.prefer(config.get_password().unwrap_or_default())),
            }
        };
        let is_17_or_later = match &login {
            Ok((_, connection)) => {
                let version = connection.parameter("server_version").unwrap_or_default();
                version.split(|it: char| !it.is_ascii_digit()).next().and_then(|it| it.parse().ok()) >= Some(17_u32)
            }
            Err(error) => error.code().is_some_and(|code| code.code() == TRANSACTION_TIMEOUT),
        };
        self.is_17_or_later.fetch_or(is_17_or_later, Ordering::Relaxed);
        let (client, mut connection) = login?;
        let ((open, closed), (heard, notifications)) = (watch::channel(()), mpsc::unbounded_channel());
        tokio::spawn(async move {
            // The client's next call reports any error.
            while let Some(Ok(message)) = std::future::poll_fn(|context| connection.poll_message(context)).await {
                if let AsyncMessage::Notification(notification) = message {
                    let _ = heard.send(notification);
                }
            }
            drop(open);
        });
        client.batch_execute(SAFE_PATH).await?;
        let pid = client.query_typed_one("select pg_backend_pid()", &[]).await?.get(0);
        Ok(Connection {
            client,
            database: database.to_owned(),
            pid,
            options,
            closed,
            notifications: Some(notifications),
        })
    }

    /// Has one of PostgreSQL's programs log in as `model` has. The password stays out of the process list.
    pub fn environment(&self, model: &Connection) -> Vec<(&'static str, OsString)> {
        let host = self.config.get_hosts().first().map(|host| match host {
            Host::Tcp(name) => name.into(),
            Host::Unix(folder) => folder.into(),
        });
        let variables = [
            ("PGHOST", host),
            ("PGPORT", self.config.get_ports().first().map(|port| port.to_string().into())),
            ("PGHOSTADDR", self.config.get_hostaddrs().first().map(|address| address.to_string().into())),
            ("PGSSLMODE", self.tls.mode.to_possible_value().map(|mode| mode.get_name().into())),
            ("PGSSLROOTCERT", self.tls.roots.clone().map(Into::into)),
            ("PGSSLCERT", self.tls.identity.clone().map(|(chain, _)| chain.into())),
            ("PGSSLKEY", self.tls.identity.clone().map(|(_, key)| key.into())),
            ("PGUSER", self.config.get_user().map(Into::into)),
            ("PGPASSWORD", self.passwords.all().into_iter().next().map(OsString::from_vec)),
            ("PGOPTIONS", Some(model.options.as_str().into())),
            ("PGDATABASE", Some(model.database.as_str().into())),
            ("PGAPPNAME", self.config.get_application_name().map(Into::into)),
        ];
        variables.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// A bare socket, for a client's own login.
    pub async fn dial(&self, keepalive: Keepalive) -> io::Result<Box<dyn Stream>> {
        let port = self.config.get_ports().first().copied().unwrap_or(5432);
        let host = match self.config.get_hosts().first() {
            Some(Host::Unix(folder)) if self.config.get_hostaddrs().is_empty() && self.backend_address.is_none() => {
                return Ok(Box::new(UnixStream::connect(folder.join(format!(".s.PGSQL.{port}"))).await?));
            }
            Some(Host::Tcp(host)) => host.as_str(),
            _ => "localhost",
        };
        let mut stream = match (&self.backend_address, self.config.get_hostaddrs().first()) {
            (Some(address), _) => TcpStream::connect(address).await?,
            (None, Some(&address)) => TcpStream::connect((address, port)).await?,
            (None, None) => TcpStream::connect((host, port)).await?,
        };
        stream.set_nodelay(true)?;
        // As in PostgreSQL, a value that the system refuses costs no login.
        let _ = keepalive.apply((&stream).into());
        if self.tls.mode == Mode::Disable {
            return Ok(Box::new(stream));
        }
        stream.write_all(frontend::TLS_REQUEST).await?;
        match stream.read_u8().await? {
            b'S' => self.connector.secure(host, stream).await,
            b'N' if self.tls.mode == Mode::Prefer => Ok(Box::new(stream)),
            _ => Err(io::Error::other("the server declines TLS")),
        }
    }
}

/// One setting, as a login's `options` have it.
fn option(name: &str, value: &str) -> String {
    let escape = |it: char| (it == '\\' || it.is_ascii_whitespace()).then_some('\\').into_iter().chain([it]);
    format!(" -c {name}={}", value.chars().flat_map(escape).collect::<String>())
}
