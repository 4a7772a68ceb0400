//! Seeded runs of three nodes that commit their groups side by side, with the real certifier and the real groups.
//!
//! Each transaction adds one to a counter under snapshot isolation, on a model of PostgreSQL. That holds if no increment
//! is lost, and if of any two states that nodes have shown, one includes the other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::prelude::*;

use super::*;
use crate::protocol::certify::certifier::{Certifier, Outcome};
use crate::protocol::certify::message::{Message, Proposal, Ticket};
use crate::protocol::simulator::seeds;
use crate::writeset::{Basis, Claim, Space};

const COUNTERS: u64 = 6;
const STEPS: usize = 1500;

/// A rule that the run leaves out, to show that it is needed.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    ReplicasSplitGroups,
    SnapshotsIgnoreGaps,
}

#[derive(Clone, Copy)]
struct Increment {
    counter: u64,
    from: u64,
}

#[derive(Default)]
struct Node {
    visible: BTreeMap<Version, Increment>,
    /// The counters whose rows a session has locked, and that session's number.
    locks: BTreeMap<u64, usize>,
    /// Each member's version and the number of its session.
    groups: VecDeque<Vec<(Version, usize)>>,
}

struct Run {
    fault: Fault,
    random: StdRng,
    certifier: Certifier,
    nodes: [Node; 3],
    /// By the number of their session.
    increments: Vec<Increment>,
    proposed: Vec<(usize, usize, Arc<WriteSet>)>,
    shown: BTreeSet<BTreeSet<Version>>,
    overtakings: usize,
}

fn write_set(database: &str, counter: u64, mode: Mode, since: Version) -> Arc<WriteSet> {
    let whole = Claim::whole(String::new(), Space::rows(database, "t"), mode, Basis::Snapshot, since);
    let claims = vec![Claim { keys: vec![counter + 1], ..whole }];
    Arc::new(WriteSet { database: database.into(), claims, changes: Default::default(), spool: Default::default() })
}

impl Run {
    fn begin(&mut self, place: usize) {
        let (node, counter) = (&mut self.nodes[place], self.random.random_range(0..COUNTERS));
        if node.locks.contains_key(&counter) {
            return;
        }
        let without_gap = node.visible.keys().zip(1..).take_while(|(version, next)| version.0 == *next).last();
        let snapshot = match self.fault {
            Fault::SnapshotsIgnoreGaps => node.visible.keys().last(),
            _ => without_gap.map(|(version, _)| version),
        };
        let from = node.visible.values().filter(|seen| seen.counter == counter).map(|seen| seen.from + 1).max();
        let (session, since) = (self.increments.len(), snapshot.copied().unwrap_or_default());
        node.locks.insert(counter, session);
        self.increments.push(Increment { counter, from: from.unwrap_or(0) });
        self.proposed.push((place, session, write_set("d", counter, Mode::Exclusive, since)));
    }

    /// Puts all that has been proposed into one entry of the log.
    fn order(&mut self) {
        let (mut group, mut sessions) = (Group::default(), BTreeMap::new());
        let close = |group: &mut Group, sessions: &BTreeMap<Version, usize>, nodes: &mut [Node]| {
            let members: Vec<_> =
                group.close().map(|(member, _)| (member.version, sessions[&member.version])).collect();
            nodes.iter_mut().filter(|_| !members.is_empty()).for_each(|node| node.groups.push_back(members.clone()));
        };
        self.proposed.sort_by_key(|(place, ..)| *place);
        for (place, session, write_set) in std::mem::take(&mut self.proposed) {
            let ticket = Ticket { node: NodeId(place as u64), run: 1, number: session as u64 };
            let bytes = Message::carrying(&Proposal::Commit(write_set).encode(), ticket, ticket.number).next();
            let bytes = bytes.unwrap().unwrap();
            let outcome = self.certifier.deliver(&Message::decode(&bytes).unwrap(), &std::env::temp_dir()).unwrap();
            let Some(Outcome::Committed(version, write_set)) = outcome else {
                self.nodes[place].locks.retain(|_, holder| *holder != session);
                continue;
            };
            let member = Member { version, node: ticket.node, write_set, origin: None };
            if !group.admits(&member) {
                close(&mut group, &sessions, &mut self.nodes);
            }
            sessions.insert(version, session);
            group.add(member);
        }
        close(&mut group, &sessions, &mut self.nodes);
    }

