//! One node's machine, set up by hand as the manual says to, with no demo behind it.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::LazyLock;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};

use super::{Client, Cluster, Ports, Sandbox, eventually, pgchorus};

/// The programs that the demo finds, and the user that it runs them as.
static POSTGRES: LazyLock<(PathBuf, fs::Metadata)> = LazyLock::new(|| {
    let cluster = Cluster::alone("");
    let bindir = cluster.backend(1).run("select setting from pg_config where name = 'BINDIR'");
    (bindir.into(), fs::metadata(&cluster.node(1).pgdata).unwrap())
});

pub struct Machine {
    pub name: &'static str,
    pub bindir: PathBuf,
    pub sandbox: Sandbox,
    /// For clients, for peers and for HTTP.
    ports: [Ports; 3],
    server: Option<Child>,
    proxy: Option<Child>,
}

/// Its PostgreSQL.
impl Machine {
    pub fn without_server(name: &'static str) -> Self {
        let sandbox = Sandbox::new();
        chown(sandbox.path(""), Some(POSTGRES.1.uid()), None).unwrap();
        Self { name, bindir: POSTGRES.0.clone(), sandbox, ports: Ports::reserve_spaced(), server: None, proxy: None }
    }

    pub fn new(name: &'static str) -> Self {
        Self::of_version(name, &POSTGRES.0)
    }

    pub fn of_version(name: &'static str, bindir: &Path) -> Self {
        let mut machine = Self::without_server(name);
        machine.bindir = bindir.into();
        machine.initdb();
        machine.start_server();
        machine
    }

    pub fn pgdata(&self) -> PathBuf {
        self.sandbox.path("data")
    }

    /// One of PostgreSQL's programs, run as the owner of the data folder.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(self.bindir.join(name));
        command.env("HOME", self.sandbox.path(""));
        if Uid::effective().is_root() {
            command.uid(POSTGRES.1.uid()).gid(POSTGRES.1.gid());
        }
        command
    }

    pub fn initdb(&self) {
        let options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"];
        self.sandbox.succeed(self.tool("initdb").args(options).arg(self.pgdata()));
    }

    pub fn add_to_server_config(&self, lines: &str) {
        let file = self.pgdata().join("postgresql.auto.conf");
        fs::write(&file, fs::read_to_string(&file).unwrap() + lines + "\n").unwrap();
    }

    pub fn start_server(&mut self) {
        let options = ["-h", "127.0.0.1", "-p", &self.backend_port().to_string(), "-k", "", "--fsync=off", "-D"];
        self.server = Some(self.sandbox.spawn(self.tool("postgres").args(options).arg(self.pgdata()), "postgres.log"));
        eventually(|| Client::superuser(self.backend_port(), "public"));
        self.backend().comes_to_see("select pg_is_in_recovery()", "f");
    }

    pub fn stop_server(&mut self) {
        end(self.server.take(), Signal::SIGINT);
    }

    /// Fills the data folder with a physical copy of the other's server.
    pub fn take_base_backup(&self, of: &Self) {
        let _ = fs::remove_dir_all(self.pgdata());
        let options = ["-h", "127.0.0.1", "-U", "postgres", "-c", "fast", "-N", "-p", &of.backend_port().to_string()];
        self.sandbox.succeed(self.tool("pg_basebackup").args(options).arg("-D").arg(self.pgdata()));
    }

    pub fn backend_port(&self) -> u16 {
        self.port() + 1
    }

    #[track_caller]
    pub fn backend(&self) -> Client {
        Client::superuser(self.backend_port(), "public").unwrap()
    }
}

/// Its node.
impl Machine {
    pub fn port(&self) -> u16 {
        self.ports[0].first
    }

    pub fn peer_address(&self) -> String {
        format!("127.0.0.1:{}", self.ports[1].first)
    }

    pub fn http_port(&self) -> u16 {
        self.ports[2].first
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = pgchorus();
        let path = std::env::var("PATH").unwrap();
        command.args(words).env("PGCHORUS_CONFIG", self.sandbox.path("pgchorus.toml"));
        command.env("PATH", format!("{}:{path}", self.bindir.display()));
        command
    }

