//! Trial replay: before DDL is submitted, every member that answers replays its transaction and describes the result.
//!
//! So DDL that would fail on a replica, or define something else there, costs its client an error and nothing more.
//! A member keeps its transaction open, and if the write set is certified, commits that in its turn. Its applier
//! goes on meanwhile, which is why a large write set has a trial too.
//!
//! | The origin says | The member answers |
//! | --- | --- |
//! | A [`Request`] | |
//! | Each piece of the write set's spool | Nothing, once it has the piece |
//! | | An [`Outcome`] |
//! | Nothing, if the write set is certified. Otherwise it hangs up | |
//! | Nothing, if another trial follows on the same link | Nothing |

mod member;
mod origin;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(super) use self::member::Staged;
pub use self::origin::{Replays, Trial, Trials};
use crate::writeset::Version;

/// What `pgchorus.definitions` returns: for the label of each row of a catalog, what the row says.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Definitions(BTreeMap<String, String>);

/// Why a write set must not be submitted.
#[derive(Clone, Debug, PartialEq)]
pub struct Objection {
    pub node: String,
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
struct Request {
    /// The origin's name, and what it changes, for the errors of clients whose locks are in the way.
    node: String,
    subject: String,
    database: String,
    changes: Bytes,
    spool_bytes: u64,
    changes_roles: bool,
    /// Of the definitions that the transaction has written on its origin.
    labels: Vec<String>,
    time_limit: Duration,
    /// A version at or past all that it has seen, if that means the same to the member.
    seen: Option<Version>,
}

#[derive(Serialize, Deserialize)]
enum Outcome {
    /// With the definitions that the replay has written, and those that were asked for.
    Replayed(Definitions),
    Failed(String),
    /// It ran out of time or of room. That may be this member's own trouble, so another's success outweighs it.
    Unfinished(String),
    /// The member cannot judge now: it is not serving, is stuck behind the cluster, or is giving a copy.
    Abstained,
}

impl Definitions {
    pub fn from_json(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }

    /// Leaves what all major versions say alike of the same DDL. NOT NULL is a constraint from 18 on, the privilege `m` is
    /// new in 17, and the rest have changed their text or their columns.
    pub fn keep_common_ground(&mut self) {
        self.0.retain(|label, definition| {
            match label.split_once(':').map_or("", |(catalog, _)| catalog) {
                "pg_constraint" => return !definition.starts_with("NOTNULL"),
                "pg_class" | "pg_default_acl" => *definition = definition.replace("m/", "/").replace("m*/", "/"),
                "pg_rewrite" | "pg_collation" | "pg_publication" => definition.clear(),
                _ => {}
            }
            true
        });
    }

    fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// Those of some labels that have no definition here.
    fn lacking<'a>(&self, labels: impl IntoIterator<Item = &'a String>) -> Vec<String> {
        labels.into_iter().filter(|label| !self.0.contains_key(*label)).cloned().collect()
    }
}
