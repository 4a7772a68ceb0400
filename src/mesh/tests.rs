//! Runs the rules of three or five nodes over links that delay and break, with nodes that pause and restart.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use rand::prelude::*;

use super::link::{SILENCE_LIMIT, TICK};
use super::lock::{Claim, LockMode, Outcome, Resource, ResourceKind, Ticket};
use super::message::{Reply, Request};
use super::rules::{Fitness, Output, Rules};
use crate::member::{Member, NodeId};
use crate::protocol::View;
use crate::writeset::Version;

const STEP: Duration = Duration::from_millis(10);

/// From a caller to the node that it has called. Its two ends close one after the other.
#[derive(Default)]
struct Link {
    requests: VecDeque<Request>,
    replies: VecDeque<Reply>,
    /// None while the caller has it closed.
    heard_at: Option<Instant>,
    is_served: bool,
}

struct Node {
    rules: Rules,
    ticked_at: Instant,
    paused_until: Instant,
    /// Each with whether it has been granted.
    claims: BTreeMap<Ticket, (LockMode, bool)>,
    is_committing: bool,
    writer: Option<NodeId>,
}

struct World {
    now: Instant,
    random: StdRng,
    view: View,
    nodes: BTreeMap<NodeId, Node>,
    links: BTreeMap<(NodeId, NodeId), Link>,
    /// Until when nothing gets from one node to another.
    cuts: BTreeMap<(NodeId, NodeId), Instant>,
    /// The last commit of any node, and of each.
    version: Version,
    committed: BTreeMap<NodeId, Version>,
    grants: usize,
    losses: usize,
    leased_reads: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let ids = (1..=if seed.is_multiple_of(4) { 5 } else { 3 }).map(NodeId);
        let members = ids.clone().map(|id| (id, Member::default())).collect();
        let view = View { members, voters: ids.clone().collect(), in_majority: true, ..View::default() };
        let (nodes, links, cuts, version, committed, grants, losses, leased_reads) = Default::default();
        let (now, random) = (Instant::now(), StdRng::seed_from_u64(seed));
        let mut world =
            Self { now, random, view, nodes, links, cuts, version, committed, grants, losses, leased_reads };
        ids.for_each(|id| world.start(id));
        world
    }

    fn start(&mut self, id: NodeId) {
        let (mut rules, now) = (Rules::new(id, u64::from(self.random.random::<u32>()) << 31, self.now), self.now);
        rules.observe(self.view.clone(), Fitness::Fit, now);
        let claims = BTreeMap::new();
        self.nodes
            .insert(id, Node { rules, ticked_at: now, paused_until: now, claims, is_committing: false, writer: None });
        for (&(caller, called), link) in &mut self.links {
            link.heard_at = link.heard_at.filter(|_| caller != id);
            link.is_served &= called != id;
        }
    }

    fn disturb(&mut self) {
        let ids: Vec<_> = self.nodes.keys().copied().collect();
        let [one, other] = [(); 2].map(|()| *ids.choose(&mut self.random).unwrap());
        let until = self.now + Duration::from_millis(self.random.random_range(0..9000));
        match self.random.random_range(0..4) {
            0 => self.start(one),
            1 => self.nodes.get_mut(&one).unwrap().paused_until = until,
            2 => drop(self.cuts.insert((one, other), until)),
            _ => self.cuts.extend(ids.iter().flat_map(|&id| [((one, id), until), ((id, one), until)])),
        }
    }

    fn step(&mut self, is_working: bool) {
        self.now += STEP;
        let running: Vec<_> =
            self.nodes.iter().filter(|(_, node)| node.paused_until <= self.now).map(|(&id, _)| id).collect();
        for &id in &running {
            let node = self.nodes.get_mut(&id).unwrap();
            let is_due = self.now >= node.ticked_at + TICK;
            if is_due {
                node.ticked_at = self.now;
                node.rules.tick(self.now);
                self.send(id);
            }
            for other in self.view.voters.clone().into_iter().filter(|&other| other != id) {
                self.tend_links(id, other, is_due, running.contains(&other));
            }
            self.work(id, is_working);
            self.send(id);
        }
        let held = running.iter().flat_map(|id| self.nodes[id].claims.values()).filter(|(_, is_held)| *is_held);
        let modes: Vec<_> = held.map(|&(mode, _)| mode).collect();
        assert!(modes.len() < 2 || !modes.contains(&LockMode::Exclusive), "the lock has several holders");
    }

    fn tend_links(&mut self, id: NodeId, other: NodeId, is_due: bool, is_other_running: bool) {
        let (now, rules) = (self.now, &mut self.nodes.get_mut(&id).unwrap().rules);
        let passes = |from, to| self.cuts.get(&(from, to)).is_none_or(|&until| until <= now);
        let link = self.links.entry((id, other)).or_default();
        while passes(other, id) && link.heard_at.is_some() && self.random.random_bool(0.8) {
            let Some(reply) = link.replies.pop_front() else { break };
            link.heard_at = Some(now);
            rules.on_reply(other, reply, now);
        }
        match link.heard_at {
            Some(heard_at) if now >= heard_at + SILENCE_LIMIT => {
                link.heard_at = None;
                rules.on_link_lost(other, now);
            }
            Some(_) if is_due => rules.ping(other, now),
            None if is_due && is_other_running && passes(id, other) && passes(other, id) => {
                self.send(id);
                self.links.insert((id, other), Link { heard_at: Some(now), is_served: true, ..Link::default() });
                return self.nodes.get_mut(&id).unwrap().rules.on_link_opened(other, now);
            }
            _ => {}
        }
        let link = self.links.entry((other, id)).or_default();
        while passes(other, id) && link.is_served && self.random.random_bool(0.8) {
            let Some(request) = link.requests.pop_front() else { break };
            rules.on_request(other, request, now);
        }
    }

    fn send(&mut self, id: NodeId) {
        let node = self.nodes.get_mut(&id).unwrap();
        while let Some(output) = node.rules.next_output() {
            match output {
                Output::Request(to, request) => {
                    let link = self.links.entry((id, to)).or_default();
                    link.requests.extend(link.heard_at.map(|_| request));
                }
                Output::Reply(to, reply) => {
                    let link = self.links.entry((to, id)).or_default();
                    link.replies.extend(link.is_served.then_some(reply));
                }
                Output::HangUp(to) => self.links.entry((to, id)).or_default().is_served = false,
                Output::Lock(ticket, Outcome::Granted) => {
                    self.grants += 1;
                    node.claims.entry(ticket).and_modify(|(_, is_held)| *is_held = true);
                }
                Output::Lock(ticket, outcome) => {
                    self.losses += usize::from(outcome == Outcome::Lost);
                    node.claims.remove(&ticket);
                    node.rules.release(ticket, self.now);
                }
                Output::Writer(writer) => node.writer = writer,
                Output::LeaseReturned => {}
            }
        }
    }

    /// What clients do: they lock, unlock, commit and read.
    fn work(&mut self, id: NodeId, is_working: bool) {
        let (now, random, node) = (self.now, &mut self.random, self.nodes.get_mut(&id).unwrap());
        let held = node.claims.iter().find(|(_, (_, is_held))| *is_held).map(|(&ticket, _)| ticket);
        if let Some(ticket) = held.filter(|_| !is_working || random.random_bool(0.003)) {
            node.claims.remove(&ticket);
            node.rules.release(ticket, now);
        } else if is_working && node.claims.len() < 2 && random.random_bool(0.02) {
            let (ticket, mode) =
                (node.rules.next_ticket(), *[LockMode::Shared, LockMode::Exclusive].choose(random).unwrap());
            let resource =
                Resource { database: String::new(), kind: ResourceKind::Advisory { key: 1, is_pair: false } };
            node.claims.insert(ticket, (mode, false));
            node.rules.claim(
                Claim { ticket, pid: random.random(), resource, mode, waits: random.random(), is_held: false },
                now,
            );
        }

        if !node.is_committing && random.random_bool(0.002) {
            node.is_committing = true;
            node.rules.begin_commit(now);
        }
        if node.is_committing && node.rules.leased_until(now).is_none() {
            (node.is_committing, self.version) = (false, self.version.next());
            self.committed.insert(id, self.version);
            node.rules.end_commit(now);
        }
        if let Some(leased) = node.rules.leased_version(now) {
            self.leased_reads += 1;
            assert!(
                self.committed.iter().all(|(&origin, &version)| origin == id || version <= leased),
                "a read is stale"
            );
        } else {
            node.rules.lessee.note_barrier(self.version, node.rules.lessee.promises());
        }
    }
}

