//! Nodes that stop at a commit get going again with no operator, and lose nothing that was acknowledged.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use crate::support::{Client, Cluster, Ports, eventually};
use crate::watching::comes_to_answer;

const TABLE: &str = "create table t (id int primary key, v int); insert into t select generate_series(1, 50), 0";
const DATABASE: &str = "select oid from pg_database where datname = 'postgres'";

fn start(setup: &str) -> Cluster {
    let mut cluster = Cluster::start(setup);
    cluster.expects_repairs = true;
    cluster
}

/// Oldest first, each without its heading and its problem.
fn reports(cluster: &Cluster, node: usize) -> Vec<String> {
    let folder = fs::read_dir(cluster.state_dir(node).join("repairs")).into_iter().flatten();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let entries = |text: String| {
        let mut lines: Vec<_> =
            text.lines().skip(1).filter(|line| line.contains(",\"public.") || line.starts_with("st")).collect();
        lines.retain(|line| !line.starts_with("problem"));
        lines.sort_unstable();
        lines.join(" ").replace('"', "")
    };
    paths.iter().map(|path| entries(fs::read_to_string(path).unwrap())).collect()
}

#[track_caller]
fn await_repair(cluster: &Cluster, node: usize) {
    cluster.insist(node, "set pgchorus.consistency = strong; commit; select");
}

#[track_caller]
fn all_serve(cluster: &Cluster) {
    cluster.numbers().for_each(|node| await_repair(cluster, node));
    cluster.settle();
}

#[test]
fn rows_changed_behind_a_replicas_back_are_repaired_by_table_under_load() {
    let mut cluster = start(&format!(
        "{TABLE}; create table bag (word text); insert into bag values ('a'), ('a'), ('b');
         create function twice(int) returns int language sql immutable return 2 * $1; create index on t (twice(v))"
    ));
    let (http, database) = (Ports::reserve(), cluster.backend(2).run(DATABASE));
    cluster.reconfigure(2, &format!("http_listen = '127.0.0.1:{}'", http.first));

    let is_done = AtomicBool::new(false);
    let increments = thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut client = cluster.client(3);
            let mut increment = || client.run("update t set v = v + 1 where id = 1");
            std::iter::from_fn(|| (!is_done.load(Ordering::Relaxed)).then(&mut increment)).count()
        });
        let meddling = scope.spawn(|| {
            for (meddling, commit) in [
                ("update t set v = 7 where id in (41, 42)", "update t set v = 1 where id = 41"),
                ("delete from t where id = 30", "delete from t where id = 30"),
                ("insert into t values (51, 9)", "insert into t values (51, 0)"),
                ("update bag set word = 'b'", "delete from bag where word = 'a'"),
            ] {
                cluster.meddler(2).run(meddling);
                cluster.client(1).run(commit);
                await_repair(&cluster, 2);
            }
        });
        let outcome = meddling.join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
        load.join().unwrap()
    });

    all_serve(&cluster);
    cluster.all_see("select count(*), sum(v), (table bag) from t", &format!("50|{}|b", increments + 1));
    cluster.backend(2).sees(DATABASE, &database);
    assert_eq!(
        reports(&cluster, 2),
        [
            "added,public.t,(41,0) added,public.t,(42,0) removed,public.t,(41,7) removed,public.t,(42,7)",
            "added,public.t,(30,0)",
            "removed,public.t,(51,9)",
            "added,public.bag,(a) added,public.bag,(a) removed,public.bag,(b) removed,public.bag,(b)",
        ]
    );
    assert!(cluster.log(2).contains("public.t lacks the row (41,0)"));
    comes_to_answer(http.first, "/metrics", &["pgchorus_repairs_total{kind=\"table\"} 4\n"]);

    // A node that dies in the middle starts the repair again.
    cluster.kill_proxy(2);
    cluster.restart_doomed(2, "before-repair");
    cluster.await_serving(2);
    cluster.meddler(2).run("delete from bag");
    cluster.client(1).run("update bag set word = 'c'");
    cluster.await_failpoint(2, "before-repair");
    cluster.restart_proxy(2);
    all_serve(&cluster);
    cluster.all_see("table bag", "c");
}

#[test]
fn a_commit_that_only_its_origin_could_apply_stands() {
    let cluster = start(TABLE);
    cluster.meddler(1).run("update t set v = 7 where id > 40; delete from t where id < 10");
    let mut client = cluster.client(1);
    (41..44).for_each(|id| drop(client.run(&format!("update t set v = v + 1 where id = {id}"))));
    // In the rows that the commit left alone, the majority is right.
    cluster.await_log(1, "it took table public.t");
    all_serve(&cluster);
    cluster.all_see("select count(*), sum(v) from t", "50|24");

    // The rows are right, so this takes full copies.
    for node in [2, 3] {
        cluster.meddler(node).run("alter table t add stray int default 5");
    }
    cluster.client(1).run("insert into t values (51, 1)");
    cluster.insist(1, "update t set v = 2 where id = 51");
    let is_emptied =
        |node| Client::login_to("pgchorus copying", cluster.node(node).backend_port(), "postgres", "", "").is_ok();
    eventually(|| {
        assert!(![2, 3, 2].into_iter().all(is_emptied), "a majority is emptied at once");
        (2..=3).all(|node| cluster.log(node).contains("it took a full copy")).then_some(()).ok_or("a copy is missing")
    });
    all_serve(&cluster);
    cluster.all_see("select * from t where v > 0 order by id", "41|8;42|8;43|8;51|2");
    assert!(reports(&cluster, 2).last().unwrap().contains("held,public.t,(41,8,5)"));
}

