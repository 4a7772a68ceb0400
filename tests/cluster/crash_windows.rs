//! A proxy dies in each named window, and comes back. Nothing may be lost or done twice.

use std::path::Path;
use std::{fs, thread};

use crate::support::{Client, Cluster, Error, eventually};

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

/// Runs `sql` on node 3, of which node 2 dies, and revives that.
fn write_past(cluster: &mut Cluster, failpoint: &str, sql: &str) {
    let mut client = cluster.client(3);
    client.start(sql);
    if cluster.protocol == "elect" {
        // The commit needs node 2's receipt, which may not have left before it died. It then waits for the revival.
        revive(cluster, 2, failpoint);
        let outcome = client.finish();
        assert!(outcome.as_ref().err().is_none_or(|error| error.is("08007")), "{failpoint}: {outcome:?}");
    } else {
        client.finish().unwrap_or_else(|error| panic!("{failpoint}: {error}"));
        revive(cluster, 2, failpoint);
    }
}

/// Under `elect` a node serves before it has linked with the others, and until then they refuse DDL.
fn await_links(cluster: &Cluster) {
    if cluster.protocol == "elect" {
        cluster.await_serving(2);
        cluster.insist(3, "comment on table ledger is null");
        cluster.catch_up(2);
    }
}

/// A commit from each node follows whatever that had logged, so nothing can turn up after the count.
#[track_caller]
fn is_entered(cluster: &Cluster, entry: &str, times: usize) {
    cluster.numbers().for_each(|node| cluster.insist(node, "update marker set n = n + 1"));
    cluster.numbers().for_each(|node| cluster.catch_up(node));
    cluster.all_see(&format!("select count(*) from ledger where entry = '{entry}'"), &times.to_string());
}

fn start() -> Cluster {
    Cluster::start(&format!("{LEDGER}; create table marker (n int); insert into marker values (0)"))
}

#[test]
fn in_a_commit() {
    let mut cluster = start();
    // A tentative commit is on no other disk when its node dies. The other protocols have no such thing.
    let modes = if cluster.protocol == "elect" { &["stable", "tentative"][..] } else { &["stable"] };
    for mode in modes {
        for (failpoint, times) in
            [("after-take", 0), ("after-order", 1), ("after-verdict", 1), ("after-local-commit", 1)]
        {
            doom(&mut cluster, 2, failpoint);
            cluster.await_serving(2);
            let (mut client, entry) = (cluster.client(2), format!("{mode} {failpoint}"));
            client.run(&format!("set pgchorus.commit = '{mode}'"));
            let outcome = client.attempt(&format!("insert into ledger values ('{entry}')"));
            assert!(matches!(outcome, Err(Error::Connection(_))), "{entry}: {outcome:?}");
            revive(&mut cluster, 2, failpoint);
            is_entered(&cluster, &entry, times);
        }
    }
    cluster.operate(1, &["verify"]);
}

#[test]
fn in_a_commit_group() {
    let mut cluster = start();
    // The others commit one by one.
    if cluster.protocol != "certify" {
        return;
    }
    doom(&mut cluster, 2, "within-group");
    cluster.await_serving(2);
    let write_until_cut_off = |(writer, mut client): (usize, Client)| {
        let entries = (0..100_000).map(|number| format!("{writer} {number}"));
        entries.take_while(|entry| client.attempt(&format!("insert into ledger values ('{entry}')")).is_ok()).collect()
    };
    let acknowledged: Vec<Vec<String>> = thread::scope(|scope| {
        let clients = cluster.clients([2; 8]).into_iter().enumerate();
        let writers: Vec<_> = clients.map(|client| scope.spawn(move || write_until_cut_off(client))).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    cluster.await_failpoint(2, "within-group");
    let before_gap = "select pgchorus.visible_version() < max(version) from pgchorus.version";
    cluster.backend(2).sees(before_gap, "t");

    revive(&mut cluster, 2, "within-group");
    is_entered(&cluster, "nothing", 0);
    cluster.backend(2).sees(before_gap, "f");
    let missing = format!("select unnest('{{{}}}'::text[]) except table ledger", acknowledged.concat().join(","));
    cluster.all_see(&missing, "");
    cluster.all_see("select count(*) - count(distinct entry) from ledger", "0");
    cluster.operate(1, &["verify"]);
}

#[test]
fn in_the_applier_and_in_a_checkpoint() {
    let mut cluster = start();
    cluster.set_up("create table filler (bytes text)");
    for failpoint in ["before-apply", "after-apply"] {
        doom(&mut cluster, 2, failpoint);
        cluster.await_serving(2);
        write_past(&mut cluster, failpoint, &format!("insert into ledger values ('{failpoint}')"));
        is_entered(&cluster, failpoint, 1);
    }

    doom(&mut cluster, 2, "after-database-command");
    await_links(&cluster);
    write_past(&mut cluster, "after-database-command", "create database extra");
    cluster.client(2).comes_to_see("select count(*) from pg_database where datname = 'extra'", "1");

    for failpoint in ["before-checkpoint", "after-checkpoint"] {
        doom(&mut cluster, 2, failpoint);
        // Under `elect` no other kind of commit goes on once node 2 is dead. The other protocols ignore the setting.
        let mut client = cluster.client(3);
        client.run("set pgchorus.commit = 'tentative'");
        client.run(&format!("insert into ledger values ('{failpoint}')"));
        // Time brings a checkpoint about under `certify`. The others wait for the log to grow.
        if cluster.protocol != "certify" {
            eventually(|| {
                client.run("insert into filler values (repeat('x', 1000000))");
                cluster.log(2).find(&format!("failpoint {failpoint}")).ok_or("no checkpoint has begun")
            });
        }
        revive(&mut cluster, 2, failpoint);
        is_entered(&cluster, failpoint, 1);
    }
    cluster.all_see("select count(*) from ledger", "4");
    cluster.operate(1, &["verify"]);
}

#[test]
fn in_a_join_and_in_a_full_copy() {
    let mut cluster = Cluster::start(&format!("{LEDGER}; insert into ledger values ('before')"));
    cluster.kill_proxy(3);
    fs::remove_dir_all(cluster.state_dir(3)).unwrap();
    for failpoint in ["admitted", "copy-emptied", "copy-loading", "copy-loaded"] {
        cluster.restart_doomed(3, failpoint);
        cluster.await_failpoint(3, failpoint);
        // Under `elect` no other kind of commit goes on while a site is down. The other protocols ignore the setting.
        cluster.insist(1, "set pgchorus.commit = 'tentative'; update ledger set entry = 'during'");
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
        Client::superuser(cluster.node(3).port(), "public")
    });
    assert!(doomed.len() < 2, "no donor died");
    cluster.all_see("table ledger", "during");
}

/// The text of every Rust file in a folder, at any depth.
fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|it| it == "rs") => fs::read_to_string(path).unwrap(),
        Err(_) => String::new(),
    }
}

/// A test that arms a failpoint waits until it has been reached, so it is enough that each is named.
#[test]
fn every_failpoint_is_named_by_a_test() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (product, tests) = (sources(&root.join("src")), sources(&root.join("tests/cluster")));
    let names: Vec<_> =
        product.split("failpoint::reach(").skip(1).map(|call| call.split_once(')').unwrap().0).collect();
    assert!(!names.is_empty(), "the search should find the failpoints");
    let unvisited: Vec<_> = names.into_iter().filter(|quoted| !tests.contains(quoted)).collect();
    assert!(unvisited.is_empty(), "no test visits {}", unvisited.join(", "));
}
