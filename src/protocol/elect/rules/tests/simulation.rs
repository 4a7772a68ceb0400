//! The four conditions of eventual consistency, under the simulator's faults and with sites that join, retire and are copied.
//!
//! The toy database checks local soundness at every step, and the world mergeability. The other two are checked at the end.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::super::{Gossip, Nature};
use super::toy::{Database, Request, Transaction, row};
use super::world::{Flight, World, admission};
use crate::member::{Change, NodeId};
use crate::protocol::simulator::{Run, Simulated, seeds};

const STEPS: u64 = 2000;
const TABLES: u64 = 3;
const ROWS: u64 = 6;

impl Simulated for World {
    type Envelope = Gossip<Transaction>;

    fn nodes(&self) -> u64 {
        self.nodes.len() as u64
    }

    fn up(&self) -> Vec<u64> {
        self.nodes.iter().filter(|(_, node)| node.is_up).map(|(&number, _)| number).collect()
    }

    fn flights(&mut self) -> &mut Vec<Flight> {
        &mut self.flights
    }

    fn land_together(&mut self, node: u64, flights: Vec<Flight>) {
        self.land(node, flights);
    }

    fn crash(&mut self, node: u64) {
        World::crash(self, node);
    }

    fn revive(&mut self, node: u64) {
        self.nodes.entry(node).and_modify(|node| node.is_up = true);
    }

    fn tick(&mut self, node: u64, others: Vec<u64>) {
        self.act(node, |site| {
            site.keep_links(|other| others.contains(&other.0));
            site.tick();
            site.memory_mut().collect();
            let is_cut_off = site.out_of_reach().next().is_some();
            site.show_tentative(is_cut_off);
        });
        self.start_newcomer(node);
    }

    fn stir(run: &mut Run<Self>, node: u64, lot: u32) -> bool {
        let other = run.random.random_range(1..=run.world.nodes());
        let is_rare = run.random.random_bool(0.3);
        match lot {
            _ if !run.world.nodes[&node].is_up => return false,
            0..=4 => run.world.rewrite_journal(node),
            5..=6 if other != node && run.world.members().contains(&other) => run.world.copy(node, other),
            7 if is_rare && run.world.members().len() > 2 && run.world.members().contains(&node) => {
                drop(run.world.act(node, |site| site.move_change(Change::Abandon { name: other.to_string() })));
            }
            8 if is_rare => {
                let newcomer = run.world.nodes() + 1;
                drop(run.world.act(node, |site| site.move_change(admission(newcomer, 2))));
            }
            _ => run.request(node),
        }
        true
    }
}

impl Run<World> {
    fn request(&mut self, node: u64) {
        let random = &mut self.random;
        let table = random.random_range(0..TABLES);
        let rows: Vec<_> = (0..ROWS).map(|number| row((table + number / 4) % TABLES, number % 4)).collect();
        let mut sets: Vec<_> = rows.choose_multiple(random, 2).copied().collect();
        let increments = sets.split_off(random.random_range(0..=2));
        let reads = (0..TABLES).filter(|_| random.random_bool(0.15)).collect();
        let natures = [(Nature::Tentative, 15), (Nature::Reversible, 4), (Nature::Irreversible, 1)];
        let nature = natures.choose_weighted(random, |(_, weight)| *weight).unwrap().0;
        let request = Request { sets, increments, reads, is_serializable: random.random_bool(0.3), nature };
        if let Err(obstacle) = self.world.submit(node, request) {
            self.world.act(node, |site| site.show(obstacle));
        }
    }
}

impl World {
    /// The sites that nobody shuns.
    fn members(&self) -> Vec<u64> {
        let is_shunned = |node: &u64| self.nodes.values().any(|it| it.site.memory().shunned.contains(&NodeId(*node)));
        self.nodes.keys().copied().filter(|node| !is_shunned(node)).collect()
    }

    fn start_newcomer(&mut self, donor: u64) {
        let newcomer = self.nodes() + 1;
        if self.memory(donor).roll.members.contains_key(&NodeId(newcomer)) {
            let (memory, database) = (self.memory(donor).clone().hand_over(true), self.nodes[&donor].database.clone());
            self.install(newcomer, &memory, database);
        }
    }
}

/// Returns how many transactions were guaranteed, and how many died.
fn run(sites: usize, seed: u64) -> [usize; 2] {
    let weights: Vec<_> = (0..sites as u64).map(|site| 1 + (site * seed % 3) as u32).collect();
    let mut world = Run::shake(World::new(&weights), seed, STEPS);
    for _ in 0..4 {
        world.members().into_iter().for_each(|node| world.start_newcomer(node));
        world.meet(&world.members());
    }

    let members = world.members();
    let (memory, mut one_copy) = (world.memory(members[0]), Database::default());
    for (id, transaction) in world.submitted.iter().filter(|(id, _)| members.contains(&id.site.0)) {
        assert!(
            world.fates.contains_key(id) || memory.fate(*id) != Ok(None),
            "{transaction:?} is not eventually decided"
        );
    }
    for (_, transaction) in world.submitted.iter().filter(|(id, _)| world.fates.get(id) == Some(&true)) {
        if transaction.request.is_serializable {
            assert_eq!(transaction.saw, one_copy.writers_of(&transaction.request.topics_read()), "{transaction:?}");
        }
        one_copy.present.insert(transaction.number, transaction.clone());
    }
    let rows = |node: u64| world.nodes[&node].database.rows.iter().filter(|(_, value)| **value != (0, 0));
    for &node in &members {
        assert_eq!(world.memory(node).known, memory.known, "events do not eventually propagate");
        assert_eq!(world.memory(node).first_undecided(), None);
        assert!(
            world.nodes[&node].database.present.keys().eq(one_copy.present.keys()) && rows(node).eq(rows(members[0]))
        );
    }
    [one_copy.present.len(), world.fates.values().filter(|&&is_guaranteed| !is_guaranteed).count()]
}

fn run_all(sites: usize, usual_seeds: u64) {
    let runs: Vec<_> = seeds(usual_seeds).map(|seed| run(sites, seed)).collect();
    let [guaranteed, dead] = [0, 1].map(|place| runs.iter().map(|run| run[place]).sum::<usize>());
    println!("{sites} sites: {guaranteed} guaranteed, {dead} dead");
    assert!(guaranteed > 10 * runs.len() && dead > 5 * runs.len(), "the runs did too little to show anything");
}

#[test]
fn two_sites() {
    run_all(2, 8);
}

#[test]
fn three_sites() {
    run_all(3, 16);
}

#[test]
fn five_sites() {
    run_all(5, 6);
}