/// Node 1 dies between the verdict and its own commit, and `meddling` then keeps it from applying that.
fn orphan(cluster: &mut Cluster, commit: &str, meddling: impl Fn(&Cluster)) {
    cluster.kill_proxy(1);
    cluster.restart_doomed(1, "after-verdict");
    cluster.await_serving(1);
    let mut client = cluster.client(1);
    client.run(&format!("begin; {commit}"));
    client.attempt("commit").unwrap_err();
    eventually(|| Ports::check_free(cluster.node(1).port()));
    meddling(cluster);
    cluster.restart_proxy(1);
}

#[test]
fn a_commit_that_nobody_can_apply_is_made_to_fit() {
    let mut cluster = start(TABLE);
    cluster.meddler(1).run("update t set v = 7 where id = 41");
    let commit = "update t set v = v + 1 where id = 41; insert into t values (51, 1)";
    orphan(&mut cluster, commit, |cluster| {
        drop(cluster.meddler(1).run("update t set v = 9 where id = 41; insert into t values (51, 9)"))
    });
    // Each step has its own time limit, since one follows the other.
    for event in ["overrules the others", "it took a full copy"] {
        eventually(|| cluster.numbers().any(|node| cluster.log(node).contains(event)).then_some(()).ok_or(event));
    }
    all_serve(&cluster);
    cluster.all_see("select * from t where v > 0 order by id", "41|8;51|1");
    // Each node keeps the row that it gave up. If it is the origin that overrules, the others may amend their own tables
    // too, before they hear of that.
    let first: Vec<_> = cluster.numbers().map(|node| reports(&cluster, node).remove(0)).collect();
    let is_amended = |report: &String| report.starts_with("added,public.t,(41,7) removed,public.t,(41,");
    assert!(first.iter().any(is_amended), "{first:?}");
    assert!(first.iter().all(|report| is_amended(report) || report.contains("held,public.t,(41,")), "{first:?}");
}

#[test]
fn a_commit_that_cannot_be_made_to_fit_is_left_out_and_kept() {
    let mut cluster = Cluster::alone(TABLE);
    cluster.expects_repairs = true;
    orphan(&mut cluster, "insert into t values (51, 1)", |cluster| {
        drop(cluster.meddler(1).run("alter table t drop v"))
    });
    all_serve(&cluster);
    cluster.all_see("select count(*) from t", "50");
    assert_eq!(reports(&cluster, 1), ["new,public.t,(51,1)"]);
}

#[test]
fn members_that_have_stopped_wait_for_an_absent_one() {
    let mut cluster = start(&format!("{TABLE}; create table u (id int)"));
    [1, 2].into_iter().for_each(|node| cluster.reconfigure(node, "auto_repair = false"));
    // They stop at different commits, so that each would need the other.
    cluster.meddler(2).run("delete from t where id = 1");
    cluster.meddler(1).run("delete from t where id = 2");
    [1, 2].into_iter().for_each(|node| drop(cluster.meddler(node).run("alter table u add stray int")));
    let mut client = cluster.client(3);
    for commit in ["update t set v = 1 where id = 1", "update t set v = 2 where id = 2", "insert into u values (3)"] {
        client.run(commit);
    }
    cluster.stop_proxy(3);
    for node in [1, 2] {
        cluster.stop_proxy(node);
        cluster.edit_config(node, |config| config.replace("auto_repair = false", ""));
        cluster.restart_proxy(node);
    }
    // Under `elect` nothing is decided while a site is away.
    if cluster.protocol != "elect" {
        [1, 2].into_iter().for_each(|node| cluster.await_log(node, "one that may be sound is away"));
    }
    cluster.restart_proxy(3);
    all_serve(&cluster);
    cluster.all_see("select sum(v), (table u) from t", "3|3");
    assert!(!cluster.log(3).contains("has stopped serving"));
}

#[test]
fn a_table_without_a_key_is_made_to_fit_what_a_majority_lacks() {
    let cluster = start("create table t (v int); insert into t values (1), (2)");
    cluster.meddler(1).run("insert into t values (3)");
    cluster.client(1).run("update t set v = 4 where v = 3");
    eventually(|| {
        let has_amended = |node| cluster.log(node).contains("made table public.t fit the commit");
        (2..=3).any(has_amended).then_some(()).ok_or("no node has amended the table")
    });
    all_serve(&cluster);
    // The origin may yet pause for a moment, to compare its table with theirs.
    cluster.numbers().for_each(|node| cluster.backend(node).sees("select v from t order by v", "1;2;4"));
}
