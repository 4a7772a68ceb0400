//! The undecided actions and their constraints. An action leaves once it is stable: guaranteed in its turn, or dead.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::event::{Event, Id, Key};
use super::index::Index;
use crate::member::NodeId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry<U> {
    pub event: Arc<Event<U>>,
    /// The greatest action that any site knew when it first acknowledged this one. All concurrent ones are up to that.
    pub horizon: Id,
    /// It is in this site's schedule, and so in its database.
    pub is_shown: bool,
    #[serde(skip)]
    dependants: Vec<Id>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "BTreeMap<Id, Entry<U>>")]
pub struct Multilog<U> {
    entries: BTreeMap<Id, Entry<U>>,
    #[serde(skip)]
    by_site: BTreeSet<(NodeId, u64)>,
    #[serde(skip)]
    bytes_by_site: BTreeMap<NodeId, usize>,
    /// Of the hidden actions, and of the shown.
    #[serde(skip)]
    indexes: [Index; 2],
    #[serde(skip)]
    shown_count: usize,
}

impl<U> From<BTreeMap<Id, Entry<U>>> for Multilog<U> {
    fn from(entries: BTreeMap<Id, Entry<U>>) -> Self {
        let (by_site, bytes_by_site, indexes) = Default::default();
        let mut multilog = Self { entries: BTreeMap::new(), by_site, bytes_by_site, indexes, shown_count: 0 };
        entries.into_values().for_each(|entry| multilog.insert(entry));
        multilog
    }
}

impl<U> Multilog<U> {
    pub fn get(&self, id: Id) -> Option<&Entry<U>> {
        self.entries.get(&id)
    }

    /// In the order in which they will be decided.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry<U>> {
        self.entries.values()
    }

    pub fn of_site(&self, site: NodeId, times: RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = Id> {
        let range = (!times.is_empty()).then(|| self.by_site.range((site, *times.start())..=(site, *times.end())));
        range.into_iter().flatten().map(|&(site, time)| Id { time, site })
    }

    /// The sites that have, or have had, actions here.
    pub fn sites(&self) -> impl Iterator<Item = NodeId> {
        self.bytes_by_site.keys().copied()
    }

    pub fn bytes_of(&self, site: NodeId) -> usize {
        self.bytes_by_site.get(&site).copied().unwrap_or(0)
    }

    pub fn shows_any(&self) -> bool {
        self.shown_count > 0
    }

    pub fn hidden(&self) -> &Index {
        &self.indexes[0]
    }

    pub fn shown(&self) -> &Index {
        &self.indexes[1]
    }

    pub fn add(&mut self, event: Arc<Event<U>>) {
        self.insert(Entry { horizon: event.id, event, is_shown: false, dependants: Vec::new() });
    }

    fn insert(&mut self, entry: Entry<U>) {
        let id = entry.event.id;
        for used in &entry.event.action().uses {
            self.entries.entry(*used).and_modify(|used| used.dependants.push(id));
        }
        self.by_site.insert((id.site, id.time));
        *self.bytes_by_site.entry(id.site).or_default() += entry.event.size_bytes();
        self.indexes[usize::from(entry.is_shown)].insert(&entry.event);
        self.shown_count += usize::from(entry.is_shown);
        self.entries.insert(id, entry);
    }

    pub fn remove(&mut self, id: Id) -> Option<Entry<U>> {
        let entry = self.entries.remove(&id)?;
        self.by_site.remove(&(id.site, id.time));
        *self.bytes_by_site.entry(id.site).or_default() -= entry.event.size_bytes();
        self.indexes[usize::from(entry.is_shown)].remove(&entry.event);
        self.shown_count -= usize::from(entry.is_shown);
        Some(entry)
    }

    /// Removes some actions, and all that they enable.
    pub fn kill(&mut self, mut doomed: Vec<Id>, dead: &mut BTreeMap<Id, Entry<U>>) {
        while let Some(id) = doomed.pop() {
            if let Some(mut entry) = self.remove(id) {
                doomed.append(&mut entry.dependants);
                dead.insert(id, entry);
            }
        }
    }

    pub fn show(&mut self, id: Id) -> Arc<Event<U>> {
        let entry = self.entries.get_mut(&id).expect("only an undecided action is shown");
        entry.is_shown = true;
        self.shown_count += 1;
        self.indexes[0].remove(&entry.event);
        self.indexes[1].insert(&entry.event);
        Arc::clone(&entry.event)
    }

    pub fn widen_horizon(&mut self, id: Id, newest: Id) {
        self.entries.entry(id).and_modify(|entry| entry.horizon = entry.horizon.max(newest));
    }

    /// The antagonists of `event` within an index of this multilog's actions. See [`Index::rivals`].
    pub fn rivals_in(&self, index: &Index, event: &Event<U>) -> impl Iterator<Item = (Key, impl Iterator<Item = Id>)> {
        index.rivals(event, move |other| self.entries[&other].event.knows(event.id))
    }

    pub fn rivals(&self, event: &Event<U>) -> impl Iterator<Item = (Key, impl Iterator<Item = Id>)> {
        self.indexes.iter().flat_map(move |index| self.rivals_in(index, event))
    }

    /// The first of each run. Edges to these alone join the same actions as all edges of antagonism would.
    pub fn first_rivals(&self, event: &Event<U>) -> impl Iterator<Item = (Key, Id)> {
        self.rivals(event).filter_map(|(key, mut run)| Some((key, run.next()?)))
    }

    pub fn has_rival_in(&self, index: &Index, event: &Event<U>) -> bool {
        self.rivals_in(index, event).any(|(_, mut run)| run.next().is_some())
    }
}
