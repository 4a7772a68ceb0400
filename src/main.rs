//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

#![cfg_attr(feature = "fuzz", no_main, allow(dead_code))]

mod admin;
mod cli;
mod config;
mod demo;
mod disk;
mod failpoint;
mod files;
mod format;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod mark;
mod member;
mod mesh;
mod metrics;
mod node;
mod order;
mod peer;
mod postgres;
mod progress;
mod protocol;
mod proxy;
mod replica;
mod session;
#[cfg(test)]
mod testing;
mod tls;
mod wire;
mod writeset;

/// A commit makes dozens of small allocations, which glibc's allocator is slower at. That also keeps an arena for each
/// thread, and over a large transaction each would grow to hold all the buffers.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
