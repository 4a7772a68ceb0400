//! Generated work, which must stop no node and leave no difference. `scripts/hunt` runs the tests that are ignored here.

mod audit;
mod dump;
mod grammar;
mod outcome;
mod races;
mod sqlsmith;
mod twin;
mod types;
mod work;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs};

use grammar::Grammar;
use twin::{Record, Twin};
use work::Work;

/// In a campaign. Each seed has a new cluster and ends with a rebuild, which cost as much as a thousand statements.
const STATEMENTS_PER_SEED: usize = 5000;

fn grammar() -> Grammar {
    Grammar::load(&["values", "work"])
}

/// Does some work on a new twin, and then audits that. If either fails, it saves the script and says how to replay it.
fn passes(name: &str, record: &mut Record, work: impl FnOnce(&mut Twin)) -> bool {
    record.script.clear();
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut twin = Twin::start(record);
        work(&mut twin);
        twin.finish();
    }));
    let script = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name).with_extension("script");
    fs::write(&script, &record.script).unwrap();
    if outcome.is_err() {
        println!("{name} failed. To see it again, run: scripts/hunt replay {}", script.display());
    }
    outcome.is_ok()
}

/// Prints the whole script of a failure, since the file may be on a machine that is gone.
#[track_caller]
fn check(name: &str, work: impl FnOnce(&mut Twin)) {
    let mut record = Record::default();
    assert!(passes(name, &mut record, work), "{name} failed, with this script:\n{}", record.script);
    let tally = record.tally;
    println!("{tally}");
    assert!(tally.succeeded * 2 > tally.statements, "most statements failed");
}

#[track_caller]
fn number(variable: &str) -> u64 {
    env::var(variable).ok().and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("{variable} is no number"))
}

#[test]
fn every_value_of_every_type_arrives_or_is_refused() {
    check("sweep", |twin| Work::new(twin, &grammar(), 0).sweep());
}

#[test]
fn random_statements_do_what_they_do_on_one_postgresql() {
    for seed in 0..2 {
        check(&format!("seed-{seed}"), |twin| Work::new(twin, &grammar(), seed).wander(600));
    }
}

#[test]
#[ignore = "scripts/hunt runs it"]
fn campaign() {
    let (grammar, statements, start) = (grammar(), number("HUNT_STATEMENTS") as usize, Instant::now());
    let (mut record, mut failed) = (Record::default(), Vec::new());
    for seed in number("HUNT_SEED").. {
        if record.tally.statements >= statements {
            break;
        }
        let work = |twin: &mut Twin| Work::new(twin, &grammar, seed).wander(statements.min(STATEMENTS_PER_SEED));
        if !passes(&format!("seed-{seed}"), &mut record, work) {
            failed.push(seed);
        }
        println!("after seed {seed}: {} statements in {} s", record.tally.statements, start.elapsed().as_secs());
    }
    println!("{}", record.tally);
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
#[ignore = "scripts/hunt runs it"]
fn replay() {
    let script = fs::read_to_string(env::var("HUNT_SCRIPT").unwrap()).unwrap();
    assert!(passes("replay", &mut Record::default(), |twin| work::replay(twin, &script)));
}

#[test]
#[ignore = "scripts/hunt runs it"]
fn sqlsmith() {
    sqlsmith::run(Duration::from_secs(60 * number("HUNT_MINUTES")), number("HUNT_SEED"));
}
