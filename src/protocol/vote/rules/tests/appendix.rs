//! The examples of Thomas's appendix, step by step, and that of Drost and van Leeuwen.
//!
//! They differ from the papers in two ways. The node that completes a majority hands the votes to the origin, which
//! accepts. And REJ is always weak, as it is in the fourth example.

use super::super::{Id, Message};
use super::world::World;
use crate::config::Communication::{Broadcast, Chain};
use crate::member::NodeId;

impl World {
    /// Lands the message about `id` that is on its way between two nodes.
    #[track_caller]
    fn carry(&mut self, from: u64, to: u64, id: Id) {
        let subject = |message: &Message<_>| match *message {
            Message::Request(ref request, _) => Some(request.id),
            Message::Votes(id, _) | Message::Decision { id, .. } | Message::Ballot(id, ..) => Some(id),
            _ => None,
        };
        let place =
            self.flights.iter().position(|it| (it.from, it.to, subject(&it.envelope.message)) == (from, to, Some(id)));
        let flight = self.flights.remove(place.expect("there is no such message"));
        self.land(flight);
    }

    fn lose_all(&mut self) {
        self.flights.clear();
    }

    fn time_out(&mut self, node: u64, id: Id) {
        self.act(node, |voter| voter.time_out(id));
    }

    /// The paper leaves the choice of the next node open, and this is how the tests make it.
    fn steer(&mut self, node: u64, to: &[u64]) {
        self.act(node, |voter| voter.set_reachable(to.iter().copied().map(NodeId)));
    }

    #[track_caller]
    fn shows(&self, statuses: &[(Id, &str)]) {
        statuses.iter().for_each(|&(id, status)| assert_eq!(self.status(id), status));
        assert_eq!(self.observer.broken, [].into());
    }

    #[track_caller]
    fn all_hold(&self, values: &[(char, i64)]) {
        assert!(self.is_settled());
        assert_eq!(self.observer.one_copy, values.iter().copied().collect());
    }
}

#[test]
fn example_1_normal_update_with_no_conflict() {
    let mut world = World::new(&[1; 3], Chain, &[('x', 3)]);
    let a = world.request(1, "x", &[('x', 4)], 0).unwrap();
    world.shows(&[(a, "ok@1 --- ---")]);
    world.carry(1, 2, a);
    world.shows(&[(a, "ok@1 ok@12 ---")]);
    world.carry(2, 1, a);
    world.carry(1, 2, a);
    world.shows(&[(a, "DONE DONE ---")]);
    world.carry(1, 3, a);
    world.shows(&[(a, "DONE DONE DONE")]);
    world.all_hold(&[('x', 4)]);
}

#[test]
fn example_2_concurrent_conflicting_updates() {
    let mut world = World::new(&[1; 3], Chain, &[('x', 1), ('y', 1), ('z', 1)]);
    let a = world.request(1, "xyz", &[('x', -1), ('y', 3)], 2).unwrap();
    let b = world.request(3, "xyz", &[('y', -1), ('z', 3)], 1).unwrap();
    world.shows(&[(a, "ok@1 --- ---"), (b, "--- --- ok@3")]);
    world.carry(1, 2, a);
    world.carry(3, 1, b);
    world.shows(&[(a, "ok@1 ok@12 ---"), (b, "ok@3pa@1 --- ok@3")]);
    world.carry(2, 1, a);
    world.carry(1, 2, a);
    world.carry(1, 2, b);
    world.shows(&[(a, "DONE DONE ---"), (b, "ok@3pa@1 REJD ok@3")]);
    world.land_all();
    world.shows(&[(a, "DONE DONE DONE"), (b, "REJD REJD REJD")]);

    let again = world.request(2, "xyz", &[('y', -1), ('z', 5)], 0).unwrap();
    world.carry(2, 3, again);
    world.shows(&[(again, "--- ok@2 ok@23")]);
    world.land_all();
    world.all_hold(&[('x', -1), ('y', -1), ('z', 5)]);
}

