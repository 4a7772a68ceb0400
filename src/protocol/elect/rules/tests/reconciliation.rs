//! What the proposer kills after three sites have worked apart, beside the conservative algorithm and the best possible.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::super::Id;
use super::super::multilog::Multilog;
use super::super::proposer::Proposer;
use super::toy::{Request, Transaction, row};
use super::world::World;
use crate::member::NodeId;

const TABLES: u64 = 20;

struct Workload {
    transactions: [u64; 3],
    /// A transaction sets a row of its own site's, and with this chance one of `shared_rows` too.
    sharing: f64,
    shared_rows: u64,
    /// The chance that it reads a table.
    reading: f64,
}

impl Workload {
    fn history(&self, seed: u64) -> Multilog<Transaction> {
        let (mut world, mut random) = (World::new(&[1; 3]), StdRng::seed_from_u64(seed));
        for (node, count) in (1..).zip(self.transactions) {
            for _ in 0..count {
                let own = row(random.random_range(1..=TABLES), node * 1000 + random.random_range(0..20));
                let shared = random.random_bool(self.sharing).then(|| row(0, random.random_range(0..self.shared_rows)));
                let reads =
                    random.random_bool(self.reading).then(|| random.random_range(1..=TABLES)).into_iter().collect();
                let sets: Vec<_> = shared.into_iter().chain([own]).collect();
                world.submit(node, Request { reads, ..Request::tentative(&sets) }).unwrap();
            }
        }
        let mut events: Vec<_> =
            (1..=3).flat_map(|node| world.memory(node).multilog.entries()).map(|it| &it.event).collect();
        events.sort_by_key(|event| event.id);
        let mut multilog: Multilog<_> = std::collections::BTreeMap::new().into();
        events.into_iter().for_each(|event| multilog.add(Arc::clone(event)));
        multilog
    }
}

/// How many updates die, if killing these leaves a sound schedule.
fn cost(multilog: &Multilog<Transaction>, dead: &[Id]) -> Option<usize> {
    let dead: BTreeSet<_> = dead.iter().collect();
    let mut survivors = multilog.entries().map(|entry| &entry.event).filter(|event| !dead.contains(&event.id));
    let is_sound = survivors.all(|event| {
        event.action().uses.iter().all(|used| !dead.contains(used))
            && multilog.rivals(event).flat_map(|(_, run)| run).all(|rival| dead.contains(&rival))
    });
    is_sound.then(|| dead.iter().filter(|id| multilog.get(***id).unwrap().event.update().is_some()).count())
}

/// Ours, and the conservative algorithm's.
fn costs(multilog: &Multilog<Transaction>) -> [usize; 2] {
    let proposer = Proposer::new(multilog);
    let costs = [proposer.propose(NodeId(1)), proposer.conservatively()]
        .map(|dead| cost(multilog, &dead).expect("it is sound"));
    assert!(costs[0] <= costs[1]);
    costs
}

/// `--nocapture` shows the table in the manual.
#[test]
fn the_proposer_kills_fewer_than_the_conservative_algorithm() {
    for (transactions, sharing, shared_rows, reading) in
        [([300; 3], 0.1, 60, 0.0), ([300; 3], 0.1, 60, 0.1), ([30, 300, 300], 0.1, 20, 0.1), ([300; 3], 0.5, 60, 0.0)]
    {
        let workload = Workload { transactions, sharing, shared_rows, reading };
        let runs: Vec<_> = (0..5).map(|seed| costs(&workload.history(seed))).collect();
        let [ours, conservative] = [0, 1].map(|place| runs.iter().map(|run| run[place]).sum::<usize>());
        println!("| {transactions:?} | {sharing} of {shared_rows} | {reading} | {conservative} | {ours} |");
        assert!(ours < conservative);
    }
}

#[test]
fn on_small_histories_it_comes_close_to_the_best_choice() {
    let workload = Workload { transactions: [3; 3], sharing: 0.7, shared_rows: 3, reading: 0.9 };
    let (mut ours, mut best) = (0, 0);
    for multilog in (0..30).map(|seed| workload.history(seed)) {
        let ids: Vec<_> = multilog.entries().map(|entry| entry.event.id).collect();
        let subset =
            |bits: u32| ids.iter().enumerate().filter(move |(place, _)| bits >> place & 1 == 1).map(|(_, &id)| id);
        best +=
            (0..1 << ids.len()).filter_map(|bits| cost(&multilog, &subset(bits).collect::<Vec<_>>())).min().unwrap();
        ours += costs(&multilog)[0];
    }
    println!("{ours} killed, where {best} would have done");
    assert!(best > 0 && ours * 10 <= best * 11);
}
