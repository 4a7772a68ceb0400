//! Chooses the writer. It stays for as long as it can serve, so that its clients keep their connections.
//!
//! Two nodes may both take themselves for the writer for a moment. Their commits are certified like any others.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::member::NodeId;

/// Of two, the greater prevails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    number: u64,
    pub writer: NodeId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    /// It could become the writer.
    pub is_eligible: bool,
    pub term: Option<Term>,
}

pub struct Election {
    this: NodeId,
    highest_number: u64,
    pub own: Standing,
    /// An operator has asked for this node. It counts for one decision.
    pub is_nominated: bool,
    /// Of the nodes in reach.
    pub others: BTreeMap<NodeId, Standing>,
}

impl Election {
    pub fn new(this: NodeId) -> Self {
        Self { this, highest_number: 0, own: Standing::default(), is_nominated: false, others: BTreeMap::new() }
    }

    /// A writer that is shutting down `may_stay` until its sessions have ended, though it is no longer eligible. The
    /// protocol's `leader` comes first, since its commits are the quickest.
    pub fn decide(&mut self, is_eligible: bool, may_stay: bool, leader: Option<NodeId>) {
        let own = Standing { is_eligible, term: self.own.term.filter(|_| may_stay) };
        let mut all = self.others.clone();
        all.insert(self.this, own);
        let terms = || all.values().filter_map(|standing| standing.term);
        self.highest_number = terms().map(|term| term.number).fold(self.highest_number, u64::max);

        let claimed = all.iter().filter_map(|(&node, standing)| standing.term.filter(|term| term.writer == node)).max();
        // The rest of the cluster still has a writer, or is about to choose another leader.
        let is_out_of_reach = |node: NodeId| !all.contains_key(&node);
        let followed = self.others.values().filter_map(|standing| Some(standing.term?.writer));
        let must_wait = followed.chain(leader).any(is_out_of_reach);
        let candidate = leader.iter().chain(all.keys()).find(|node| all.get(node).is_some_and(|it| it.is_eligible));
        let next = Term { number: self.highest_number + 1, writer: self.this };
        let nominated = (std::mem::take(&mut self.is_nominated) && is_eligible).then_some(next);
        let term = nominated.or(claimed).or((!must_wait && candidate == Some(&self.this)).then_some(next));
        self.own = Standing { is_eligible, term };
    }
}
