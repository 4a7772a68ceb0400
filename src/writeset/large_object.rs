//! Changes to large objects. They travel in the order of their making, as runs in the write set's spool.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A log holds a variant's position, so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Edit {
    /// Replaces any object with that OID.
    Create,
    Write,
    Truncate,
    /// The object may be gone already.
    Unlink,
}

impl Edit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Write => "write",
            Self::Truncate => "truncate",
            Self::Unlink => "unlink",
        }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct LargeObjectChange {
    pub edit: Edit,
    pub object: u32,
    /// Where a write begins, or the size after a truncation.
    pub place: i64,
    /// The bytes written, or the name of a new object's owner.
    pub data: Bytes,
}
