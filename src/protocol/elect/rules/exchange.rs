//! Epidemic exchange. Each site sends a linked one what that lacks of its own stream, and of the streams of the sites that
//! the other does not hear itself.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::event::{Cut, Event, Id};
use super::memory::Memory;
use crate::member::NodeId;

const MESSAGE_BYTES: usize = if cfg!(test) { 4 << 10 } else { 1 << 20 };
/// How much may be on its way to one site.
const WINDOW_BYTES: usize = 4 * MESSAGE_BYTES;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gossip<U> {
    serial: u64,
    /// The last serial that the sender has heard from the receiver. What was sent up to then and is not `held` was lost.
    echo: u64,
    held: Cut,
    hears: BTreeSet<NodeId>,
    pub events: Vec<Arc<Event<U>>>,
    has_more: bool,
}

#[derive(Clone, Debug, Default)]
struct Peer {
    held: Cut,
    hears: BTreeSet<NodeId>,
    has_more: bool,
    echo: u64,
    is_owed_a_word: bool,
    /// The messages on their way, by serial, with their last events and their sizes.
    unconfirmed: VecDeque<(u64, Cut, usize)>,
    sent: Cut,
}

#[derive(Clone, Debug)]
pub struct Exchange<U> {
    /// The sites that have been heard from over a link that still stands.
    peers: BTreeMap<NodeId, Peer>,
    /// Events that wait for those of other streams, with no gap before them in their own.
    early: BTreeMap<NodeId, VecDeque<Arc<Event<U>>>>,
    serial: u64,
    is_beat_due: bool,
}

impl<U> Exchange<U> {
    pub fn new() -> Self {
        Self { peers: BTreeMap::new(), early: BTreeMap::new(), serial: 0, is_beat_due: true }
    }

    pub fn beat(&mut self) {
        self.is_beat_due = true;
    }

    pub fn keep(&mut self, is_linked: impl Fn(NodeId) -> bool) {
        self.peers.retain(|&site, _| is_linked(site));
    }

    /// Whether a site is linked, or linked to one that is.
    pub fn reaches(&self, site: NodeId) -> bool {
        self.peers.contains_key(&site) || self.peers.values().any(|peer| peer.hears.contains(&site))
    }

    pub fn is_catching_up(&self) -> bool {
        self.peers.values().any(|peer| peer.has_more)
    }

    /// Whether another site holds a later event of `site` than `known` does.
    pub fn knows_more_of(&self, site: NodeId, known: &Cut) -> bool {
        self.peers.values().any(|peer| peer.held.of(site) > known.of(site))
    }

    /// What has come from a site and has not been taken must not count, once this one has said that it shuns it.
    pub fn shun(&mut self, shunned: &BTreeSet<NodeId>) {
        self.keep(|site| !shunned.contains(&site));
        self.early.clear();
    }

    fn held(&self, known: &Cut) -> Cut {
        let mut held = known.clone();
        self.early.values().filter_map(VecDeque::back).for_each(|event| held.add(event.id));
        held
    }

    pub fn hear(&mut self, from: NodeId, gossip: Gossip<U>, known: &Cut) {
        let Gossip { serial, echo, held, hears, events, has_more } = gossip;
        let peer = self.peers.entry(from).or_insert_with(|| Peer { is_owed_a_word: true, ..Peer::default() });
        while let Some((_, last, _)) = peer.unconfirmed.pop_front_if(|(serial, ..)| *serial <= echo) {
            if !held.covers(&last) {
                peer.unconfirmed.clear();
            }
        }
        if peer.unconfirmed.is_empty() || !held.covers(&peer.held) {
            peer.sent = Cut::default();
        }
        peer.is_owed_a_word |= has_more && !events.is_empty();
        (peer.echo, peer.held, peer.hears, peer.has_more) = (serial, held, hears, has_more);

        for event in events {
            let (site, early) = (event.id.site, self.early.entry(event.id.site).or_default());
            if event.report.known.of(site) == early.back().map_or(known.of(site), |last| last.id.time) {
                early.push_back(event);
            }
        }
    }

    /// An event that has arrived, and whose causal past is known.
    pub fn next_ready(&mut self, memory: &Memory<U>) -> Option<Arc<Event<U>>> {
        self.early.values_mut().find_map(|early| early.pop_front_if(|event| memory.can_take(event)))
    }

    pub fn speak(&mut self, this: NodeId, memory: &Memory<U>) -> Vec<(NodeId, Gossip<U>)> {
        let (held, hears) = (self.held(&memory.known), self.peers.keys().copied().collect::<BTreeSet<_>>());
        // A site that has been admitted further on than this one has decided may have what it takes to get there.
        let mut sites: BTreeSet<_> = memory.sites().chain(hears.iter().copied()).collect();
        sites.retain(|site| *site != this && !memory.shunned.contains(site));

        let (is_beat_due, mut messages) = (std::mem::take(&mut self.is_beat_due), Vec::new());
        for site in sites {
            let mut is_due = is_beat_due;
            loop {
                let (events, has_more, echo) = self.peers.get_mut(&site).map_or((Vec::new(), false, 0), |peer| {
                    is_due |= std::mem::take(&mut peer.is_owed_a_word);
                    let (events, has_more) = peer.load(self.serial + 1, this, site, memory);
                    (events, has_more, peer.echo)
                });
                if !std::mem::take(&mut is_due) && events.is_empty() {
                    break;
                }
                self.serial += 1;
                let (serial, held, hears) = (self.serial, held.clone(), hears.clone());
                messages.push((site, Gossip { serial, echo, held, hears, events, has_more }));
            }
        }
        messages
    }
}

impl Peer {
    /// The events for the next message, in causal order, and whether more are left.
    fn load<U>(&mut self, serial: u64, this: NodeId, peer: NodeId, memory: &Memory<U>) -> (Vec<Arc<Event<U>>>, bool) {
        let is_ours_to_send = |site: NodeId| site == this || site != peer && !self.hears.contains(&site);
        let streams = memory.streams.iter().filter(|(site, _)| is_ours_to_send(**site));
        let mut rests: Vec<_> = streams
            .map(|(_, stream)| {
                let has = |id: Id| self.held.contains(id) || self.sent.contains(id);
                stream.range(stream.partition_point(|event| has(event.id))..).peekable()
            })
            .collect();

        let on_its_way: usize = self.unconfirmed.iter().map(|(.., size_bytes)| size_bytes).sum();
        let (mut events, mut last, mut size_bytes) = (Vec::new(), Cut::default(), 0);
        while on_its_way < WINDOW_BYTES && size_bytes < MESSAGE_BYTES {
            let heads = rests.iter_mut().filter_map(|rest| Some((rest.peek()?.id, rest)));
            let Some(event) = heads.min_by_key(|(id, _)| *id).and_then(|(_, rest)| rest.next()) else { break };
            size_bytes += event.size_bytes();
            last.add(event.id);
            events.push(Arc::clone(event));
        }
        if !events.is_empty() {
            last.ends().for_each(|id| self.sent.add(id));
            self.unconfirmed.push_back((serial, last, size_bytes));
        }
        (events, rests.iter_mut().any(|rest| rest.peek().is_some()))
    }
}
