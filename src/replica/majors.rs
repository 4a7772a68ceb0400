//! The major versions of the members' servers, which differ while PostgreSQL is being upgraded.
//!
//! A member with a newer one must commit nothing that the oldest cannot follow. For DDL, a trial on that member shows
//! that. For rows, PostgreSQL has added few enough values to its types that they can be listed.

use std::collections::{BTreeMap, BTreeSet};

use super::record::Record;
use super::{Error, Replica, lock};
use crate::member::NodeId;

/// The version that has added some values to a type, and signs, one of which the text of each such value contains.
const NEW_VALUES: [(i32, &str, &[&str]); 3] =
    [(17, "interval", &["infinity"]), (17, "jsonpath", &["()", ".decimal(", ".time"]), (17, "aclitem", &["m/", "m*/"])];

#[derive(Clone, Default)]
pub struct Majors {
    /// None until the node has reached its server.
    pub own: Option<i32>,
    /// As last heard of, also for members that are away.
    pub others: BTreeMap<NodeId, i32>,
}

impl Majors {
    pub fn oldest(&self) -> Option<i32> {
        self.others.values().copied().chain(self.own).min()
    }

    pub fn are_mixed(&self) -> bool {
        self.others.values().any(|&major| Some(major) != self.own)
    }

    /// The members with the oldest version, unless this node is one.
    pub fn elders(&self) -> BTreeSet<NodeId> {
        let oldest = self.oldest().filter(|&oldest| Some(oldest) < self.own);
        self.others.iter().filter(|&(_, &major)| Some(major) == oldest).map(|(&node, _)| node).collect()
    }
}

impl Replica {
    pub fn majors(&self) -> Majors {
        lock(&self.majors).clone()
    }

    pub fn note_majors(&self, others: BTreeMap<NodeId, i32>) {
        lock(&self.majors).others = others;
    }

    /// Whether the records may have a value that some member's server cannot read.
    pub(super) async fn are_unportable(&self, database: &str, records: &[Record<'_>]) -> Result<bool, Error> {
        let (oldest, own, are_mixed) = {
            let majors = lock(&self.majors);
            (majors.oldest(), majors.own, majors.are_mixed())
        };
        // Each version has built-in objects that another lacks.
        if are_mixed && records.iter().any(|record| record.kind == b'o') {
            return Ok(true);
        }
        for (_, of_type, signs) in NEW_VALUES.iter().filter(|new| oldest < Some(new.0) && Some(new.0) <= own) {
            let suspects = records
                .iter()
                .filter(|it| matches!(it.kind, b'r' | b'i') && signs.iter().any(|sign| it.body().contains(sign)));
            let tables: Vec<_> = suspects.map(|record| record.subject).collect();
            let query = "select from pgchorus.relation, pgchorus.column_types(relid) t
                         where name = any ($1) and t.oid = $2::text::regtype limit 1";
            if !tables.is_empty()
                && self.server.connect(database).await?.client.query_opt(query, &[&tables, of_type]).await?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
