//! The command line: arguments in, words and an exit code out.

mod arguments;
mod logging;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use self::arguments::{Arguments, Command, NodeCommand};
use self::logging::Format;
use crate::admin::{self, CopyBar};
use crate::config::Config;
use crate::demo;
use crate::node::{self, offline};
use crate::postgres::Finding;
use crate::replica::IndexReport;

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
        Command::Node(command) => match Config::load(&command.file().config, command.if_secret_is_missing()) {
            Ok(config) => block_on(perform(command, config), log_format),
            Err(error) => Failure::Usage.report(error, log_format),
        },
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

/// Outlives the node's absence, and ends only with its reader.
async fn watch_status(config: &Config, json: bool) {
    let clear = if !json && io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
    loop {
        let text = match admin::status(config).await {
            Ok(overview) if json => overview.json(),
            Ok(overview) => overview.table() + "\n",
            Err(error) if json => serde_json::json!({ "error": error.to_string() }).to_string(),
            Err(error) => format!("error: {error}\n"),
        };
        if writeln!(io::stdout(), "{clear}{text}").is_err() {
            return;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Unlike `println!`, survives a closed pipe.
fn say(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Returns whether all is well.
async fn perform(command: NodeCommand, config: Config) -> Result<bool, node::Error> {
    let name = config.name.clone();
    match command {
        NodeCommand::Run(_) => node::run(config).await?,
        NodeCommand::Check(_) => {
            let findings = offline::check(&config).await?;
            for Finding { is_fatal, place, text } in &findings {
                say(format!("{}: {place}: {text}", if *is_fatal { "refused" } else { "note" }));
            }
            let is_fit = !findings.iter().any(|finding| finding.is_fatal);
            say(if is_fit {
                "pgchorus can adopt this server."
            } else {
                "Mend what is refused before `pgchorus init`."
            });
            return Ok(is_fit);
        }
        NodeCommand::Init(_) => {
            offline::init(&config).await?;
            say(format!("{name} is a cluster of one. Start it with `pgchorus run`; other nodes can then join it."));
            say(format!("Each of them needs a copy of the secret in {}.", config.secret_file.display()));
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
        NodeCommand::Status { json, watch: true, .. } => watch_status(&config, json).await,
        NodeCommand::Status { json, .. } => {
            let overview = admin::status(&config).await?;
            say(if json {
                serde_json::to_string_pretty(&overview).expect("it is plain data")
            } else {
                overview.table()
            });
            return Ok(overview.takes_writes);
        }
        NodeCommand::Remove { name, force, .. } => {
            admin::remove(&config, name.clone(), force).await?;
            say(format!("{name} is no longer a member."));
        }
        NodeCommand::Verify { indexes, .. } => {
            let admin::Findings { version, members, tables, differences } = admin::verify(&config).await?;
            differences.iter().for_each(say);
            let verdict = if differences.is_empty() { "are identical" } else { "DIFFER" };
            say(format!("At version {version}, the members {verdict} (members: {members}, tables: {tables})."));
            let has_sound_indexes = !indexes || verify_indexes(&config).await?;
            return Ok(differences.is_empty() && has_sound_indexes);
        }
        NodeCommand::Rebuild(_) => {
            admin::rebuild(&config).await?;
            say(format!("{name} has been rebuilt, and is serving."));
        }
        NodeCommand::Reload(_) => say(format!("{name} has read its file again; {}.", admin::reload(&config).await?)),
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

/// Returns whether none is faulty.
async fn verify_indexes(config: &Config) -> Result<bool, node::Error> {
    let IndexReport { sound, faults, omissions } = admin::verify_indexes(config).await?;
    omissions.iter().chain(&faults).for_each(say);
    say(format!("Indexes were checked against their tables (sound: {sound}, faulty: {}).", faults.len()));
    Ok(faults.is_empty())
}
