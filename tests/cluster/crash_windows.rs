//! A proxy dies in each named window, and comes back. Nothing may be lost or done twice.

use std::fs;

use crate::support::{Cluster, eventually};

/// It has no key, so a row that is applied twice shows.
const LEDGER: &str = "create table ledger (entry text)";

fn doom(cluster: &mut Cluster, node: usize, failpoint: &str) {
    cluster.kill_proxy(node);
    cluster.restart_doomed(node, failpoint);
}

fn revive(cluster: &mut Cluster, node: usize, failpoint: &str) {
    cluster.await_failpoint(node, failpoint);
    cluster.restart_proxy(node);
    cluster.await_serving(node);
}

#[test]
fn in_a_commit_and_in_the_applier() {
    let mut cluster = Cluster::start(LEDGER);
    let windows = [
        ("after-take", 2, 0),
        ("after-order", 2, 1),
        ("after-verdict", 2, 1),
        ("after-local-commit", 2, 1),
        ("before-apply", 3, 1),
        ("after-apply", 3, 1),
    ];
    for (failpoint, writer, rows) in windows {
        doom(&mut cluster, 2, failpoint);
        cluster.await_serving(2);
        let outcome = cluster.client(writer).attempt(&format!("insert into ledger values ('{failpoint}')"));
        assert_eq!(outcome.is_ok(), writer != 2, "{failpoint}: {outcome:?}");
        revive(&mut cluster, 2, failpoint);
        cluster.all_see(&format!("select count(*) from ledger where entry = '{failpoint}'"), &rows.to_string());
    }

    doom(&mut cluster, 2, "after-database-command");
    cluster.client(3).run("create database extra");
    revive(&mut cluster, 2, "after-database-command");

    for failpoint in ["before-checkpoint", "after-checkpoint"] {
        doom(&mut cluster, 2, failpoint);
        cluster.client(3).run(&format!("insert into ledger values ('{failpoint}')"));
        // It takes a full segment, and not time, to bring one about.
        if cluster.protocol == "vote" {
            cluster.client(3).run("create table filler as select repeat('x', 5000000)");
            cluster.client(3).run("drop table filler");
        }
        revive(&mut cluster, 2, failpoint);
    }
    cluster.all_see("select count(*), count(distinct entry) from ledger", "7|7");
    cluster.operate(1, &["verify"]);
}

#[test]
#[ignore = "a long run; scripts/test-long has it"]
fn in_a_join_and_in_a_full_copy() {
    let mut cluster = Cluster::start(&format!("{LEDGER}; insert into ledger values ('before')"));
    cluster.kill_proxy(3);
    fs::remove_dir_all(cluster.state_dir(3)).unwrap();
    for failpoint in ["admitted", "copy-emptied", "copy-loading", "copy-loaded"] {
        cluster.restart_doomed(3, failpoint);
        cluster.await_failpoint(3, failpoint);
        cluster.insist(1, "update ledger set entry = 'during'");
    }

    // Whichever donor it picks dies, and with it the majority until that donor is back.
    for donor in [1, 2] {
        doom(&mut cluster, donor, "donating");
        cluster.await_serving(donor);
    }
    cluster.restart_proxy(3);
    let mut doomed = vec![1, 2];
    eventually(|| {
        for donor in
            doomed.extract_if(.., |&mut donor| cluster.log(donor).contains("failpoint donating")).collect::<Vec<_>>()
        {
            cluster.await_exit(donor);
            cluster.restart_proxy(donor);
        }
        crate::support::Client::superuser(cluster.node(3).port(), "public")
    });
    assert!(doomed.len() < 2, "no donor died");
    cluster.all_see("table ledger", "during");
}
