//! All that a site must not forget. It follows from its records alone, so replaying them gives the same versions again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::decision::{Cause, Effect, News};
use super::event::{Cut, Deed, Event, Id, Report};
use super::multilog::Multilog;
use crate::member::{NodeId, Roll};
use crate::writeset::Version;

/// For how many dead actions the fate can still be told.
const DEAD_KEPT: usize = if cfg!(test) { 16 } else { 250_000 };

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record<U> {
    Event(Arc<Event<U>>),
    /// An undecided action has joined this site's schedule.
    Shown(Id),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Memory<U> {
    pub roll: Roll,
    /// How often the roll has changed.
    pub epoch: u64,
    pub known: Cut,
    /// The end of each stream, until every site has it.
    pub(super) streams: BTreeMap<NodeId, VecDeque<Arc<Event<U>>>>,
    /// The latest of each site, with that event itself among the known.
    pub(super) reports: BTreeMap<NodeId, Report>,
    /// The events that every site has to acknowledge.
    pub(super) noteworthy: Cut,
    pub newest: Id,
    pub decided: Id,
    pub multilog: Multilog<U>,
    /// By the first action of their candidates, and by site: the proposal's own id, and whom it kills.
    pub(super) proposals: BTreeMap<Id, BTreeMap<NodeId, (Id, Vec<Id>)>>,
    pub(super) dead: BTreeSet<Id>,
    /// Which actions up to this one are dead is no longer known.
    forgotten: Id,
    /// How many updates and landmarks have been guaranteed.
    pub stable: u64,
    pub shunned: BTreeSet<NodeId>,
    /// Those whom all others shun. Their streams have ended, and nothing waits for them.
    pub(super) retired: BTreeSet<NodeId>,
    /// What the database has to do, and may not have flushed. The last leads to `version`.
    effects: VecDeque<Effect<U>>,
    effects_bytes: usize,
    pub version: Version,
    /// False while the database owes nothing to these versions, and needs a copy.
    pub has_footing: bool,
}

impl<U> Memory<U> {
    pub fn new(roll: Roll) -> Self {
        Self {
            roll,
            epoch: 0,
            known: Cut::default(),
            streams: BTreeMap::new(),
            reports: BTreeMap::new(),
            noteworthy: Cut::default(),
            newest: Id::default(),
            decided: Id::default(),
            multilog: BTreeMap::new().into(),
            proposals: BTreeMap::new(),
            dead: BTreeSet::new(),
            forgotten: Id::default(),
            stable: 0,
            shunned: BTreeSet::new(),
            retired: BTreeSet::new(),
            effects: VecDeque::new(),
            effects_bytes: 0,
            version: Version(0),
            has_footing: true,
        }
    }

    /// The sites that decisions wait for.
    pub fn sites(&self) -> impl Iterator<Item = NodeId> {
        self.roll.members.keys().copied().filter(|site| !self.retired.contains(site))
    }

    /// Those that have yet to acknowledge something.
    pub fn awaited(&self) -> impl Iterator<Item = NodeId> {
        let lacks = |site: &NodeId| self.reports.get(site).is_none_or(|report| !report.known.covers(&self.noteworthy));
        self.sites().filter(lacks)
    }

    pub fn can_take(&self, event: &Event<U>) -> bool {
        !self.known.contains(event.id) && self.known.covers(&event.report.known)
    }

    /// Takes in a record, and decides all that can then be decided.
    pub fn apply(&mut self, this: NodeId, record: Record<U>, news: &mut Vec<News<U>>) {
        match record {
            Record::Event(event) => self.take(event, news),
            Record::Shown(id) => {
                let event = self.multilog.show(id);
                self.run(event, news);
            }
        }
        while !self.shunned.contains(&this) && (self.decide_next(news) || self.retire_shunned()) {}
    }

    fn take(&mut self, event: Arc<Event<U>>, news: &mut Vec<News<U>>) {
        assert!(self.can_take(&event), "events are taken once, and in causal order");
        let id = event.id;
        self.known.add(id);
        self.note_report(&event);
        self.streams.entry(id.site).or_default().push_back(Arc::clone(&event));
        match &event.deed {
            Deed::Receipt => return,
            Deed::Proposal { first, .. } if *first <= self.decided => {}
            Deed::Proposal { first, dead } => {
                self.proposals.entry(*first).or_default().insert(id.site, (id, dead.clone()));
            }
            Deed::Action(action) => {
                self.newest = self.newest.max(id);
                match action.uses.iter().find(|used| self.dead.contains(used)) {
                    Some(&used) => self.bury(vec![(Arc::clone(&event), false, Cause::Used(used))], news),
                    None => self.multilog.add(Arc::clone(&event)),
                }
            }
        }
        self.noteworthy.add(id);
    }

    fn note_report(&mut self, event: &Event<U>) {
        let earlier = self.reports.remove(&event.id.site).unwrap_or_default();
        let mut report = event.report.clone();
        let acknowledged = |end: Id| self.multilog.of_site(end.site, earlier.known.of(end.site) + 1..=end.time);
        // What a new member was handed as decided, it has had no say in.
        let acknowledged: Vec<_> =
            report.known.ends().flat_map(acknowledged).filter(|&id| id > report.decided).collect();
        acknowledged.into_iter().for_each(|id| self.multilog.widen_horizon(id, report.newest));
        report.known.add(event.id);
        report.shuns.extend(earlier.shuns);
        self.shunned.extend(&report.shuns);
        self.reports.insert(event.id.site, report);
    }

    /// Once all others have said that they shun some sites, every event of those that will ever count is known here.
    fn retire_shunned(&mut self) -> bool {
        let leaving: BTreeSet<_> = self.sites().filter(|site| self.shunned.contains(site)).collect();
        let agrees = |site: NodeId| self.reports.get(&site).is_some_and(|report| report.shuns.is_superset(&leaving));
        let is_agreed = !leaving.is_empty() && self.sites().all(|site| leaving.contains(&site) || agrees(site));
        if is_agreed {
            self.retired.extend(leaving);
        }
        is_agreed
    }

    /// Whether an action was guaranteed. None while it is undecided, and an error if that is no longer known.
    pub fn fate(&self, id: Id) -> Result<Option<bool>, Forgotten> {
        if self.dead.contains(&id) || self.retired.contains(&id.site) && !self.known.contains(id) {
            Ok(Some(false))
        } else if id <= self.forgotten {
            Err(Forgotten)
        } else {
            Ok((id <= self.decided).then_some(true))
        }
    }

    /// Drops the events that every site has, and the oldest of the dead.
    pub fn collect(&mut self) {
        let positions = || self.sites().map(|site| self.reports.get(&site).map(|report| report.decided));
        let (Some(Some(slowest)), Some(Some(fastest))) = (positions().min(), positions().max()) else { return };
        // A site that is ahead may have admitted another, which needs those events.
        if fastest <= self.decided {
            let mut streams = std::mem::take(&mut self.streams);
            for stream in streams.values_mut() {
                while stream.pop_front_if(|event| self.is_known_to_all(event.id)).is_some() {}
            }
            streams.retain(|_, stream| !stream.is_empty());
            self.streams = streams;
        }
        // Until a site knows that an action is dead, it may make another that uses it.
        while self.dead.len() > DEAD_KEPT && self.dead.first().is_some_and(|&oldest| oldest <= slowest) {
            self.forgotten = self.dead.pop_first().unwrap_or_default();
        }
    }

    pub(super) fn add_effect(&mut self, effect: Effect<U>, news: &mut Vec<News<U>>) {
        self.version = self.version.next();
        news.push(News::Effect(self.version, effect.clone()));
        if self.has_footing {
            self.effects_bytes += effect.size_bytes();
            self.effects.push_back(effect);
        }
    }

    /// The effects that bring a database at `version` up to date, unless they are gone.
    pub fn effects_after(&self, version: Version) -> Option<impl Iterator<Item = &Effect<U>>> {
        let missing = usize::try_from(self.version.0.checked_sub(version.0)?).ok()?;
        Some(self.effects.range(self.effects.len().checked_sub(missing).filter(|_| self.has_footing)?..))
    }

    /// This counts every event, but only a site whose replica is away asks.
    pub fn streams_bytes(&self) -> usize {
        self.streams.values().flatten().map(|event| event.size_bytes()).sum()
    }

    pub fn effects_bytes(&self) -> usize {
        self.effects_bytes
    }

    pub fn drop_effects(&mut self, through: Version) {
        let kept = self.version.0.saturating_sub(through.0) as usize;
        let dropped = self.effects.drain(..self.effects.len().saturating_sub(kept));
        self.effects_bytes -= dropped.map(|effect| effect.size_bytes()).sum::<usize>();
    }

    /// As another site needs it, with a copy of the database at this version or without.
    pub fn hand_over(mut self, has_footing: bool) -> Self {
        self.drop_effects(self.version);
        Self { has_footing, ..self }
    }
}

#[derive(Debug, PartialEq)]
pub struct Forgotten;
