//! A voter's side: the queue of claims on each resource.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::{Claim, KEPT_FOR, LockMode, Party, Resource, ResourceKind, Ticket, Wait};
use crate::member::NodeId;

struct Entry {
    node: NodeId,
    claim: Claim,
    is_granted: bool,
}

impl Entry {
    fn party(&self) -> Party {
        Party { node: self.node, pid: self.claim.pid }
    }

    fn conflicts(&self, other: &Self) -> bool {
        self.party() != other.party()
            && match (self.claim.mode, other.claim.mode) {
                (LockMode::Shared, LockMode::Shared) => false,
                (LockMode::Node, LockMode::Node) => self.node != other.node,
                _ => true,
            }
    }
}

/// Those that the entry at `place` waits for. As in PostgreSQL, a session that has the lock in another mode skips the
/// queue, which may be waiting for it.
fn blockers(queue: &[Entry], place: usize) -> impl Iterator<Item = &Entry> {
    let entry = &queue[place];
    let skips = entry.claim.is_held || queue.iter().any(|other| other.is_granted && other.party() == entry.party());
    let is_ahead = move |(other_place, other): &(usize, &Entry)| {
        other.is_granted || *other_place < place && (!skips || other.claim.is_held)
    };
    queue.iter().enumerate().filter(is_ahead).map(|(_, other)| other).filter(|other| other.conflicts(entry))
}

/// A claim has been granted, or else denied.
pub struct Verdict {
    pub node: NodeId,
    pub ticket: Ticket,
    pub is_granted: bool,
}

pub struct Table {
    queues: BTreeMap<Resource, Vec<Entry>>,
    resources: BTreeMap<(NodeId, Ticket), Resource>,
    heard_at: BTreeMap<NodeId, Instant>,
    /// An earlier process may have granted locks. Nothing is granted until they have run out, or every member has said
    /// which it holds.
    recovers_until: Option<Instant>,
    pub verdicts: Vec<Verdict>,
}

impl Table {
    pub fn new(now: Instant) -> Self {
        let (queues, resources, heard_at) = Default::default();
        Self { queues, resources, heard_at, recovers_until: Some(now + KEPT_FOR), verdicts: Vec::new() }
    }

    pub fn hear(&mut self, node: NodeId, now: Instant) {
        self.heard_at.insert(node, now);
    }

    /// Replaces a node's claims by those that it holds. Returns those of them that had been granted here.
    pub fn resume(&mut self, node: NodeId, held: Vec<Claim>) -> Vec<Ticket> {
        let tickets: BTreeSet<_> = held.iter().map(|claim| claim.ticket).collect();
        let own = self.queues.values().flatten().filter(|entry| entry.node == node);
        let kept: BTreeSet<_> = own
            .filter(|entry| entry.is_granted)
            .map(|entry| entry.claim.ticket)
            .filter(|it| tickets.contains(it))
            .collect();
        self.release_all(node, &kept);
        held.into_iter().filter(|claim| !kept.contains(&claim.ticket)).for_each(|claim| self.claim(node, claim));
        kept.into_iter().collect()
    }

    pub fn claim(&mut self, node: NodeId, claim: Claim) {
        let resource = claim.resource.clone();
        self.resources.insert((node, claim.ticket), resource.clone());
        let queue = self.queues.entry(resource.clone()).or_default();
        queue.insert(if claim.is_held { 0 } else { queue.len() }, Entry { node, claim, is_granted: false });
        self.grant(&resource);
    }

    pub fn release(&mut self, node: NodeId, ticket: Ticket) {
        if let Some(resource) = self.remove(node, ticket) {
            self.grant(&resource);
        }
    }

    fn remove(&mut self, node: NodeId, ticket: Ticket) -> Option<Resource> {
        let resource = self.resources.remove(&(node, ticket))?;
        self.queues.get_mut(&resource)?.retain(|entry| (entry.node, entry.claim.ticket) != (node, ticket));
        Some(resource)
    }

    pub fn release_all(&mut self, node: NodeId, except: &BTreeSet<Ticket>) {
        let own = self.resources.range((node, Ticket(0))..=(node, Ticket(u64::MAX))).map(|(&(_, ticket), _)| ticket);
        let tickets: Vec<_> = own.filter(|ticket| !except.contains(ticket)).collect();
        let freed: Vec<_> = tickets.into_iter().filter_map(|ticket| self.remove(node, ticket)).collect();
        freed.iter().for_each(|resource| self.grant(resource));
    }

    fn grant(&mut self, resource: &Resource) {
        let Some(queue) = self.queues.get_mut(resource) else { return };
        let mut place = 0;
        while place < queue.len() && self.recovers_until.is_none() {
            let is_free = queue[place].is_granted || blockers(queue, place).next().is_none();
            let Entry { node, claim, is_granted } = &mut queue[place];
            if !*is_granted && (is_free || !claim.waits) {
                self.verdicts.push(Verdict { node: *node, ticket: claim.ticket, is_granted: is_free });
            }
            *is_granted = is_free;
            if is_free || claim.waits {
                place += 1;
            } else {
                self.resources.remove(&(*node, claim.ticket));
                queue.remove(place);
            }
        }
        if queue.is_empty() {
            self.queues.remove(resource);
        }
    }

    /// Ends the recovery if it can. `others` is None while the members are not known.
    pub fn recover(&mut self, others: Option<&BTreeSet<NodeId>>, now: Instant) {
        let has_heard_all = others.is_some_and(|others| others.iter().all(|node| self.heard_at.contains_key(node)));
        if self.recovers_until.take_if(|until| has_heard_all || now >= *until).is_some() {
            self.queues.keys().cloned().collect::<Vec<_>>().iter().for_each(|resource| self.grant(resource));
        }
    }

    /// Frees the locks of the nodes that have been silent for too long, and returns those.
    pub fn expire(&mut self, now: Instant) -> Vec<NodeId> {
        let silent: Vec<_> =
            self.heard_at.extract_if(.., |_, at| now >= *at + KEPT_FOR).map(|(node, _)| node).collect();
        silent.iter().for_each(|&node| self.release_all(node, &BTreeSet::new()));
        silent
    }

    /// Only for advisory locks, since any other wait has a time limit.
    pub fn waits(&self) -> Vec<Wait> {
        let mut waits = Vec::new();
        for (_, queue) in self.queues.iter().filter(|(it, _)| matches!(it.kind, ResourceKind::Advisory { .. })) {
            for (place, entry) in queue.iter().enumerate().filter(|(_, it)| !it.is_granted && !it.claim.is_held) {
                let (waiter, ticket) = (entry.party(), Some(entry.claim.ticket));
                waits.extend(blockers(queue, place).map(|other| Wait { waiter, blocker: other.party(), ticket }));
            }
        }
        waits
    }
}
