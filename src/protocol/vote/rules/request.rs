//! What is voted on.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Cut;
use crate::member::{NodeId, Roll};

/// All that the rules need to know of a write set.
pub trait Update: Clone {
    /// Whether the two must be applied in the same order everywhere. It is symmetric.
    fn conflicts(&self, other: &Self) -> bool;
    fn size_bytes(&self) -> usize;
}

/// Each node numbers its requests from 1, without gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id {
    pub origin: NodeId,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Motion<U> {
    Update(U),
    /// Starts a new epoch with these members. It conflicts with everything, so all nodes see it at the same version.
    Roll(Roll),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Request<U> {
    pub id: Id,
    /// The life of its origin. A number that is lost with a node's memory is used again in the next.
    pub life: u64,
    /// With the id, Thomas's timestamp, and so its priority.
    pub time: u64,
    /// Whose votes count.
    pub epoch: u64,
    /// The timestamps of all its base variables at once: each is that of the last request in here to update it.
    pub base: Cut,
    pub motion: Motion<U>,
}

impl<U: Update> Request<U> {
    pub fn conflicts(&self, other: &Self) -> bool {
        match (&self.motion, &other.motion) {
            (Motion::Update(ours), Motion::Update(theirs)) => ours.conflicts(theirs),
            _ => true,
        }
    }

    pub fn outranks(&self, other: &Self) -> bool {
        (self.time, self.id) > (other.time, other.id)
    }

    pub fn size_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 512;
        OVERHEAD_BYTES + if let Motion::Update(update) = &self.motion { update.size_bytes() } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Vote {
    Ok,
    /// A base variable is obsolete.
    Rej,
    /// It conflicts with a pending request of higher priority.
    Pass,
}

pub type Votes = BTreeMap<NodeId, Vote>;

/// A request that has been resolved, with its content if it was accepted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry<U> {
    pub id: Id,
    pub accepted: Option<Arc<Request<U>>>,
}

impl<U> Entry<U> {
    pub fn update(&self) -> Option<&U> {
        match &self.accepted.as_ref()?.motion {
            Motion::Update(update) => Some(update),
            Motion::Roll(_) => None,
        }
    }
}

impl<U: Update> Entry<U> {
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.accepted.as_ref().map_or(0, |request| request.size_bytes())
    }
}
