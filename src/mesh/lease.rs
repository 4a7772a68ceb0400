//! Read leases. While every other member has promised to submit nothing, a node's reads are fresh without a message.
//!
//! A member that wants to commit recalls its promises first, or waits until they have run out. It makes none while it is
//! busy, so steady writes pay nothing, and the readers of other nodes ask for a barrier instead. The idea is that of Gray
//! and Cheriton, "Leases: An Efficient Fault-Tolerant Mechanism for Distributed File Cache Consistency".

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::member::NodeId;
use crate::writeset::Version;

/// The holder counts from before it asked, and the grantor from after. The difference allows for the drift of clocks.
const HELD_FOR: Duration = Duration::from_millis(700);
pub const KEPT_FOR: Duration = Duration::from_millis(800);
/// A node promises nothing for this long after a commit.
const QUIET_PERIOD: Duration = Duration::from_millis(250);
/// A node asks for leases for this long after a read.
const WANTED_FOR: Duration = Duration::from_secs(2);

/// Two promises of a node are equal if it has committed nothing in between, and knows of the same members.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Promise {
    commits: u64,
    members: u64,
}

pub struct Grantor {
    commits: u64,
    in_flight: usize,
    busy_until: Instant,
    /// An earlier process may have made promises. And others may hold leases that were complete without this node.
    unknown_until: Instant,
    promises: BTreeMap<NodeId, (Promise, Instant)>,
}

impl Grantor {
    /// `first_number` must differ from any that an earlier process has reached.
    pub fn new(first_number: u64, now: Instant) -> Self {
        let unknown_until = now + KEPT_FOR;
        Self { commits: first_number, in_flight: 0, busy_until: now, unknown_until, promises: BTreeMap::new() }
    }

    pub fn promise(&mut self, node: NodeId, members: u64, now: Instant) -> Option<Promise> {
        let promise = Promise { commits: self.commits, members };
        (self.in_flight == 0 && now >= self.busy_until).then(|| {
            self.promises.insert(node, (promise, now + KEPT_FOR));
            promise
        })
    }

    pub fn is_committing(&self) -> bool {
        self.in_flight > 0
    }

    /// Returns the promises to recall.
    pub fn begin_commit(&mut self, now: Instant) -> Vec<(NodeId, Promise)> {
        self.promises.retain(|_, (_, until)| now < *until);
        (self.commits, self.in_flight) = (self.commits + 1, self.in_flight + 1);
        self.promises.iter().filter(|_| self.in_flight == 1).map(|(&node, &(promise, _))| (node, promise)).collect()
    }

    pub fn end_commit(&mut self, now: Instant) {
        (self.in_flight, self.busy_until) = (self.in_flight - 1, now + QUIET_PERIOD);
    }

    /// With no `promise`, whichever the node has.
    pub fn take_back(&mut self, node: NodeId, promise: Option<Promise>) {
        self.promises.retain(|&holder, (given, _)| holder != node || promise.is_some_and(|promise| promise != *given));
    }

    /// None if nothing keeps this node from submitting.
    pub fn leased_until(&self, now: Instant) -> Option<Instant> {
        self.promises.values().map(|&(_, until)| until).chain([self.unknown_until]).max().filter(|&until| now < until)
    }
}

pub type Promises = BTreeMap<NodeId, Promise>;

#[derive(Default)]
pub struct Lessee {
    promises: BTreeMap<NodeId, (Promise, Instant)>,
    /// The result of a barrier, and the promises that were there before it.
    barrier: Option<(Version, Promises)>,
    read_at: Option<Instant>,
}

impl Lessee {
    pub fn wants_lease(&self, now: Instant) -> bool {
        self.read_at.is_some_and(|read_at| now < read_at + WANTED_FOR)
    }

    pub fn hear(&mut self, node: NodeId, promise: Promise, asked_at: Instant) {
        self.promises.insert(node, (promise, asked_at + HELD_FOR));
    }

    pub fn give_up(&mut self, node: NodeId) {
        self.promises.remove(&node);
    }

    pub fn promises(&self) -> Promises {
        self.promises.iter().map(|(&node, &(promise, _))| (node, promise)).collect()
    }

    pub fn note_barrier(&mut self, version: Version, promises_before: Promises) {
        self.barrier = Some((version, promises_before));
    }

    /// A version at or past every commit of the `others`, if the lease is whole.
    pub fn read(&mut self, mut others: impl Iterator<Item = NodeId>, members: u64, now: Instant) -> Option<Version> {
        self.read_at = Some(now);
        let (version, before) = self.barrier.as_ref()?;
        let stands = |node| {
            self.promises.get(&node).is_some_and(|&(promise, until)| {
                now < until && promise.members == members && before.get(&node) == Some(&promise)
            })
        };
        others.all(stands).then_some(*version)
    }
}
