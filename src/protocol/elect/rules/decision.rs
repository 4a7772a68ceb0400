//! Merges an elected candidate into the multilog, and says what the database must do about it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::election::Prefix;
use super::event::{Event, Id, Key, Motion};
use super::memory::Memory;
use crate::member::{Change, NodeId, Refusal, Roll};
use crate::writeset::Version;

/// Why an action is dead.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Rival(Id, Key),
    Used(Id),
    /// The winning candidate killed it in favour of an antagonist, which has died as well.
    Outvoted,
}

/// An action, whether it was shown, and why it died.
pub type Casualty<U> = (Arc<Event<U>>, bool, Cause);

/// One step of the database, to be taken atomically.
#[derive(Debug, Serialize, Deserialize)]
pub enum Effect<U> {
    Run(Arc<Event<U>>),
    /// Undoes those that were shown, and lists those that were tentative. Each comes before those that it used.
    Bury(Arc<Vec<Casualty<U>>>),
}

impl<U> Clone for Effect<U> {
    fn clone(&self) -> Self {
        match self {
            Self::Run(event) => Self::Run(Arc::clone(event)),
            Self::Bury(casualties) => Self::Bury(Arc::clone(casualties)),
        }
    }
}

impl<U> Effect<U> {
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Run(event) => event.size_bytes(),
            Self::Bury(casualties) => casualties.iter().map(|(event, ..)| event.size_bytes()).sum(),
        }
    }
}

#[derive(Debug)]
pub enum News<U> {
    Effect(Version, Effect<U>),
    /// It follows the action's effect.
    Guaranteed(Arc<Event<U>>),
    Dead(Id),
    Changed(Id, Result<Roll, Refusal>),
    /// With its place among the stable, and the version there, unless that holds undecided actions too.
    Landmark {
        id: Id,
        place: u64,
        version: Option<Version>,
    },
}

/// Every member has a vote from the start, since nothing is decided without it.
pub fn roll_after(roll: &Roll, change: &Change) -> Result<Roll, Refusal> {
    let everyone = |roll: &Roll| roll.members.keys().copied().collect::<BTreeSet<NodeId>>();
    // Every site judges for itself, so this must stay as in release 0.1.0, even if that member has moved since.
    if let Change::Admit { name, address, .. } = change
        && let Some(holder) = roll.members.values().find(|member| member.address == *address && member.name != *name)
    {
        return Err(Refusal::AddressTaken { address: address.clone(), name: holder.name.clone() });
    }
    let mut next = roll.after(change, &everyone(roll))?;
    next.voters = everyone(&next);
    Ok(next)
}

pub fn leaving<'a>(before: &'a Roll, after: &'a Roll) -> impl Iterator<Item = NodeId> {
    before.voters.difference(&after.voters).copied()
}

impl<U> Memory<U> {
    /// Returns whether anything could be decided.
    pub(super) fn decide_next(&mut self, news: &mut Vec<News<U>>) -> bool {
        let last = match self.next_prefix() {
            None => return false,
            Some(Prefix::Unopposed(only)) => only,
            Some(Prefix::Contested { first, last }) => {
                let Some(doomed) = self.elect(first) else { return false };
                self.kill(doomed.to_vec(), last, news);
                last
            }
        };
        while let Some(id) = self.first_undecided().filter(|&id| id <= last) {
            self.guarantee(id, news);
        }
        self.decided = last;
        self.proposals.retain(|&first, _| first > last);
        true
    }

    pub fn first_undecided(&self) -> Option<Id> {
        self.multilog.entries().next().map(|entry| entry.event.id)
    }

    /// Beside the `doomed`, every antagonist of a survivor up to `last` is dead, wherever it stands.
    fn kill(&mut self, doomed: Vec<Id>, last: Id, news: &mut Vec<News<U>>) {
        let mut dead = BTreeMap::new();
        self.multilog.kill(doomed, &mut dead);
        let survivors: Vec<_> =
            self.multilog.entries().map(|entry| entry.event.id).take_while(|&id| id <= last).collect();
        for id in survivors {
            let Some(survivor) = self.multilog.get(id) else { continue };
            let rivals = self.multilog.rivals(&survivor.event).flat_map(|(_, run)| run).collect();
            self.multilog.kill(rivals, &mut dead);
        }

        let cause = |event: &Event<U>| {
            let rival = self.multilog.first_rivals(event).min_by_key(|&(key, rival)| (rival, key));
            let used = || event.action().uses.iter().copied().find(|used| dead.contains_key(used));
            rival
                .map(|(key, rival)| Cause::Rival(rival, key))
                .or_else(|| used().map(Cause::Used))
                .unwrap_or(Cause::Outvoted)
        };
        let casualties =
            dead.values().rev().map(|entry| (Arc::clone(&entry.event), entry.is_shown, cause(&entry.event)));
        self.bury(casualties.collect(), news);
    }

    pub(super) fn bury(&mut self, casualties: Vec<Casualty<U>>, news: &mut Vec<News<U>>) {
        let ids: Vec<_> = casualties.iter().map(|(event, ..)| event.id).collect();
        let mut realms: BTreeMap<Key, Vec<Casualty<U>>> = BTreeMap::new();
        for (event, was_shown, cause) in casualties {
            if event.update().is_some() && (was_shown || event.is_tentative()) {
                realms.entry(event.action().footprint.realm).or_default().push((event, was_shown, cause));
            }
        }
        realms.into_values().for_each(|casualties| self.add_effect(Effect::Bury(Arc::new(casualties)), news));
        self.dead.extend(&ids);
        news.extend(ids.into_iter().rev().map(News::Dead));
    }

    pub(super) fn run(&mut self, event: Arc<Event<U>>, news: &mut Vec<News<U>>) {
        if event.update().is_some() {
            self.add_effect(Effect::Run(event), news);
        }
    }

    fn guarantee(&mut self, id: Id, news: &mut Vec<News<U>>) {
        let entry = self.multilog.remove(id).expect("it is the first undecided action");
        if !entry.is_shown {
            self.run(Arc::clone(&entry.event), news);
        }
        match &entry.event.action().motion {
            Motion::Update(_) => self.stable += 1,
            Motion::Junction => {}
            Motion::Landmark => {
                self.stable += 1;
                let version = (!self.multilog.shows_any()).then_some(self.version);
                news.push(News::Landmark { id, place: self.stable, version });
            }
            Motion::Change(change) => news.push(News::Changed(id, self.change(change, &entry.event.report.shuns))),
        }
        news.push(News::Guaranteed(entry.event));
    }

    /// A member leaves only if the change was moved against it, and not against an earlier holder of its name.
    fn change(&mut self, change: &Change, shuns: &BTreeSet<NodeId>) -> Result<Roll, Refusal> {
        let next = roll_after(&self.roll, change)?;
        if leaving(&self.roll, &next).any(|site| !shuns.contains(&site)) {
            return Err(Refusal::UnderWay);
        }
        self.reports.retain(|site, _| !leaving(&self.roll, &next).any(|left| left == *site));
        self.epoch += u64::from(next != self.roll);
        self.roll = next.clone();
        Ok(next)
    }
}
