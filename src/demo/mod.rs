//! `pgchorus demo`: a whole cluster on loopback, in one folder.
//!
//! The demo is a launcher and no supervisor. It restarts nothing, so that any process can be killed to see what the
//! others do, and brought back by hand from the files in its node's folder.

mod account;
mod database;
mod error;
mod folder;
mod installation;
mod node;
mod ports;
mod process;
mod proxy;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, select_all};
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::account::Account;
use self::database::Databases;
pub use self::error::Error;
use self::folder::{Folder, Layout};
use self::installation::Installation;
use self::node::Node;
use self::ports::Reservations;
use self::process::Process;
use crate::config::Protocol;
use crate::member::SLOTS;

const DEFAULT_NODES: u8 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// Long enough to recover from a crash under load.
const START_LIMIT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    /// The folder for the cluster's data, created if need be [default: ./pgchorus-demo]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The first node's port for clients; the other nodes take the ports after it
    #[arg(long, default_value_t = 6401, value_parser = clap::value_parser!(u16).range(1..=65536 - i64::from(SLOTS)))]
    port: u16,
    /// How many nodes a new cluster gets [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(SLOTS)))]
    nodes: Option<u8>,
    /// How a new cluster decides which transactions commit [default: certify]
    #[arg(long, value_enum)]
    protocol: Option<Protocol>,
    /// The folder that holds PostgreSQL's initdb, pg_ctl and postgres [default: search the usual places]
    #[arg(long, env = "PG_BINDIR", value_name = "DIR")]
    pg_bindir: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<(), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Runtime)?;
    runtime.block_on(async {
        // From here on a signal waits its turn, so that nothing is left half made or running.
        let mut stop = StopSignals::listen().map_err(Error::Runtime)?;
        let mut demo = Demo::prepare(options).await?;
        let outcome = tokio::select! {
            biased;
            () = stop.received() => Ok(()),
            outcome = demo.serve() => outcome,
        };
        let stopped = demo.stop().await;
        outcome.and(stopped)
    })
}

struct Demo {
    folder: Folder,
    nodes: Vec<Node>,
    databases: Databases,
    running_databases: Vec<Process>,
    running_proxies: Vec<Process>,
    _ports: Reservations,
}

impl Demo {
    /// Leaves the folder complete, with nothing running in it.
    async fn prepare(options: &Options) -> Result<Self, Error> {
        let account = Account::for_servers()?;
        let folder = Folder::open(options.dir.as_deref(), &account)?;
        let saved = folder.layout(options.nodes, options.protocol)?;
        let installation = Installation::find(options.pg_bindir.as_deref(), saved.as_ref().map(|s| s.postgres_major))?;
        let mut ports = Reservations::default();
        let layout = match saved {
            Some(layout) => layout,
            None => {
                let count = options.nodes.unwrap_or(DEFAULT_NODES);
                Layout::new(
                    installation.major,
                    options.protocol.unwrap_or_default(),
                    ports.choose(count, options.port)?,
                )
            }
        };
        let nodes = Node::all(folder.path(), &layout.nodes, options.port);
        let databases = Databases::new(installation, account);

        for node in &nodes {
            proxy::stop_orphan(node).await?;
        }
        databases.stop_strays(&nodes).await?;
        ports.claim(&nodes)?;
        folder.save_layout(&layout)?;
        folder.draw_secret()?;
        for node in &nodes {
            folder::create_public(&node.folder)?;
            node.write_config(&nodes, layout.protocol)?;
        }
        databases.create_missing(&nodes).await?;
        Ok(Self { folder, nodes, databases, running_databases: vec![], running_proxies: vec![], _ports: ports })
    }

    /// Returns only if the cluster fails to start.
    async fn serve(&mut self) -> Result<(), Error> {
        for node in &self.nodes {
            self.running_databases.push(self.databases.start(node)?);
        }
        self.await_logins(Node::backend_url).await?;
        if let [only] = &self.nodes[..] {
            proxy::found_alone(only).await?;
        }
        for node in &self.nodes {
            self.running_proxies.push(proxy::start(node)?);
        }
        self.await_logins(Node::url).await?;
        self.folder.publish(self.nodes.iter().zip(self.running_proxies.iter().map(Process::id)))?;
        self.greet();
        loop {
            say(&self.next_exit().await.to_string());
        }
    }

    async fn await_logins(&mut self, url: fn(&Node) -> String) -> Result<(), Error> {
        let deadline = Instant::now() + START_LIMIT;
        for node in self.nodes.clone() {
            tokio::select! {
                biased;
                exit = self.next_exit() => return Err(Error::Exited { log: exit.log_tail(), exit }),
                login = await_login(url(&node), deadline) => {
                    login.map_err(|reason| Error::NotReady { folder: node.folder, reason })?;
                }
            }
        }
        Ok(())
    }

    async fn next_exit(&mut self) -> process::Exit {
        let processes = self.running_databases.iter_mut().chain(&mut self.running_proxies);
        select_all(processes.map(|process| Box::pin(process.exit()))).await.0
    }

    fn greet(&self) {
        let (major, folder) = (self.databases.major(), self.folder.path().display());
        say(&format!("pgchorus is running on PostgreSQL {major}, with its data in {folder}. Write to any node:\n"));
        for node in &self.nodes {
            say(&format!("  psql {}   # {}", node.url(), node.name));
        }
        say("\nCtrl-C stops the cluster and keeps the data.");
    }

    /// Proxies go first, so that none sees its database vanish.
    async fn stop(mut self) -> Result<(), Error> {
        let withdrawn = self.folder.withdraw();
        join_all(self.running_proxies.iter_mut().map(proxy::stop)).await;
        join_all(self.running_databases.iter_mut().map(database::stop)).await;
        self.databases.stop_strays(&self.nodes).await.and(withdrawn)
    }
}

/// Fails with the reason for the last refusal.
async fn await_login(url: String, deadline: Instant) -> Result<(), String> {
    let mut reason = "no answer".to_owned();
    let attempts = async {
        while let Err(error) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await {
            reason = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    };
    tokio::time::timeout_at(deadline.into(), attempts).await.map_err(|_| reason)
}

/// Unlike `println!`, survives a closed pipe or terminal: the servers must still be stopped afterwards.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

struct StopSignals([Signal; 3]);

impl StopSignals {
    fn listen() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?]))
    }

    async fn received(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