#[test]
fn example_3_deadlock_avoidance() {
    let mut world = World::new(&[1; 3], Chain, &[('x', 1), ('y', 2), ('z', 3)]);
    let a = world.request(1, "xyz", &[('x', 6)], 3).unwrap();
    let b = world.request(2, "xyz", &[('y', 4)], 2).unwrap();
    let c = world.request(3, "xyz", &[('z', -1)], 1).unwrap();
    world.carry(1, 2, a);
    world.carry(2, 3, b);
    world.carry(3, 1, c);
    world.shows(&[(a, "ok@1 DEFR,ok@1 ---"), (b, "--- ok@2 DEFR,ok@2"), (c, "ok@3pa@1 --- ok@3")]);
    world.carry(1, 2, c);
    world.shows(&[(c, "ok@3pa@1 REJD ok@3")]);
    world.carry(2, 1, c);
    world.carry(2, 3, c);
    world.shows(&[(a, "ok@1 DEFR,ok@1 ---"), (b, "--- ok@2 ok@23"), (c, "REJD REJD REJD")]);
    world.carry(3, 2, b);
    world.carry(2, 1, b);
    world.carry(2, 3, b);
    world.shows(&[(a, "ok@1 rj@2ok@1 ---"), (b, "DONE DONE DONE")]);
    world.land_all();
    world.shows(&[(a, "REJD REJD REJD")]);
    world.all_hold(&[('x', 1), ('y', 4), ('z', 3)]);
}

#[test]
fn example_4_updating_in_the_presence_of_crashes() {
    let mut world = World::new(&[1; 5], Chain, &[('x', 0)]);
    let restart = |world: &mut World, nodes: &[u64]| nodes.iter().for_each(|&node| world.site(node).is_up = true);
    [4, 5].into_iter().for_each(|node| world.crash(node));
    world.survey();
    let a = world.request(1, "x", &[('x', 1)], 2).unwrap();
    let b = world.request(3, "x", &[('x', 2)], 1).unwrap();
    world.carry(3, 1, b);
    world.carry(1, 2, b);
    world.carry(1, 2, a);
    world.shows(&[(a, "ok@1 DEFR,ok@1 --- XX XX"), (b, "ok@3pa@1 ok@23pa@1 ok@3 XX XX")]);

    world.crash(2);
    world.lose_all();
    world.steer(1, &[3]);
    world.time_out(1, a);
    world.carry(1, 3, a);
    restart(&mut world, &[4, 5]);
    world.steer(3, &[4]);
    world.time_out(3, b);
    world.carry(3, 4, b);
    world.shows(&[(a, "ok@1 XX DEFR,ok@1 --- ---"), (b, "ok@3pa@1 XX ok@3 ok@34 ---")]);

    [3, 4].into_iter().for_each(|node| world.crash(node));
    world.lose_all();
    world.steer(1, &[5]);
    world.steer(5, &[4]);
    world.time_out(1, a);
    world.carry(1, 5, a);
    restart(&mut world, &[2, 3, 4]);
    world.shows(&[(a, "ok@1 DEFR,ok@1 DEFR,ok@1 --- ok@15"), (b, "ok@3pa@1 ok@23pa@1 ok@3 ok@34 ---")]);

    // B has a majority, though no node knows it yet.
    world.carry(5, 4, a);
    world.steer(4, &[5]);
    world.time_out(4, b);
    world.carry(4, 5, b);
    world.shows(&[(a, "ok@1 DEFR,ok@1 DEFR,ok@1 DEFR,ok@15 ok@15"), (b, "ok@3pa@1 ok@23pa@1 ok@3 ok@34 ok@34pa@5")]);
    world.lose_all();
    world.steer(2, &[5]);
    world.time_out(2, b);
    world.carry(2, 5, b);
    world.carry(5, 3, b);
    [1, 2, 4, 5].into_iter().for_each(|node| world.carry(3, node, b));
    world.shows(&[(a, "ok@1 rj@2ok@1 rj@3ok@1 rj@4ok@15 ok@15"), (b, "DONE DONE DONE DONE DONE")]);

    world.lose_all();
    world.steer(2, &[3]);
    world.steer(3, &[4]);
    world.time_out(2, a);
    world.carry(2, 3, a);
    world.carry(3, 4, a);
    world.shows(&[(a, "ok@1 rj@2ok@1 rj@23ok@1 REJD ok@15")]);
    world.land_all();
    world.all_hold(&[('x', 2)]);
}

/// Three messages start an update and one reports it, which here are calls. With an even number of nodes, handing the
/// votes back to the origin costs one more than in the paper.
#[test]
fn an_uncontended_update_on_the_daisy_chain_takes_as_many_messages_as_thomas_counts() {
    for n in 2..=9 {
        let mut world = World::new(&vec![1; n], Chain, &[('x', 0)]);
        world.request(1, "x", &[('x', 1)], 0).unwrap();
        assert_eq!(3 + world.land_all() + 1, n + n.div_ceil(2) + 3 + usize::from(n % 2 == 0), "{n} nodes");
        world.all_hold(&[('x', 1)]);
    }
}

