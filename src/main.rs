//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

#![cfg_attr(feature = "fuzz", no_main, allow(dead_code))]

mod admin;
mod cli;
mod config;
mod demo;
mod failpoint;
mod files;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod member;
mod metrics;
mod node;
mod order;
mod peer;
mod protocol;
mod proxy;
mod replica;
#[cfg(test)]
mod testing;
mod tls;
mod wire;
mod writeset;

fn main() -> std::process::ExitCode {
    cli::main()
}
