//! The errors that the proxy itself gives to clients, and their SQLSTATEs.

use std::sync::Arc;

use crate::metrics::Metrics;
use crate::protocol::Verdict;
use crate::replica::{CaptureError, Cause, Objection};
use crate::wire::backend::Report;
use crate::wire::frame::Malformed;
use crate::wire::sql::Refusal;

#[derive(Debug)]
pub enum Problem {
    Conflict { subject: String, node: Arc<str> },
    Evicted(Arc<Cause>),
    Fenced { subject: String, node: Arc<str> },
    Blocked { subject: String, node: Arc<str> },
    Undermined,
    Refused(Refusal),
    Unrepeatable(Objection),
    Backlogged { limit_bytes: usize },
    TooLarge { limit_bytes: usize },
    NoRoom(String),
    NoMajority,
    OutOfReach { nodes: Vec<String> },
    Stopped(Arc<str>),
    InDoubt { id: String },
    Cancelled,
    UnknownConsistency(String),
    UnknownCommit(String),
    ReadOnlyTransaction,
    DatabaseInUse(String),
    Internal(String),
}

/// Why a connection ends, where the server has not said so itself.
#[derive(Debug)]
pub enum Ending {
    /// One side has hung up.
    Closed,
    Malformed(Malformed),
    NotServing(String),
    ShuttingDown,
    Refused(Refusal),
    EarlyData,
    NeedsTls,
    TooManyClients,
    WrongChannel,
    /// The server asked a client on another machine for no password.
    Trusted,
}

pub const COMMIT_IN_ROUTINE: Refusal = Refusal {
    what: "COMMIT or ROLLBACK inside a procedure or DO block",
    hint: "Commit from the client, between calls.",
};

pub const HIDDEN_WRITE: Refusal = Refusal {
    what: "a write hidden in a query that has already returned rows",
    hint: "Run the query between BEGIN and COMMIT.",
};

const RETRY: &str = "Nothing was committed. Run the transaction again.";

fn refusal(severity: &str, refusal: Refusal) -> Report {
    Report::new(severity, "0A000", format!("{} cannot be replicated", refusal.what)).with(Report::HINT, refusal.hint)
}

impl Problem {
    pub fn report(&self) -> Report {
        let error = |code, message: String, hint: &str| Report::new("ERROR", code, message).with(Report::HINT, hint);
        let conflict = |subject: &str, node: &str| {
            error(
                "40001",
                format!("could not serialize access due to a concurrent change to {subject} on node {node}"),
                RETRY,
            )
        };
        match self {
            Self::Conflict { subject, node } => conflict(subject, node),
            Self::Evicted(cause) => conflict(&cause.subject, &cause.node)
                .with(Report::DETAIL, "This transaction held a lock that the other needed for its commit."),
            Self::Fenced { subject, node } => {
                error("40001", format!("could not serialize access while node {node} is altering {subject}"), RETRY)
            }
            Self::Blocked { subject, node } => error(
                "40001",
                format!("could not serialize access due to an undecided change to {subject} on node {node}"),
                "Nothing was committed. Run the transaction again when every site has been in reach.",
            ),
            Self::Undermined => error(
                "40001",
                "could not serialize access, since a tentative transaction was undone meanwhile".into(),
                RETRY,
            ),
            Self::Refused(refused) => refusal("ERROR", *refused),
            Self::Unrepeatable(Objection { node, reason }) => error(
                "0A000",
                format!("a change that node {node} cannot repeat cannot be replicated"),
                "Nothing was committed. Give that server what it lacks, or write the command so that it depends on \
                 nothing in this session or on this server alone.",
            )
            .with(Report::DETAIL, reason.as_str()),
            Self::Backlogged { limit_bytes } => error(
                "54000",
                format!("this site's undecided transactions have reached max_backlog ({limit_bytes} bytes)"),
                "Nothing was committed. Bring every site into reach, or remove one that is gone for good.",
            ),
            Self::OutOfReach { nodes } => error(
                "25006",
                format!("this needs every site, and has waited in vain for {}", nodes.join(", ")),
                "Nothing was committed. Rows can still be changed after SET pgchorus.commit = 'tentative'.",
            ),
            Self::UnknownCommit(message) => error("22023", message.clone(), "Available values: stable, tentative."),
            Self::TooLarge { limit_bytes } => error(
                "54000",
                format!("the transaction's changes exceed max_write_set ({limit_bytes} bytes)"),
                "Split it into smaller transactions.",
            ),
            Self::NoRoom(message) => error("53100", message.clone(), "Nothing was committed."),
            Self::NoMajority => error(
                "25006",
                "this node cannot reach a majority of the cluster".into(),
                "Nothing was committed. Reads still work; write on another node.",
            ),
            Self::Stopped(reason) => {
                error("25006", format!("this node has stopped replicating: {reason}"), "Connect to another node.")
            }
            Self::InDoubt { id } => error(
                "08007",
                "too few nodes answered during the commit, whose outcome is unknown".into(),
                &format!("On a node that takes writes, run: select pgchorus.fate('{id}')"),
            )
            .with(Report::DETAIL, format!("Its id is {id}.")),
            Self::Cancelled => error("57014", "canceling statement due to user request".into(), ""),
            Self::UnknownConsistency(value) => error(
                "22023",
                format!("invalid value for parameter \"pgchorus.consistency\": \"{value}\""),
                "Available values: local, strong.",
            ),
            Self::ReadOnlyTransaction => {
                error("25006", "cannot change databases in a read-only transaction".into(), "")
            }
            Self::DatabaseInUse(name) => {
                error("55006", format!("database \"{name}\" is being accessed by other users"), "")
            }
            Self::Internal(message) => error("XX000", format!("pgchorus: {message}"), ""),
        }
    }
}

