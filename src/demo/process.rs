//! A server that the demo started, with its output in a log file.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{fmt, future};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Child;
use tokio::time::timeout;

use super::error::{Error, cannot};

const LOG_TAIL_LINES: usize = 20;

pub struct Process {
    child: Child,
    id: u32,
    title: String,
    log: PathBuf,
}

#[derive(Debug)]
pub struct Exit {
    title: String,
    status: String,
    log: PathBuf,
}

impl Process {
    pub fn start(title: String, mut command: Command, log: PathBuf) -> Result<Self, Error> {
        let open_log = || File::options().create(true).append(true).open(&log).map_err(cannot("write", &log));
        command.stdout(open_log()?).stderr(open_log()?).process_group(0);
        let cannot_run = cannot("run", command.get_program().as_ref());
        let child = tokio::process::Command::from(command).spawn().map_err(cannot_run)?;
        let id = child.id().expect("a child has an id until it is waited for");
        Ok(Self { child, id, title, log })
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    /// Reaps the process when it ends. That is reported once: later calls never return.
    pub async fn exit(&mut self) -> Exit {
        if self.is_reaped() {
            return future::pending().await;
        }
        let status = self.child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string());
        Exit { title: self.title.clone(), status, log: self.log.clone() }
    }

    /// Sends each signal in turn, and waits for its time, until the process has ended.
    pub async fn stop(&mut self, escalation: &[(Signal, Duration)]) {
        for &(signal, patience) in escalation {
            if self.is_reaped() {
                return;
            }
            send(self.id, signal);
            let _ = timeout(patience, self.child.wait()).await;
        }
    }

    /// From then on its id may belong to another process.
    fn is_reaped(&self) -> bool {
        self.child.id().is_none()
    }
}

/// Also wakes the process, in case someone froze it to try a fault. It is no error if it has just ended.
pub fn send(id: u32, signal: Signal) {
    let pid = Pid::from_raw(id.cast_signed());
    let _ = kill(pid, signal).and_then(|()| kill(pid, Signal::SIGCONT));
}

impl Exit {
    pub fn log_tail(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let skipped = log.lines().count().saturating_sub(LOG_TAIL_LINES);
        log.lines().skip(skipped).map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has stopped ({}); see {}", self.title, self.status, self.log.display())
    }
}
