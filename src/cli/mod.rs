//! The command line: arguments in, an exit code out.

mod logging;

use std::fmt::Display;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::Config;
use crate::{demo, node};

const HELP: &str = "\
Examples:
  pgchorus demo                         Start three nodes on this machine
  pgchorus run --config pgchorus.toml   Run one node of a cluster

Environment:
  PGCHORUS_LOG   What to log on standard error, such as `info` or `pgchorus::order=debug` [default: warn]

Exit codes:
  0   Stopped on request
  1   Failed to start, or could not go on
  2   The arguments or the configuration are wrong, so trying again will not help";

const RUN_HELP: &str = "\
Example:
  pgchorus run --config /etc/pgchorus/pgchorus.toml

The smallest configuration, for a cluster of one:
  name = \"n1\"
  state_dir = \"state\"
  postgres = \"postgresql://postgres@127.0.0.1:5432/postgres\"";

const DEMO_HELP: &str = "\
Example:
  pgchorus demo --dir /tmp/five --nodes 5 --port 7001
  psql postgresql://postgres@127.0.0.1:7003/postgres

Ctrl-C stops the cluster. The same command reopens it with its data; delete the folder to start afresh.";

#[derive(Parser)]
#[command(version, about, after_help = HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one node beside its PostgreSQL server, until SIGTERM or Ctrl-C
    #[command(after_help = RUN_HELP)]
    Run {
        /// The node's configuration, in TOML
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Start a whole cluster on this machine, PostgreSQL servers included
    #[command(after_help = DEMO_HELP)]
    Demo(demo::Options),
}

#[derive(Clone, Copy)]
enum Failure {
    Runtime = 1,
    /// The code that clap gives to wrong arguments.
    Usage = 2,
}

impl Failure {
    fn report(self, error: impl Display) -> ExitCode {
        eprintln!("error: {error}");
        ExitCode::from(self as u8)
    }
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if let Err(error) = logging::start() {
        return Failure::Usage.report(error);
    }
    match arguments.command {
        Command::Run { config } => match Config::load(&config).map(node::run) {
            Ok(Ok(())) => ExitCode::SUCCESS,
            Ok(Err(error)) => Failure::Runtime.report(error),
            Err(error) => Failure::Usage.report(error),
        },
        Command::Demo(options) => match demo::run(&options) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) if error.is_usage() => Failure::Usage.report(error),
            Err(error) => Failure::Runtime.report(error),
        },
    }
}
