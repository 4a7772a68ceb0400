//! `init` and `join` write a node's files.

use crate::support::{Machine, eventually};

#[test]
fn two_commands_on_each_machine_make_a_cluster_with_tls() {
    let [mut first, mut second] = ["db1", "db2"].map(Machine::new);
    first.backend().run("create table t (id int primary key); insert into t values (7)");
    let said = first.sandbox.succeed(&mut first.setup_command(&["init"]));
    let secret = first.sandbox.read("pgchorus.secret");
    assert!(said.contains(secret.trim()) && said.contains(&format!("pgchorus join {}", first.peer_address())));
    first.is_refused(&mut first.setup_command(&["init"]), "exists already");
    first.run();

    let join = || second.join_command(&first, &[]);
    second.is_refused(join().env_remove("PGCHORUS_SECRET"), "when asked");
    second.is_refused(join().env("PGCHORUS_SECRET", "w".repeat(64)), "secret");
    second.backend().run("create table precious ()");
    second.is_refused(&mut join(), "--force");
    for file in ["pgchorus.toml", "pgchorus.secret", "server.key", "pgchorus-ca.key", "state/node.json"] {
        assert!(!second.sandbox.path(file).exists(), "a refused join has left {file}");
    }
    // The second is what follows an interruption.
    (0..2).for_each(|_| drop(second.sandbox.succeed(join().arg("--force"))));
    second.run();
    second.await_vote();

    let psql = |mode: &str| {
        let root = first.sandbox.path("pgchorus-ca.crt");
        let login = format!("host=127.0.0.1 port={} user=postgres sslrootcert={}", second.port(), root.display());
        second.sandbox.run(second.tool("psql").args(["-XAtc", "table t", &format!("{login} sslmode={mode}")]))
    };
    eventually(|| Some(psql("verify-full").1).filter(|rows| rows == "7\n").ok_or(psql("verify-full").1));
    assert_eq!(psql("disable").0, Some(2));
}