#[test]
fn no_lock_has_two_holders_and_no_read_is_stale_and_all_is_well_once_the_faults_end() {
    let (mut grants, mut losses, mut leased_reads) = (0, 0, 0);
    for seed in 0..12 {
        let mut world = World::new(seed);
        for _ in 0..6000 {
            if world.random.random_bool(0.002) {
                world.disturb();
            }
            world.step(true);
        }
        (0..2000).for_each(|_| world.step(false));

        assert!(world.nodes.values().all(|node| node.claims.is_empty()), "seed {seed}: a claim still waits");
        let writers: Vec<_> = world.nodes.values().map(|node| node.writer).collect();
        assert!(writers.iter().all(|writer| writer.is_some() && *writer == writers[0]), "seed {seed}: {writers:?}");
        (grants, losses, leased_reads) =
            (grants + world.grants, losses + world.losses, leased_reads + world.leased_reads);
    }
    assert!(grants > 100 && losses > 3 && leased_reads > 3000, "{grants} grants, {losses} lost, {leased_reads} reads");
}

#[test]
fn the_writer_stays_when_a_node_that_would_have_come_first_returns() {
    let mut world = World::new(1);
    let mut writer_after = |seconds: u64, pause: Option<u64>| {
        let until = world.now + Duration::from_secs(seconds);
        pause.into_iter().for_each(|id| world.nodes.get_mut(&NodeId(id)).unwrap().paused_until = until);
        while world.now < until {
            world.step(false);
        }
        world.nodes.iter().find(|(id, _)| Some(id.0) != pause).and_then(|(_, node)| node.writer)
    };
    let first = writer_after(3, None).unwrap();
    let second = writer_after(4, Some(first.0)).unwrap();
    assert_ne!(first, second);
    assert_eq!(writer_after(5, None), Some(second));
}
