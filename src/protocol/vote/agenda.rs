//! Changes of members, and landmarks. Each is a request that conflicts with every other, so writers are asked to pause.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::rules::{Id, Motion};
use super::{Entry, Voter, clock};
use crate::member::{Change, Members, NodeId, Refusal, Roll};
use crate::protocol::Verdict;
use crate::writeset::Version;

/// The longest that writers are kept waiting for one item.
const PATIENCE: Duration = Duration::from_secs(8);

pub enum Business {
    Change(Change, oneshot::Sender<Result<Members, Refusal>>),
    /// Moves the members as they are.
    Landmark(oneshot::Sender<Verdict>),
}

impl Business {
    fn conclude(self, outcome: Result<(&Roll, Version), Refusal>) {
        match self {
            Self::Change(_, answer) => drop(answer.send(outcome.map(|(roll, _)| roll.members.clone()))),
            Self::Landmark(verdict) => {
                drop(verdict.send(outcome.map_or(Verdict::Unavailable, |(_, version)| Verdict::Granted(version))));
            }
        }
    }
}

#[derive(Default)]
pub struct Agenda {
    items: VecDeque<(Business, Instant)>,
    /// The request for the first item.
    moved: Option<Id>,
    /// The last one was rejected, and the next waits for a tick.
    is_resting: bool,
}

impl Agenda {
    pub fn add(&mut self, business: Business, now: Instant) {
        self.items.push_back((business, now + PATIENCE));
    }

    pub fn asks_for_quiet(&self, voter: &Voter) -> bool {
        !self.items.is_empty() && voter.can_initiate()
    }

    /// A learner makes no requests, so a voter has to move its promotion.
    pub fn asks_to_vote(&self, this: NodeId) -> bool {
        matches!(self.items.front(), Some((Business::Change(Change::Promote(id), _), _)) if *id == this)
    }

    pub fn sponsor(&mut self, learner: NodeId, now: Instant) {
        if self.items.is_empty() {
            self.add(Business::Change(Change::Promote(learner), oneshot::channel().0), now);
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.is_resting = false;
        while self.items.front().is_some_and(|&(_, deadline)| now >= deadline) {
            self.finish(Err(Refusal::TimedOut));
        }
    }

    fn finish(&mut self, outcome: Result<(&Roll, Version), Refusal>) {
        self.moved = None;
        if let Some((business, _)) = self.items.pop_front() {
            business.conclude(outcome);
        }
    }

    /// Returns whether a request was made.
    pub fn attempt(&mut self, voter: &mut Voter) -> bool {
        let Some((business, _)) = self.items.front().filter(|_| self.moved.is_none() && !self.is_resting) else {
            return false;
        };
        let (roll, version) = (voter.roll(), voter.cut().version());
        let next = match business {
            Business::Change(change, _) => match after(roll, change, voter) {
                Ok(next) if next != *roll => next,
                outcome => {
                    self.finish(outcome.map(|_| (roll, version)));
                    return false;
                }
            },
            Business::Landmark(_) => roll.clone(),
        };
        if voter.can_initiate() && voter.reaches_majority() {
            self.moved = voter.initiate(Motion::Roll(next), clock()).ok();
        }
        self.moved.is_some()
    }

    pub fn conclude(&mut self, entry: &Entry, version: Version) {
        if self.moved.take_if(|moved| *moved == entry.id).is_some() {
            match entry.accepted.as_ref().map(|request| &request.motion) {
                Some(Motion::Roll(roll)) => self.finish(Ok((roll, version))),
                _ => self.is_resting = true,
            }
        }
    }
}

/// A voter that has lost its state keeps its id, so that it can recover the votes that were cast under that.
fn after(roll: &Roll, change: &Change, voter: &Voter) -> Result<Roll, Refusal> {
    let mut next = roll.after(change, voter.reachable())?;
    if let Change::Admit { id, name, .. } = change
        && let Some(&former) = roll.voters.iter().find(|&former| former != id && roll.members[former].name == *name)
    {
        next.reinstate(*id, former);
        next.require_majority(voter.reachable())?;
    }
    Ok(next)
}
