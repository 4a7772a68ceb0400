//! Seeded runs of a protocol's rules under loss, repeats, reordering, partitions and crashes.
//!
//! `SIMULATION_SEEDS=a..b` runs other seeds.

use std::collections::BTreeSet;
use std::ops::Range;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Flight<E> {
    pub from: u64,
    pub to: u64,
    pub envelope: E,
}

/// Nodes with a disk each, numbered from 1, and the messages between them.
pub trait Simulated: Sized {
    type Envelope: Clone;

    fn nodes(&self) -> u64;
    fn up(&self) -> Vec<u64>;
    fn flights(&mut self) -> &mut Vec<Flight<Self::Envelope>>;
    /// The node hears them all before it advances.
    fn land_together(&mut self, node: u64, flights: Vec<Flight<Self::Envelope>>);
    fn crash(&mut self, node: u64);
    fn revive(&mut self, node: u64);
    /// Time passes on a node, which takes itself to be linked to `others`.
    fn tick(&mut self, node: u64, others: Vec<u64>);
    /// Does something that is the protocol's own, as chosen by a `lot` below 97. False if the lot is a blank.
    fn stir(run: &mut Run<Self>, node: u64, lot: u32) -> bool;
}

pub struct Run<W> {
    pub world: W,
    pub random: StdRng,
    pub steps: u64,
    /// Messages pass only within this group, and within the rest.
    island: BTreeSet<u64>,
}

pub fn seeds(usual: u64) -> Range<u64> {
    std::env::var("SIMULATION_SEEDS").map_or(0..usual, |seeds| {
        let (first, end) = seeds.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}

impl<W: Simulated> Run<W> {
    /// Returns the world as the faults have left it, but with every node up.
    pub fn shake(world: W, seed: u64, steps: u64) -> W {
        println!("{} nodes, seed {seed}", world.nodes());
        let mut run = Self { world, random: StdRng::seed_from_u64(seed), steps: 0, island: BTreeSet::new() };
        (0..steps).for_each(|_| run.step());
        (1..=run.world.nodes()).for_each(|node| run.world.revive(node));
        run.world
    }

    fn step(&mut self) {
        let (nodes, up) = (self.world.nodes(), self.world.up());
        let node = self.random.random_range(1..=nodes);
        let is_up = up.contains(&node);
        self.steps += 1;
        match self.random.random_range(0..1000u32) {
            0..=5 if is_up && up.len() as u64 > nodes / 2 => self.world.crash(node),
            6..=25 if !is_up => self.world.revive(node),
            26..=27 => self.island = (1..=nodes).filter(|_| self.random.random_bool(0.3)).collect(),
            28..=35 => self.island.clear(),
            lot @ 36..=132 if W::stir(self, node, lot - 36) => {}
            133..=350 if is_up => self.tick(node),
            351..=380 => self.carry_several(node),
            _ => (0..nodes).for_each(|_| self.carry_one()),
        }
    }

    /// Each node's idea of whom it can reach is sometimes wrong.
    fn tick(&mut self, node: u64) {
        let mut others = self.world.up();
        others.retain(|other| {
            self.island.contains(other) == self.island.contains(&node) && self.random.random_bool(0.97)
        });
        self.world.tick(node, others);
    }

    fn carry_several(&mut self, node: u64) {
        let is_due = |from: u64, to: u64| to == node && self.island.contains(&from) == self.island.contains(&to);
        let flights = self.world.flights().extract_if(.., |flight| is_due(flight.from, flight.to)).collect();
        self.world.land_together(node, flights);
    }

    fn carry_one(&mut self) {
        let flights = self.world.flights();
        if flights.is_empty() {
            return;
        }
        // Mostly a recent one, so that a few arrive very late.
        let first = if self.random.random_bool(0.9) { flights.len().saturating_sub(20) } else { 0 };
        let flight = flights.remove(self.random.random_range(first..flights.len()));
        flights.extend(self.random.random_bool(0.05).then(|| flight.clone()));
        if self.island.contains(&flight.from) == self.island.contains(&flight.to) && self.random.random_bool(0.93) {
            self.world.land_together(flight.to, vec![flight]);
        }
    }
}
