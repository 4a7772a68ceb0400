//! A cluster run by `pgchorus demo`. Nodes are numbered from 1.

mod operator;
mod releases;

use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Mutex, MutexGuard};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use serde::Deserialize;

use super::template::Loan;
use super::{
    Client, Error, Ports, Release, Sandbox, compare, compare_definitions, default_protocol, eventually, persist,
};

#[derive(Deserialize)]
struct Manifest {
    nodes: Vec<Node>,
}

#[derive(Deserialize)]
pub struct Node {
    pub url: String,
    backend_url: String,
    config: PathBuf,
    pub state_dir: PathBuf,
    pub pgdata: PathBuf,
    pub pid: u32,
    #[serde(skip)]
    pub release: Release,
}

impl Node {
    pub fn port(&self) -> u16 {
        port_of(&self.url)
    }

    pub fn backend_port(&self) -> u16 {
        port_of(&self.backend_url)
    }
}

fn port_of(url: &str) -> u16 {
    url.parse::<tokio_postgres::Config>().unwrap().get_ports()[0]
}

pub struct Cluster {
    /// Where clients work, and replicas are compared.
    pub schema: String,
    pub protocol: String,
    /// Otherwise a repair fails the test, since it could hide the very fault that the test looks for.
    pub expects_repairs: bool,
    inspectors: Mutex<Vec<Client>>,
    pub sandbox: Sandbox,
    nodes: Vec<Node>,
    demo: Child,
    restarted_proxies: Vec<Child>,
    /// The proxies' `PGCHORUS_LOG`, if not that of the tests.
    log_filter: Option<&'static str>,
    bindir: PathBuf,
    ports: Ports,
    loan: Option<Loan>,
}

/// Starting and stopping.
impl Cluster {
    /// Three nodes for the caller alone. A test that breaks nothing uses [`super::shared`] instead.
    pub fn start(setup: &str) -> Self {
        Self::start_with(&default_protocol(), setup)
    }

    pub fn start_with(protocol: &str, setup: &str) -> Self {
        Self::launch(Release::Current, None, protocol, 3, setup)
    }

    /// One node, for what needs no others.
    pub fn alone(setup: &str) -> Self {
        Self::launch(Release::Current, None, &default_protocol(), 1, setup)
    }

    fn launch(release: Release, log_filter: Option<&'static str>, protocol: &str, nodes: usize, setup: &str) -> Self {
        let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
        let is_usual = release == Release::Current && nodes == 3;
        let loan = is_usual.then(|| Loan::take(protocol, &sandbox)).flatten();
        let mut demo = Self::demo_command_with(release, protocol, ports.first);
        demo.args(["--nodes", &nodes.to_string()]).envs(log_filter.map(|filter| ("PGCHORUS_LOG", filter)));
        let demo = sandbox.spawn(&mut demo, "demo.log");
        let (schema, protocol) = ("public".into(), protocol.into());
        let (inspectors, nodes, restarted_proxies, bindir, expects_repairs) = Default::default();
        let mut cluster = Self {
            schema,
            protocol,
            expects_repairs,
            inspectors,
            sandbox,
            nodes,
            demo,
            restarted_proxies,
            log_filter,
            bindir,
            ports,
            loan,
        };
        cluster.await_start(release);
        if is_usual && cluster.loan.is_none() {
            cluster.stop_demo(Signal::SIGTERM);
            cluster.loan = Some(Loan::of(&cluster.protocol, &cluster.sandbox));
            cluster.reopen();
        }
        cluster.bindir = cluster.backend(1).run("select setting from pg_config where name = 'BINDIR'").into();
        cluster.set_up(setup);
        cluster
    }

    /// To be run in a sandbox, where its folder is `demo`.
    pub fn demo_command(port: u16) -> Command {
        Self::demo_command_with(Release::Current, &default_protocol(), port)
    }

    fn demo_command_with(release: Release, protocol: &str, port: u16) -> Command {
        let mut command = release.command();
        command.args(["demo", "--dir", "demo", "--protocol", protocol, "--port", &port.to_string()]);
        command
    }

    /// A start is an install and two full copies, one after the other, and each gets the usual time.
    fn await_start(&mut self, release: Release) {
        let mut attempt = || {
            assert_eq!(self.demo.try_wait().unwrap(), None, "the demo has exited");
            let manifest = serde_json::from_str::<Manifest>(&self.sandbox.read("demo/cluster.json")).ok();
            let is_current = |manifest: &Manifest| manifest.nodes[0].port() == self.ports.first;
            manifest.filter(is_current).map(|manifest| manifest.nodes).ok_or("the demo has written no cluster.json")
        };
        self.nodes = persist(&mut attempt).or_else(|_| persist(&mut attempt)).unwrap_or_else(|_| eventually(attempt));
        self.nodes.iter_mut().for_each(|node| node.release = release);
        self.await_voters();
    }

