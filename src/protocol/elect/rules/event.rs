//! What sites tell each other. Each site writes one stream of events, and every site takes in all streams in causal order.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::member::{Change, NodeId};
use crate::writeset::Mode;

/// Names an event by its Lamport time. Ids ascend along every causal chain, and actions are decided in their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id {
    pub time: u64,
    pub site: NodeId,
}

/// A prefix of each site's stream, by the time of its last event.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cut(BTreeMap<NodeId, u64>);

impl Cut {
    pub fn of(&self, site: NodeId) -> u64 {
        self.0.get(&site).copied().unwrap_or(0)
    }

    pub fn contains(&self, id: Id) -> bool {
        self.of(id.site) >= id.time
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.ends().all(|id| self.contains(id))
    }

    pub fn add(&mut self, id: Id) {
        let time = self.0.entry(id.site).or_default();
        *time = id.time.max(*time);
    }

    /// The last event of each stream.
    pub fn ends(&self) -> impl Iterator<Item = Id> {
        self.0.iter().map(|(&site, &time)| Id { time, site })
    }
}

/// How far a site had got when it wrote an event. So any event acknowledges all that its site had heard.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub known: Cut,
    /// The greatest action that it knew.
    pub newest: Id,
    /// It had decided every action up to this.
    pub decided: Id,
    /// The members that are being retired. From now on it takes nothing from them.
    pub shuns: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event<U> {
    pub id: Id,
    pub report: Report,
    pub deed: Deed<U>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Deed<U> {
    Action(Action<U>),
    /// For the candidates that begin with `first`: kill these, in ascending order, and guarantee the rest.
    Proposal {
        first: Id,
        dead: Vec<Id>,
    },
    /// Its report is all that it has to say.
    Receipt,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Action<U> {
    /// The undecided actions whose writes it used. Each of them Enables it, and is NotAfter it.
    pub uses: Vec<Id>,
    pub footprint: Footprint,
    pub motion: Motion<U>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Motion<U> {
    Update(U),
    Change(Change),
    /// Does nothing. Using it is a short way to use all that it uses.
    Junction,
    /// Marks a place in the order of decisions.
    Landmark,
}

/// Stands for a row, a value or a table.
pub type Key = u64;

/// All that the rules need to know of an update.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Footprint {
    pub stakes: Vec<(Key, Mode)>,
    /// Whoever reads one of these has used its writes.
    pub topics: Vec<Key>,
    /// Only updates of one realm can be undone in one step.
    pub realm: Key,
    pub nature: Nature,
    pub size_bytes: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Nature {
    /// Its client has been told that it committed.
    Tentative,
    /// Its client waits, but it could be undone.
    #[default]
    Reversible,
    /// It must not run before it is guaranteed.
    Irreversible,
}

/// The room that an event takes in memory, beside its update.
pub const EVENT_BYTES: usize = 512;

impl<U> Event<U> {
    pub fn knows(&self, id: Id) -> bool {
        self.report.known.contains(id)
    }

    /// Only for an event that is one.
    pub fn action(&self) -> &Action<U> {
        let Deed::Action(action) = &self.deed else { unreachable!("event {:?} is no action", self.id) };
        action
    }

    pub fn update(&self) -> Option<&U> {
        if let Motion::Update(update) = &self.action().motion { Some(update) } else { None }
    }

    pub fn is_tentative(&self) -> bool {
        self.action().footprint.nature == Nature::Tentative
    }

    pub fn size_bytes(&self) -> usize {
        EVENT_BYTES
            + match &self.deed {
                Deed::Action(action) => action.footprint.size_bytes,
                Deed::Proposal { dead, .. } => size_of_val(&dead[..]),
                Deed::Receipt => 0,
            }
    }
}
