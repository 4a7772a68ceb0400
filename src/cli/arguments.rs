//! The commands and their help.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use clap_complete::Shell;

use super::logging::Format;
use crate::config::keys::Absence;
use crate::config::setup;
use crate::demo;

const HELP: &str = "\
Examples:
  pgchorus demo                         Start three nodes on this machine
  pgchorus run --config pgchorus.toml   Run one node of a cluster

Environment:
  PGCHORUS_LOG      What to log on standard error, such as `info` or `pgchorus::order=debug` [default: warn]
  PGCHORUS_SECRET   The cluster's secret, where its file is missing

Exit codes:
  0   Done, or stopped on request
  1   Failed, or found something wrong
  2   The arguments or the configuration are wrong, so trying again will not help";

const RUN_HELP: &str = "\
Example:
  pgchorus run --config /etc/pgchorus/pgchorus.toml

The smallest configuration, for a cluster of one that `pgchorus init` starts:
  name = \"n1\"
  state_dir = \"state\"
  postgres = \"postgresql://postgres@127.0.0.1:5432/postgres\"

A node that is in no cluster yet joins that of the other [members]. If none is in one, the first by name founds it.";

const DEMO_HELP: &str = "\
Example:
  pgchorus demo --dir /tmp/five --nodes 5 --port 7001
  psql postgresql://postgres@127.0.0.1:7003/postgres

Ctrl-C stops the cluster. The same command reopens it with its data; delete the folder to start afresh.";

#[derive(Parser)]
#[command(version, about, after_help = HELP)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// How to write logs
    #[arg(long, global = true, env = "PGCHORUS_LOG_FORMAT", value_enum, default_value_t)]
    pub log_format: Format,
}

