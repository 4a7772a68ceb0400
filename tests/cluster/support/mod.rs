//! What the tests are written in.

mod client;
mod cluster;
pub mod message;
mod plain;
mod replica;
mod sandbox;
mod shared;

use std::fmt::Display;
use std::thread;
use std::time::{Duration, Instant};

pub use client::{Client, Error};
pub use cluster::Cluster;
pub use plain::Plain;
pub use replica::{compare, compare_definitions, converge};
pub use sandbox::{Ports, Sandbox, pgchorus};
pub use shared::{Turn, in_new_schema, shared};

/// How long anything may take before it counts as never. Generous, since no test is about speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats `attempt` until it succeeds, and fails the test with its last error if it never does.
#[track_caller]
pub fn eventually<T, E: Display>(attempt: impl FnMut() -> Result<T, E>) -> T {
    match persist(attempt) {
        Ok(value) => value,
        Err(error) => panic!("still, after {PATIENCE:?}: {error}"),
    }
}

fn persist<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}
