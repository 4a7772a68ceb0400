//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

#![cfg_attr(feature = "fuzz", no_main, allow(dead_code))]

mod admin;
mod cli;
mod config;
mod demo;
mod failpoint;
mod files;
mod format;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod mark;
mod member;
mod metrics;
mod node;
mod order;
mod peer;
mod postgres;
mod protocol;
mod proxy;
mod replica;
mod session;
#[cfg(test)]
mod testing;
mod tls;
mod wire;
mod writeset;

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, io};

fn main() -> std::process::ExitCode {
    if cfg!(all(target_os = "linux", target_env = "gnu")) {
        // If that fails, the only cost is memory.
        restart_with_one_arena().ok();
    }
    cli::main()
}

/// glibc gives each thread an arena, and reuses what is freed there for no other. Blocking work moves the runtime from
/// thread to thread, so over a large transaction every arena would grow to hold all the buffers. Safe code can set
/// their number only in the environment of a new program.
fn restart_with_one_arena() -> io::Result<()> {
    // glibc hides its own variable from a program with capabilities, which would then restart for ever.
    let variables = ["MALLOC_ARENA_MAX", "_PGCHORUS_RESTARTED"];
    if variables.iter().any(|name| env::var_os(name).is_some()) {
        return Ok(());
    }
    let mut arguments = env::args_os();
    let mut program = Command::new(env::current_exe()?);
    program.arg0(arguments.next().unwrap_or_default()).args(arguments).envs(variables.map(|name| (name, "1")));
    Err(program.exec())
}
