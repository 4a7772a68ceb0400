//! Chooses which actions to kill, so that no two antagonists survive and as few as possible die.
//!
//! The best choice is NP-hard to find. So the actions at risk are split into groups that do not affect each other, each
//! group is swept in several orders, and the cheapest sweep of each is kept. One of the orders is that of the paper's
//! conservative algorithm, which this therefore never does worse than. It takes O(n log n) for each order.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::decision::News;
use super::event::{Cut, Event, Id};
use super::index::Index;
use super::memory::Memory;
use super::multilog::Multilog;
use crate::member::NodeId;

/// What a site would have happen to the actions that it knew.
#[derive(Debug)]
pub struct Plan {
    pub dead: BTreeSet<Id>,
    known: Cut,
}

impl Plan {
    pub fn new<U>(memory: &Memory<U>, this: NodeId) -> Self {
        let dead = Proposer::new(&memory.multilog).propose(this).into_iter().collect();
        Self { dead, known: memory.known.clone() }
    }

    /// Whether it was made with every action up to `last` in view.
    pub fn reaches<U>(&self, last: Id, multilog: &Multilog<U>) -> bool {
        multilog.sites().all(|site| multilog.of_site(site, self.known.of(site) + 1..=last.time).next().is_none())
    }

    pub fn foresaw<U>(&self, news: &News<U>) -> bool {
        match news {
            News::Dead(id) => self.dead.contains(id) || !self.known.contains(*id),
            News::Guaranteed(event) => !self.dead.contains(&event.id),
            _ => true,
        }
    }
}

/// An action that has an antagonist, or depends on one that has. Others are named by their places in the same list.
struct AtRisk<'a, U> {
    event: &'a Event<U>,
    uses: Vec<usize>,
    /// Not all, but enough to join each to its group.
    rivals: Vec<usize>,
}

/// Compared in this order: the updates killed, those of them that were tentative, and those of these that are the
/// proposer's own. Sites differ only in the last, and their weights then decide.
type Cost = [usize; 3];

pub struct Proposer<'a, U> {
    multilog: &'a Multilog<U>,
    /// In the order of their ids.
    actions: Vec<AtRisk<'a, U>>,
}

impl<'a, U> Proposer<'a, U> {
    pub fn new(multilog: &'a Multilog<U>) -> Self {
        let (mut actions, mut rivalries) = (Vec::new(), Vec::new());
        let place = |actions: &[AtRisk<U>], id: Id| actions.binary_search_by_key(&id, |action| action.event.id).ok();
        for event in multilog.entries().map(|entry| &*entry.event) {
            let uses: Vec<_> = event.action().uses.iter().filter_map(|&used| place(&actions, used)).collect();
            let rivals: BTreeSet<_> = multilog.first_rivals(event).map(|(_, rival)| rival).collect();
            if !uses.is_empty() || !rivals.is_empty() {
                rivalries.extend(rivals.into_iter().map(|rival| (actions.len(), rival)));
                actions.push(AtRisk { event, uses, rivals: Vec::new() });
            }
        }
        for (one, rival) in rivalries {
            let other = place(&actions, rival).expect("antagonism is mutual");
            for (from, to) in [(one, other), (other, one)] {
                actions[from].rivals.push(to);
            }
        }
        for action in &mut actions {
            action.rivals.sort_unstable();
            action.rivals.dedup();
        }
        Self { multilog, actions }
    }

