//! The command line: arguments in, words and an exit code out.

mod arguments;
mod commands;
mod logging;

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command, NodeCommand};
use self::logging::Format;
use crate::config::Config;
use crate::config::setup::{self, Draft};
use crate::{demo, node};

#[derive(Clone, Copy)]
enum Failure {
    Runtime = 1,
    /// The code that clap gives to wrong arguments.
    Usage = 2,
}

impl Failure {
    fn report(self, error: impl Display, format: Format) -> ExitCode {
        match format {
            Format::Json if tracing::enabled!(tracing::Level::ERROR) => tracing::error!("{error}"),
            _ => eprintln!("error: {error}"),
        }
        ExitCode::from(self as u8)
    }
}

pub fn main() -> ExitCode {
    let Arguments { command, log_format } = Arguments::parse();
    if let Err(error) = logging::start(log_format) {
        return Failure::Usage.report(error, log_format);
    }
    match command {
        Command::Demo(options) => match demo::run(&options) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) if error.is_usage() => Failure::Usage.report(error, log_format),
            Err(error) => Failure::Runtime.report(error, log_format),
        },
        Command::Node(command) => match configure(&command) {
            Ok((config, draft)) => block_on(commands::perform(command, config, draft), log_format),
            Err(error) => Failure::Usage.report(error, log_format),
        },
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "pgchorus", &mut io::stdout());
            ExitCode::SUCCESS
        }
        Command::Manual { folder } => match clap_mangen::generate_to(Arguments::command(), folder) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => Failure::Runtime.report(error, log_format),
        },
    }
}

/// Reads the configuration, after writing it if the command says so.
fn configure(command: &NodeCommand) -> Result<(Config, Option<Draft>), setup::Error> {
    let (file, absence) = (&command.file().config, command.if_secret_is_missing());
    let is_join = matches!(command, NodeCommand::Join { .. });
    match command.setup().filter(|(options, is_witness)| !(is_join && options.have_written(file, *is_witness))) {
        Some((options, is_witness)) => {
            Draft::begin(options, file, is_witness, absence).map(|(draft, config)| (config, Some(draft)))
        }
        None => Ok((Config::load(file, absence)?, None)),
    }
}

fn block_on(command: impl Future<Output = Result<bool, node::Error>> + Send + 'static, format: Format) -> ExitCode {
    // One thread relays more than a PostgreSQL server answers, and hands nothing between cores to do it.
    let runtime = match tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return Failure::Runtime.report(error, format),
    };
    let outcome = runtime.block_on(runtime.spawn(command)).expect("a panic ends the process");
    runtime.shutdown_background();
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(Failure::Runtime as u8),
        Err(error) => Failure::Runtime.report(error, format),
    }
}