    pub fn stop_demo(&mut self, signal: Signal) -> ExitStatus {
        kill(Pid::from_raw(self.demo.id().cast_signed()), signal).unwrap();
        eventually(|| self.demo.try_wait().unwrap().ok_or("the demo is running"))
    }

    /// Runs the demo again in the same folder, on other ports.
    pub fn reopen(&mut self) {
        self.ports = Ports::reserve();
        let release = self.node(1).release;
        let mut demo = Self::demo_command_with(release, &self.protocol, self.ports.first);
        self.demo = self.sandbox.spawn(&mut demo, "demo.log");
        self.await_start(release);
    }

    /// One of PostgreSQL's programs, run as the owner of the data folders.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(self.bindir.join(name));
        if Uid::effective().is_root() {
            let owner = fs::metadata(&self.node(1).pgdata).unwrap();
            command.uid(owner.uid()).gid(owner.gid());
        }
        command
    }
}

/// Reading and writing.
impl Cluster {
    pub fn numbers(&self) -> RangeInclusive<usize> {
        1..=self.nodes.len()
    }

    pub fn node(&self, number: usize) -> &Node {
        &self.nodes[number - 1]
    }

    #[track_caller]
    pub fn client(&self, node: usize) -> Client {
        Client::superuser(self.node(node).port(), &self.schema).unwrap()
    }

    #[track_caller]
    pub fn clients<const COUNT: usize>(&self, nodes: [usize; COUNT]) -> [Client; COUNT] {
        nodes.map(|node| self.client(node))
    }

    /// A client in any database, each of whose transactions sees every commit acknowledged before it.
    #[track_caller]
    pub fn strong_client(&self, node: usize, database: &str) -> Client {
        let mut client = Client::login_to(database, self.node(node).port(), "postgres", "", &self.schema).unwrap();
        client.run("set pgchorus.consistency = strong");
        client
    }

    /// A client of the node's PostgreSQL itself, past the proxy.
    #[track_caller]
    pub fn backend(&self, node: usize) -> Client {
        Client::superuser(self.node(node).backend_port(), &self.schema).unwrap()
    }

    #[track_caller]
    pub fn backends(&self) -> Vec<Client> {
        self.numbers().map(|node| self.backend(node)).collect()
    }

    /// Like [`Self::backends`], but kept between calls, since a new session takes long to read the catalog.
    #[track_caller]
    pub(super) fn inspectors(&self) -> MutexGuard<'_, Vec<Client>> {
        let mut inspectors = self.inspectors.lock().unwrap();
        let enter_schema = format!("set search_path = {}", self.schema);
        if inspectors.is_empty() || inspectors.iter_mut().any(|inspector| inspector.attempt(&enter_schema).is_err()) {
            *inspectors = self.backends();
        }
        inspectors
    }

    #[track_caller]
    pub fn set_up(&self, sql: &str) {
        self.client(1).run(sql);
        self.settle();
    }

    /// Logs in and runs `sql` until that works, as it may not at once after a fault. It must be safe to repeat.
    #[track_caller]
    pub fn insist(&self, node: usize, sql: &str) {
        eventually(|| Client::superuser(self.node(node).port(), &self.schema)?.attempt(sql));
    }

    /// Waits until all replicas hold the same definitions and rows.
    #[track_caller]
    pub fn settle(&self) {
        if let Err(difference) = persist(|| compare_wholly(&mut self.inspectors())) {
            panic!("the replicas do not converge: {difference}");
        }
        self.check_no_repairs();
    }

    #[track_caller]
    pub fn check_no_repairs(&self) {
        for node in self.numbers().filter(|_| !self.expects_repairs) {
            assert!(!self.state_dir(node).join("repairs").exists(), "n{node} had stopped at a commit");
        }
    }

    /// Waits until a node shows every commit acknowledged so far. Fails at once if it has stopped serving.
    #[track_caller]
    pub fn catch_up(&self, node: usize) {
        let mut client = self.client(node);
        client.run("set pgchorus.consistency = strong");
        client.run("select 1");
    }

    /// Like [`Self::settle`] when no commit is under way, but does not wait for a difference to go away.
    #[track_caller]
    pub fn is_identical_in(&self, database: &str) {
        self.numbers().for_each(|node| self.catch_up(node));
        let login = |node| Client::login_to(database, self.node(node).backend_port(), "postgres", "", &self.schema);
        let outcome = match database {
            "postgres" => compare_wholly(&mut self.inspectors()),
            _ => compare_wholly(&mut self.numbers().map(|node| login(node).unwrap()).collect::<Vec<_>>()),
        };
        if let Err(difference) = outcome {
            panic!("the replicas differ: {difference}");
        }
        self.check_no_repairs();
    }

    /// Checks what every node shows once the replicas have converged.
    #[track_caller]
    pub fn all_see(&self, sql: &str, rows: &str) {
        self.settle();
        for node in self.numbers() {
            self.client(node).sees(sql, rows);
        }
    }

    /// Starts `sql` on a client of `node`, and returns once its backend waits for the given `wait_event`.
    #[track_caller]
    pub fn start_until(&self, node: usize, client: &mut Client, sql: &str, event: &str) {
        let pid = client.run("select pg_backend_pid()");
        client.start(sql);
        self.backend(node).comes_to_see(&format!("select wait_event from pg_stat_activity where pid = {pid}"), event);
    }

    /// Runs two overlapping transactions, each given as a node and its SQL, and sends their COMMITs at once. Tells which
    /// of them committed; the others must have failed with 40001.
    #[track_caller]
    pub fn race(&self, isolation: &str, transactions: [(usize, &str); 2]) -> [bool; 2] {
        self.settle();
        let mut clients = self.clients(transactions.map(|(node, _)| node));
        for (client, (_, sql)) in clients.iter_mut().zip(transactions) {
            client.run(&format!("begin isolation level {isolation}; {sql}"));
        }
        clients.iter_mut().for_each(|client| client.start("commit"));
        let outcomes = clients.map(|mut client| client.finish());
        let is_clean = |outcome: &Result<_, Error>| outcome.as_ref().err().is_none_or(|error| error.is("40001"));
        assert!(outcomes.iter().all(is_clean), "{transactions:?}: {outcomes:?}");
        self.settle();
        outcomes.map(|outcome| outcome.is_ok())
    }

    /// Returns the index of the winner.
    #[track_caller]
    pub fn one_wins(&self, isolation: &str, transactions: [(usize, &str); 2]) -> usize {
        let [first, second] = self.race(isolation, transactions);
        assert_ne!(first, second, "whether each of {transactions:?} committed at {isolation}");
        usize::from(second)
    }

    #[track_caller]
    pub fn both_win(&self, isolation: &str, transactions: [(usize, &str); 2]) {
        assert_eq!(self.race(isolation, transactions), [true; 2], "{transactions:?} at {isolation}");
    }
}

