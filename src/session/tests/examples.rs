//! What the client hears where a cluster must differ from one server.

use rand::prelude::*;

use super::cluster::conflict;
use super::script::Script;
use super::world::{Fault, RETRIES, World};
use crate::session::Decision;
use crate::session::state::State;
use crate::writeset::Version;

const INSERT: &str = "insert into t values ($)";

fn start(queries: &[&str]) -> World {
    World::new(&Script::of_queries(queries), 1)
}

fn lost(is_locked: bool) -> Decision {
    Decision::Lost { error: conflict(), winner: Version(0), is_locked, is_local: false }
}

fn heard(world: &mut World) -> String {
    world.finish();
    world.transcript().0.join(", ")
}

fn runs_of(world: &World, verb: &str) -> usize {
    world.postgres.started.iter().filter(|statement| statement.starts_with(verb)).count()
}

fn inject_in(world: &mut World, fault: Fault, is_there: impl Fn(&State) -> bool) {
    while !is_there(world.state()) {
        assert!(world.step(), "the state was never reached");
    }
    world.inject(fault);
}

#[test]
fn a_read_goes_to_the_backend_alone() {
    let mut world = start(&["select 1"]);
    assert_eq!(heard(&mut world), "D, SELECT, ready I");
    assert_eq!(world.postgres.started, ["select 1"]);
}

#[test]
fn a_read_that_writes_is_run_again_inside_a_block() {
    let mut world = start(&["select * from hidden $"]);
    assert_eq!(heard(&mut world), "WRITE 1, ready I");
    assert_eq!(world.postgres.started, ["select * from hidden 1", "begin", "select * from hidden 1", "commit"]);
}

#[test]
fn an_autocommit_statement_that_loses_is_run_again_unseen_but_not_for_ever() {
    for (losses, expected) in [(RETRIES, "WRITE 1, ready I"), (RETRIES + 1, "ERROR 40001, ready I")] {
        let mut world = start(&[INSERT]);
        world.cluster.script.extend((0..losses).map(|_| lost(false)));
        assert_eq!(heard(&mut world), expected);
        assert_eq!(runs_of(&world, "insert"), RETRIES as usize + 1);
    }
}

#[test]
fn a_clients_own_transaction_that_loses_is_not_run_again() {
    let mut world = start(&["begin", INSERT, "commit"]);
    world.cluster.script.push_back(lost(false));
    assert_eq!(heard(&mut world), "BEGIN, ready T, WRITE 1, ready T, ERROR 40001, ready I");
}

#[test]
fn a_loss_to_a_commit_that_got_past_the_locks_is_submitted_again() {
    let mut world = start(&["begin", INSERT, "commit"]);
    world.cluster.script.push_back(lost(true));
    assert_eq!(heard(&mut world), "BEGIN, ready T, WRITE 1, ready T, COMMIT, ready I");
    assert_eq!((world.cluster.submissions, runs_of(&world, "insert")), (2, 1));
}

#[test]
fn a_transaction_that_is_evicted_before_its_verdict_is_committed_by_the_applier() {
    let mut world = start(&["begin", INSERT, "commit and chain"]);
    inject_in(&mut world, Fault::Eviction, |state| matches!(state, State::Certifying(_)));
    assert_eq!(heard(&mut world), "BEGIN, ready T, WRITE 1, ready T, WARNING 01000, COMMIT, ready T");
    assert_eq!((world.committed(), world.postgres.commits.len()), (vec![1], 0));
}

#[test]
fn a_certified_commit_is_acknowledged_though_its_backend_has_died() {
    let mut world = start(&[INSERT]);
    inject_in(&mut world, Fault::BackendDies, |state| matches!(state, State::Certifying(_)));
    assert_eq!(heard(&mut world), "WRITE 1, ready I, FATAL 57P01");
}

#[test]
fn a_cancel_ends_a_wait_for_the_cluster_but_not_one_for_a_verdict() {
    let mut world = start(&["set pgchorus.consistency = strong", "select 1"]);
    inject_in(&mut world, Fault::Cancel, |state| matches!(state, State::AwaitingBarrier));
    assert_eq!(heard(&mut world), "SET, ready I, ERROR 57014, ready I");
    assert_eq!(runs_of(&world, "select"), 0);

    let mut world = start(&[INSERT]);
    inject_in(&mut world, Fault::Cancel, |state| matches!(state, State::Certifying(_)));
    assert_eq!(heard(&mut world), "WRITE 1, ready I");
}

#[test]
fn a_shutdown_waits_for_the_end_of_the_transaction() {
    let mut world = start(&["begin", INSERT, "commit"]);
    inject_in(&mut world, Fault::Shutdown, |state| matches!(state, State::BeforeReady));
    assert_eq!(heard(&mut world), "BEGIN, ready T, WRITE 1, ready T, COMMIT, ready I, FATAL 57P01");
}

#[test]
fn a_plain_commit_takes_two_round_trips_and_no_sync_of_its_own() {
    let mut script = Script::of_queries(&["begin", INSERT]);
    script.execute("commit", &mut StdRng::seed_from_u64(1));
    script.sync();
    let mut world = World::new(&script, 1);
    while !matches!(world.state(), State::Extracting(_)) {
        assert!(world.step());
    }
    world.postgres.readies = 0;
    world.finish();
    assert_eq!((world.committed(), world.postgres.readies), (vec![1], 2));
}

#[test]
fn an_eviction_while_catching_up_fails_the_execution_and_not_the_parse() {
    let mut script = Script::of_queries(&["begin", INSERT]);
    let mut world = World::new(&script, 1);
    world.finish();
    script.bytes.clear();
    script.execute("select 1", &mut StdRng::seed_from_u64(1));
    script.sync();
    (world.unsent, world.has_lease) = (script.bytes, false);
    inject_in(&mut world, Fault::Eviction, |state| matches!(state, State::CatchingUp(_)));
    let heard = heard(&mut world);
    assert!(heard.contains("ready T, 1, 2, ") && heard.ends_with("ERROR 40001, ready E"), "{heard}");
}
