//! The nodes are replaced one at a time, under load.

use std::fs;
use std::process::ExitStatus;

use serde_json::json;

use super::bank::Bank;
use super::ddl::Round;
use super::{keys, tentative};
use crate::support::{Cluster, Release, eventually, persist};

under_each_protocol!(two_releases_work_side_by_side_and_then_switch);

fn two_releases_work_side_by_side_and_then_switch(protocol: &str) {
    let mut cluster =
        Cluster::of_release(Release::Previous, protocol, 3, &format!("{}; {}", keys::schema(), tentative::SCHEMA));
    let mut aborted = (protocol == "elect").then(|| tentative::abort_three(&mut cluster)).into_iter().flatten();
    let mut take_ddl = |cluster: &Cluster, origin, label| {
        Round::play(cluster, origin, label);
        aborted.next().inspect(|id| tentative::dismiss(cluster, origin, id));
    };
    // A donor's dump then names tables that only its own release has.
    cluster.set_up("create role auditor; grant select on all tables in schema pgchorus to auditor");
    let bank = Bank::open(&cluster);
    bank.await_progress();

    cluster.upgrade(1);
    bank.await_progress();
    assert_waits_for(&cluster, 1, &["n2", "n3"]);
    take_ddl(&cluster, 1, "new");
    take_ddl(&cluster, 2, "old");
    keys::assert_conflicts(&cluster, 1, 2);
    keys::assert_conflicts(&cluster, 2, 1);
    cluster.verify(1);
    // Only the previous release can be the donor.
    take_copy(&mut cluster, 1, |cluster| rebuild(cluster, 1));
    bank.await_progress();

    cluster.upgrade(2);
    bank.await_progress();
    // Only this release can be the donor.
    take_copy(&mut cluster, 3, |cluster| rebuild(cluster, 3));
    bank.await_progress();
    keys::assert_conflicts(&cluster, 1, 3);
    cluster.verify(3);
    assert_waits_for(&cluster, 2, &["n3"]);

    cluster.upgrade(3);
    cluster.await_switch();
    bank.await_progress();
    assert!(cluster.operate(1, &["status"]).ends_with("Format 2 is in force.\n"));
    take_ddl(&cluster, 3, "switched");
    keys::assert_conflicts(&cluster, 3, 2);

    assert_previous_is_refused(&mut cluster, 3);
    bank.await_progress();
    bank.close_and_audit(&cluster);
    cluster.verify(2);
}

/// Release 0.1.0 recorded such a grant as the owner's on every node but its origin.
#[test]
fn a_privilege_that_was_passed_on_under_the_previous_release_is_revoked_everywhere() {
    let setup = "create role alice; create role bob; grant create on database postgres to alice with grant option";
    let mut cluster = Cluster::of_release(Release::Previous, "certify", 2, setup);
    cluster.client(1).run("set role alice; grant create on database postgres to bob");
    cluster.upgrade(1);
    cluster.insist(1, "set role alice; revoke create on database postgres from bob");
    cluster.catch_up(2);
    cluster.backend(2).sees("select has_database_privilege('bob', 'postgres', 'create')", "f");
}

under_each_protocol!(the_previous_release_joins_before_the_switch);

fn the_previous_release_joins_before_the_switch(protocol: &str) {
    let mut cluster = Cluster::of_release(Release::Previous, protocol, 3, &keys::schema());
    // A donor amends its dump for such an overload, but not with calls that the joiner lacks.
    cluster.set_up(
        "create function greet(int) returns int language sql return 1; create view greeting as select greet(1);
         create function greet(text, int default 0) returns int language sql return 2",
    );
    cluster.upgrade(1);
    cluster.upgrade(2);

    // A member that does not answer may be of any release.
    cluster.stop_proxy(3);
    eventually(|| match cluster.sandbox.run(&mut cluster.command(1, &["status"])).1 {
        status if status.ends_with("The switch to format 2 waits for n3 (unreachable).\n") => Ok(()),
        status => Err(status),
    });

    take_copy(&mut cluster, 3, |cluster| {
        fs::remove_dir_all(cluster.state_dir(3)).unwrap();
        cluster.restart_proxy(3);
    });
    keys::assert_conflicts(&cluster, 2, 3);
    assert_waits_for(&cluster, 1, &["n3"]);

    cluster.upgrade(3);
    cluster.await_switch();
    cluster.verify(3);
}

