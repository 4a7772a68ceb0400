//! Two servers and a witness.

use super::assemble;
use crate::support::{Client, Load, Machine, converge, eventually};

fn trio() -> [Machine; 3] {
    let [first, second] = assemble(["db1", "db2"].map(Machine::new));
    let mut witness = Machine::without_server("arbiter");
    witness.join(&first, &["--witness"]);
    [first, second, witness]
}

#[test]
fn either_server_can_be_lost_and_so_can_the_witness() {
    let mut machines = trio();
    assert!(Client::open(machines[2].port()).is_err(), "a witness takes no clients");
    machines[2].is_refused(&mut machines[2].command(&["rebuild"]), "is a witness");
    let mut written = 0;
    for (lost, survivor) in [(0, 1), (1, 0), (2, 0)] {
        machines[lost].kill();
        let insert = format!("insert into entry values (-1 - {lost}) on conflict do nothing");
        eventually(|| Client::superuser(machines[survivor].port(), "public")?.attempt(&insert));
        let load = Load::on([machines[survivor].client()]);
        machines[survivor].client().run(&format!("create table without_{lost} (); notify anybody"));
        machines[lost].run();
        machines[lost].await_vote();
        written += load.stop();
    }
    machines[1].client().sees(Load::COUNT, &written.to_string());
    assert!(machines[0].operate(&["verify"]).contains("identical (members: 2"));
    assert!(machines[2].operate(&["check"]).contains("no fault"));
    assert!(!machines.iter().any(Machine::has_taken_full_copy));
}

#[test]
fn the_last_commits_survive_on_the_witness_alone() {
    let [mut first, mut second, mut witness] = trio();
    second.kill();
    let written = Load::on([first.client()]).stop();
    first.client().run("create table latest as select 1 as n");
    first.kill();
    first.stop_server();
    witness.kill();

    witness.run();
    second.run();
    second.await_vote();
    second.client().sees(Load::COUNT, &written.to_string());
    second.client().sees("update latest set n = n + 1 returning n", "2");
    eventually(|| {
        let status = second.operate(&["status"]);
        status.lines().any(|line| line.starts_with("db2") && line.contains("leader")).then_some(()).ok_or(status)
    });

    first.start_server();
    first.run();
    converge(&mut [first.backend(), second.backend()]).unwrap();
}