#[derive(Args)]
pub struct NodeFile {
    /// The node's configuration, in TOML
    #[arg(long, short, value_name = "FILE", env = "PGCHORUS_CONFIG", default_value = "/etc/pgchorus/pgchorus.toml")]
    pub config: PathBuf,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a whole cluster on this machine, PostgreSQL servers included
    #[command(after_help = DEMO_HELP)]
    Demo(demo::Options),
    #[command(flatten)]
    Node(NodeCommand),
    /// Print the completions for a shell
    #[command(hide = true)]
    Completions { shell: Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Run one node beside its PostgreSQL server, until SIGTERM or Ctrl-C
    #[command(after_help = RUN_HELP)]
    Run(NodeFile),
    /// Say what in a server `init` would refuse, or what is wrong with a running cluster; change nothing
    #[command(after_help = "Example:\n  pgchorus check --config n1.toml")]
    Check(NodeFile),
    /// Make a server, with all its data, the first node of a new cluster
    #[command(after_help = "Example:\n  pgchorus init --host db1.example.com && pgchorus run")]
    Init {
        #[command(flatten)]
        node: NodeFile,
        #[command(flatten)]
        setup: setup::Options,
    },
    /// Add a stopped node to a running cluster, and fill its server with a copy
    #[command(after_help = "Example:\n  pgchorus join --config n4.toml 10.0.0.1:7401 && pgchorus run --config n4.toml")]
    Join {
        #[command(flatten)]
        node: NodeFile,
        /// A member's peer address [default: those under [members]]
        #[arg(value_name = "HOST:PORT")]
        address: Option<String>,
        /// Destroy whatever else the server holds
        #[arg(long)]
        force: bool,
        /// Keep what the server holds, which is a physical backup of a member, and catch up from the log
        #[arg(long, conflicts_with_all = ["force", "witness"])]
        from_backup: bool,
        #[command(flatten)]
        setup: setup::Options,
        /// Join as a witness, which votes and has no PostgreSQL
        #[arg(long, requires = "host")]
        witness: bool,
    },
    /// Show every member; succeed only if this node takes writes
    #[command(after_help = "Example:\n  pgchorus status --config n1.toml --json")]
    Status {
        #[command(flatten)]
        node: NodeFile,
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
        /// Print it again every second, until Ctrl-C
        #[arg(long)]
        watch: bool,
    },
    /// Take a member, running or not, out of the cluster of this running node
    #[command(after_help = "Example:\n  pgchorus remove --config n1.toml n3")]
    Remove {
        #[command(flatten)]
        node: NodeFile,
        /// Under `elect`, remove it even if the remaining sites in reach are no majority
        #[arg(long)]
        force: bool,
        /// The member's name
        name: String,
    },
    /// Compare the schema and rows of all members at one version; fail if they differ
    #[command(after_help = "Example:\n  pgchorus verify --config n1.toml")]
    Verify {
        #[command(flatten)]
        node: NodeFile,
        /// Also check each member's B-tree indexes against their tables, with amcheck
        #[arg(long)]
        indexes: bool,
    },
    /// Have this running node discard its databases and copy them from another member
    #[command(after_help = "Example:\n  pgchorus rebuild --config n2.toml")]
    Rebuild(NodeFile),
    /// Have this running node read its file again, and say which changes need a restart
    #[command(after_help = "Example:\n  pgchorus reload --config n1.toml")]
    Reload(NodeFile),
    /// Take this running node out of the balancer, and end its sessions between their transactions
    #[command(after_help = "Example:\n  pgchorus drain --config n1.toml --delay 10")]
    Drain {
        #[command(flatten)]
        node: NodeFile,
        /// How long clients can still log in, while the balancer notices
        #[arg(long, value_name = "SECONDS", default_value_t = 5)]
        delay: u16,
    },
    /// Have this drained node take clients again
    #[command(after_help = "Example:\n  pgchorus resume --config n1.toml")]
    Resume(NodeFile),
    /// Make another member the leader and the writer
    #[command(after_help = "Example:\n  pgchorus switchover --config n1.toml n2")]
    Switchover {
        #[command(flatten)]
        node: NodeFile,
        /// The member's name [default: any that is serving]
        name: Option<String>,
    },
    /// Give every member of this running node's cluster a new secret
    #[command(after_help = "Example:\n  pgchorus rotate-secret --config n1.toml")]
    RotateSecret(NodeFile),
    /// Ready this stopped node's server for pg_upgrade
    #[command(after_help = "Example:\n  pgchorus prepare-upgrade --config n1.toml")]
    PrepareUpgrade(NodeFile),
    /// After a majority is lost for good, make this stopped node a cluster of one
    #[command(after_help = "Example:\n  pgchorus recover --config n1.toml         # on each survivor\n  \
                            pgchorus recover --config n1.toml --yes   # on the one that is furthest ahead")]
    Recover {
        #[command(flatten)]
        node: NodeFile,
        /// Do it. Without this, only show how far this node's log has got
        #[arg(long)]
        yes: bool,
    },
    /// Leave this stopped node's server a plain PostgreSQL, with its data
    #[command(after_help = "Example:\n  pgchorus remove --config n1.toml n3 && pgchorus uninstall --config n3.toml")]
    Uninstall {
        #[command(flatten)]
        node: NodeFile,
        /// Even if it is still a member, whose database may lack the last commits
        #[arg(long)]
        force: bool,
    },
}

impl NodeCommand {
    pub fn if_secret_is_missing(&self) -> Absence {
        match self {
            Self::Init { .. } => Absence::Draw,
            Self::Join { .. } => Absence::Keep,
            Self::Check(_) | Self::Uninstall { .. } => Absence::Ignore,
            _ => Absence::Leave,
        }
    }

    pub fn needs_server(&self) -> bool {
        use NodeCommand::{Drain, Init, Join, PrepareUpgrade, Rebuild, Recover};
        matches!(
            self,
            Init { .. }
                | Join { from_backup: true, .. }
                | Rebuild(_)
                | Drain { .. }
                | Recover { .. }
                | PrepareUpgrade(_)
        )
    }

    /// If it is to write the node's files: what from, and whether they are a witness's.
    pub fn setup(&self) -> Option<(&setup::Options, bool)> {
        match self {
            Self::Init { setup, .. } => Some((setup, false)),
            Self::Join { setup, witness, .. } => Some((setup, *witness)),
            _ => None,
        }
        .filter(|(setup, _)| !setup.host.is_empty())
    }

    pub fn file(&self) -> &NodeFile {
        match self {
            Self::Run(node) | Self::Check(node) | Self::Rebuild(node) | Self::Reload(node) => node,
            Self::Resume(node) | Self::RotateSecret(node) | Self::PrepareUpgrade(node) => node,
            Self::Init { node, .. }
            | Self::Join { node, .. }
            | Self::Drain { node, .. }
            | Self::Switchover { node, .. }
            | Self::Status { node, .. }
            | Self::Remove { node, .. }
            | Self::Verify { node, .. }
            | Self::Recover { node, .. }
            | Self::Uninstall { node, .. } => node,
        }
    }
}
