//! The errors that the proxy itself gives to clients, and their SQLSTATEs.

use std::sync::Arc;

use pgwire::messages::response::{ErrorResponse, NoticeResponse};

use crate::metrics;
use crate::protocol::Verdict;
use crate::replica::{CaptureError, Cause, Objection};
use crate::wire::backend::Report;
use crate::wire::frame::{Frame, Malformed};
use crate::wire::sql::{InvalidSetting, Refusal};

#[derive(Clone, Debug)]
pub enum ClientError {
    Conflict {
        subject: String,
        node: Arc<str>,
    },
    Evicted(Arc<Cause>),
    Fenced {
        subject: String,
        node: Arc<str>,
    },
    Blocked {
        subject: String,
        node: Arc<str>,
    },
    Undermined,
    Refused(Refusal),
    /// A query passed for a read, and the database's guard found that it wrote.
    HiddenWrite,
    Unrepeatable(Objection),
    Backlogged {
        limit_bytes: usize,
    },
    TooLarge {
        limit_bytes: usize,
    },
    NoRoom(String),
    NoMajority,
    OutOfReach {
        nodes: Vec<String>,
    },
    Stopped(Arc<str>),
    InDoubt {
        id: String,
    },
    Cancelled,
    InvalidSetting(InvalidSetting),
    /// The applier had to finish a commit inside it. Unless that `is_visible`, a repair may yet leave it out.
    RoutineStopped {
        is_visible: bool,
    },
    UnknownCommit(String),
    ReadOnlyTransaction,
    /// What PostgreSQL has said, or would say, about a command that ran on another connection.
    Postgres {
        code: String,
        message: String,
        detail: String,
        hint: String,
    },
    Internal(String),
}

/// Why a request has failed, as far as that decides whether to run it again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RetryClass {
    /// It lost to another transaction.
    Conflict,
    HiddenWrite,
    Final,
}

/// Why a connection ends, where the server has not said so itself.
#[derive(Debug)]
pub enum Disconnect {
    /// One side has hung up.
    HungUp,
    Malformed(Malformed),
    NotServing(String),
    ShuttingDown,
    Refused(Refusal),
    EarlyData,
    NeedsTls,
    NoProxyHeader,
    /// An operator has taken the node out of service.
    Drained,
    TooManyClients,
    WrongChannel,
    /// The server asked a client on another machine for no password.
    Trusted,
    UnknownRoute(String),
    /// The server has a `pgchorus.route` that the proxy could not see before the login.
    HiddenRoute,
    WriterChanged,
    LocksLost,
    NotificationsMissed,
}

pub const COMMIT_IN_ROUTINE: Refusal = Refusal {
    what: "COMMIT or ROLLBACK in this routine",
    hint: "A routine that commits may not change roles, databases or catalogs, call setval, explain CREATE TABLE AS, or \
           run with event triggers off. Commit from the client, between calls.",
};

pub const ROLES_IN_ROUTINE: Refusal = Refusal {
    what: "a change to a role or a database by a routine that commits",
    hint: "That change has been taken back, and the routine's other commits stay. Make it in a statement of its own.",
};

const HIDDEN_WRITE: Refusal = Refusal {
    what: "a write hidden in a query that has already returned rows",
    hint: "Run the query between BEGIN and COMMIT.",
};

const RETRY: &str = "Nothing was committed. Run the transaction again.";
const BATCHES_STAY: &str = "This transaction was not committed, but those that the routine had committed stay.";

/// Those of an ErrorResponse or a NoticeResponse.
struct Fields(Vec<(u8, String)>);

impl Fields {
    fn new(severity: &str, code: &str, message: impl Into<String>) -> Self {
        Self(Vec::new())
            .with(Report::LOCALIZED_SEVERITY, severity)
            .with(Report::SEVERITY, severity)
            .with(Report::CODE, code)
            .with(Report::MESSAGE, message)
    }

    /// An empty value adds nothing.
    fn with(mut self, field: u8, value: impl Into<String>) -> Self {
        self.0.extend(Some((field, value.into())).filter(|(_, value)| !value.is_empty()));
        self
    }
}

fn refusal(severity: &str, refusal: Refusal) -> Fields {
    Fields::new(severity, "0A000", format!("{} cannot be replicated", refusal.what)).with(Report::HINT, refusal.hint)
}

impl ClientError {
    pub fn postgres(code: &str, message: impl Into<String>) -> Self {
        Self::Postgres { code: code.into(), message: message.into(), detail: String::new(), hint: String::new() }
    }

