//! Logs go to standard error, and say nothing while all is well.

use std::env;
use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{LevelFilter, ParseError};

/// The Raft libraries report routine events, such as a peer that is not up yet, as errors. They stay off until a
/// filter names them, so that a bare `debug` is still readable.
const DEFAULT_FILTER: &str = "warn,openraft=off";
/// These tell of changes, unless a level is given for everything.
const NEWS: &str = "pgchorus::node::narrator=info,pgchorus::node::reload=info";

#[derive(Debug, thiserror::Error)]
#[error("PGCHORUS_LOG: {0}; write it like `info` or `pgchorus::order=debug,openraft=info`")]
pub struct BadFilter(#[from] ParseError);

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub fn start(format: Format) -> Result<(), BadFilter> {
    let wanted = env::var("PGCHORUS_LOG").unwrap_or_default();
    // Of two directives for one target, the later wins.
    let has_level = wanted.split(',').any(|part| !part.is_empty() && part.parse::<LevelFilter>().is_ok());
    let news = if has_level { "" } else { NEWS };
    let filter = EnvFilter::builder().parse(format!("{DEFAULT_FILTER},{news},{wanted}"))?;
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match format {
        Format::Text => logs.with_ansi(colour).init(),
        Format::Json => logs.json().flatten_event(true).init(),
    }
    Ok(())
}