/// Faults.
impl Cluster {
    fn signal_proxy(&self, node: usize, signal: Signal) {
        kill(Pid::from_raw(self.node(node).pid.cast_signed()), signal).unwrap();
    }

    pub fn kill_proxy(&self, node: usize) {
        self.signal_proxy(node, Signal::SIGKILL);
        self.await_exit(node);
    }

    pub fn freeze_proxy(&self, node: usize) {
        self.signal_proxy(node, Signal::SIGSTOP);
        // Its other threads run on until the one that takes the signal has had the processor.
        let state = ["-o", "state=", "-p", &self.node(node).pid.to_string()];
        eventually(|| self.sandbox.succeed(Command::new("ps").args(state)).find('T').ok_or("it is still running"));
    }

    pub fn thaw_proxy(&self, node: usize) {
        self.signal_proxy(node, Signal::SIGCONT);
    }

    pub fn restart_proxy(&mut self, node: usize) {
        self.spawn_proxy(node, None);
    }

    fn spawn_proxy(&mut self, node: usize, failpoint: Option<&str>) {
        let mut command = self.command(node, &["run"]);
        command.envs(self.log_filter.map(|filter| ("PGCHORUS_LOG", filter)));
        command.envs(failpoint.map(|name| ("PGCHORUS_FAILPOINT", name)));
        let proxy = self.sandbox.spawn(&mut command, proxy_log(node));
        self.nodes[node - 1].pid = proxy.id();
        self.restarted_proxies.push(proxy);
    }

    /// Stops a database without a checkpoint, so that it loses whatever it had not written to its WAL.
    pub fn crash_database(&self, node: usize) {
        self.pg_ctl(node, &["stop", "--mode=immediate"]);
    }

    pub fn stop_database(&self, node: usize) {
        self.pg_ctl(node, &["stop", "--mode=fast"]);
    }

    pub fn restart_database(&self, node: usize) {
        self.pg_ctl(node, &["start"]);
    }

    fn pg_ctl(&self, node: usize, arguments: &[&str]) {
        let pgdata = &self.node(node).pgdata;
        self.sandbox
            .succeed(self.tool("pg_ctl").args(arguments).arg("-D").arg(pgdata).arg("-l").arg(pgdata.join("log")));
    }

    fn show_log(&self, log: &Path) {
        eprintln!("--- {}\n{}", log.display(), self.sandbox.tail(log));
    }
}

fn compare_wholly(servers: &mut [Client]) -> Result<(), String> {
    compare(servers).and_then(|()| compare_definitions(servers))
}

fn proxy_log(node: usize) -> PathBuf {
    format!("demo/n{node}/pgchorus.log").into()
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if thread::panicking() {
            self.show_log(Path::new("demo.log"));
            // If the demo has failed to start, its nodes are not known yet.
            for node in (1..).take_while(|&node| self.sandbox.path(proxy_log(node)).exists()) {
                self.show_log(&proxy_log(node));
                self.show_log(&proxy_log(node).with_file_name("postgres.log"));
            }
        }
    }
}
