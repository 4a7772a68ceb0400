use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::writeset::{Basis, Claim};

fn writing(keys: &[u64], snapshot: u64, size_bytes: usize) -> Proposal {
    let claim = |space, mode| Claim::whole("t".into(), space, mode, Basis::Snapshot, Version(snapshot));
    let rows = Claim { keys: keys.to_vec(), ..claim(Space::rows("db", "t"), Mode::Exclusive) };
    let claims = vec![claim(Space::table("db", "t"), Mode::Shared), rows];
    Proposal::Commit(Arc::new(WriteSet {
        database: "db".into(),
        claims,
        changes: vec![7; 9].into(),
        spool: vec![7; size_bytes].into(),
    }))
}

fn fence() -> Proposal {
    Proposal::Fence(vec![("t".into(), Space::table("db", "t"))])
}

fn ticket(node: u64, run: u64, number: u64) -> Ticket {
    Ticket { node: NodeId(node), run, number }
}

fn messages(proposal: &Proposal, ticket: Ticket, settled_below: u64) -> Vec<Bytes> {
    Message::carrying(&proposal.encode(), ticket, settled_below).map(Result::unwrap).collect()
}

fn deliver(certifier: &mut Certifier, messages: &[Bytes]) -> Vec<Outcome> {
    let folder = std::env::temp_dir();
    messages.iter().filter_map(|bytes| certifier.deliver(&Message::decode(bytes).unwrap(), &folder).unwrap()).collect()
}

fn propose(certifier: &mut Certifier, proposal: &Proposal, ticket: Ticket) -> Option<Outcome> {
    deliver(certifier, &messages(proposal, ticket, 0)).pop()
}

#[test]
fn the_first_committer_wins() {
    let certifier = &mut Certifier::new();
    assert!(matches!(propose(certifier, &writing(&[1], 0, 0), ticket(1, 1, 0)), Some(Outcome::Committed(..))));
    let winner = Stamp { version: Version(1), origin: NodeId(1) };
    assert_eq!(propose(certifier, &writing(&[1], 0, 0), ticket(2, 1, 0)), Some(Outcome::Conflict { claim: 1, winner }));
    assert!(matches!(propose(certifier, &writing(&[1], 1, 0), ticket(2, 1, 1)), Some(Outcome::Committed(..))));
}

#[test]
fn a_proposal_that_its_sender_gave_up_on_cannot_commit_later() {
    let certifier = &mut Certifier::new();
    deliver(certifier, &messages(&Proposal::Barrier, ticket(1, 1, 5), 5));
    assert_eq!(propose(certifier, &writing(&[1], 0, 0), ticket(1, 1, 4)), None);
    propose(certifier, &Proposal::Barrier, ticket(1, 2, 0));
    assert_eq!(propose(certifier, &writing(&[1], 0, 0), ticket(1, 1, 6)), None);
}

#[test]
fn a_fence_stops_other_nodes_until_it_or_its_node_ends() {
    let endings = [
        (Proposal::Lift { fence: 0 }, ticket(1, 1, 2)),
        (Proposal::LiftAll { node: NodeId(1) }, ticket(3, 1, 0)),
        (Proposal::Barrier, ticket(1, 2, 0)),
    ];
    for (ending, sender) in endings {
        let certifier = &mut Certifier::new();
        assert_eq!(propose(certifier, &fence(), ticket(1, 1, 0)), Some(Outcome::Noted(Version(0))));
        let fenced = || Some(Outcome::Fenced { subject: "t".into(), node: NodeId(1) });
        assert_eq!(propose(certifier, &writing(&[1], 0, 0), ticket(2, 1, 0)), fenced());
        assert_eq!(propose(certifier, &fence(), ticket(2, 1, 1)), fenced());
        assert!(matches!(propose(certifier, &writing(&[2], 0, 0), ticket(1, 1, 1)), Some(Outcome::Committed(..))));
        propose(certifier, &ending, sender);
        assert!(matches!(propose(certifier, &writing(&[1], 0, 0), ticket(2, 1, 2)), Some(Outcome::Committed(..))));
    }
}

#[test]
fn a_large_proposal_survives_a_lost_part_and_a_resend() {
    let proposal = writing(&[1], 0, 5_000_000);
    let whole = messages(&proposal, ticket(1, 1, 0), 0);
    let mut lossy = whole.clone();
    lossy.remove(12);
    let certifier = &mut Certifier::new();
    assert_eq!(deliver(certifier, &lossy), []);
    assert!(certifier.has_spilled());
    let Proposal::Commit(write_set) = proposal else { unreachable!() };
    assert_eq!(deliver(certifier, &[whole.clone(), whole].concat()), [Outcome::Committed(Version(1), write_set)]);
}

