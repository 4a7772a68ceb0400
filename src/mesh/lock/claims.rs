//! A holder's side: takes each claim from voter to voter, and notices when too few still stand behind it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::{Claim, HELD_FOR, Ticket};
use crate::member::NodeId;
use crate::protocol::View;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Granted,
    Denied,
    /// A voter that it had asked is out of reach. It has to be made again.
    Interrupted,
    NoMajority,
    /// It had been granted.
    Lost,
}

pub enum Effect {
    Claim(NodeId, Claim),
    Release(NodeId, Ticket),
    Outcome(Ticket, Outcome),
}

/// The cluster, as far as this node can ask it for locks.
pub struct Voters<'a> {
    pub view: &'a View,
    /// Includes this node.
    pub in_reach: &'a BTreeSet<NodeId>,
    pub now: Instant,
}

struct Progress {
    claim: Claim,
    asked: BTreeSet<NodeId>,
    granted: BTreeSet<NodeId>,
}

#[derive(Default)]
pub struct Claims {
    claims: BTreeMap<Ticket, Progress>,
    /// When the last ping was sent that each node has answered.
    confirmed_at: BTreeMap<NodeId, Instant>,
    pub effects: Vec<Effect>,
}

impl Claims {
    pub fn confirm(&mut self, node: NodeId, asked_at: Instant) {
        self.confirmed_at.insert(node, asked_at);
    }

    fn has_majority(&self, ticket: Ticket, voters: &Voters) -> bool {
        let is_confirmed = |node| self.confirmed_at.get(&node).is_some_and(|&at| voters.now < at + HELD_FOR);
        voters.view.is_majority(|node| self.claims[&ticket].granted.contains(&node) && is_confirmed(node))
    }

    pub fn begin(&mut self, claim: Claim, voters: &Voters) {
        let ticket = claim.ticket;
        self.claims.insert(ticket, Progress { claim, asked: BTreeSet::new(), granted: BTreeSet::new() });
        self.advance(ticket, voters);
    }

    /// Every voter that has been asked has granted it.
    fn advance(&mut self, ticket: Ticket, voters: &Voters) {
        let has_majority = self.has_majority(ticket, voters);
        let Progress { claim, asked, .. } = self.claims.get_mut(&ticket).expect("the caller has found it");
        let next: Vec<_> = if has_majority {
            (claim.is_held, claim.waits) = (true, true);
            self.effects.push(Effect::Outcome(ticket, Outcome::Granted));
            voters.in_reach.difference(asked).copied().collect()
        } else {
            let is_later = |node: &NodeId| Some(node) > asked.last() && voters.in_reach.contains(node);
            let can_succeed = voters.view.is_majority(|node| asked.contains(&node) || is_later(&node));
            match voters.view.voters.iter().copied().find(is_later) {
                Some(next) if can_succeed => vec![next],
                _ => return self.end(ticket, Outcome::NoMajority),
            }
        };
        asked.extend(&next);
        self.effects.extend(next.into_iter().map(|node| Effect::Claim(node, claim.clone())));
    }

    pub fn on_granted(&mut self, node: NodeId, ticket: Ticket, voters: &Voters) {
        let Some(progress) = self.claims.get_mut(&ticket) else { return };
        if progress.granted.insert(node) && !progress.claim.is_held {
            self.advance(ticket, voters);
        }
    }

    pub fn end(&mut self, ticket: Ticket, outcome: Outcome) {
        self.effects.extend(self.claims.contains_key(&ticket).then_some(Effect::Outcome(ticket, outcome)));
        self.release(ticket);
    }

    pub fn release(&mut self, ticket: Ticket) {
        let asked = self.claims.remove(&ticket).into_iter().flat_map(|progress| progress.asked);
        self.effects.extend(asked.map(|node| Effect::Release(node, ticket)));
    }

    /// For a new link: the locks that are held.
    pub fn resume(&mut self, node: NodeId) -> Vec<Claim> {
        let held = self.claims.values_mut().filter(|progress| progress.claim.is_held);
        let ask = |progress: &mut Progress| {
            progress.asked.insert(node);
            progress.claim.clone()
        };
        held.map(ask).collect()
    }

    /// The voter may have forgotten some of its grants.
    pub fn on_resumed(&mut self, node: NodeId, granted: &BTreeSet<Ticket>) {
        for (_, progress) in self.claims.iter_mut().filter(|(ticket, _)| !granted.contains(ticket)) {
            progress.granted.remove(&node);
        }
    }

    pub fn on_link_lost(&mut self, node: NodeId) {
        let waiting = self.claims.values().filter(|progress| !progress.claim.is_held && progress.asked.contains(&node));
        let tickets: Vec<_> = waiting.map(|progress| progress.claim.ticket).collect();
        tickets.into_iter().for_each(|ticket| self.end(ticket, Outcome::Interrupted));
    }

    /// A lost lock stays with the voters until it is released, so that its session can be ended first.
    pub fn expire(&mut self, voters: &Voters) {
        let held = self.claims.values().filter(|progress| progress.claim.is_held).map(|progress| progress.claim.ticket);
        let lost: Vec<_> = held.filter(|&ticket| !self.has_majority(ticket, voters)).collect();
        self.effects.extend(lost.into_iter().map(|ticket| Effect::Outcome(ticket, Outcome::Lost)));
    }
}
