//! What nodes say on a link of [`Service::Mesh`](crate::peer::Service::Mesh). The wire carries a variant's position, so
//! new ones go last.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lease::Promise;
use super::lock::{Claim, Ticket, Wait};
use super::writer::Standing;
use crate::member::NodeId;
use crate::writeset::Version;

/// The caller's first message.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub from: NodeId,
    pub to: NodeId,
}

/// From the caller, which is the one that holds leases and locks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The first on each link: all the locks that the caller holds.
    Resume(Vec<Claim>),
    Ping {
        wants_lease: bool,
    },
    ReturnLease(Promise),
    Claim(Claim),
    Release(Ticket),
    Ask(u64, Question),
    /// The caller has no more clients.
    Leave,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// Those of the resumed locks that are granted here.
    Resumed(Vec<Ticket>),
    /// One for each ping, in order.
    Pong(Option<Promise>),
    RecallLease(Promise),
    Granted(Ticket),
    Denied(Ticket),
    Standing(Standing),
    Answer(u64, Answer),
}

/// By database.
pub type Channels = BTreeMap<String, BTreeSet<String>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Notification {
    pub channel: String,
    pub payload: String,
}

/// For the other node's [`Host`](super::Host). The answer is `Done` unless one is named.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Its answer shows that all earlier messages have arrived.
    Sync,
    Cancel {
        key_data: Vec<u8>,
    },
    /// The caller is shutting down, so the sessions that it relays should end between their transactions.
    Drain,
    /// `Waits`.
    Waits,
    /// All that the caller's clients listen to. `Missed`.
    Listen(Channels),
    Notify {
        database: String,
        notifications: Vec<Notification>,
    },
    /// The listeners of that node have missed notifications. Another node passes this on to it.
    Missed {
        node: NodeId,
        database: String,
    },
    /// `Latest`, if the node is serving.
    Latest,
    /// `Working`, if a session that has fenced this table is getting on with a statement.
    IsWorking {
        database: String,
        subject: String,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Waits(Vec<Wait>),
    /// Where the caller may have missed notifications since it last said what it listens to, and how far back this
    /// process can tell.
    Missed {
        databases: BTreeSet<String>,
        remembered: Duration,
    },
    Latest {
        /// At or past every commit that the node has acknowledged or shown.
        version: Version,
        /// A hash of the members that it knows of.
        members: u64,
    },
    Working,
}
