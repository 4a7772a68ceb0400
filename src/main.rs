//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

mod admin;
mod cli;
mod config;
mod demo;
mod failpoint;
mod files;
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
