//! Sites with a disk and a database each, the messages between them, and a record of what any of them has decided.

use std::collections::BTreeMap;

use super::super::{Gossip, Id, Memory, News, Output, Record, Site};
use super::toy::{Database, Request, Transaction};
use crate::member::{Change, Member, NodeId, Roll};

pub type Flight = crate::protocol::simulator::Flight<Gossip<Transaction>>;

pub struct Node {
    pub site: Site<Transaction>,
    pub database: Database,
    pub is_up: bool,
    disk: (Vec<u8>, Vec<Record<Transaction>>),
}

pub struct World {
    /// Numbered from 1.
    pub nodes: BTreeMap<u64, Node>,
    pub flights: Vec<Flight>,
    /// Whether each action was guaranteed.
    pub fates: BTreeMap<Id, bool>,
    pub submitted: BTreeMap<Id, Transaction>,
}

pub fn admission(node: u64, weight: u32) -> Change {
    Change::Admit { id: NodeId(node), name: node.to_string(), address: node.to_string(), weight }
}

fn reopen(node: u64, (memory, records): &(Vec<u8>, Vec<Record<Transaction>>)) -> Site<Transaction> {
    Site::new(NodeId(node), postcard::from_bytes(memory).unwrap(), records.clone())
}

impl World {
    pub fn new(weights: &[u32]) -> Self {
        let numbers = || 1..=weights.len() as u64;
        let member =
            |node: u64| (NodeId(node), Member { name: node.to_string(), address: node.to_string(), slot: node as u8 });
        let mut roll = Roll::new(numbers().map(member).collect(), numbers().map(NodeId).collect());
        numbers().zip(weights).for_each(|(node, &weight)| roll.set_weight(NodeId(node), weight));
        let (nodes, flights, fates, submitted) = Default::default();
        let mut world = Self { nodes, flights, fates, submitted };
        numbers().for_each(|node| world.install(node, &Memory::new(roll.clone()), Database::default()));
        world
    }

    pub fn install(&mut self, node: u64, memory: &Memory<Transaction>, database: Database) {
        let disk = (postcard::to_stdvec(memory).unwrap(), Vec::new());
        self.nodes.insert(node, Node { site: reopen(node, &disk), database, is_up: true, disk });
    }

    pub fn memory(&self, node: u64) -> &Memory<Transaction> {
        self.nodes[&node].site.memory()
    }

    /// Does something to a site, and carries out all that follows.
    pub fn act<T>(&mut self, number: u64, action: impl FnOnce(&mut Site<Transaction>) -> T) -> T {
        let node = self.nodes.get_mut(&number).unwrap();
        let outcome = action(&mut node.site);
        node.site.respond();
        for news in node.site.take_news() {
            let (id, is_guaranteed) = match news {
                News::Guaranteed(event) => (event.id, true),
                News::Dead(id) => (id, false),
                News::Effect(_, effect) => {
                    node.database.apply(&effect);
                    continue;
                }
                News::Changed(..) | News::Landmark { .. } => continue,
            };
            assert_eq!(*self.fates.entry(id).or_insert(is_guaranteed), is_guaranteed, "{id:?} is not mergeable");
        }
        let Output { records, messages } = node.site.advance();
        node.disk.1.extend(records);
        self.flights.extend(messages.into_iter().map(|(to, envelope)| Flight { from: number, to: to.0, envelope }));
        outcome
    }

    /// Fails with the hidden action in its way.
    pub fn submit(&mut self, node: u64, request: Request) -> Result<Id, Id> {
        let (footprint, reads) = (request.footprint(), request.topics_read());
        let transaction = self.nodes[&node].database.execute(self.submitted.len() as u64 + 1, request);
        let id = self.act(node, |site| site.submit(transaction.clone(), footprint, &reads))?;
        self.submitted.insert(id, transaction);
        Ok(id)
    }

    pub fn land(&mut self, node: u64, flights: Vec<Flight>) {
        if self.nodes.get(&node).is_some_and(|node| node.is_up) {
            self.act(node, |site| flights.into_iter().for_each(|it| site.hear(NodeId(it.from), it.envelope)));
        }
    }

    /// Links some sites with each other and with no more, until they have nothing left to say. Returns how many events
    /// that took.
    pub fn meet(&mut self, nodes: &[u64]) -> usize {
        let mut carried = 0;
        self.flights.clear();
        for round in 0..3 {
            for &node in nodes {
                self.act(node, |site| {
                    site.keep_links(|_| round > 0);
                    site.tick();
                });
            }
            while !self.flights.is_empty() {
                for flight in std::mem::take(&mut self.flights).into_iter().filter(|flight| nodes.contains(&flight.to))
                {
                    carried += flight.envelope.events.len();
                    self.land(flight.to, vec![flight]);
                }
            }
        }
        nodes.iter().for_each(|&node| self.act(node, |site| site.keep_links(|_| false)));
        carried
    }

    pub fn crash(&mut self, number: u64) {
        let node = self.nodes.get_mut(&number).unwrap();
        let restarted = reopen(number, &node.disk);
        let essence =
            |memory: &Memory<_>| postcard::to_stdvec(&(&memory.known, memory.version, &memory.multilog)).unwrap();
        assert_eq!(essence(restarted.memory()), essence(node.site.memory()), "the records tell all");
        (node.site, node.is_up) = (restarted, false);
    }

    pub fn rewrite_journal(&mut self, number: u64) {
        let node = self.nodes.get_mut(&number).unwrap();
        let version = node.site.memory().version;
        node.site.memory_mut().drop_effects(version);
        node.disk = (postcard::to_stdvec(node.site.memory()).unwrap(), Vec::new());
    }

    /// Replaces a site's database with that of another.
    pub fn copy(&mut self, number: u64, donor: u64) {
        let (memory, mut database) = (self.memory(donor).clone().hand_over(true), self.nodes[&donor].database.clone());
        let (version, site) = (memory.version, &mut self.nodes.get_mut(&number).unwrap().site);
        if site.adopt(memory) {
            site.memory().effects_after(version).unwrap().for_each(|effect| database.apply(effect));
            let memory = site.memory().clone();
            self.install(number, &memory, database);
        }
    }
}