    pub fn backend_lost() -> Self {
        Self::Internal("the backend was lost before the commit".into())
    }

    pub fn retry_class(&self) -> RetryClass {
        match self {
            Self::Conflict { .. } | Self::Evicted(_) | Self::Fenced { .. } | Self::Undermined => RetryClass::Conflict,
            Self::HiddenWrite => RetryClass::HiddenWrite,
            _ => RetryClass::Final,
        }
    }

    /// The names in it are in UTF-8, so a client that reads something else gets only what is ASCII of them.
    pub fn frame(&self, speaks_utf8: bool, follows_batches: bool) -> Frame {
        let Fields(mut fields) = self.fields();
        for (_, value) in fields.iter_mut().filter(|_| follows_batches) {
            *value = value.replace(RETRY, BATCHES_STAY).replace("Nothing was committed.", BATCHES_STAY);
        }
        for (_, value) in fields.iter_mut().filter(|_| !speaks_utf8) {
            *value = value.bytes().map(|byte| if byte.is_ascii() { char::from(byte) } else { '?' }).collect();
        }
        Frame::of(&ErrorResponse::new(fields))
    }

    fn fields(&self) -> Fields {
        let error = |code, message: String, hint: &str| Fields::new("ERROR", code, message).with(Report::HINT, hint);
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
                error("40001", format!("could not serialize access while node {node} has reserved {subject}"), RETRY)
                    .with(
                        Report::DETAIL,
                        "It does that for DDL, for maintenance, and for a statement that keeps losing conflicts.",
                    )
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
            Self::HiddenWrite => refusal("ERROR", HIDDEN_WRITE),
            Self::Unrepeatable(Objection { node, reason }) => error(
                "0A000",
                format!("a change that node {node} cannot repeat cannot be replicated"),
                "Nothing was committed. Give that server what it lacks, or write the command so that it depends on \
                 nothing in this session or on this server alone. If that node has an older PostgreSQL, run it there.",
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
            Self::RoutineStopped { is_visible: true } => error(
                "40003",
                "the routine was stopped at a COMMIT, which has taken effect".into(),
                "That commit and the earlier ones stay. Nothing after it has run.",
            ),
            Self::RoutineStopped { is_visible: false } => {
                error("08007", "this node has stopped serving during a COMMIT, whose outcome is unknown".into(), "")
            }
            Self::InvalidSetting(InvalidSetting::Value { name, value }) => error(
                "22023",
                format!("invalid value for parameter \"pgchorus.{name}\": \"{value}\""),
                &format!("Available values: {}.", InvalidSetting::values_of(name).join(", ")),
            ),
            Self::InvalidSetting(InvalidSetting::Route) => error(
                "55P02",
                "parameter \"pgchorus.route\" cannot be set after connection start".into(),
                "Set it for the database, for the role, or in the options of a new connection.",
            ),
            Self::ReadOnlyTransaction => {
                error("25006", "cannot change databases in a read-only transaction".into(), "")
            }
            Self::Postgres { code, message, detail, hint } => {
                error(code, message.clone(), hint).with(Report::DETAIL, detail.as_str())
            }
            Self::Internal(message) => error("XX000", format!("pgchorus: {message}"), ""),
        }
    }

    /// How it counts among the aborts, if it does, and for a conflict what that was about and with which node.
    pub fn abort_cause(&self) -> Option<(metrics::Cause, Option<(&str, &str)>)> {
        use metrics::Cause::{Conflict, Evicted, Fenced, InDoubt, TooLarge, Unavailable};
        Some(match self {
            Self::Conflict { subject, node } | Self::Blocked { subject, node } => {
                (Conflict, Some((&**subject, &**node)))
            }
            Self::Undermined => (Conflict, None),
            Self::Evicted(cause) => (Evicted, Some((&*cause.subject, &*cause.node))),
            Self::Fenced { subject, node } => (Fenced, Some((&**subject, &**node))),
            Self::TooLarge { .. } | Self::Backlogged { .. } => (TooLarge, None),
            Self::NoMajority | Self::OutOfReach { .. } | Self::Stopped(_) => (Unavailable, None),
            Self::InDoubt { .. } => (InDoubt, None),
            _ => return None,
        })
    }
}

