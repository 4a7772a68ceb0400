//! What each release leaves behind is opened by this one. `scripts/make-fixtures` adds to the archives.

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use crate::support::{Client, Plain, Ports, Sandbox, eventually, pgchorus, shared};

#[test]
fn the_commits_in_each_stored_state_folder_come_out_whole() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let files = folder.map(|entry| entry.unwrap().path());
    let archives: Vec<_> = files.filter(|file| file.extension().is_some_and(|it| it == "tgz")).collect();
    assert!(!archives.is_empty());

    let cluster = shared("");
    thread::scope(|scope| {
        for archive in &archives {
            let server = Plain::like(&cluster);
            let named = thread::Builder::new().name(archive.display().to_string());
            named.spawn_scoped(scope, move || replay(archive, &server)).unwrap();
        }
    });
}

/// The server gets the schema that the release installed and none of the data, which is then only in the log.
fn replay(archive: &Path, server: &Plain) {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    sandbox.succeed(Command::new("tar").arg("-xzf").arg(archive));
    Client::superuser(server.port(), "public").unwrap().run(&sandbox.read("installed.sql"));

    let mut config = sandbox.read("pgchorus.toml").replace("port=5432", &format!("port={}", server.port()));
    for (stored, port) in [6401, 7401, 8401].into_iter().zip(ports.first..) {
        config = config.replace(&format!("listen = \"127.0.0.1:{stored}"), &format!("listen = \"127.0.0.1:{port}"));
    }
    fs::write(sandbox.path("pgchorus.toml"), config).unwrap();
    let mut proxy = sandbox.spawn(pgchorus().args(["run", "--config", "pgchorus.toml"]), "pgchorus.log");
    let mut client = eventually(|| {
        let log = sandbox.read("pgchorus.log");
        assert_eq!(proxy.try_wait().unwrap(), None, "{log}");
        Client::superuser(ports.first, "public").map_err(|error| format!("{error}\n{log}"))
    });

    client.run("set pgchorus.consistency = strong");
    client.sees(&sandbox.read("digest.sql"), &sandbox.read("digest.txt"));
    // This needs the sequence's place, and the capture that the old schema's code has set up.
    client.sees("insert into author (name) values ('new') returning id > all (select id from author)", "t");
    client.fails("insert into book (author) values (-1)", "23503");
}
