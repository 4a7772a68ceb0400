//! What nodes ask of each other outside the rules: to keep off a table, to give way, to pause, or to slow down.
//!
//! These only spare a request from losing to busy writers. Voting alone keeps it safe, so a notice is not flushed, and
//! holds for as long as its link does.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::member::NodeId;
use crate::protocol::fences::Fences;
use crate::writeset::{Mode, Space, Version};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub fences: Vec<Space>,
    /// What its starving commits claim. Others that would overtake them should wait.
    pub wanted: Vec<(Space, Mode)>,
    /// It is moving a change of members, which conflicts with every other request.
    pub asks_for_quiet: bool,
    /// It is a learner, and has caught up.
    pub asks_to_vote: bool,
    pub is_recovering: bool,
    pub is_serving: bool,
    pub applied: Version,
}

#[derive(Default)]
pub struct Notices {
    theirs: BTreeMap<NodeId, Notice>,
    pub fences: Fences,
}

impl Notices {
    pub fn all(&self) -> impl Iterator<Item = (NodeId, &Notice)> {
        self.theirs.iter().map(|(&node, notice)| (node, notice))
    }

    pub fn hear(&mut self, node: NodeId, notice: Notice) {
        self.fences.hear(node, notice.fences.clone());
        self.theirs.insert(node, notice);
    }

    pub fn keep(&mut self, is_linked: impl Fn(NodeId) -> bool) {
        self.theirs.retain(|&node, _| is_linked(node));
        self.fences.keep(is_linked);
    }
}
