//! Creates, starts and stops the demo's PostgreSQL servers.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;

use super::account::Account;
use super::error::{Error, cannot};
use super::installation::Installation;
use super::node::Node;
use super::ports;
use super::process::Process;

/// A UTF-8 locale that needs no installing.
const LOCALE: &str = if cfg!(target_os = "macos") { "en_US.UTF-8" } else { "C.UTF-8" };
const DRAFT_PREFIX: &str = "initdb-";

/// PostgreSQL's fast shutdown, then its immediate one.
const ESCALATION: [(Signal, Duration); 2] =
    [(Signal::SIGINT, Duration::from_secs(10)), (Signal::SIGQUIT, Duration::from_secs(10))];

pub struct Databases {
    installation: Installation,
    account: Account,
}

impl Databases {
    pub fn new(installation: Installation, account: Account) -> Self {
        Self { installation, account }
    }

    pub fn major(&self) -> i32 {
        self.installation.major
    }

    pub async fn create_missing(&self, nodes: &[Node]) -> Result<(), Error> {
        let mut drafts: Vec<(&Node, PathBuf)> = Vec::new();
        for node in nodes.iter().filter(|node| !node.pgdata().exists()) {
            drafts.push((node, self.draft(node, drafts.first().map(|(_, model)| model.as_path())).await?));
        }
        for (node, draft) in drafts {
            let port = node.inner_ports.backend;
            let settings = format!("\nlisten_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = '.'\n");
            let file = draft.join("postgresql.conf");
            let opened = File::options().append(true).open(&file);
            opened.and_then(|mut opened| opened.write_all(settings.as_bytes())).map_err(cannot("write", &file))?;
            fs::rename(&draft, node.pgdata()).map_err(cannot("rename", &draft))?;
        }
        Ok(())
    }

    /// The data folder gets its name only once it is whole. The draft's name is this run's own, because the initdb of a
    /// demo that was killed may still be at work on another. Copying a `model` is far quicker than running initdb again.
    async fn draft(&self, node: &Node, model: Option<&Path>) -> Result<PathBuf, Error> {
        discard_drafts(&node.folder);
        let draft = node.folder.join(format!("{DRAFT_PREFIX}{}", std::process::id()));
        if let Some(model) = model {
            let mut copy = Command::new("cp");
            copy.arg("-Rp").arg(model).arg(&draft);
            return run(copy).await.map(|()| draft);
        }
        fs::create_dir(&draft).map_err(cannot("create", &draft))?;
        self.account.take_ownership(&draft)?;
        let mut initdb = self.command("initdb", &draft);
        initdb.args(["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync", "--locale", LOCALE]);
        run(initdb).await.map(|()| draft)
    }

    pub fn start(&self, node: &Node) -> Result<Process, Error> {
        let postgres = self.command("postgres", &node.pgdata());
        Process::start(format!("{}'s PostgreSQL", node.name), postgres, node.folder.join("postgres.log"))
    }

    /// Stops the servers that are not this process's children: those restarted by hand, or left by a killed demo.
    pub async fn stop_strays(&self, nodes: &[Node]) -> Result<(), Error> {
        join_all(nodes.iter().map(|node| self.stop_stray(node))).await.into_iter().collect()
    }

    async fn stop_stray(&self, node: &Node) -> Result<(), Error> {
        // A pid file outlives a crash, and pg_ctl would signal whichever process has that id now.
        let is_running =
            || node.pgdata().join("postmaster.pid").exists() && ports::probe(node.inner_ports.backend).is_err();
        let mut outcome = Ok(());
        for mode in ["fast", "immediate"] {
            if is_running() {
                let mut pg_ctl = self.command("pg_ctl", &node.pgdata());
                pg_ctl.args(["stop", "--timeout=10", "--mode", mode]);
                outcome = run(pg_ctl).await;
            }
        }
        if is_running() { outcome } else { Ok(()) }
    }

    fn command(&self, program: &str, pgdata: &Path) -> Command {
        let mut command = self.account.command(&self.installation.bindir.join(program));
        command.arg("-D").arg(pgdata);
        command
    }
}

pub async fn stop(database: &mut Process) {
    database.stop(&ESCALATION).await;
}

/// A draft that cannot be removed is in nobody's way.
fn discard_drafts(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(DRAFT_PREFIX) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

pub async fn run(command: Command) -> Result<(), Error> {
    let program = Path::new(command.get_program()).to_owned();
    let output = tokio::process::Command::from(command).output().await.map_err(cannot("run", &program))?;
    if output.status.success() {
        return Ok(());
    }
    Err(Error::Tool { program, output: String::from_utf8_lossy(&output.stderr).trim_end().to_owned() })
}
