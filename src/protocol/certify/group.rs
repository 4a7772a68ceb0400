//! Forms commit groups: consecutive commits of one node, within one entry of the log, whose order does not matter.
//!
//! Certification has shown that none of them conflicts with another. So the order in which their own node happens to
//! commit them is as good as that of the log. Every node forms the same groups, since they follow from the log alone.

use std::sync::Arc;

use crate::member::NodeId;
use crate::protocol::Origin;
use crate::writeset::{Mode, Version, WriteSet};

/// Together these keep a group well within what may wait for the applier.
const MEMBERS_MAX: usize = 128;
const MEMBER_BYTES_MAX: usize = 64 << 10;

pub struct Member {
    pub version: Version,
    pub node: NodeId,
    pub write_set: Arc<WriteSet>,
    pub origin: Option<Origin>,
}

impl Member {
    /// A read under SERIALIZABLE must come before the writes that follow it in the log, so it goes alone. So does DDL.
    fn is_sociable(&self) -> bool {
        let WriteSet { claims, spool, .. } = &*self.write_set;
        let is_small = spool.size_bytes() == 0 && self.write_set.size_bytes() <= MEMBER_BYTES_MAX;
        let reads_table = claims.iter().any(|claim| claim.mode == Mode::Read && claim.is_whole());
        is_small && !self.write_set.alters_schema() && !reads_table
    }
}

/// The group that is being formed.
#[derive(Default)]
pub struct Group(Vec<Member>);

impl Group {
    pub fn admits(&self, next: &Member) -> bool {
        self.0.first().is_none_or(|first| {
            let is_alike = first.node == next.node && first.write_set.database == next.write_set.database;
            is_alike && self.0.len() < MEMBERS_MAX && first.is_sociable() && next.is_sociable()
        })
    }

    pub fn add(&mut self, member: Member) {
        self.0.push(member);
    }

    /// Returns its members, each with the version of the last, and starts the next group.
    pub fn close(&mut self) -> impl Iterator<Item = (Member, Version)> {
        let end = self.0.last().map(|last| last.version).unwrap_or_default();
        self.0.drain(..).map(move |member| (member, end))
    }
}

#[cfg(test)]
mod tests;
