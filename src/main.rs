//! Synchronous, write-anywhere replication for stock PostgreSQL. `docs/architecture.md` maps the source.

mod cli;
mod config;
mod demo;
mod member;
mod node;
mod order;
mod peer;
mod protocol;
mod proxy;
mod replica;
mod state;
#[cfg(test)]
mod testing;
mod wire;
mod writeset;

fn main() -> std::process::ExitCode {
    cli::main()
}
