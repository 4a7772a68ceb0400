//! Logs go to standard error, and say nothing while all is well.

use std::env;
use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::ParseError;

/// The Raft libraries report routine events, such as a peer that is not up yet, as errors. They stay off until a
/// filter names them, so that a bare `debug` is still readable.
const DEFAULT_FILTER: &str = "warn,openraft=off";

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
    let filter = EnvFilter::builder().parse(format!("{DEFAULT_FILTER},{wanted}"))?;
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match format {
        Format::Text => logs.with_ansi(colour).init(),
        Format::Json => logs.json().flatten_event(true).init(),
    }
    Ok(())
}
