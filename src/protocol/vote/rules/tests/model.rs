//! Every interleaving of a few conflicting requests on three nodes, against Drost and van Leeuwen's theorems.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use stateright::{Checker, Model, Property};

use super::super::Id;
use super::observer::{IN_ORDER, ONE_DECISION, SERIALIZABLE};
use super::world::World;
use crate::config::Communication::{self, Broadcast, Chain};

/// What may still happen.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Budget {
    /// The nodes that have yet to make their request, which reads `x` and `y` and updates one of them.
    origins: Vec<u64>,
    timeouts: u8,
    deaths: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    world: World,
    budget: Budget,
    /// Set by losing every message, after which only time passes.
    is_cut_short: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Request(u64),
    Land(usize),
    TimeOut(u64, Id),
    Die(u64),
    LoseAll,
}

struct Contest {
    communication: Communication,
    budget: Budget,
}

impl Model for Contest {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let world = World::new(&[1; 3], self.communication, &[('x', 0), ('y', 0)]);
        vec![State { world, budget: self.budget.clone(), is_cut_short: false }]
    }

    fn actions(&self, State { world, budget, is_cut_short }: &State, actions: &mut Vec<Action>) {
        if *is_cut_short {
            return;
        }
        actions.extend((0..world.flights.len()).map(Action::Land));
        for node in world.up() {
            actions.extend(budget.origins.contains(&node).then_some(Action::Request(node)));
            actions.extend((budget.deaths > 0).then_some(Action::Die(node)));
            let cases = world.sites[&node].voter.memory().cases.iter();
            let open =
                cases.filter(|(_, case)| budget.timeouts > 0 && case.request.is_some() && case.decision.is_none());
            actions.extend(open.map(|(&id, _)| Action::TimeOut(node, id)));
        }
        actions.extend((!world.flights.is_empty() || !world.is_settled()).then_some(Action::LoseAll));
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let State { mut world, mut budget, mut is_cut_short } = state.clone();
        match action {
            Action::Request(node) => {
                budget.origins.retain(|&origin| origin != node);
                world.request(node, "xy", &[(if node == 2 { 'y' } else { 'x' }, node as i64)], 0)?;
            }
            Action::Land(place) => {
                let flight = world.flights.remove(place);
                world.land(flight);
            }
            Action::TimeOut(node, id) => {
                budget.timeouts -= 1;
                world.act(node, |voter| voter.time_out(id));
            }
            Action::Die(node) => {
                budget.deaths -= 1;
                world.crash(node);
                world.survey();
            }
            Action::LoseAll => {
                (world.flights, budget, is_cut_short) = (Vec::new(), Budget::default(), true);
            }
        }
        // States that differ only in how they came about are one state.
        (1..=3).for_each(|node| world.trim_history(node));
        let up = world.up();
        world.flights.retain(|flight| up.contains(&flight.to));
        world.flights.sort_by_cached_key(|flight| BuildHasherDefault::<DefaultHasher>::new().hash_one(flight));
        Some(State { world, budget, is_cut_short })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(ONE_DECISION, |_, state: &State| !state.world.observer.broken.contains(ONE_DECISION)),
            Property::always(SERIALIZABLE, |_, state: &State| !state.world.observer.broken.contains(SERIALIZABLE)),
            Property::always(IN_ORDER, |_, state: &State| !state.world.observer.broken.contains(IN_ORDER)),
            Property::always("with no fault there is no deadlock, even without timeouts", |_, state: &State| {
                let State { world, is_cut_short, .. } = state;
                *is_cut_short || world.up().len() < 3 || !world.flights.is_empty() || world.is_settled()
            }),
            Property::always("after any loss, every request is decided and the copies converge", |_, state: &State| {
                let mut world = state.is_cut_short.then(|| state.world.clone());
                world.as_mut().is_none_or(|world| world.settles(200) && world.observer.broken.is_empty())
            }),
            Property::sometimes("one request is accepted, and its rivals rejected", |contest: &Self, state: &State| {
                let decisions = &state.world.observer.decisions;
                decisions.len() == contest.budget.origins.len() && decisions.values().filter(|it| **it).count() == 1
            }),
        ]
    }
}

fn check(communication: Communication, origins: &[u64], timeouts: u8, deaths: u8) {
    let budget = Budget { origins: origins.into(), timeouts, deaths };
    let checker = Contest { communication, budget }.checker().spawn_dfs().join();
    println!(
        "{communication:?}, {origins:?}, {timeouts} timeouts, {deaths} deaths: {} states",
        checker.unique_state_count()
    );
    checker.assert_properties();
}

#[test]
fn three_requests_on_a_chain() {
    check(Chain, &[1, 2, 3], 0, 0);
}

#[test]
fn two_requests_on_a_chain_with_a_death() {
    check(Chain, &[1, 2], 0, 1);
}

#[test]
fn a_request_on_a_chain_with_a_timeout_and_a_death() {
    check(Chain, &[1], 1, 1);
}

#[test]
fn two_requests_by_broadcast() {
    check(Broadcast, &[1, 2], 0, 0);
}

#[test]
#[ignore = "takes minutes; scripts/check-vote runs it"]
fn larger_contests() {
    check(Chain, &[1, 2], 1, 1);
    check(Broadcast, &[1], 2, 1);
    check(Broadcast, &[1, 2], 0, 1);
}
