//! Starts and stops the demo's `pgchorus run` processes.
//!
//! A demo that is killed outright leaves its proxies running, and the next one must stop them. A process id alone may
//! have been reused by then. So each proxy holds its own locked pid file open, as its standard input: the id in the
//! file is good for exactly as long as the lock is held.

use std::fs::{self, File};
use std::io::Write;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::error::{Error, cannot};
use super::node::Node;
use super::process::{self, Process};
use super::{POLL_INTERVAL, database};
use crate::files::if_found;
use crate::node::Identity;

const ESCALATION: [(Signal, Duration); 2] =
    [(Signal::SIGTERM, Duration::from_secs(8)), (Signal::SIGKILL, Duration::from_secs(5))];

fn command(subcommand: &str, node: &Node) -> Result<Command, Error> {
    let mut command = Command::new(std::env::current_exe().map_err(cannot("find", Path::new("pgchorus")))?);
    command.args([subcommand, "--config"]).arg(node.config());
    Ok(command)
}

/// A node that knows no other founds a cluster only when told to.
pub async fn found_alone(node: &Node) -> Result<(), Error> {
    let is_seated =
        Identity::read(&node.state_dir()).is_ok_and(|identity| identity.is_some_and(|it| it.seat.is_some()));
    if is_seated { Ok(()) } else { database::run(command("init", node)?).await }
}

pub fn start(node: &Node) -> Result<Process, Error> {
    let path = pid_file(node);
    let mut file = File::create(&path).map_err(cannot("write", &path))?;
    let held = file.lock().and_then(|()| file.try_clone()).map_err(cannot("lock", &path))?;
    let mut command = command("run", node)?;
    command.stdin(held);
    let proxy = Process::start(format!("{}'s proxy", node.name), command, node.folder.join("pgchorus.log"))?;
    // The proxy is running by now, so it must reach the caller. Without the id, only `stop_orphan` is the poorer.
    let _ = writeln!(file, "{}", proxy.id());
    Ok(proxy)
}

pub async fn stop(proxy: &mut Process) {
    proxy.stop(&ESCALATION).await;
}

pub async fn stop_orphan(node: &Node) -> Result<(), Error> {
    let path = pid_file(node);
    let Some(file) = if_found(File::open(&path)).map_err(cannot("read", &path))? else { return Ok(()) };
    let id = fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<NonZeroU32>().ok());
    let is_running = || file.try_lock().is_err();
    for (signal, patience) in ESCALATION {
        if let Some(id) = id.filter(|_| is_running()) {
            process::send(id.get(), signal);
        }
        let deadline = Instant::now() + patience;
        while is_running() && Instant::now() < deadline {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
    if is_running() { Err(Error::Orphan(path)) } else { Ok(()) }
}

fn pid_file(node: &Node) -> PathBuf {
    node.folder.join("pgchorus.pid")
}
