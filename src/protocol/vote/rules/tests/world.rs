//! Voters with a disk and a database each, and the messages between them. Nodes are numbered from 1.

use std::collections::{BTreeMap, BTreeSet};

use super::super::{Cut, Envelope, Event, Id, Ledger, Memory, Motion, Output, Record, Vote, Voter};
use super::observer::{Assignment, Database, IN_ORDER, Observer};
use crate::config::Communication;
use crate::member::{Member, NodeId, Roll};

pub const POLLED: &str = "a poll waits for all that was accepted before it";

pub type Flight = crate::protocol::simulator::Flight<Envelope<Assignment>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Site {
    pub voter: Voter<Assignment>,
    pub database: Database,
    pub is_up: bool,
    disk: (Memory<Assignment>, Vec<Record<Assignment>>),
    /// By their numbers, with what had been accepted when each began.
    pub polls: BTreeMap<u64, Vec<Id>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub sites: BTreeMap<u64, Site>,
    pub flights: Vec<Flight>,
    pub observer: Observer,
    pub wipes: u32,
    communication: Communication,
}

impl World {
    pub fn new(weights: &[u32], communication: Communication, values: &[(char, i64)]) -> Self {
        let nodes = || (1..=weights.len() as u64).map(NodeId);
        let mut roll = Roll::new(nodes().map(|node| (node, Member::default())).collect(), nodes().collect());
        nodes().zip(weights).for_each(|(node, &weight)| roll.set_weight(node, weight));
        let observer = Observer::new(values.iter().copied().collect());
        let mut world = Self { sites: BTreeMap::new(), flights: Vec::new(), observer, wipes: 0, communication };
        nodes().for_each(|node| world.install(node.0, Ledger::new(roll.clone())));
        world.survey();
        world
    }

    fn install(&mut self, node: u64, ledger: Ledger) {
        let (database, memory) = (self.observer.database_at(&ledger.cut), Memory::new(ledger, 0, Some(Cut::default())));
        let voter = Voter::new(NodeId(node), self.communication, memory.clone(), Vec::new());
        self.sites
            .insert(node, Site { voter, database, is_up: true, disk: (memory, Vec::new()), polls: BTreeMap::new() });
    }

    pub fn site(&mut self, node: u64) -> &mut Site {
        self.sites.get_mut(&node).unwrap()
    }

    pub fn up(&self) -> Vec<u64> {
        self.sites.iter().filter(|(_, site)| site.is_up).map(|(&node, _)| node).collect()
    }

    /// Does something to a voter, and carries out all that follows.
    pub fn act<T>(&mut self, node: u64, action: impl FnOnce(&mut Voter<Assignment>) -> T) -> T {
        let site = self.sites.get_mut(&node).unwrap();
        let outcome = action(&mut site.voter);
        let Output { records, messages, events } = site.voter.advance();
        records.iter().for_each(|record| self.observer.see(NodeId(node), record));
        site.disk.1.extend(records);
        self.flights.extend(messages.into_iter().map(|(to, envelope)| Flight { from: node, to: to.0, envelope }));
        let has_leapt = events.contains(&Event::Leapt);
        if has_leapt {
            site.database = self.observer.database_at(site.voter.cut());
        }
        events.into_iter().for_each(|event| self.conclude(node, event, has_leapt));
        outcome
    }

    fn conclude(&mut self, node: u64, event: Event<Assignment>, has_leapt: bool) {
        let site = self.sites.get_mut(&node).unwrap();
        match event {
            Event::Delivered(entry, _) => {
                let applied = entry.update().filter(|_| !has_leapt).map(|update| update.apply_to(&mut site.database));
                self.observer.require(IN_ORDER, applied != Some(false));
            }
            Event::Polled(number) => {
                let accepted = site.polls.remove(&number).unwrap();
                self.observer.require(POLLED, accepted.iter().all(|&id| site.voter.cut().contains(id)));
            }
            Event::Fetched { by, have } => {
                let (memory, records) = site.disk.clone();
                let entries = if have.covers(&memory.ledger.cut) { memory.recount(records, &have) } else { Vec::new() };
                self.act(node, |voter| voter.recount(by, entries, true));
            }
            Event::Leapt => {}
            Event::Superseded => panic!("node {node} has only one life at a time"),
        }
    }

    /// An application reads `base` at a node, and asks for `update`. None if it has to wait.
    pub fn request(&mut self, node: u64, base: &str, update: &[(char, i64)], clock: u64) -> Option<Id> {
        let base = base.chars().map(|name| (name, self.sites[&node].database[&name])).collect();
        let motion = Motion::Update(Assignment { base, update: update.iter().copied().collect() });
        self.act(node, |voter| voter.can_initiate().then(|| voter.initiate(motion, clock).ok()).flatten())
    }

