//! The commitment protocol of Sutra, Shapiro and Barreto, as a state machine without I/O. `docs/elect.md` maps it to the paper.
//!
//! The driver hands a [`Site`] what arrives, calls [`Site::advance`], flushes the records, and only then lets the messages
//! out and acts on the news.

mod decision;
mod election;
mod event;
mod exchange;
mod index;
mod memory;
mod multilog;
mod proposer;
mod schedule;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use self::decision::{Casualty, Cause, Effect, News};
use self::decision::{leaving, roll_after};
use self::election::Prefix;
use self::event::{Action, Deed, Motion, Report};
pub use self::event::{Event, Footprint, Id, Key, Nature};
use self::exchange::Exchange;
pub use self::exchange::Gossip;
pub use self::memory::{Forgotten, Memory, Record};
use self::proposer::Plan;
use self::schedule::Schedule;
use crate::member::{Change, NodeId, Refusal};

#[derive(Debug)]
pub struct Site<U> {
    this: NodeId,
    memory: Memory<U>,
    exchange: Exchange<U>,
    schedule: Schedule,
    /// Kept for as long as the elections go its way, so that a backlog which takes many is planned once.
    plan: Option<Plan>,
    records: Vec<Record<U>>,
    news: Vec<News<U>>,
}

pub struct Output<U> {
    pub records: Vec<Record<U>>,
    pub messages: Vec<(NodeId, Gossip<U>)>,
}

impl<U> Site<U> {
    pub fn new(this: NodeId, mut memory: Memory<U>, records: Vec<Record<U>>) -> Self {
        records.into_iter().for_each(|record| memory.apply(this, record, &mut Vec::new()));
        let (exchange, schedule) = (Exchange::new(), Schedule::default());
        Self { this, memory, exchange, schedule, plan: None, records: Vec::new(), news: Vec::new() }
    }

    pub fn this(&self) -> NodeId {
        self.this
    }

    pub fn memory(&self) -> &Memory<U> {
        &self.memory
    }

    /// For dropping what nobody needs any more, which takes no record.
    pub fn memory_mut(&mut self) -> &mut Memory<U> {
        &mut self.memory
    }

    pub fn take_news(&mut self) -> Vec<News<U>> {
        std::mem::take(&mut self.news)
    }

    pub fn tick(&mut self) {
        self.exchange.beat();
    }

    pub fn keep_links(&mut self, is_linked: impl Fn(NodeId) -> bool) {
        self.exchange.keep(is_linked);
    }

    pub fn out_of_reach(&self) -> impl Iterator<Item = NodeId> {
        self.memory.sites().filter(|&site| site != self.this && !self.exchange.reaches(site))
    }

    /// Whether another site holds events of this one that it does not remember writing.
    pub fn has_lost_events(&self) -> bool {
        self.exchange.knows_more_of(self.this, &self.memory.known)
    }

    /// Algorithms 2 and 6.
    pub fn hear(&mut self, from: NodeId, gossip: Gossip<U>) {
        if !self.memory.shunned.contains(&from) {
            self.exchange.hear(from, gossip, &self.memory.known);
            while let Some(event) = self.exchange.next_ready(&self.memory) {
                self.record(Record::Event(event));
            }
        }
    }

    fn record(&mut self, record: Record<U>) {
        let (shunned, old_news) = (self.memory.shunned.len(), self.news.len());
        self.records.push(match &record {
            Record::Event(event) => Record::Event(Arc::clone(event)),
            Record::Shown(id) => Record::Shown(*id),
        });
        self.memory.apply(self.this, record, &mut self.news);
        if self.memory.shunned.len() > shunned {
            self.exchange.shun(&self.memory.shunned);
        }
        self.plan.take_if(|plan| !self.news[old_news..].iter().all(|news| plan.foresaw(news)));
        if self.news[old_news..].iter().any(|news| matches!(news, News::Effect(_, Effect::Bury(_)))) {
            self.schedule.forget_writers();
        }
    }

    fn shuns(&self) -> impl Iterator<Item = NodeId> {
        self.memory.shunned.intersection(&self.memory.roll.voters).copied()
    }