#[test]
fn x_plus_y_stays_at_most_10_where_the_later_update_arrives_first() {
    let mut world = World::new(&[1; 3], Chain, &[('x', 5), ('y', 5)]);
    let accept =
        |world: &mut World, id| [(1, 2), (2, 1), (1, 2)].into_iter().for_each(|(from, to)| world.carry(from, to, id));
    let a = world.request(1, "xy", &[('y', 2)], 0).unwrap();
    accept(&mut world, a);
    world.steer(2, &[1]);
    let b = world.request(2, "xy", &[('x', 8)], 0).unwrap();
    [(2, 1), (1, 2), (2, 1), (2, 3)].into_iter().for_each(|(from, to)| world.carry(from, to, b));
    assert_eq!(world.site(3).database, [('x', 5), ('y', 5)].into());
    world.carry(1, 3, a);
    world.all_hold(&[('x', 8), ('y', 2)]);
}

#[test]
fn a_timestamp_follows_those_of_its_base_whatever_the_clocks_say() {
    let mut world = World::new(&[1; 3], Broadcast, &[('x', 0)]);
    let mut last = 0;
    for (node, clock) in [(1, 1 << 60), (2, 0), (3, 5), (1, 0)] {
        let id = world.request(node, "x", &[('x', 1)], clock).unwrap();
        let time = world.site(node).voter.case(id).unwrap().request.as_ref().unwrap().time;
        assert!(std::mem::replace(&mut last, time) < time);
        world.land_all();
    }
}

#[test]
fn with_a_node_down_a_split_vote_is_resolved_without_any_timeout() {
    for communication in [Broadcast, Chain] {
        let mut world = World::new(&[1; 3], communication, &[('x', 0)]);
        world.crash(3);
        world.survey();
        let a = world.request(1, "x", &[('x', 1)], 2).unwrap();
        let b = world.request(2, "x", &[('x', 2)], 1).unwrap();
        world.land_all();
        world.shows(&[(a, "DONE DONE XX"), (b, "REJD REJD XX")]);
    }
}

#[test]
fn a_heavy_node_needs_one_other_and_the_light_ones_cannot_do_without_it() {
    for (down, origin, status) in [([3, 4], 1, "DONE DONE XX XX"), ([1, 4], 2, "XX ok@23 ok@23 XX")] {
        let mut world = World::new(&[2, 1, 1, 1], Broadcast, &[('x', 0)]);
        down.into_iter().for_each(|node| world.crash(node));
        let a = world.request(origin, "x", &[('x', 1)], 0).unwrap();
        world.land_all();
        world.shows(&[(a, status)]);
    }
}

/// Node 2 voted OK on A, and forgot. Were it to vote OK on B as well, both could be accepted.
#[test]
fn a_node_that_lost_its_memory_votes_only_after_both_passes_and_then_as_before() {
    let mut world = World::new(&[1; 3], Chain, &[('x', 0)]);
    let a = world.request(1, "x", &[('x', 1)], 2).unwrap();
    world.carry(1, 2, a);
    world.carry(2, 1, a);
    world.lose_all();
    world.wipe(2, 3, 1);
    world.crash(1);
    world.survey();
    let b = world.request(3, "x", &[('x', 2)], 1).unwrap();
    assert!(!world.settles(100));
    world.shows(&[(b, "XX --- ok@3")]);
    assert_eq!(world.site(2).voter.awaited(), [NodeId(1)]);

    world.site(1).is_up = true;
    assert!(world.settles(200));
    world.shows(&[(a, "DONE DONE DONE"), (b, "REJD REJD REJD")]);
}

#[test]
fn two_of_five_recover_at_once() {
    let mut world = World::new(&[1; 5], Broadcast, &[('x', 0)]);
    world.request(1, "x", &[('x', 1)], 0).unwrap();
    world.land_all();
    world.wipe(1, 3, 1);
    world.wipe(2, 3, 2);
    assert!(world.settles(100));
    world.request(2, "x", &[('x', 2)], 0).unwrap();
    world.land_all();
    world.all_hold(&[('x', 2)]);
}