    /// An `init` or a `join` that writes the node's files.
    pub fn setup_command(&self, words: &[&str]) -> Command {
        let mut command = self.command(words);
        let login = format!("host=127.0.0.1 port={} user=postgres", self.backend_port());
        command.args(["--host", "127.0.0.1", "--name", self.name, "--postgres", &login]);
        command.args(["--port", &self.port().to_string()]);
        command
    }

    pub fn join_command(&self, member: &Self, flags: &[&str]) -> Command {
        let mut command = self.setup_command(&[&["join", &member.peer_address()], flags].concat());
        command.env("PGCHORUS_SECRET", member.sandbox.read("pgchorus.secret").trim());
        command
    }

    #[track_caller]
    pub fn found(&mut self) {
        self.sandbox.succeed(&mut self.setup_command(&["init"]));
        self.run_without_tls();
    }

    #[track_caller]
    pub fn join(&mut self, member: &Self, flags: &[&str]) {
        self.sandbox.succeed(&mut self.join_command(member, flags));
        self.run_without_tls();
    }

    /// The tests' own client has none.
    fn run_without_tls(&mut self) {
        self.edit_config(|config| config.replace("require_tls = true", ""));
        self.run();
        self.await_vote();
    }

    pub fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        fs::write(self.sandbox.path("pgchorus.toml"), edit(self.sandbox.read("pgchorus.toml"))).unwrap();
    }

    pub fn run(&mut self) {
        self.proxy = Some(self.sandbox.spawn(&mut self.command(&["run"]), "pgchorus.log"));
    }

    /// With its state folder on a disk that only it can see. Returns the way there from outside.
    pub fn run_on_small_disk(&mut self, size: &str) -> PathBuf {
        let script = format!(
            "cp -a state kept && mount -t tmpfs -o size={size} disk state && cp -a kept/. state && exec \"$@\""
        );
        let mut command = Command::new("unshare");
        command.args((!Uid::effective().is_root()).then_some("--map-root-user"));
        command.args(["--mount", "sh", "-c", &script, "sh"]).arg(pgchorus().get_program());
        let proxy = self.sandbox.spawn(command.args(["run", "--config", "pgchorus.toml"]), "pgchorus.log");
        format!("/proc/{}/root{}", self.proxy.insert(proxy).id(), self.sandbox.path("state").display()).into()
    }

    pub fn stop(&mut self) {
        end(self.proxy.take(), Signal::SIGTERM);
    }

    pub fn kill(&mut self) {
        end(self.proxy.take(), Signal::SIGKILL);
    }

    #[track_caller]
    pub fn operate(&self, words: &[&str]) -> String {
        self.sandbox.succeed(&mut self.command(words))
    }

    #[track_caller]
    pub fn is_refused(&self, command: &mut Command, saying: &str) {
        let (code, output) = self.sandbox.run(command);
        assert!(matches!(code, Some(1 | 2)) && output.contains(saying), "{command:?} should say {saying}: {output}");
    }

    /// Waits until it has its vote, and serves if it is no witness.
    #[track_caller]
    pub fn await_vote(&self) {
        let is_settled = |line: &str| {
            line.starts_with(self.name)
                && !line.contains("learner")
                && (line.contains("serving") || line.contains("witness"))
        };
        eventually(|| {
            let (code, output) = self.sandbox.run(&mut self.command(&["status"]));
            let is_ready = code == Some(0) || self.server.is_none();
            (is_ready && output.lines().any(is_settled)).then_some(()).ok_or(output)
        });
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::superuser(self.port(), "public").unwrap()
    }

    pub fn has_taken_full_copy(&self) -> bool {
        self.sandbox.read("pgchorus.log").contains("taking a full copy")
    }
}

fn end(process: Option<Child>, signal: Signal) {
    let mut process = process.expect("it should be running");
    kill(Pid::from_raw(process.id().cast_signed()), signal).unwrap();
    eventually(|| process.try_wait().unwrap().ok_or("it is still running"));
}

impl Drop for Machine {
    fn drop(&mut self) {
        for log in ["pgchorus.log", "postgres.log"].into_iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- {log} of {}\n{}", self.name, self.sandbox.tail(log));
        }
    }
}