/// For the verdicts that mean the same whatever was asked.
impl From<Verdict> for ClientError {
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

impl From<CaptureError> for ClientError {
    fn from(error: CaptureError) -> Self {
        match error {
            CaptureError::Refused(refusal) => Self::Refused(refusal),
            CaptureError::UnknownCommit(_) => Self::UnknownCommit(error.to_string()),
            CaptureError::Spill(_) => Self::NoRoom(error.to_string()),
            CaptureError::Malformed | CaptureError::Replica(_) => Self::Internal(error.to_string()),
        }
    }
}

impl Disconnect {
    /// The client's last message, if it gets one.
    pub fn frame(&self) -> Option<Frame> {
        let Fields(fields) = match self {
            Self::HungUp => return None,
            Self::Malformed(problem) => Fields::new("FATAL", "08P01", problem.to_string()),
            Self::NotServing(reason) => Fields::new("FATAL", "57P03", reason.as_str()),
            Self::ShuttingDown => {
                Fields::new("FATAL", "57P01", "terminating connection because this node is shutting down")
            }
            Self::Refused(refused) => refusal("FATAL", *refused),
            Self::EarlyData => {
                Fields::new("FATAL", "08P01", "received unencrypted data after a request for encryption")
            }
            Self::NeedsTls => Fields::new("FATAL", "28000", "this node accepts only encrypted connections")
                .with(Report::HINT, "Connect with sslmode=verify-full."),
            Self::NoProxyHeader => Fields::new("FATAL", "08P01", "this address must begin with the PROXY protocol")
                .with(Report::HINT, "Have the balancer send it, or take the address out of proxy_protocol_from."),
            Self::Drained => Fields::new("FATAL", "57P01", "terminating connection because this node is being drained"),
            Self::UnknownRoute(value) => {
                Fields::new("FATAL", "22023", format!("invalid value for parameter \"pgchorus.route\": \"{value}\""))
                    .with(Report::HINT, "Available values: local, and under certify and vote, writer.")
            }
            Self::HiddenRoute => {
                Fields::new("FATAL", "57P03", "parameter \"pgchorus.route\" was not known before the login").with(
                    Report::HINT,
                    "If it has just been changed, connect again. It cannot be set in postgresql.conf.",
                )
            }
            Self::WriterChanged => {
                Fields::new("FATAL", "57P01", "terminating connection because another node is now the writer")
            }
            Self::LocksLost => Fields::new(
                "FATAL",
                "57P01",
                "terminating connection because this node can no longer keep its advisory locks",
            ),
            Self::NotificationsMissed => {
                Fields::new("FATAL", "57P01", "terminating connection because it may have missed notifications")
            }
            Self::TooManyClients => Fields::new("FATAL", "53300", "sorry, too many clients already"),
            Self::WrongChannel => Fields::new("FATAL", "28000", "SCRAM channel binding check failed"),
            Self::Trusted => Fields::new("FATAL", "28000", "a login from another machine needs a password")
                .with(Report::DETAIL, "PostgreSQL sees the proxy's address, and a rule in pg_hba.conf trusts that.")
                .with(
                    Report::HINT,
                    "Change that rule to scram-sha-256, or set allow_trust in the proxy's configuration.",
                ),
        };
        Some(Frame::of(&ErrorResponse::new(fields)))
    }
}

impl From<Malformed> for Disconnect {
    fn from(problem: Malformed) -> Self {
        Self::Malformed(problem)
    }
}

impl From<std::io::Error> for Disconnect {
    fn from(_: std::io::Error) -> Self {
        Self::HungUp
    }
}

/// The transaction is in the cluster's history, but its own session had to roll it back to let an earlier one pass.
pub fn committed_elsewhere() -> Frame {
    let fields =
        Fields::new("WARNING", "01000", "the transaction committed, but its effects on this session were lost").with(
            Report::DETAIL,
            "Its changes to temporary tables, settings, notifications and held cursors were rolled back.",
        );
    Frame::of(&NoticeResponse::new(fields.0))
}

pub fn reads_may_be_old() -> Frame {
    let fields =
        Fields::new("WARNING", "01000", "this node is not in step with a majority of the cluster, so reads may be old")
            .with(Report::HINT, "Connect to another node, or set pgchorus.consistency to strong to have them refused.");
    Frame::of(&NoticeResponse::new(fields.0))
}

pub fn committed_tentatively(id: &str) -> Frame {
    Frame::of(&NoticeResponse::new(Fields::new("NOTICE", "CH002", format!("committed tentatively as {id}")).0))
}

/// As `pgchorus.ensure_logged` says it.
pub fn stays_logged() -> Frame {
    let message = "UNLOGGED is ignored, since a crash would empty the relation on one node alone";
    Frame::of(&NoticeResponse::new(Fields::new("WARNING", "01000", message).0))
}
