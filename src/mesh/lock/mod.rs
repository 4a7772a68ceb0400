//! Locks that hold across the cluster, without a coordinator.
//!
//! A lock is held once a majority of the voters has granted it, so two conflicting ones never are. A node asks the voters
//! one after another, in the order of their ids, and waits in the queue of each. So the first voter in reach sets the
//! order, and two claims never hold a part each while they wait for the other's.
//!
//! A grant lasts for as long as the holder's node pings the voter. The holder gives a lock up for lost two seconds before
//! any voter would.

mod claims;
mod deadlock;
mod table;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::claims::{Claims, Effect, Outcome, Voters};
pub use self::deadlock::{Party, Wait, is_deadlocked};
pub use self::table::Table;

const HELD_FOR: Duration = Duration::from_secs(4);
pub const KEPT_FOR: Duration = Duration::from_secs(6);

/// Names a claim among those of its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Resource {
    pub database: String,
    pub kind: ResourceKind,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ResourceKind {
    /// PostgreSQL keeps the keys of one number apart from those of two.
    Advisory { key: i64, is_pair: bool },
    /// The right to commit a transaction that may notify.
    Notifications,
    /// The right to run a statement again behind a fence on this table.
    Precedence(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum LockMode {
    Shared,
    Exclusive,
    /// Shared with the other sessions of its node, and with nobody else.
    Node,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub ticket: Ticket,
    /// Of the session's backend. A session's claims never conflict with each other.
    pub pid: i32,
    pub resource: Resource,
    pub mode: LockMode,
    /// Otherwise it is denied if it cannot be granted at once.
    pub waits: bool,
    /// A majority has granted it already. It is made at the other voters too, in case one of those fails.
    pub is_held: bool,
}
