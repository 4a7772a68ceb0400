//! What an operator does to a cluster: its commands, its files, and its processes.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;

use super::{Cluster, proxy_log};
use crate::support::{Client, Ports, eventually};

impl Cluster {
    pub fn command(&self, node: usize, words: &[&str]) -> Command {
        let mut command = self.node(node).release.command();
        command.args(words).arg("--config").arg(&self.node(node).config);
        command
    }

    #[track_caller]
    pub fn operate(&self, node: usize, words: &[&str]) -> String {
        self.sandbox.succeed(&mut self.command(node, words))
    }

    #[track_caller]
    pub fn is_refused(&self, node: usize, words: &[&str], saying: &[&str]) {
        let (code, output) = self.sandbox.run(&mut self.command(node, words));
        assert_eq!(code, Some(1), "{words:?}: {output}");
        assert!(saying.iter().all(|words| output.contains(words)), "{words:?} should say {saying:?}: {output}");
    }

    pub fn state_dir(&self, node: usize) -> PathBuf {
        self.node(node).config.with_file_name("state")
    }

    /// Holds the files of the replicated log.
    pub fn log_folder(&self, node: usize) -> PathBuf {
        self.state_dir(node).join(if self.protocol == "certify" { "log/chunks" } else { "log" })
    }

    pub fn log(&self, node: usize) -> String {
        self.sandbox.read(proxy_log(node))
    }

    pub fn edit_config(&self, node: usize, edit: impl FnOnce(String) -> String) {
        let config = &self.node(node).config;
        fs::write(config, edit(fs::read_to_string(config).unwrap())).unwrap();
    }

    /// Restarts a node with one more line of settings.
    #[track_caller]
    pub fn reconfigure(&mut self, node: usize, line: &str) {
        self.stop_proxy(node);
        self.edit_config(node, |config| format!("{line}\n{config}"));
        self.restart_proxy(node);
        self.await_serving(node);
    }

    #[track_caller]
    pub fn await_log(&self, node: usize, words: &str) {
        eventually(|| self.log(node).contains(words).then_some(()).ok_or(format!("n{node} has not logged: {words}")));
    }

    pub fn hang_up_on_proxy(&self, node: usize) {
        self.signal_proxy(node, Signal::SIGHUP);
    }

    pub fn terminate_proxy(&self, node: usize) {
        self.signal_proxy(node, Signal::SIGTERM);
    }

    /// Its ports and its state folder are free when this returns.
    #[track_caller]
    pub fn await_exit(&self, node: usize) {
        eventually(|| Ports::check_free(self.node(node).port()));
        if let Ok(folder) = fs::File::open(self.state_dir(node)) {
            eventually(|| folder.try_lock());
            // Closing would not do: a child that another test is just forking has a copy of the descriptor.
            folder.unlock().unwrap();
        }
    }

    pub fn stop_proxy(&self, node: usize) {
        self.terminate_proxy(node);
        self.await_exit(node);
    }

    /// Starts a proxy that will kill itself in the named window.
    pub fn restart_doomed(&mut self, node: usize, failpoint: &str) {
        self.spawn_proxy(node, Some(failpoint));
    }

    #[track_caller]
    pub fn await_failpoint(&self, node: usize, failpoint: &str) {
        let last_words = format!("reached the failpoint {failpoint}\n");
        eventually(|| self.log(node).contains(&last_words).then_some(()).ok_or(&last_words));
        self.await_exit(node);
    }

    #[track_caller]
    pub fn await_serving(&self, node: usize) {
        eventually(|| match self.sandbox.run(&mut self.command(node, &["status"])) {
            (Some(0), _) => Ok(()),
            (_, output) => Err(output),
        });
    }

    /// A node that has just joined serves a moment before it has its vote, and a fault then would cost the majority.
    #[track_caller]
    pub fn await_voters(&self) {
        for node in self.numbers() {
            eventually(|| match self.sandbox.run(&mut self.command(node, &["status"])) {
                (Some(0), output) if !output.contains("learner") => Ok(()),
                (_, output) => Err(output),
            });
        }
    }

    /// Any node may have become it, if a busy machine has held up the founder. Where there is none, any will do.
    #[track_caller]
    pub fn leader(&self) -> usize {
        if self.protocol != "certify" {
            return 1;
        }
        eventually(|| {
            let status = self.operate(1, &["status"]);
            let leads = |node: &usize| {
                status.lines().any(|line| line.starts_with(&format!("n{node}")) && line.contains("leader"))
            };
            self.numbers().find(leads).ok_or(status)
        })
    }

    /// A session whose writes are neither captured nor guarded, as a careless superuser could have.
    pub fn meddler(&self, node: usize) -> Client {
        let mut backend = self.backend(node);
        backend.run("set session_replication_role = replica; set pgchorus.mode = housekeeping");
        backend
    }
}