    /// Any one session of the first group commits. If none holds its transaction, the applier commits the rest.
    fn commit(&mut self, place: usize) {
        let node = &mut self.nodes[place];
        let Some(group) = node.groups.front_mut() else { return };
        let held = (0..group.len()).filter(|&member| node.locks.values().any(|&holder| holder == group[member].1));
        let committing = match held.choose(&mut self.random) {
            Some(member) => member..member + 1,
            None if self.fault == Fault::ReplicasSplitGroups => 0..1,
            None => 0..group.len(),
        };
        self.overtakings += usize::from(committing.start > 0);
        for (version, session) in group.drain(committing) {
            // The applier evicts whoever holds the row.
            node.locks.remove(&self.increments[session].counter);
            node.visible.insert(version, self.increments[session]);
        }
        node.groups.pop_front_if(|group| group.is_empty());
        self.shown.insert(node.visible.keys().copied().collect());
    }

    fn step(&mut self) {
        let place = self.random.random_range(0..self.nodes.len());
        match self.random.random_range(0..20) {
            0..7 => self.begin(place),
            7 => self.order(),
            // A session dies, and leaves its write set to the applier.
            8 => drop(self.nodes[place].locks.remove(&self.random.random_range(0..COUNTERS))),
            _ => self.commit(place),
        }
    }
}

/// Returns how many commits overtook another, or the anomaly.
fn run(seed: u64, fault: Fault) -> Result<usize, &'static str> {
    let mut run = Run {
        fault,
        random: StdRng::seed_from_u64(seed),
        certifier: Certifier::new(),
        nodes: Default::default(),
        increments: Vec::new(),
        proposed: Vec::new(),
        shown: BTreeSet::new(),
        overtakings: 0,
    };
    (0..STEPS).for_each(|_| run.step());
    let mut states: Vec<_> = run.shown.iter().collect();
    states.sort_by_key(|state| state.len());
    if !states.is_sorted_by(|smaller, larger| smaller.is_subset(larger)) {
        return Err("two nodes have shown commits in different orders");
    }
    for node in &run.nodes {
        let distinct: BTreeSet<_> = node.visible.values().map(|seen| (seen.counter, seen.from)).collect();
        if distinct.len() < node.visible.len() {
            return Err("an increment is lost");
        }
    }
    Ok(run.overtakings)
}

#[test]
fn committing_side_by_side_keeps_snapshot_isolation() {
    for seed in seeds(60) {
        let overtakings = run(seed, Fault::None).unwrap_or_else(|anomaly| panic!("seed {seed}: {anomaly}"));
        assert!(overtakings > 0, "seed {seed}");
    }
}

#[test]
fn neither_of_its_rules_can_be_left_out() {
    let anomaly = |fault| (0..60).find_map(|seed| run(seed, fault).err());
    assert_eq!(anomaly(Fault::ReplicasSplitGroups), Some("two nodes have shown commits in different orders"));
    assert_eq!(anomaly(Fault::SnapshotsIgnoreGaps), Some("an increment is lost"));
}

#[test]
fn a_group_has_one_node_and_one_database_and_neither_serializable_reads_nor_ddl() {
    let member = |node, write_set| Member { version: Version(1), node: NodeId(node), write_set, origin: None };
    let writing = |database, mode| write_set(database, 1, mode, Version(0));
    let claiming = |space, mode| {
        let claim = Claim::whole(String::new(), space, mode, Basis::Snapshot, Version(0));
        Arc::new(WriteSet { claims: vec![claim], ..WriteSet::clone(&writing("d", Mode::Exclusive)) })
    };
    let usual = || member(1, writing("d", Mode::Exclusive));
    let odd = [
        (2, writing("d", Mode::Exclusive)),
        (1, writing("e", Mode::Exclusive)),
        (1, claiming(Space::table("d", "t"), Mode::Read)),
        (1, claiming(Space::rights(), Mode::Shared)),
    ];

    assert!(Group(vec![usual()]).admits(&usual()));
    assert!(!Group((0..MEMBERS_MAX).map(|_| usual()).collect()).admits(&usual()));
    for odd in odd.map(|(node, write_set)| member(node, write_set)) {
        assert!(!Group(vec![usual()]).admits(&odd) && !Group(vec![odd]).admits(&usual()));
    }
}
