//! Brings every decision to every node in the end: each says how far it has got, and fetches what it lacks.

use std::collections::BTreeMap;

use super::{Cut, Entry, Event, Ledger, Message, Update, Voter};
use crate::member::NodeId;

const BEAT_TICKS: u32 = 2;
const FETCH_TIMEOUT_TICKS: u32 = 20;
const HISTORY_BYTES: usize = 4 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Spreading {
    peers: BTreeMap<NodeId, Peer>,
    ticks_to_beat: u32,
    /// Until the answer to the last fetch is given up on.
    ticks_to_fetch: u32,
    source: Option<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Peer {
    cut: Cut,
    /// Its cut one beat earlier. What it has delivered since is most likely on its way here.
    overdue: Cut,
    floor: Cut,
    lacks_history: bool,
}

impl<U: Update> Voter<U> {
    /// Whether every other member has delivered all of `cut`, and so will never fetch it.
    pub fn has_spread(&self, cut: &Cut) -> bool {
        self.others(|node| self.spreading.peers.get(&node).is_none_or(|peer| !peer.cut.covers(cut))).is_empty()
    }

    pub(super) fn tick_spreading(&mut self) {
        let Spreading { ticks_to_beat, ticks_to_fetch, peers, .. } = &mut self.spreading;
        *ticks_to_fetch = ticks_to_fetch.saturating_sub(1);
        *ticks_to_beat = ticks_to_beat.checked_sub(1).unwrap_or(BEAT_TICKS - 1);
        peers.retain(|node, _| self.memory.ledger.roll.members.contains_key(node) || self.reachable.contains(node));
        if *ticks_to_beat == 0 {
            self.beat();
        }

        let (others, peers) = (self.others(|_| true), &self.spreading.peers);
        let is_in_every_base = |entry: &Entry<U>| {
            others.iter().all(|node| peers.get(node).is_some_and(|peer| peer.floor.contains(entry.id)))
        };
        self.recent.collect(is_in_every_base);
    }

    pub(super) fn beat(&mut self) {
        let oldest = self.cases_of(self.this).find_map(|(_, case)| case.request.as_ref());
        let floor = oldest.map_or(self.cut(), |request| &request.base).clone();
        self.say_to_each(self.others(|_| true), &Message::Beat { cut: self.cut().clone(), floor });
    }

    pub(super) fn hear_beat(&mut self, from: NodeId, cut: Cut, floor: Cut) {
        let peer = self.spreading.peers.entry(from).or_default();
        (peer.overdue, peer.floor) = (std::mem::replace(&mut peer.cut, cut), floor);
        if self.spreading.source.is_none() && self.is_behind(from) {
            self.spreading.source = Some(from);
        }
    }

    fn is_behind(&self, node: NodeId) -> bool {
        self.spreading.peers.get(&node).is_some_and(|peer| !self.cut().covers(&peer.overdue))
    }

    fn is_history_gone(&self) -> bool {
        let may_have_it = |node| self.is_behind(node) && !self.spreading.peers[&node].lacks_history;
        self.others(|node| self.reachable.contains(&node) && may_have_it(node)).is_empty()
    }

    pub(super) fn fetch_if_due(&mut self) {
        let Some(source) = self.spreading.source.take().filter(|&node| self.is_behind(node)) else { return };
        let is_worth_asking = !self.spreading.peers[&source].lacks_history || self.is_history_gone();
        if self.spreading.ticks_to_fetch == 0 && is_worth_asking {
            self.spreading.ticks_to_fetch = FETCH_TIMEOUT_TICKS;
            self.say(source, Message::Fetch { have: self.cut().clone() });
        }
    }

    pub(super) fn hear_fetch(&mut self, from: NodeId, have: Cut) {
        let Some(mut entries) = self.delivered_beyond(&have) else {
            return self.output.events.push(Event::Fetched { by: from, have });
        };
        let mut size_bytes = 0;
        entries.retain(|entry| {
            let fits = size_bytes < HISTORY_BYTES;
            size_bytes += entry.size_bytes();
            fits
        });
        self.say(from, Message::History(entries));
    }

    /// Answers [`Event::Fetched`] with the first of the entries, or with none if those are no longer kept.
    pub fn recount(&mut self, to: NodeId, entries: Vec<Entry<U>>, can_give_copy: bool) {
        let gone = || Message::Gone(can_give_copy.then(|| self.memory.ledger.clone()));
        self.say(to, if entries.is_empty() { gone() } else { Message::History(entries) });
    }

    pub(super) fn hear_history(&mut self, from: NodeId, entries: Vec<Entry<U>>) {
        self.spreading.ticks_to_fetch = 0;
        if !entries.is_empty() {
            self.spreading.source = Some(from);
            self.spreading.peers.values_mut().for_each(|peer| peer.lacks_history = false);
        }
        for Entry { id, accepted } in entries {
            self.learn_decision(id, accepted.is_some(), accepted);
            self.deliver_all();
        }
    }

    /// A leap costs a full copy, so it waits until no node that is ahead can do better.
    pub(super) fn hear_gone(&mut self, from: NodeId, ledger: Option<Ledger>) {
        self.spreading.ticks_to_fetch = 0;
        self.spreading.peers.entry(from).or_default().lacks_history = true;
        if let Some(ledger) = ledger.filter(|_| self.is_behind(from) && self.is_history_gone()) {
            self.spreading.peers.values_mut().for_each(|peer| peer.lacks_history = false);
            self.leap(ledger);
        }
    }
}
