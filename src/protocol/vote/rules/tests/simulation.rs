//! Seeded runs under loss, repeats, reordering, partitions, crashes, changes of weight, removals and losses of memory.
//!
//! `SIMULATION_SEEDS=a..b` runs other seeds.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::super::{Audience, Motion, Voter};
use super::world::World;
use crate::config::Communication::{Broadcast, Chain};
use crate::member::NodeId;

const STEPS: u32 = 2500;
const VARIABLES: [char; 6] = ['a', 'b', 'c', 'd', 'e', 'f'];

struct Run {
    world: World,
    random: StdRng,
    /// Messages pass only within this group, and within the rest.
    island: BTreeSet<u64>,
    counter: u64,
    wipes: u32,
}

impl Run {
    fn step(&mut self) {
        let nodes = self.world.sites.len() as u64;
        let node = self.random.random_range(1..=nodes);
        let is_up = self.world.sites[&node].is_up;
        self.counter += 1;
        match self.random.random_range(0..1000) {
            0..=5 if is_up && self.world.up().len() as u64 > nodes / 2 => self.world.crash(node),
            6..=25 if !is_up => self.world.site(node).is_up = true,
            26..=27 => self.island = (1..=nodes).filter(|_| self.random.random_bool(0.3)).collect(),
            28..=35 => self.island.clear(),
            36..=37 => self.wipe(node),
            38..=42 => self.world.trim_history(node),
            43..=46 if is_up => self.reweigh(node),
            47..=55 if is_up => self.poll(node),
            56..=130 if is_up => self.request(node),
            131..=132 if is_up => self.expel(node),
            133..=350 if is_up => self.tick(node),
            351..=380 => self.carry_several(node),
            _ => (0..nodes).for_each(|_| self.carry_one()),
        }
    }

    fn request(&mut self, node: u64) {
        let base: Vec<char> = VARIABLES.choose_multiple(&mut self.random, 2).copied().collect();
        let skewed_clock = self.random.random_range(0..1 << (8 * node));
        self.world.request(node, &String::from_iter(&base), &[(base[0], self.counter as i64)], skewed_clock);
    }

    fn reweigh(&mut self, node: u64) {
        let weight = self.random.random_range(1..=2);
        self.world.act(node, |voter| {
            let mut roll = voter.roll().clone();
            roll.set_weight(NodeId(node), weight);
            voter.can_initiate().then(|| voter.initiate(Motion::Roll(roll), 0))
        });
    }

    fn expel(&mut self, node: u64) {
        if self.world.sites[&node].voter.roll().members.len() > 3 {
            self.world.expel(node, self.random.random_range(1..=self.world.sites.len() as u64));
        }
    }

    fn poll(&mut self, node: u64) {
        let accepted = self.world.observer.decisions.iter().filter(|it| *it.1).map(|it| *it.0).collect();
        self.world.site(node).polls.insert(self.counter, accepted);
        self.world.act(node, |voter| voter.poll(self.counter, Audience::Majority));
    }

    /// Each node's idea of whom it can reach is sometimes wrong.
    fn tick(&mut self, node: u64) {
        let mut others = self.world.up();
        others.retain(|other| {
            self.island.contains(other) == self.island.contains(&node) && self.random.random_bool(0.97)
        });
        self.world.act(node, |voter| {
            voter.set_reachable(others.into_iter().map(NodeId));
            voter.tick();
        });
    }

    /// What two nodes alone knew would be lost with both, so they lose their memory one at a time.
    fn wipe(&mut self, node: u64) {
        if !self.world.sites.values().any(|site| site.voter.is_recovering()) {
            self.wipes += 1;
            self.world.wipe(node, node % self.world.sites.len() as u64 + 1, self.random.random());
        }
    }

    fn carry_several(&mut self, node: u64) {
        let is_due = |from: u64, to: u64| to == node && self.island.contains(&from) == self.island.contains(&to);
        let flights = self.world.flights.extract_if(.., |flight| is_due(flight.from, flight.to)).collect();
        self.world.land_together(node, flights);
    }

    fn carry_one(&mut self) {
        let flights = &mut self.world.flights;
        if flights.is_empty() {
            return;
        }
        // Mostly a recent one, so that a few arrive very late.
        let first = if self.random.random_bool(0.9) { flights.len().saturating_sub(20) } else { 0 };
        let flight = flights.remove(self.random.random_range(first..flights.len()));
        flights.extend(self.random.random_bool(0.05).then(|| flight.clone()));
        if self.island.contains(&flight.from) == self.island.contains(&flight.to) && self.random.random_bool(0.93) {
            self.world.land(flight);
        }
    }
}

/// Returns how many requests were accepted, and how many nodes lost their memory.
fn run(nodes: usize, seed: u64) -> (usize, u32) {
    println!("{nodes} nodes, seed {seed}");
    let communication = if seed.is_multiple_of(2) { Broadcast } else { Chain };
    let world = World::new(&vec![1; nodes], communication, &VARIABLES.map(|name| (name, 0)));
    let mut run = Run { world, random: StdRng::seed_from_u64(seed), island: BTreeSet::new(), counter: 0, wipes: 0 };
    (0..STEPS).for_each(|_| run.step());

    let Run { mut world, wipes, .. } = run;
    world.sites.values_mut().for_each(|site| site.is_up = true);
    let is_settled = world.settles(1000);
    assert_eq!(world.observer.broken, [].into());
    assert!(is_settled, "{:#?}", world.sites.values().map(|site| site.voter.memory()).collect::<Vec<_>>());

    // Nothing is kept once no one can need it.
    for _ in 0..6 {
        world.up().into_iter().for_each(|node| world.act(node, Voter::tick));
        world.land_all();
    }
    for site in world.sites.values().filter(|site| site.is_up) {
        // A ballot or a decision alone does not show whether its origin has left or is yet to come.
        let mut cases = site.voter.memory().cases.iter();
        let are_closed = cases.all(|(id, case)| case.request.is_none() && !world.sites[&id.origin.0].is_up);
        assert!(are_closed && site.voter.recent.is_empty(), "{:#?}", site.voter);
        assert!(site.voter.has_spread(site.voter.cut()));
    }
    (world.observer.decisions.values().filter(|&&accepted| accepted).count(), wipes)
}

fn run_all(nodes: usize, usual_seeds: u64) {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(0..usual_seeds, |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    let runs: Vec<_> = seeds.map(|seed| run(nodes, seed)).collect();
    let (accepted, wipes) = runs.iter().fold((0, 0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
    println!("{nodes} nodes: {accepted} accepted, {wipes} losses of memory");
    assert!(accepted > 5 * runs.len() && wipes > 0, "the runs did too little to show anything");
}

#[test]
fn three_nodes() {
    run_all(3, 30);
}

#[test]
fn five_nodes() {
    run_all(5, 12);
}

#[test]
fn seven_nodes() {
    run_all(7, 6);
}