#[track_caller]
fn assert_waits_for(cluster: &Cluster, node: usize, names: &[&str]) {
    cluster.await_status(node, &json!({ "format": 1, "switch_waits_for": names }));
    let laggards: Vec<_> =
        names.iter().map(|name| format!("{name} (release {})", Release::Previous.number())).collect();
    let closing = format!("Format 1 is in force. The switch to format 2 waits for {}.\n", laggards.join(", "));
    eventually(|| {
        let (_, status) = cluster.sandbox.run(&mut cluster.command(node, &["status"]));
        let shows_release = |member: usize| {
            let line = status.lines().find(|line| line.starts_with(&format!("n{member} "))).unwrap_or_default();
            line.split_whitespace().any(|cell| cell == cluster.node(member).release.number())
        };
        let is_right = status.contains("RELEASE") && status.ends_with(&closing) && cluster.numbers().all(shows_release);
        if is_right { Ok(()) } else { Err(status) }
    });
    cluster.numbers().for_each(|member| assert_eq!(cluster.stored_format(member), Some(1), "n{member}"));
}

/// Checks that what `cause` does has the node take a full copy from one of the other release.
#[track_caller]
fn take_copy(cluster: &mut Cluster, node: usize, cause: impl FnOnce(&mut Cluster)) {
    let earlier_bytes = cluster.log(node).len();
    cause(cluster);
    let line = eventually(|| {
        let log = cluster.log(node).split_off(earlier_bytes);
        log.lines().find(|line| line.contains("took a full copy")).map(str::to_owned).ok_or(log)
    });
    let donor = cluster.numbers().find(|donor| line.contains(&format!("donor=\"n{donor}\""))).expect(&line);
    assert_ne!(cluster.node(donor).release, cluster.node(node).release, "{line}");
    cluster.await_voters();
}

/// The refusals must also leave the node as it was.
#[track_caller]
fn assert_previous_is_refused(cluster: &mut Cluster, node: usize) {
    cluster.stop_proxy(node);
    cluster.replace_binary(node, Release::Previous);
    assert_told_to_upgrade(cluster, node, "run");

    let (state, aside) = (cluster.state_dir(node), cluster.sandbox.path("state-aside"));
    fs::rename(&state, &aside).unwrap();
    assert_told_to_upgrade(cluster, node, "join");
    fs::remove_dir_all(&state).unwrap();
    fs::rename(&aside, &state).unwrap();

    let copies = cluster.full_copies();
    cluster.replace_binary(node, Release::Current);
    cluster.restart_proxy(node);
    cluster.await_serving(node);
    assert_eq!(cluster.full_copies(), copies);
}

#[track_caller]
fn assert_told_to_upgrade(cluster: &Cluster, node: usize, command: &str) {
    let (exit, output) = run_patiently(cluster, node, command);
    assert!(exit.code() == Some(1) && output.contains("upgrade"), "{command} ended with {exit}: {output}");
}

#[track_caller]
fn rebuild(cluster: &Cluster, node: usize) {
    let (exit, output) = run_patiently(cluster, node, "rebuild");
    assert!(exit.success(), "rebuild ended with {exit}: {output}");
}

/// Gives up in the end, since a copy that keeps failing is tried for ever, and a `run` that is admitted never exits.
#[track_caller]
fn run_patiently(cluster: &Cluster, node: usize, command: &str) -> (ExitStatus, String) {
    let log = format!("{command}-n{node}.log");
    let mut process = cluster.sandbox.spawn(&mut cluster.command(node, &[command]), &log);
    let mut poll = || process.try_wait().unwrap().ok_or_else(|| format!("{command} has not ended on n{node}"));
    // A copy under load is the longest single wait in these tests, so it gets twice the usual patience.
    let exit = persist(&mut poll).unwrap_or_else(|_| eventually(poll));
    (exit, cluster.sandbox.read(&log))
}
