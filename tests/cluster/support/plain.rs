//! A PostgreSQL server that pgchorus has never touched.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::process::{Child, Command};
use std::sync::OnceLock;

use super::{Client, Cluster, Ports, Sandbox, eventually};

/// Holds the data folder that each server starts from a copy of.
static ORIGINAL: OnceLock<Sandbox> = OnceLock::new();

pub struct Plain {
    _server: Child,
    _sandbox: Sandbox,
    ports: Ports,
}

impl Plain {
    /// Has the version, encoding and locale of the cluster's servers.
    pub fn like(cluster: &Cluster) -> Self {
        let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
        let pgdata = sandbox.path("pgdata");
        let original = ORIGINAL.get_or_init(|| initdb(cluster)).path("pgdata");
        sandbox.succeed(Command::new("cp").arg("-Rp").arg(original).arg(&pgdata));

        let options = ["-h", "127.0.0.1", "-p", &ports.first.to_string(), "-k", "", "--fsync=off", "-D"];
        let server = sandbox.spawn(cluster.tool("postgres").args(options).arg(&pgdata), "postgres.log");
        eventually(|| Client::superuser(ports.first, "public"));
        Self { _server: server, _sandbox: sandbox, ports }
    }

    pub fn port(&self) -> u16 {
        self.ports.first
    }
}

fn initdb(cluster: &Cluster) -> Sandbox {
    let sandbox = Sandbox::new();
    let pgdata = sandbox.path("pgdata");
    fs::create_dir(&pgdata).unwrap();
    chown(&pgdata, Some(fs::metadata(&cluster.node(1).pgdata).unwrap().uid()), None).unwrap();
    let locale = cluster.backend(1).run("select datcollate from pg_database where datname = 'postgres'");
    let options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync", "--locale", &locale];
    sandbox.succeed(cluster.tool("initdb").args(options).arg(&pgdata));
    sandbox
}