#[test]
fn a_large_proposal_whose_sender_has_died_is_forgotten_in_time() {
    let certifier = &mut Certifier::new();
    deliver(certifier, &messages(&writing(&[1], 0, 5_000_000), ticket(1, 1, 0), 0)[..12]);
    let repeated = messages(&writing(&[2], 0, 250_000), ticket(2, 1, 0), 0);
    let passed = (0..300).take_while(|_| (deliver(certifier, &repeated), certifier.has_spilled()).1).count();
    assert!((250..300).contains(&passed), "{passed}");
}

#[test]
fn parts_that_are_forgotten_on_request_can_be_sent_again() {
    let (certifier, whole) = (&mut Certifier::new(), messages(&writing(&[1], 0, 5_000_000), ticket(1, 1, 0), 0));
    deliver(certifier, &whole[..12]);
    propose(certifier, &Proposal::ForgetParts, ticket(2, 1, 0));
    assert_eq!(deliver(certifier, &whole[12..]), []);
    assert!(!certifier.has_spilled());
    assert!(matches!(deliver(certifier, &whole)[..], [Outcome::Committed(Version(1), _)]));
}

#[test]
fn a_newer_format_is_refused() {
    assert!(matches!(Message::decode(&[2, 0, 0]), Err(Unreadable::Format(2))));
}

/// A sender, the keys that it writes, the age of its snapshot, and which earlier message is repeated after it.
fn histories() -> impl Strategy<Value = Vec<(u64, Vec<u64>, u64, prop::sample::Index)>> {
    prop::collection::vec((1..4u64, prop::collection::vec(0..8u64, 1..4), 0..5u64, any::<prop::sample::Index>()), 1..60)
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_write_set_commits_exactly_when_no_concurrent_one_wrote_its_keys(history in histories()) {
        let mut certifier = Certifier::new();
        let mut committed: Vec<Vec<u64>> = Vec::new();
        let mut sent = Vec::new();
        for (number, (node, keys, age, repeated)) in history.into_iter().enumerate() {
            let snapshot = (committed.len() as u64).saturating_sub(age);
            sent.push(messages(&writing(&keys, snapshot, 0), ticket(node, 1, number as u64), 0));

            // A node that restarts from a checkpoint here must agree with one that does not.
            let mut restored: Certifier = postcard::from_bytes(&postcard::to_stdvec(&certifier).unwrap()).unwrap();
            let outcomes = deliver(&mut certifier, &sent[number]);
            prop_assert_eq!(&deliver(&mut restored, &sent[number]), &outcomes);

            let overlaps = committed[snapshot as usize..].iter().flatten().any(|key| keys.contains(key));
            match outcomes[..] {
                [Outcome::Conflict { .. }] => prop_assert!(overlaps),
                [Outcome::Committed(version, _)] => {
                    committed.push(keys);
                    prop_assert!(!overlaps);
                    prop_assert_eq!(version, Version(committed.len() as u64));
                }
                _ => prop_assert!(false, "{outcomes:?}"),
            }
            prop_assert_eq!(deliver(&mut certifier, &sent[repeated.index(sent.len())]), []);
        }
    }
}

#[test]
fn a_commit_in_doubt_is_settled_once_and_for_all() {
    let certifier = &mut Certifier::new();
    let (arrived, lost, late, unheard_of) = (ticket(1, 1, 0), ticket(1, 1, 1), ticket(1, 1, 2), ticket(1, 5, 0));
    let mut numbers = 0..;
    let mut ask = |certifier: &mut Certifier, about| {
        propose(certifier, &Proposal::Settle(about), ticket(2, 1, numbers.next().unwrap())).unwrap()
    };
    propose(certifier, &writing(&[1], 0, 0), arrived);
    for asked in [late, unheard_of] {
        assert_eq!(ask(certifier, asked), Outcome::Settled(Fate::Aborted));
    }
    assert_eq!(propose(certifier, &writing(&[2], 0, 0), late), Some(Outcome::Void));
    assert_eq!(propose(certifier, &writing(&[3], 0, 0), unheard_of), Some(Outcome::Void));

    // Its sender has moved on to another run by now.
    assert_eq!(ask(certifier, arrived), Outcome::Settled(Fate::Committed));
    for asked in [lost, late, unheard_of] {
        assert_eq!(ask(certifier, asked), Outcome::Settled(Fate::Aborted));
    }
    assert_eq!(ask(certifier, ticket(9, 1, 0)), Outcome::Settled(Fate::Unknown));
    assert_eq!(arrived.to_string().parse(), Ok(arrived));
}