    /// Moves that `victim` be removed.
    pub fn expel(&mut self, node: u64, victim: u64) {
        self.act(node, |voter| {
            let mut roll = voter.roll().clone();
            roll.members.remove(&NodeId(victim));
            roll.voters.remove(&NodeId(victim));
            voter.can_initiate().then(|| voter.initiate(Motion::Roll(roll), 0))
        });
    }

    pub fn land(&mut self, flight: Flight) {
        self.land_together(flight.to, vec![flight]);
    }

    /// The node hears them all before it advances. It has no link to one that it knows to have been removed.
    pub fn land_together(&mut self, node: u64, mut flights: Vec<Flight>) {
        let site = &self.sites[&node];
        flights.retain(|flight| site.voter.roll().members.contains_key(&NodeId(flight.from)));
        if site.is_up {
            self.act(node, |voter| flights.into_iter().for_each(|it| voter.hear(NodeId(it.from), it.envelope)));
        }
    }

    /// Returns how many messages there were.
    pub fn land_all(&mut self) -> usize {
        let mut landed = 0;
        while !self.flights.is_empty() {
            landed += self.flights.len();
            std::mem::take(&mut self.flights).into_iter().for_each(|flight| self.land(flight));
        }
        landed
    }

    /// Tells every node the truth about which others it can reach.
    pub fn survey(&mut self) {
        let up = self.up();
        for &node in &up {
            self.act(node, |voter| voter.set_reachable(up.iter().copied().map(NodeId)));
        }
    }

    pub fn crash(&mut self, node: u64) {
        let (communication, site) = (self.communication, self.site(node));
        let restarted = Voter::new(NodeId(node), communication, site.disk.0.clone(), site.disk.1.clone());
        assert_eq!(restarted.memory(), site.voter.memory(), "the records tell all");
        (site.voter, site.is_up, site.polls) = (restarted, false, BTreeMap::new());
    }

    /// The node keeps what `informant` tells it of the cluster, and nothing else.
    pub fn wipe(&mut self, node: u64, informant: u64, life: u64) {
        self.wipes += 1;
        self.install(node, self.sites[&informant].voter.memory().ledger.clone());
        self.act(node, |voter| voter.forget(life));
    }

    pub fn trim_history(&mut self, node: u64) {
        let site = self.site(node);
        site.disk = (site.voter.memory().clone(), Vec::new());
    }

    /// Whether the nodes that are up have nothing left to do, and hold all that was accepted.
    pub fn is_settled(&self) -> bool {
        let sites = || self.sites.values().filter(|site| site.is_up);
        let is_done = |site: &Site| {
            let is_idle = !site.voter.is_recovering() && site.voter.pending().next().is_none() && site.polls.is_empty();
            let has_own_resolved = site.voter.cases_of(site.voter.this()).next().is_none();
            is_idle && has_own_resolved && site.database == self.observer.one_copy
        };
        sites().all(|site| is_done(site) && sites().all(|other| other.voter.cut() == site.voter.cut()))
    }

    /// Lets time pass without further faults. Returns whether that settles everything.
    pub fn settles(&mut self, ticks: u32) -> bool {
        self.survey();
        (0..ticks).any(|_| {
            self.up().into_iter().for_each(|node| self.act(node, Voter::tick));
            self.land_all();
            self.stop_removed();
            self.is_settled()
        })
    }

    fn stop_removed(&mut self) {
        let ledgers = self.sites.values().map(|site| &site.voter.memory().ledger);
        let members = ledgers.max_by_key(|ledger| ledger.epoch).unwrap().roll.members.clone();
        let removed: Vec<_> = self.up().into_iter().filter(|&node| !members.contains_key(&NodeId(node))).collect();
        for node in removed {
            self.crash(node);
            self.survey();
        }
    }

    /// In the notation of Thomas's appendix, for each node in turn.
    pub fn status(&self, id: Id) -> String {
        let status = |site: &Site| {
            let memory = site.voter.memory();
            let Some(case) = memory.cases.get(&id) else {
                let fates = [(Some(true), "DONE"), (Some(false), "REJD"), (None, "---")];
                let fate = memory.ledger.was_accepted(id, 0);
                return fates.iter().find(|(it, _)| *it == fate).unwrap().1.to_owned();
            };
            let cast = |(kind, name): (Vote, &str)| {
                let voters: BTreeSet<_> = case.votes.iter().filter(|it| *it.1 == kind).map(|it| it.0).collect();
                (!voters.is_empty()).then(|| voters.iter().fold(format!("{name}@"), |text, it| format!("{text}{it}")))
            };
            let votes: String =
                [(Vote::Rej, "rj"), (Vote::Ok, "ok"), (Vote::Pass, "pa")].into_iter().filter_map(cast).collect();
            if case.votes.contains_key(&site.voter.this()) { votes } else { format!("DEFR,{votes}") }
        };
        let all: Vec<_> = self.sites.values().map(|site| if site.is_up { status(site) } else { "XX".into() }).collect();
        all.join(" ")
    }
}
