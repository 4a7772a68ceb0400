//! The site-schedule: which undecided actions the database shows, and how a new action relates to them (Algorithm 1).

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use super::Site;
use super::event::{Action, Cut, Deed, Footprint, Id, Key, Motion, Nature};
use super::index::earlier_clashes;
use super::memory::Record;
use super::multilog::Multilog;
use crate::writeset::Mode;

/// A reader that would have to name more writers than this names a junction instead, as later readers then can.
const MOST_WRITERS: usize = if cfg!(test) { 2 } else { 8 };

/// Nothing here need survive a crash.
#[derive(Clone, Debug, Default)]
pub struct Schedule {
    /// For each topic, its shown writers, or junctions that use them. None after a death, until it is needed again.
    writers: Option<HashMap<Key, VecDeque<Id>>>,
    /// What has been tried, and what could not be shown, since this was the last decision.
    decided: Id,
    considered: Cut,
    barred: HashSet<Id>,
}

impl Schedule {
    pub fn forget_writers(&mut self) {
        self.writers = None;
    }

    fn writers<U>(&mut self, multilog: &Multilog<U>) -> &mut HashMap<Key, VecDeque<Id>> {
        self.writers.get_or_insert_with(|| {
            let mut writers: HashMap<Key, VecDeque<Id>> = HashMap::default();
            for event in multilog.entries().filter(|entry| entry.is_shown).map(|entry| &entry.event) {
                event
                    .action()
                    .footprint
                    .topics
                    .iter()
                    .for_each(|&topic| writers.entry(topic).or_default().push_back(event.id));
            }
            writers
        })
    }
}

impl<U> Site<U> {
    /// Adds an update that has read the topics `reads` in the present schedule. A tentative one is shown at once.
    ///
    /// Fails with a hidden action that it clashes with. So no action is ever antagonistic to one that its site knew, and an
    /// action that every site has acknowledged can gain no more antagonists.
    pub fn submit(&mut self, update: U, footprint: Footprint, reads: &[Key]) -> Result<Id, Id> {
        let mut uses = BTreeSet::new();
        for &stake in &footprint.stakes {
            self.find_footing(stake, &mut uses)?;
        }
        // All are looked up first, since any event of this site may complete an election that kills some.
        for (topic, writers) in reads.iter().map(|&topic| (topic, self.writers_of(topic))).collect::<Vec<_>>() {
            uses.extend(if writers.len() > MOST_WRITERS { vec![self.join(topic, writers)] } else { writers });
        }
        let is_tentative = footprint.nature == Nature::Tentative;
        let id = self.act(uses.into_iter().collect(), footprint, Motion::Update(update));
        if is_tentative && self.memory.multilog.get(id).is_some() {
            self.add_to_schedule(id);
        }
        Ok(id)
    }

    pub(super) fn act(&mut self, uses: Vec<Id>, footprint: Footprint, motion: Motion<U>) -> Id {
        self.emit(Deed::Action(Action { uses, footprint, motion }), BTreeSet::new())
    }

    /// Adds to `uses` the shown holders on whose writes a stake builds.
    fn find_footing(&self, (key, mode): (Key, Mode), uses: &mut BTreeSet<Id>) -> Result<(), Id> {
        let multilog = &self.memory.multilog;
        let owner =
            multilog.shown().holders((key, Mode::Exclusive), |_| 0).filter_map(|mut lane| lane.next_back()).max();
        for &theirs in earlier_clashes(mode) {
            for hidden in multilog.hidden().holders((key, theirs), |_| 0).filter_map(|mut lane| lane.next_back()) {
                // One that did not know the owner cannot survive beside it, and so neither beside what builds on that.
                if owner.is_none_or(|owner| multilog.get(hidden).is_some_and(|entry| entry.event.knows(owner))) {
                    return Err(hidden);
                }
            }
        }
        uses.extend(owner);
        if mode == Mode::Exclusive {
            uses.extend(
                multilog.shown().holders((key, Mode::Shared), |_| owner.map_or(0, |owner| owner.time)).flatten(),
            );
        }
        Ok(())
    }

    fn writers_of(&mut self, topic: Key) -> Vec<Id> {
        let multilog = &self.memory.multilog;
        let Some(writers) = self.schedule.writers(multilog).get_mut(&topic) else { return Vec::new() };
        writers.retain(|&id| multilog.get(id).is_some());
        writers.iter().copied().collect()
    }

    fn join(&mut self, topic: Key, writers: Vec<Id>) -> Id {
        let junction = self.act(writers, Footprint::default(), Motion::Junction);
        if self.memory.multilog.get(junction).is_some() {
            self.add_to_schedule(junction);
            self.schedule.writers(&self.memory.multilog).insert(topic, [junction].into());
        }
        junction
    }

    fn add_to_schedule(&mut self, id: Id) {
        let multilog = &self.memory.multilog;
        let writers = self.schedule.writers(multilog);
        for &topic in multilog.get(id).iter().flat_map(|entry| &entry.event.action().footprint.topics) {
            let writers = writers.entry(topic).or_default();
            while writers.pop_front_if(|writer| multilog.get(*writer).is_none()).is_some() {}
            writers.push_back(id);
        }
        self.record(Record::Shown(id));
    }

    /// Adds an undecided action to the schedule, after those that it uses. False if the schedule would not be sound.
    pub fn show(&mut self, id: Id) -> bool {
        self.refresh_schedule();
        let (mut needed, mut unvisited) = (BTreeSet::new(), vec![id]);
        while let Some(next) = unvisited.pop() {
            if self.schedule.barred.contains(&next) {
                self.schedule.barred.insert(id);
                return false;
            } else if let Some(entry) =
                self.memory.multilog.get(next).filter(|entry| !entry.is_shown && needed.insert(next))
            {
                unvisited.extend(&entry.event.action().uses);
            }
        }
        for next in needed {
            if !self.fits(next) {
                self.schedule.barred.extend([next, id]);
                return false;
            }
            self.add_to_schedule(next);
        }
        true
    }

    fn fits(&self, id: Id) -> bool {
        let multilog = &self.memory.multilog;
        multilog.get(id).map(|entry| &entry.event).is_some_and(|event| {
            event.action().footprint.nature != Nature::Irreversible
                && event.report.decided <= self.memory.decided
                && !multilog.has_rival_in(multilog.shown(), event)
        })
    }

    /// Shows every tentative action that fits, beginning with this site's own. Others' are left out unless `all` is set.
    pub fn show_tentative(&mut self, all: bool) {
        self.refresh_schedule();
        let others = self.memory.multilog.sites().filter(|&site| all && site != self.this);
        for site in [self.this].into_iter().chain(others).collect::<Vec<_>>() {
            let multilog = &self.memory.multilog;
            let mut new: Vec<_> = multilog.of_site(site, self.schedule.considered.of(site) + 1..=u64::MAX).collect();
            new.last().into_iter().for_each(|&last| self.schedule.considered.add(last));
            new.retain(|&id| multilog.get(id).is_some_and(|entry| !entry.is_shown && entry.event.is_tentative()));
            for id in new {
                self.show(id);
            }
        }
    }

    fn refresh_schedule(&mut self) {
        if std::mem::replace(&mut self.schedule.decided, self.memory.decided) != self.memory.decided {
            (self.schedule.considered, self.schedule.barred) = Default::default();
        }
    }
}