    /// Writes the next event of this site's stream.
    fn emit(&mut self, deed: Deed<U>, mut shuns: BTreeSet<NodeId>) -> Id {
        let Memory { known, newest, decided, .. } = &self.memory;
        let id = Id { time: known.ends().map(|end| end.time).max().unwrap_or(0) + 1, site: self.this };
        let newest = if let Deed::Action(_) = deed { id } else { *newest };
        shuns.extend(self.shuns());
        let report = Report { known: known.clone(), newest, decided: *decided, shuns };
        self.record(Record::Event(Arc::new(Event { id, report, deed })));
        id
    }

    /// An action that does nothing. Once it is guaranteed, every site has heard all that this one had sent.
    pub fn ping(&mut self) -> Id {
        self.act(Vec::new(), Footprint::default(), Motion::Junction)
    }

    pub fn set_landmark(&mut self) -> Id {
        self.act(Vec::new(), Footprint::default(), Motion::Landmark)
    }

    /// Moves a change of members. Any that it would remove is shunned from now on, which cannot be taken back.
    pub fn move_change(&mut self, change: Change) -> Result<Id, Refusal> {
        let roll = &self.memory.roll;
        let shuns: BTreeSet<_> = leaving(roll, &roll_after(roll, &change)?).collect();
        let silent: Vec<_> = self.out_of_reach().collect();
        let remains = |site| !silent.contains(&site) && !shuns.contains(&site) && !self.memory.shunned.contains(&site);
        if shuns.contains(&self.this) {
            return Err(Refusal::OwnRetirement);
        } else if matches!(change, Change::Remove { .. }) && !roll.is_majority(remains) {
            return Err(Refusal::Minority { silent: roll.names(roll.voters.iter().filter(|&&site| !remains(site))) });
        } else if shuns.is_empty() && !silent.is_empty() {
            // Admitted long after it has given up, a newcomer would hold up every decision.
            return Err(Refusal::OutOfReach { silent: roll.names(silent.iter()) });
        }
        let action = Action { uses: Vec::new(), footprint: Footprint::default(), motion: Motion::Change(change) };
        Ok(self.emit(Deed::Action(action), shuns))
    }

    /// Whether other sites are waiting for this one to acknowledge something.
    fn owes_receipt(&self) -> bool {
        self.memory.reports.get(&self.this).is_none_or(|report| {
            !report.known.covers(&self.memory.noteworthy) || self.shuns().any(|site| !report.shuns.contains(&site))
        })
    }

    /// Proposes and acknowledges all that it can. While more is on its way it waits, so as to choose with all of it in view
    /// and in one election.
    pub fn respond(&mut self) {
        while !self.exchange.is_catching_up() && !self.memory.shunned.contains(&self.this) {
            let has_proposed =
                |first| self.memory.proposals.get(&first).is_some_and(|all| all.contains_key(&self.this));
            let deed = match self.memory.next_prefix() {
                Some(Prefix::Contested { first, last }) if !has_proposed(first) => {
                    let plan = self.plan.take().filter(|plan| plan.reaches(last, &self.memory.multilog));
                    let plan = self.plan.insert(plan.unwrap_or_else(|| Plan::new(&self.memory, self.this)));
                    Deed::Proposal { first, dead: plan.dead.range(first..=last).copied().collect() }
                }
                _ if self.owes_receipt() => Deed::Receipt,
                _ => return,
            };
            self.emit(deed, BTreeSet::new());
        }
    }

    /// Gives a receipt that is owed, whether or not more is on its way.
    pub fn acknowledge(&mut self) {
        if self.owes_receipt() && !self.memory.shunned.contains(&self.this) {
            self.emit(Deed::Receipt, BTreeSet::new());
        }
    }

    pub fn advance(&mut self) -> Output<U> {
        Output { records: std::mem::take(&mut self.records), messages: self.exchange.speak(self.this, &self.memory) }
    }

    /// Takes over the memory that goes with a copy of another site's database, and adds what only this site knew. False if
    /// some of that has been collected since. The new memory must be stored whole.
    pub fn adopt(&mut self, mut memory: Memory<U>) -> bool {
        let mut events: Vec<_> = self.memory.streams.values().flatten().collect();
        events.sort_by_key(|event| event.id);
        for event in events {
            if memory.can_take(event) {
                memory.apply(self.this, Record::Event(Arc::clone(event)), &mut Vec::new());
            }
        }
        let is_whole = memory.known.covers(&self.memory.known) && memory.roll.members.contains_key(&self.this);
        if is_whole {
            *self = Self::new(self.this, memory, Vec::new());
            self.show_tentative(false);
        }
        is_whole
    }
}
