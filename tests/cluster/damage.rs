//! A log that has lost what it had flushed is noticed and replaced, and counts towards no majority meanwhile.

use std::fs;

use crate::support::{Cluster, eventually};

const NOTE: &str = "on two disks of three";

/// Blanks the log from where it first holds the note, which leaves what a write that never reached the disk would.
fn blank_the_note(cluster: &Cluster, node: usize) {
    let files = fs::read_dir(cluster.log_folder(node)).unwrap().map(|entry| entry.unwrap().path());
    let file = files.max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    let start = memchr::memmem::find(&bytes, NOTE.as_bytes()).unwrap();
    bytes[start..].fill(0);
    fs::write(file, bytes).unwrap();
}

fn await_in_log(cluster: &Cluster, node: usize, words: &str) {
    eventually(|| cluster.log(node).contains(words).then_some(()).ok_or(format!("n{node} has not said {words:?}")));
}

#[test]
fn a_node_that_lost_the_end_of_its_log_does_not_outvote_the_one_that_has_it() {
    let mut cluster = Cluster::start("create table t (note text primary key)");
    cluster.kill_proxy(3);
    // Under `elect` no other kind of commit goes on while a site is down. The other protocols ignore the setting.
    cluster.insist(
        1,
        &format!("set pgchorus.commit = 'tentative'; insert into t values ('{NOTE}') on conflict do nothing"),
    );
    cluster.client(2).comes_to_see("table t", NOTE);
    [1, 2].into_iter().for_each(|node| cluster.kill_proxy(node));
    blank_the_note(&cluster, 2);

    [2, 3].into_iter().for_each(|node| cluster.restart_proxy(node));
    await_in_log(&cluster, 2, "this node will join again");
    // An `elect` site needs no majority to serve, and nothing is decided without the first.
    if cluster.protocol != "elect" {
        await_in_log(&cluster, 2, "this node is in no cluster yet");
        cluster.is_refused(3, &["status"], &[]);
    }

    cluster.restart_proxy(1);
    cluster.await_voters();
    cluster.insist(2, "insert into t values ('then') on conflict do nothing");
    cluster.all_see("table t order by 1", &format!("{NOTE};then"));
}
