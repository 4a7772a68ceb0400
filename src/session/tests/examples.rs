//! What the client hears where a cluster must differ from one server.

use rand::prelude::*;

use super::cluster::conflict;
use super::script::Script;
use super::world::{Fault, RETRIES, World};
use crate::session::Decision;
use crate::session::state::State;
use crate::writeset::Version;

const INSERT: &str = "insert into t values ($)";
const BATCH: &str = "call batch($, $)";
const CREATE_INDEX: &str = "create index concurrently on t ($)";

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

#[test]
fn a_refused_prepare_ends_its_transaction() {
    const PREPARE: &str = "prepare transaction 'x'";
    for (queries, ending) in [
        (&["begin", INSERT, PREPARE][..], "ready T, ERROR 0A000, ready I"),
        (&["begin", "select 1/0", PREPARE], "ready E, ROLLBACK, ready I"),
        (&[PREPARE], "WARNING 25P01, ROLLBACK, ready I"),
    ] {
        let heard = heard(&mut start(queries));
        assert!(heard.ends_with(ending), "{heard}");
    }
}

#[test]
fn a_routine_that_loses_keeps_its_earlier_commits_and_is_not_run_again() {
    let mut world = start(&[BATCH]);
    while world.committed().is_empty() {
        assert!(world.step());
    }
    world.cluster.script.push_back(lost(false));
    assert_eq!(heard(&mut world), "ERROR 40001, ready I");
    assert_eq!((world.committed(), runs_of(&world, "call")), (vec![1], 1));
}

#[test]
fn a_routine_that_is_evicted_after_its_verdict_says_that_the_commit_stands() {
    let mut world = start(&[BATCH]);
    while world.committed().is_empty() {
        assert!(world.step());
    }
    world.inject(Fault::Eviction);
    assert_eq!(heard(&mut world), "ERROR 40003, ready I");
    assert_eq!((world.committed(), world.postgres.commits.len()), (vec![1], 0));
}

#[test]
fn a_routine_without_an_escort_cannot_commit() {
    let mut world = start(&["set event_triggers = off", BATCH]);
    assert_eq!(heard(&mut world), "SET, ready I, ERROR 0A000, ready I");
}

#[test]
fn other_nodes_take_part_in_each_stage() {
    for (query, errands) in [
        (CREATE_INDEX, "writers fence build writers fence"),
        ("drop index concurrently i$", "lockers fence"),
        ("drop index concurrently missing", ""),
        ("drop index concurrently if exists missing", ""),
        ("alter table t detach partition i$ concurrently", "lockers fence"),
        ("vacuum full t", "fence"),
        ("vacuum full analyze t", "fence analyze"),
        ("reindex table concurrently t", "build writers fence"),
        ("analyze t; select 1", "analyze"),
    ] {
        let mut world = start(&[query]);
        world.finish();
        assert_eq!(world.cluster.errands.join(" "), errands, "{query}");
    }
}

#[test]
fn nothing_is_rehearsed_without_event_triggers() {
    let mut world = start(&["set event_triggers = off", CREATE_INDEX]);
    assert_eq!(heard(&mut world), "SET, ready I, CREATE INDEX, ready I");
    assert_eq!(runs_of(&world, "create index concurrently"), 0);
}

#[test]
fn a_statement_whose_backend_dies_between_its_stages_does_not_pass_for_complete() {
    let mut world = start(&[CREATE_INDEX]);
    inject_in(&mut world, Fault::BackendDies, |state| matches!(state, State::Certifying(_)));
    assert_eq!(heard(&mut world), "FATAL 57P01");
}

#[test]
fn maintenance_does_without_a_fence_that_it_cannot_have() {
    let mut world = start(&["vacuum full t"]);
    world.cluster.hostility = 1.0;
    assert_eq!(heard(&mut world), "VACUUM, ready I");
}

#[test]
fn a_statement_that_commits_by_itself_may_follow_a_commit_in_a_pipeline() {
    let mut script = Script::default();
    for text in ["begin", "commit", "vacuum full t", CREATE_INDEX, CREATE_INDEX, BATCH] {
        script.execute(text, &mut StdRng::seed_from_u64(1));
    }
    script.sync();
    let mut world = World::new(&script, 1);
    world.finish();
    assert_eq!(world.committed(), [1, 2, 3, 4]);
}

#[test]
fn a_client_that_flushes_hears_each_statement_complete_before_it_syncs() {
    let (mut world, mut random) = (start(&[]), StdRng::seed_from_u64(1));
    let mut script = Script::default();
    for (text, tag) in
        [(CREATE_INDEX, "CREATE INDEX"), ("vacuum full t", "VACUUM"), (BATCH, "BATCH 2 3"), (INSERT, "WRITE 4")]
    {
        script.execute(text, &mut random);
        script.flush();
        world.unsent = script.bytes.split();
        while world.step() {}
        assert!(world.transcript().0.iter().any(|line| line == tag), "{tag} is not in {:?}", world.transcript());
    }
}
