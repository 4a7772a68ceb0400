//! What the tests are written in.

mod client;
mod cluster;
mod load;
mod machine;
pub mod message;
mod plain;
mod release;
mod replica;
mod sandbox;
mod shared;
mod template;

use std::fmt::Display;
use std::time::{Duration, Instant};
use std::{env, thread};

pub use client::{Client, Error};
pub use cluster::Cluster;
pub use load::Load;
pub use machine::Machine;
pub use plain::Plain;
pub use release::Release;
pub use replica::{compare, compare_definitions, converge};
pub use sandbox::{Ports, Sandbox, pgchorus};
pub use shared::{Turn, in_new_schema, shared};

/// How long anything may take before it counts as never. Generous, since no test is about speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// The protocol of every test that names none. `PROTOCOL` chooses another.
fn default_protocol() -> String {
    env::var("PROTOCOL").unwrap_or_else(|_| "certify".into())
}

/// An SQL expression for so much text, which does not compress. It differs with the expression `seed`.
pub fn noise(size_bytes: usize, seed: &str) -> String {
    format!("(select string_agg(md5({seed} || '.' || piece), '') from generate_series(1, {}) piece)", size_bytes / 32)
}

/// Repeats `attempt` until it succeeds, and fails the test with its last error if it never does.
#[track_caller]
pub fn eventually<T, E: Display>(attempt: impl FnMut() -> Result<T, E>) -> T {
    match persist(attempt) {
        Ok(value) => value,
        Err(error) => panic!("still, after {PATIENCE:?}: {error}"),
    }
}

/// The pauses grow, so that asking does not take the processor from what is being waited for.
pub fn persist<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < PATIENCE => {
                thread::sleep((start.elapsed() / 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
            }
            outcome => return outcome,
        }
    }
}
