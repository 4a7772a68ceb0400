//! Seeded runs with the simulator's faults, and with changes of weight, removals and losses of memory.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::super::{Audience, Envelope, Motion, Voter};
use super::observer::Assignment;
use super::world::{Flight, World};
use crate::config::Communication::{Broadcast, Chain};
use crate::member::NodeId;
use crate::protocol::simulator::{Run, Simulated, seeds};

const STEPS: u64 = 2500;
const VARIABLES: [char; 6] = ['a', 'b', 'c', 'd', 'e', 'f'];

impl Simulated for World {
    type Envelope = Envelope<Assignment>;

    fn nodes(&self) -> u64 {
        self.sites.len() as u64
    }

    fn up(&self) -> Vec<u64> {
        World::up(self)
    }

    fn flights(&mut self) -> &mut Vec<Flight> {
        &mut self.flights
    }

    fn land_together(&mut self, node: u64, flights: Vec<Flight>) {
        World::land_together(self, node, flights);
    }

    fn crash(&mut self, node: u64) {
        World::crash(self, node);
    }

    fn revive(&mut self, node: u64) {
        self.site(node).is_up = true;
    }

    fn tick(&mut self, node: u64, others: Vec<u64>) {
        self.act(node, |voter| {
            voter.set_reachable(others.into_iter().map(NodeId));
            voter.tick();
        });
    }

    fn stir(run: &mut Run<Self>, node: u64, lot: u32) -> bool {
        match lot {
            0..=1 => run.wipe(node),
            2..=6 => run.world.trim_history(node),
            _ if !run.world.sites[&node].is_up => return false,
            7..=10 => run.reweigh(node),
            11..=19 => run.poll(node),
            20..=94 => run.request(node),
            _ => run.expel(node),
        }
        true
    }
}

impl Run<World> {
    fn request(&mut self, node: u64) {
        let base: Vec<char> = VARIABLES.choose_multiple(&mut self.random, 2).copied().collect();
        let skewed_clock = self.random.random_range(0..1 << (8 * node));
        self.world.request(node, &String::from_iter(&base), &[(base[0], self.steps as i64)], skewed_clock);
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
        self.world.site(node).polls.insert(self.steps, accepted);
        self.world.act(node, |voter| voter.poll(self.steps, Audience::Majority));
    }

    /// What two nodes alone knew would be lost with both, so they lose their memory one at a time.
    fn wipe(&mut self, node: u64) {
        if !self.world.sites.values().any(|site| site.voter.is_recovering()) {
            self.world.wipe(node, node % self.world.sites.len() as u64 + 1, self.random.random());
        }
    }
}

/// Returns how many requests were accepted, and how many nodes lost their memory.
fn run(nodes: usize, seed: u64) -> (usize, u32) {
    let communication = if seed.is_multiple_of(2) { Broadcast } else { Chain };
    let world = World::new(&vec![1; nodes], communication, &VARIABLES.map(|name| (name, 0)));
    let mut world = Run::shake(world, seed, STEPS);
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
    (world.observer.decisions.values().filter(|&&accepted| accepted).count(), world.wipes)
}

fn run_all(nodes: usize, usual_seeds: u64) {
    let runs: Vec<_> = seeds(usual_seeds).map(|seed| run(nodes, seed)).collect();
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
