//! Removals of members, which the papers do not have, in the middle of a recovery or a ballot.

use super::super::{Cut, Envelope, Message, Voter};
use super::world::{Flight, World};
use crate::config::Communication::Broadcast;
use crate::member::NodeId;

#[test]
fn a_recovery_ends_once_the_dead_member_that_it_waits_for_is_removed() {
    let mut world = World::new(&[1; 5], Broadcast, &[('x', 0)]);
    world.crash(5);
    world.wipe(4, 1, 1);
    assert!(!world.settles(50));
    assert_eq!(world.site(4).voter.awaited(), [NodeId(5)]);

    world.expel(1, 5);
    assert!(world.settles(50));
    assert_eq!(world.observer.broken, [].into());
}

/// The removed node could still hand it a request of the lost life, under a number that has been used again.
#[test]
fn a_recovery_waits_for_a_member_that_has_not_heard_of_a_removal() {
    let mut world = World::new(&[1; 5], Broadcast, &[('x', 0)]);
    world.crash(3);
    world.expel(1, 5);
    world.land_all();
    world.site(3).is_up = true;
    world.wipe(4, 1, 1);
    for _ in 0..50 {
        world.act(4, Voter::tick);
        world.land_all();
    }
    assert_eq!(world.site(4).voter.awaited(), [NodeId(3)]);
    assert!(world.settles(100));
}

#[test]
fn a_ballot_ends_with_its_epoch() {
    let mut world = World::new(&[1, 3, 1], Broadcast, &[('x', 0)]);
    let id = world.request(3, "x", &[('x', 1)], 0).unwrap();
    world.flights.retain(|flight| flight.to == 1);
    world.land_all();
    world.act(1, |voter| voter.arbitrate(id));
    world.flights.retain(|flight| flight.to == 2);
    let prepare = world.flights.pop().unwrap();
    world.expel(2, 3);
    world.flights.clear();
    world.land(prepare);

    let promise = world.flights.pop().unwrap();
    let history = Message::History(world.site(2).voter.delivered_beyond(&Cut::default()).unwrap());
    let removal = Flight { envelope: Envelope { message: history, ..promise.envelope.clone() }, ..promise };
    world.land_together(1, vec![removal, promise]);
    assert!(world.settles(50));
    assert_eq!(world.observer.one_copy[&'x'], 0);
}
