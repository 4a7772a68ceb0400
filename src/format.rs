//! The format of a cluster: all that its nodes must read or judge alike. That is their messages, the steps of a write
//! set, and the hashes of keys. `docs/architecture.md` tells how a cluster moves from one to the next.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub u16);

impl Format {
    /// That of release 0.1.0.
    pub const ONE: Self = Self(1);
    /// Adds typed operations, leaves the period of a foreign key out of its hash, and lets nodes tell their formats.
    pub const TWO: Self = Self(2);
    pub const NEWEST: Self = Self::TWO;

    pub fn to_sql(self) -> i32 {
        self.0.into()
    }

    pub fn from_sql(format: i32) -> Self {
        Self(u16::try_from(format).unwrap_or(u16::MAX))
    }
}

impl Default for Format {
    /// That of whoever does not say.
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The newest format that a node knows its cluster to have switched to. Clones share one value, which never falls.
#[derive(Clone, Debug)]
pub struct FormatInForce(watch::Sender<Format>);

impl FormatInForce {
    pub fn new(format: Format) -> Self {
        Self(watch::Sender::new(format))
    }

    pub fn get(&self) -> Format {
        *self.0.borrow()
    }

    pub fn raise(&self, format: Format) {
        self.0.send_if_modified(|known| std::mem::replace(known, format.max(*known)) < format);
    }

    pub fn watch(&self) -> watch::Receiver<Format> {
        self.0.subscribe()
    }

    /// A peer that knows only older ones could not follow the cluster.
    pub fn spoken(&self) -> RangeInclusive<u16> {
        self.get().0..=Format::NEWEST.0
    }
}

impl Default for FormatInForce {
    /// For whoever is in no cluster, and so speaks every format.
    fn default() -> Self {
        Self::new(Format::ONE)
    }
}
