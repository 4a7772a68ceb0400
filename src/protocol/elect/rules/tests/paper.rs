//! The paper's example, and its claims one by one.

use super::super::election::{Vote, plurality};
use super::toy::{Request, row};
use super::world::World;
use crate::member::{Change, NodeId, Refusal};

const MEETING: u64 = 1;

/// Alice, at site 1, buys a ticket (α) and so attends a meeting (β). Bob, at site 2, cancels the meeting (γ).
/// Returns whether α, β and γ are guaranteed.
fn alice_and_bob(weights: &[u32]) -> [bool; 3] {
    let mut world = World::new(weights);
    let alpha = world.submit(1, Request::tentative(&[row(0, 0)])).unwrap();
    let beta = world.submit(1, Request { reads: vec![0], ..Request::tentative(&[row(MEETING, 0)]) }).unwrap();
    let gamma = world.submit(2, Request::tentative(&[row(MEETING, 0)])).unwrap();
    assert_eq!(world.memory(1).multilog.get(beta).unwrap().event.action().uses, [alpha]);

    world.meet(&[1, 2]);
    assert!(world.fates.is_empty(), "nothing is eligible while site 3 may hold an antagonist");
    let shown = |world: &World, node| world.nodes[&node].database.present.keys().copied().collect::<Vec<_>>();
    world.act(2, |site| site.show_tentative(true));
    assert_eq!([shown(&world, 1), shown(&world, 2)], [[1, 2], [1, 3]], "each schedule holds β or γ, and never both");

    // No three sites are ever linked.
    for pair in [[2, 3], [3, 1], [1, 2]].iter().cycle().take(9) {
        world.meet(pair);
    }
    assert!(
        (1..=3).all(|node| world.memory(node).first_undecided().is_none() && shown(&world, node) == shown(&world, 1))
    );
    [alpha, beta, gamma].map(|id| world.fates[&id])
}

#[test]
fn alice_and_bob_learn_the_same_outcome_which_the_weights_decide() {
    assert_eq!(alice_and_bob(&[3, 1, 1]), [true, true, false]);
    assert_eq!(alice_and_bob(&[1, 1, 1]), [true, false, true]);
}

#[test]
fn a_plurality_wins_once_the_cotally_cannot_overturn_it() {
    let elect = |proposals: &[(u32, Option<char>)]| {
        plurality(proposals.iter().zip(1..).map(|(&(weight, candidate), site)| (Vote(weight, NodeId(site)), candidate)))
    };
    assert_eq!(elect(&[(1, Some('x')), (1, Some('y')), (1, Some('x'))]), Some('x'), "section 5.5");
    assert_eq!(elect(&[(1, Some('x')), (1, Some('y')), (1, None)]), None);
    assert_eq!(elect(&[(4, Some('x')), (2, Some('y')), (2, Some('z')), (1, None)]), Some('x'), "no majority");
    assert_eq!(
        elect(&[(3, Some('x')), (2, Some('y')), (2, Some('z')), (1, None)]),
        None,
        "a tie goes to the last site"
    );
    assert_eq!(elect(&[(1, None), (2, Some('y')), (3, Some('x'))]), Some('x'));
    assert_eq!(elect(&[(1, Some('x')), (1, Some('y'))]), Some('y'));
}

#[test]
fn the_side_with_fewer_dependants_dies_with_them_whatever_the_order_and_the_weights() {
    let mut world = World::new(&[9, 1]);
    let chain = |world: &mut World, node, length| -> Vec<_> {
        let next = |link| Request { reads: vec![node], ..Request::tentative(&[row(node, link)]) };
        let first = Request::tentative(&[row(0, 0), row(node, 0)]);
        [first].into_iter().chain((1..length).map(next)).map(|request| world.submit(node, request).unwrap()).collect()
    };
    let (shorter, longer) = (chain(&mut world, 1, 6), chain(&mut world, 2, 7));
    let bystander = world.submit(1, Request::tentative(&[row(1, 99)])).unwrap();
    world.meet(&[1, 2]);
    assert!(
        shorter.iter().all(|id| !world.fates[id]) && longer.iter().all(|id| world.fates[id]) && world.fates[&bystander]
    );
}

#[test]
fn increments_commute_and_a_reader_survives_a_later_writer() {
    let mut world = World::new(&[1, 1]);
    world.submit(1, Request { reads: vec![1], is_serializable: true, ..Request::tentative(&[row(2, 0)]) }).unwrap();
    for node in [1, 2, 2] {
        world.submit(node, Request { increments: vec![row(1, 0)], ..Request::tentative(&[]) }).unwrap();
    }
    world.meet(&[1, 2]);
    assert_eq!(world.fates.values().filter(|&&is_guaranteed| is_guaranteed).count(), 4);
    assert_eq!(world.nodes[&1].database.rows[&row(1, 0)], (0, 3));
}

#[test]
fn only_differences_are_sent_and_stable_actions_are_collected() {
    let mut world = World::new(&[1, 1, 1]);
    world.meet(&[1, 2, 3]);
    for number in 0..50 {
        world.submit(1, Request::tentative(&[row(0, number)])).unwrap();
    }
    let carried = world.meet(&[1, 2]);
    assert!((50..60).contains(&carried), "{carried}");
    assert_eq!(world.meet(&[1, 2]), 0);

    world.meet(&[1, 2, 3]);
    world.act(1, |site| site.memory_mut().collect());
    assert!(world.memory(1).streams.values().flatten().count() < 10 && world.memory(1).first_undecided().is_none());
}

#[test]
fn a_retired_site_s_actions_count_as_far_as_any_other_site_had_them() {
    let mut world = World::new(&[1, 1, 1]);
    let sent = world.submit(3, Request::tentative(&[row(0, 0)])).unwrap();
    world.meet(&[2, 3]);
    let unsent = world.submit(3, Request::tentative(&[row(0, 1)])).unwrap();
    let refusal = world.act(1, |site| site.move_change(Change::Remove { name: "3".into() }));
    assert!(matches!(refusal, Err(Refusal::Minority { .. })), "site 3 could be doing the same");
    world.act(1, |site| site.move_change(Change::Abandon { name: "3".into() })).unwrap();
    world.meet(&[1, 3]);
    world.meet(&[1, 2]);
    for node in [1, 2] {
        assert_eq!([sent, unsent].map(|id| world.memory(node).fate(id)), [Ok(Some(true)), Ok(Some(false))]);
        assert_eq!(world.memory(node).roll.members.len(), 2);
    }
}
