//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

mod cli;
mod config;
mod demo;
mod member;
mod node;
mod order;
mod peer;
mod wire;

fn main() -> std::process::ExitCode {
    cli::main()
}
