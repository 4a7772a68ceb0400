//! Who holds each key. It stands in for the edges of antagonism, of which one hot row would have quadratically many.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use foldhash::HashMap;

use super::event::{Event, Id, Key};
use crate::member::NodeId;
use crate::writeset::Mode;

/// The times of one site's holders.
type Lane = (NodeId, BTreeSet<u64>);

#[derive(Clone, Debug, Default)]
pub struct Index(HashMap<(Key, Mode), Vec<Lane>>);

/// The modes in which an earlier action cannot hold a key that a later one holds in `mode`, unless the later has seen it.
/// A reader is NotAfter a writer that it has not seen, which holds if it is the earlier of the two.
pub fn earlier_clashes(mode: Mode) -> &'static [Mode] {
    if mode == Mode::Shared { &[Mode::Exclusive] } else { &[Mode::Exclusive, Mode::Shared] }
}

impl Index {
    pub fn insert<U>(&mut self, event: &Event<U>) {
        for &stake in &event.action().footprint.stakes {
            let lanes = self.0.entry(stake).or_insert_with(|| Vec::with_capacity(1));
            let place = lanes.binary_search_by_key(&event.id.site, |lane| lane.0).unwrap_or_else(|place| {
                lanes.insert(place, (event.id.site, BTreeSet::new()));
                place
            });
            lanes[place].1.insert(event.id.time);
        }
    }

    pub fn remove<U>(&mut self, event: &Event<U>) {
        for stake in &event.action().footprint.stakes {
            let Some(lanes) = self.0.get_mut(stake) else { continue };
            lanes.retain_mut(|(site, times)| {
                !(*site == event.id.site && times.remove(&event.id.time) && times.is_empty())
            });
            if lanes.is_empty() {
                self.0.remove(stake);
            }
        }
    }

    /// For each site that holds the key in this mode, its holders from the time after `after`, in ascending order.
    pub fn holders(
        &self,
        stake: (Key, Mode),
        after: impl Fn(NodeId) -> u64,
    ) -> impl Iterator<Item = impl DoubleEndedIterator<Item = Id>> {
        self.0.get(&stake).into_iter().flatten().map(move |&(site, ref times)| {
            times.range((Excluded(after(site)), Unbounded)).map(move |&time| Id { time, site })
        })
    }

    /// The antagonists of `event`, in runs that each share a key and a site. `knows` tells whether an action had heard of it.
    ///
    /// Of one site's holders, those that it knew come first and those that knew it last, so the rest are consecutive.
    pub fn rivals<U>(
        &self,
        event: &Event<U>,
        knows: impl Fn(Id) -> bool + Copy,
    ) -> impl Iterator<Item = (Key, impl Iterator<Item = Id>)> {
        let id = event.id;
        event.action().footprint.stakes.iter().flat_map(move |&(key, ours)| {
            [Mode::Exclusive, Mode::Shared, Mode::Read].into_iter().flat_map(move |theirs| {
                let if_earlier = earlier_clashes(ours).contains(&theirs);
                let if_later = earlier_clashes(theirs).contains(&ours);
                let after = move |site| match site {
                    _ if site == id.site => u64::MAX,
                    _ if if_earlier => event.report.known.of(site),
                    _ => id.time - u64::from(site > id.site),
                };
                let lanes = (if_earlier || if_later).then(|| self.holders((key, theirs), after));
                let is_rival = move |&other: &Id| (if_later || other < id) && !knows(other);
                lanes.into_iter().flatten().map(move |lane| (key, lane.take_while(is_rival)))
            })
        })
    }
}
