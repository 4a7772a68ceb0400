//! What holds of any script, however its steps interleave. [`World`] checks the rest.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use rand::prelude::*;

use super::postgres::Postgres;
use super::script::{LONE_STATEMENTS, Script};
use super::transcript::Transcript;
use super::world::{FAULTS, Fault, World};

/// `SESSION_SEEDS` multiplies their number.
fn for_seeds(count: u64, mut check: impl FnMut(u64, &Script, &mut StdRng)) {
    let factor = std::env::var("SESSION_SEEDS").map_or(1, |factor| factor.parse().expect("a number"));
    for seed in 0..count * factor {
        let mut random = StdRng::seed_from_u64(seed);
        let script = Script::random(&mut random);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| check(seed, &script, &mut random))) {
            eprintln!("with seed {seed}, whose client sends {:?}", script.bytes);
            resume_unwind(panic);
        }
    }
}

fn inject_at_each_step(script: &Script, seed: u64) {
    let mut calm = World::new(script, seed);
    calm.finish();
    for (step, fault) in (0..calm.steps).flat_map(|step| FAULTS.map(|fault| (step, fault))) {
        let mut world = World::new(script, seed);
        while world.steps < step && world.step() {}
        world.inject(fault);
        world.finish();
    }
}

#[test]
fn an_undisturbed_client_hears_what_it_would_from_postgresql() {
    let mut rows = 0;
    for_seeds(2000, |seed, script, _| {
        let mut alone = Postgres::default();
        alone.input = script.bytes.clone();
        while alone.can_step() {
            alone.step();
        }
        let mut world = World::new(script, seed);
        world.finish();
        assert_eq!(world.transcript(), Transcript::read(&alone.output));
        assert_eq!(world.committed(), alone.commits.into_iter().flat_map(|(_, rows)| rows).collect::<Vec<_>>());
        rows += world.committed().len();
    });
    assert!(rows > 1000, "only {rows} rows were committed");
}

#[test]
fn a_fault_at_any_one_step_leaves_the_client_knowing_what_has_committed() {
    for_seeds(12, |seed, script, _| inject_at_each_step(script, seed));
}

#[test]
fn so_does_one_in_a_statement_that_commits_by_itself() {
    let statements = LONE_STATEMENTS.iter().chain(&["cluster t using $", "analyze t"]);
    for (seed, statement) in (0..).zip(statements) {
        let mut script = Script::of_queries(&[statement]);
        script.execute(statement, &mut StdRng::seed_from_u64(seed));
        script.sync();
        inject_at_each_step(&script, seed);
    }
}

#[test]
fn so_do_many_faults_and_a_hostile_cluster_in_every_state() {
    let mut states = HashSet::new();
    for_seeds(3000, |seed, script, random| {
        let mut script = script.clone();
        if random.random_bool(0.2) {
            script.terminate(random);
        }
        let mut world = World::new(&script, seed);
        world.cluster.hostility = random.random_range(0.0..0.5);
        let rate = random.random_range(0.0..0.2);
        while world.step() {
            let weight = |fault: &Fault| if matches!(fault, Fault::BackendDies | Fault::Shutdown) { 1 } else { 12 };
            if random.random_bool(rate) {
                world.inject(*FAULTS.choose_weighted(random, weight).unwrap());
            }
        }
        world.finish();
        states.extend(world.states_seen.into_values());
    });

    let (_, variants) = include_str!("../state.rs").split_once("pub enum State {").unwrap();
    let lines = variants.lines().take_while(|&line| line != "}").filter_map(|line| line.strip_prefix("    "));
    let names = lines.map(|line| line.chars().take_while(char::is_ascii_alphabetic).collect::<String>());
    let unreached: Vec<_> = names.filter(|name| !name.is_empty() && !states.contains(name)).collect();
    assert_eq!(unreached, ["Closing"], "only a state that waits for nothing is never seen");
}
