//! Logs go to standard error, and say nothing while all is well.

use std::env;
use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::ParseError;

/// The Raft libraries report routine events, such as a peer that is not up yet, as errors. They stay off until a
/// filter names them, so that a bare `debug` is still readable.
const DEFAULT_FILTER: &str = "warn,openraft=off,raft_log=off";

#[derive(Debug, thiserror::Error)]
#[error("PGCHORUS_LOG: {0}; write it like `info` or `pgchorus::order=debug,openraft=info`")]
pub struct BadFilter(#[from] ParseError);

pub fn start() -> Result<(), BadFilter> {
    let wanted = env::var("PGCHORUS_LOG").unwrap_or_default();
    // Of two directives for one target, the later wins.
    let filter = EnvFilter::builder().parse(format!("{DEFAULT_FILTER},{wanted}"))?;
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).with_ansi(colour).init();
    Ok(())
}
