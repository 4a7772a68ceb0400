//! The disk under the log fills up.
#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::io;

use super::assemble;
use crate::support::{Load, Machine, converge, noise};
use crate::watching::comes_to_answer;

#[test]
fn a_node_with_a_full_disk_says_so_and_goes_on_when_there_is_room() {
    let [first, second, mut third] = assemble(["db1", "db2", "db3"].map(Machine::new));
    third.stop();
    let ballast = third.run_on_small_disk("128m").join("ballast");
    third.await_vote();
    let load = Load::on([first.client(), second.client()]);
    io::copy(&mut io::repeat(0), &mut File::create(&ballast).unwrap()).unwrap_err();
    // More than the room that the log takes beforehand.
    for round in 0..20 {
        first.client().run(&format!("insert into entry (note) values ({})", noise(1 << 20, &round.to_string())));
    }
    comes_to_answer(third.http_port(), "/ready", &["503", "disk"]);
    comes_to_answer(third.http_port(), "/metrics", &["pgchorus_disk_full 1\n"]);
    load.await_progress();

    fs::remove_file(ballast).unwrap();
    comes_to_answer(third.http_port(), "/ready", &["200 OK"]);
    let written = Load::on([third.client()]).stop() + load.stop();
    third.client().sees(Load::COUNT, &written.to_string());
    converge(&mut [&first, &second, &third].map(Machine::backend)).unwrap();
    assert!(third.sandbox.read("pgchorus.log").contains("waits for room on the disk"));
}