impl Problem {
    pub fn count(&self, metrics: &Metrics, database: &Arc<str>) {
        use crate::metrics::Cause::{Conflict, Evicted, Fenced, InDoubt, TooLarge, Unavailable};
        let (cause, rival) = match self {
            Self::Conflict { subject, node } | Self::Blocked { subject, node } => {
                (Conflict, Some((&**subject, &**node)))
            }
            Self::Undermined => (Conflict, None),
            Self::Evicted(cause) => (Evicted, Some((&*cause.subject, &*cause.node))),
            Self::Fenced { subject, node } => (Fenced, Some((&**subject, &**node))),
            Self::TooLarge { .. } | Self::Backlogged { .. } => (TooLarge, None),
            Self::NoMajority | Self::OutOfReach { .. } | Self::Stopped(_) => (Unavailable, None),
            Self::InDoubt { .. } => (InDoubt, None),
            _ => return,
        };
        metrics.count_abort(cause, database, rival);
    }
}

/// For the verdicts that mean the same whatever was asked.
impl From<Verdict> for Problem {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Unavailable => Self::NoMajority,
            Verdict::OutOfReach { nodes } => Self::OutOfReach { nodes },
            Verdict::Backlogged { limit_bytes } => Self::Backlogged { limit_bytes },
            Verdict::InDoubt { id } => Self::InDoubt { id },
            verdict => Self::Internal(format!("the verdict {verdict:?} makes no sense here")),
        }
    }
}

impl From<CaptureError> for Problem {
    fn from(error: CaptureError) -> Self {
        match error {
            CaptureError::Refused(refusal) => Self::Refused(refusal),
            CaptureError::UnknownCommit(_) => Self::UnknownCommit(error.to_string()),
            CaptureError::Spill(_) => Self::NoRoom(error.to_string()),
            CaptureError::Malformed | CaptureError::Replica(_) => Self::Internal(error.to_string()),
        }
    }
}

impl Ending {
    pub fn report(&self) -> Option<Report> {
        Some(match self {
            Self::Closed => return None,
            Self::Malformed(problem) => Report::new("FATAL", "08P01", problem.to_string()),
            Self::NotServing(reason) => Report::new("FATAL", "57P03", reason.as_str()),
            Self::ShuttingDown => {
                Report::new("FATAL", "57P01", "terminating connection because this node is shutting down")
            }
            Self::Refused(refused) => refusal("FATAL", *refused),
            Self::EarlyData => {
                Report::new("FATAL", "08P01", "received unencrypted data after a request for encryption")
            }
            Self::NeedsTls => Report::new("FATAL", "28000", "this node accepts only encrypted connections")
                .with(Report::HINT, "Connect with sslmode=verify-full."),
            Self::TooManyClients => Report::new("FATAL", "53300", "sorry, too many clients already"),
            Self::WrongChannel => Report::new("FATAL", "28000", "SCRAM channel binding check failed"),
            Self::Trusted => Report::new("FATAL", "28000", "a login from another machine needs a password")
                .with(Report::DETAIL, "PostgreSQL sees the proxy's address, and a rule in pg_hba.conf trusts that.")
                .with(
                    Report::HINT,
                    "Change that rule to scram-sha-256, or set allow_trust in the proxy's configuration.",
                ),
        })
    }
}

impl From<Malformed> for Ending {
    fn from(problem: Malformed) -> Self {
        Self::Malformed(problem)
    }
}

impl From<std::io::Error> for Ending {
    fn from(_: std::io::Error) -> Self {
        Self::Closed
    }
}

/// The transaction is in the cluster's history, but its own session had to roll it back to let an earlier one pass.
pub fn committed_elsewhere() -> Report {
    Report::new("WARNING", "01000", "the transaction committed, but its effects on this session were lost").with(
        Report::DETAIL,
        "Its changes to temporary tables, settings, notifications and held cursors were rolled back.",
    )
}

pub fn committed_tentatively(id: &str) -> Report {
    Report::new("NOTICE", "CH002", format!("committed tentatively as {id}"))
}
