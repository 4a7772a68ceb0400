//! The command line: arguments in, words and an exit code out.

mod arguments;
mod logging;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command, NodeCommand};
use crate::admin::{self, CopyBar};
use crate::config::Config;
use crate::demo;
use crate::node::{self, offline};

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
        Command::Demo(options) => match demo::run(&options) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) if error.is_usage() => Failure::Usage.report(error),
            Err(error) => Failure::Runtime.report(error),
        },
        Command::Node(command) => match Config::load(&command.file().config) {
            Ok(config) => block_on(perform(command, config)),
            Err(error) => Failure::Usage.report(error),
        },
    }
}

fn block_on(command: impl Future<Output = Result<bool, admin::Error>> + Send + 'static) -> ExitCode {
    // One thread relays more than a PostgreSQL server answers, and hands nothing between cores to do it.
    let runtime = match tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return Failure::Runtime.report(error),
    };
    let outcome = runtime.block_on(runtime.spawn(command)).expect("a panic ends the process");
    runtime.shutdown_background();
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(Failure::Runtime as u8),
        Err(error) => Failure::Runtime.report(error),
    }
}

/// Unlike `println!`, survives a closed pipe.
fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Returns whether all is well.
async fn perform(command: NodeCommand, config: Config) -> Result<bool, admin::Error> {
    let name = config.name.clone();
    match command {
        NodeCommand::Run(_) => node::run(config).await?,
        NodeCommand::Init(_) => {
            offline::init(&config).await?;
            say(format!("{name} is a cluster of one. Start it with `pgchorus run`; other nodes can then join it."));
        }
        NodeCommand::Join { address, force, .. } => {
            let (watching, watched) = tokio::sync::oneshot::channel();
            let bar = CopyBar::new();
            tokio::select! {
                joined = node::join(config, address, force, |health| drop(watching.send(health))) => joined?,
                never = bar.follow(watched) => match never {},
            }
            drop(bar);
            say(format!(
                "{name} has a copy of the cluster. Start it with `pgchorus run`; it serves once it has caught up."
            ));
        }
        NodeCommand::Status { json, .. } => {
            let overview = admin::status(&config).await?;
            say(if json {
                serde_json::to_string_pretty(&overview).expect("it is plain data")
            } else {
                overview.table()
            });
            return Ok(overview.takes_writes);
        }
        NodeCommand::Remove { name, .. } => {
            admin::remove(&config, name.clone()).await?;
            say(format!("{name} is no longer a member."));
        }
        NodeCommand::Verify(_) => {
            let admin::Findings { version, members, tables, differences } = admin::verify(&config).await?;
            differences.iter().for_each(say);
            let verdict = if differences.is_empty() { "are identical" } else { "DIFFER" };
            say(format!("At version {version}, the members {verdict} (members: {members}, tables: {tables})."));
            return Ok(differences.is_empty());
        }
        NodeCommand::Rebuild(_) => {
            admin::rebuild(&config).await?;
            say(format!("{name} has been rebuilt, and is serving."));
        }
        NodeCommand::Recover { yes: false, .. } => {
            let (term, index) = offline::log_position(&config).await?;
            say(format!("The log of {name} ends in term {term}, at entry {index}. Nothing was changed."));
            say("Add --yes on the survivor with the highest term and, among those, the highest entry.");
        }
        NodeCommand::Recover { yes: true, .. } => {
            offline::recover(&config).await?;
            say(format!(
                "{name} is a cluster of one. Start it with `pgchorus run`; add others with `pgchorus join --force`."
            ));
        }
        NodeCommand::Uninstall { force, .. } => {
            let databases = offline::uninstall(&config, force).await?;
            say(if databases.is_empty() {
                "No database held anything of pgchorus.".to_owned()
            } else {
                format!("Removed pgchorus from: {}.", databases.join(", "))
            });
        }
    }
    Ok(true)
}