    /// The actions to kill, in ascending order.
    pub fn propose(&self, this: NodeId) -> Vec<Id> {
        let sites: BTreeSet<_> = self.actions.iter().map(|action| action.event.id.site).collect();
        let favouring = |site| self.actions.iter().map(|action| u64::from(action.event.id.site == site)).collect();
        let orders = [vec![0; self.actions.len()], self.merits()].into_iter().chain(sites.into_iter().map(favouring));
        let sweeps: Vec<_> = orders.map(|priorities| self.sweep(priorities)).collect();

        let groups = self.groups();
        let mut best = vec![([usize::MAX; 3], 0); groups.len()];
        for (number, is_kept) in sweeps.iter().enumerate() {
            let mut costs = vec![Cost::default(); groups.len()];
            for (place, AtRisk { event, .. }) in self.actions.iter().enumerate().filter(|(place, _)| !is_kept[*place]) {
                let counts =
                    [event.update().is_some(), event.is_tentative(), event.is_tentative() && event.id.site == this];
                costs[groups[place]].iter_mut().zip(counts).for_each(|(sum, counts)| *sum += usize::from(counts));
            }
            best.iter_mut().zip(costs).for_each(|(best, cost)| *best = (cost, number).min(*best));
        }
        self.dead(|place| sweeps[best[groups[place]].1][place])
    }

    /// What the paper's conservative algorithm kills, given the order of the ids.
    #[cfg(test)]
    pub fn conservatively(&self) -> Vec<Id> {
        let is_kept = self.sweep(vec![0; self.actions.len()]);
        self.dead(|place| is_kept[place])
    }

    fn dead(&self, is_kept: impl Fn(usize) -> bool) -> Vec<Id> {
        (0..self.actions.len()).filter(|&place| !is_kept(place)).map(|place| self.actions[place].event.id).collect()
    }

    /// Keeps each action that it still can, from the highest priority down. An action lends its own to those that it uses.
    fn sweep(&self, mut priorities: Vec<u64>) -> Vec<bool> {
        for (place, action) in self.actions.iter().enumerate().rev() {
            action.uses.iter().for_each(|&used| priorities[used] = priorities[used].max(priorities[place]));
        }
        let mut order: Vec<_> = (0..self.actions.len()).collect();
        order.sort_by_key(|&place| Reverse(priorities[place]));

        let (mut is_kept, mut kept) = (vec![false; order.len()], Index::default());
        for place in order {
            let AtRisk { event, uses, rivals } = &self.actions[place];
            let is_blocked = || !rivals.is_empty() && self.multilog.has_rival_in(&kept, event);
            is_kept[place] = uses.iter().all(|&used| is_kept[used]) && !is_blocked();
            if is_kept[place] && !rivals.is_empty() {
                kept.insert(event);
            }
        }
        is_kept
    }

    /// What would die with each contested action, as a share of that and what would die with its rivals.
    /// A dependant that is reached by two paths counts twice, which keeps this linear.
    fn merits(&self) -> Vec<u64> {
        let mut burdens: Vec<_> =
            self.actions.iter().map(|action| u64::from(action.event.update().is_some())).collect();
        for (place, action) in self.actions.iter().enumerate().rev() {
            burdens[place] = burdens[place].min(self.actions.len() as u64);
            action.uses.iter().for_each(|&used| burdens[used] += burdens[place]);
        }
        let merit = |(action, &own): (&AtRisk<U>, &u64)| match action.rivals.iter().map(|&rival| burdens[rival]).sum() {
            0u64 => 0,
            theirs => (own << 20) / (own + theirs),
        };
        self.actions.iter().zip(&burdens).map(merit).collect()
    }

    /// For each action, the first of those that it is joined to by uses and antagonisms.
    fn groups(&self) -> Vec<usize> {
        fn root(parents: &mut [usize], mut place: usize) -> usize {
            while parents[place] != place {
                parents[place] = parents[parents[place]];
                place = parents[place];
            }
            place
        }
        let mut parents: Vec<_> = (0..self.actions.len()).collect();
        for (place, action) in self.actions.iter().enumerate() {
            for &other in action.uses.iter().chain(&action.rivals) {
                let (one, other) = (root(&mut parents, place), root(&mut parents, other));
                parents[one.max(other)] = one.min(other);
            }
        }
        (0..parents.len()).map(|place| root(&mut parents, place)).collect()
    }
}
