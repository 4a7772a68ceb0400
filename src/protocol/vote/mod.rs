//! `vote`: each write set is put to a vote by its own node, with no leader and no total order.
//!
//! This is Thomas's majority consensus. `rules` is the algorithm, and this module drives it: it takes in all that has
//! arrived, lets the rules advance, flushes what they recorded, and only then lets anything out.

mod agenda;
mod commits;
mod inquiries;
mod journal;
mod notices;
mod rules;
mod seat;
mod supply;
mod update;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use self::agenda::{Agenda, Business};
use self::commits::{Commits, Restraints};
use self::inquiries::Inquiries;
use self::journal::Journal;
use self::notices::{Notice, Notices};
pub use self::seat::{Settings, has_log};
use self::supply::Supply;
use super::links::{self, Arrival, Cargo, Links};
use super::pace::Pace;
use super::{
    Beginning, Call, Inbox, JournalError, Levels, Request, Source, Submission, Subscription, View, name_among,
};
use crate::member::NodeId;
use crate::peer::{Service, Throttle};
use crate::writeset::{Version, WriteSet};

type Voter = rules::Voter<Arc<WriteSet>>;
type Memory = rules::Memory<Arc<WriteSet>>;
type Record = rules::Record<Arc<WriteSet>>;
type Entry = rules::Entry<Arc<WriteSet>>;
type Envelope = rules::Envelope<Arc<WriteSet>>;
type Event = rules::Event<Arc<WriteSet>>;
type Output = rules::Output<Arc<WriteSet>>;

const TICK: Duration = Duration::from_millis(50);
/// How long a node has been without a majority when it says so, and when it stops waiting for one.
const DOUBT_AFTER: Duration = Duration::from_millis(500);
const GIVE_UP_AFTER: Duration = Duration::from_millis(2500);
const SLOW_RECOVERY: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("another node has taken this one's place; to take it back, stop that one and delete this state folder")]
    Superseded,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Packet {
    Rules(Envelope),
    Notice(Notice),
}

impl Cargo for Packet {
    const SERVICE: Service = Service::Vote;
    const PART_BYTES: usize = 1 << 20;
    const SILENCE_LIMIT: Duration = Duration::from_secs(1);

    fn size_bytes(&self) -> usize {
        if let Self::Rules(envelope) = self { envelope.size_bytes() } else { 0 }
    }
}

pub type Door = links::Door<Packet>;

pub struct Vote {
    voter: Voter,
    journal: Journal,
    inbox: Inbox,
    links: Links<Packet>,
    notices: Notices,
    commits: Commits,
    inquiries: Inquiries,
    agenda: Agenda,
    supply: Supply,
    pace: Pace,
    /// Reads of the history for other nodes, and who they are.
    recounts: FuturesUnordered<BoxFuture<'static, (NodeId, Vec<Entry>)>>,
    recounting_to: Vec<NodeId>,
    /// To be answered once the copy's footing is on disk.
    imports: Vec<oneshot::Sender<()>>,
    announced: Option<Notice>,
    started: Instant,
    had_majority: Option<Instant>,
    warnings: Throttle,
}

fn source(voter: &Voter, id: NodeId) -> Source {
    Source { id, name: name_among(&voter.roll().members, id), is_this_node: id == voter.this() }
}

/// In microseconds. It only ranks requests, so it may be wrong by any amount.
fn clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |now| now.as_micros() as u64)
}

impl Vote {
    pub async fn open(settings: &Settings, beginning: Beginning, inbox: Inbox) -> Result<Self, JournalError> {
        if !has_log(&settings.folder) {
            settings.begin(beginning).await?;
        }
        let (journal, mut voter) = tokio::task::block_in_place(|| settings.load())?;
        voter.fix_ceiling();
        if voter.roll().weight(settings.node) != settings.weight && voter.roll().members.contains_key(&settings.node) {
            tracing::warn!("this node keeps the weight that it joined with; to change that, remove it and join again");
        }
        Ok(Self {
            inbox,
            links: Links::new(settings.node, settings.greeting.clone()),
            notices: Notices::default(),
            commits: Commits::new(&voter),
            inquiries: Inquiries::new(),
            agenda: Agenda::default(),
            supply: Supply::new(&journal, settings.max_log_bytes),
            pace: Pace::default(),
            recounts: FuturesUnordered::new(),
            recounting_to: Vec::new(),
            imports: Vec::new(),
            announced: None,
            started: Instant::now(),
            had_majority: None,
            warnings: Throttle::default(),
            journal,
            voter,
        })
    }

    pub fn door(&self) -> Door {
        self.links.door()
    }

    pub async fn run(mut self) -> Result<Infallible, Error> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = tick.tick() => self.tick()?,
                Some(()) = self.supply.wait(&self.voter) => {}
                Some(()) = self.notices.fences.lift_dropped() => {}
                Some((node, entries)) = self.recounts.next() => {
                    self.recounting_to.retain(|&other| other != node);
                    self.voter.recount(node, entries, self.supply.progress().is_serving);
                }
                Some(arrival) = self.links.arrivals.recv() => self.receive(arrival),
                Some(call) = self.inbox.calls.recv() => self.answer(call),
            }
            // All that came during the last flush shares the next.
            while let Ok(arrival) = self.links.arrivals.try_recv() {
                self.receive(arrival);
            }
            while let Ok(call) = self.inbox.calls.try_recv() {
                self.answer(call);
            }
            let Output { records, messages, events } = self.advance();
            self.journal.write(records, self.voter.memory()).await?;
            self.announce();
            messages.into_iter().for_each(|(node, envelope)| self.links.send(node, Packet::Rules(envelope)));
            events.into_iter().try_for_each(|event| self.conclude(event))?;
            self.imports.drain(..).for_each(|done| done.send(()).unwrap_or_default());
            self.supply.advance(&self.voter, &self.journal);
        }
    }

    fn receive(&mut self, arrival: Arrival<Packet>) {
        match arrival {
            Arrival::Packets(node, packets) => packets.into_iter().for_each(|packet| match packet {
                Packet::Rules(envelope) => self.voter.hear(node, envelope),
                Packet::Notice(notice) => {
                    self.pace.hear(node, notice.applied, notice.is_serving, Instant::now());
                    self.notices.hear(node, notice);
                }
            }),
            Arrival::Lost(lost) => {
                // Or it would pass for a slow replica, which every commit waits for.
                self.pace.hear(lost, Version(0), false, Instant::now());
                self.notices.keep(|node| node != lost);
            }
            Arrival::Call(caller, connection) => {
                self.links.connect(caller, connection, self.voter.memory().ledger.epoch)
            }
            Arrival::Stranger(mut caller) => {
                let ledger = self.voter.memory().ledger.clone();
                tokio::spawn(async move { caller.say(&ledger).await });
            }
        }
        self.voter.set_reachable(self.notices.all().filter(|(_, notice)| !notice.is_recovering).map(|(node, _)| node));
    }

    fn answer(&mut self, call: Call) {
        let (voter, now) = (&mut self.voter, Instant::now());
        match call {
            Call::Submit(Submission { request, verdict }) => match request {
                Request::Commit(write_set, origin, _) => self.commits.add(write_set, origin, verdict, now),
                Request::Fence(tables, dropped) => {
                    self.inquiries.fence(tables, dropped, verdict, voter, &mut self.notices)
                }
                Request::Barrier | Request::Present => self.inquiries.barrier(verdict, voter),
                Request::Landmark => self.agenda.add(Business::Landmark(verdict), now),
            },
            Call::Subscribe(subscription) => self.subscribe(subscription),
            Call::Fate(id, answer) => {
                if let Ok(receipt) = id.parse() {
                    self.inquiries.fate(receipt, answer, voter);
                }
            }
            Call::Locate(landmark, answer) => drop(answer.send(Some(landmark))),
            Call::ListTentative(..) | Call::ExportEarlier(..) => {}
            Call::ChangeMembers(change, answer) => self.agenda.add(Business::Change(change, answer), now),
            Call::Export(answer) => {
                let ledger = postcard::to_stdvec(&voter.memory().ledger).expect("writing to memory cannot fail");
                let _ = answer.send((voter.cut().version(), ledger.into()));
            }
            Call::Import(state, done) => {
                if let Ok(ledger) = postcard::from_bytes(&state) {
                    voter.adopt_copy(ledger);
                    self.supply.await_copy();
                    self.imports.push(done);
                }
            }
        }
    }

    fn subscribe(&mut self, subscription: Subscription) {
        // Nothing is applied before it is in the journal, so the journal has lost its end.
        if self.voter.memory().footing.is_some() && subscription.after > self.voter.ceiling() {
            tracing::warn!("the database is ahead of the log; this node will recover its votes and take a full copy");
            self.voter.forget(u64::from(rand::random::<u32>()));
        }
        self.voter.lift_ceiling();
        self.supply.subscribe(subscription, &self.voter, &self.journal);
    }

    /// All that depends on the clock.
    fn tick(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        self.voter.tick();
        self.commits.tick();
        self.agenda.tick(now);
        self.announced = None;

        let (progress, roll) = (self.supply.progress(), self.voter.roll());
        self.pace.hear(self.voter.this(), progress.applied, progress.is_serving, now);
        self.inbox.levels.send_replace(Levels {
            decided: self.voter.cut().version(),
            log_bytes: self.journal.size_bytes(),
            is_throttled: self.pace.must_wait(now),
            ..Levels::default()
        });
        self.pace.sample(self.voter.cut().version(), now);
        self.notices.keep(|node| self.links.includes(node));
        let is_sponsor = roll.voters.intersection(self.voter.reachable()).next() == Some(&self.voter.this());
        let mut learners = self.notices.all().filter(|(node, it)| it.asks_to_vote && !roll.voters.contains(node));
        if let Some((learner, _)) = learners.next().filter(|_| is_sponsor) {
            self.agenda.sponsor(learner, now);
        }

        if self.voter.is_recovering() && now > self.started + SLOW_RECOVERY && self.warnings.allows() {
            let awaited: Vec<_> = self.voter.awaited().into_iter().map(|id| name_among(&roll.members, id)).collect();
            let awaited = awaited.join(", ");
            tracing::warn!(
                "this node has lost its votes, and needs every member to recover them; waiting for {awaited}"
            );
        }
        Ok(self.supply.trim(&self.voter, &mut self.journal, now)?)
    }

    /// Lets the rules advance, and makes every request that can be made.
    fn advance(&mut self) -> Output {
        let (mut all, now) = (Output::default(), Instant::now());
        loop {
            let Output { records, messages, events } = self.voter.advance();
            for event in &events {
                match event {
                    Event::Delivered(entry, version) => self.commits.note(entry, *version),
                    Event::Leapt => self.commits.start_afresh(&self.voter),
                    _ => {}
                }
            }
            all.records.extend(records);
            all.messages.extend(messages);
            all.events.extend(events);

            let is_quiet_asked =
                self.agenda.asks_for_quiet(&self.voter) || self.notices.all().any(|(_, notice)| notice.asks_for_quiet);
            let restraints = Restraints { is_quiet_asked, is_replica_lagging: self.pace.must_wait(now) };
            let has_moved = self.agenda.attempt(&mut self.voter);
            if !(self.commits.attempt(&mut self.voter, &mut self.notices, restraints, now) | has_moved) {
                return all;
            }
        }
    }

    /// Tells the other nodes, and the rest of this one, whatever has changed.
    fn announce(&mut self) {
        let (voter, progress, now) = (&self.voter, self.supply.progress(), Instant::now());
        let announced = self.announced.as_ref();
        let notice = Notice {
            fences: self.notices.fences.own(),
            wanted: self.commits.wanted(now),
            asks_for_quiet: self.agenda.asks_for_quiet(voter),
            asks_to_vote: self.agenda.asks_to_vote(voter.this()),
            is_recovering: voter.is_recovering(),
            is_serving: progress.is_serving,
            applied: announced.map_or(progress.applied, |notice| notice.applied),
        };
        if announced != Some(&notice) {
            self.links.send_to_all(&Packet::Notice(notice.clone()));
            self.announced = Some(notice);
        }

        if voter.reaches_majority() {
            self.had_majority = Some(now);
        } else if now >= self.had_majority.unwrap_or(self.started) + GIVE_UP_AFTER {
            self.commits.abandon(voter.memory().life);
            self.inquiries.abandon(&mut self.voter);
        }
        let (roll, this) = (self.voter.roll(), self.voter.this());
        let in_majority =
            self.had_majority.is_some_and(|at| now < at + DOUBT_AFTER) && roll.members.contains_key(&this);
        self.links.follow(roll.members.iter(), self.voter.memory().ledger.epoch);
        self.inbox.show(roll, View { in_majority, ..View::default() });
    }

    fn conclude(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Delivered(entry, version) => {
                self.agenda.conclude(&entry, version);
                if let Some(origin) = self.commits.conclude(&entry, version) {
                    self.supply.expect(entry.id, origin);
                }
            }
            Event::Polled(number) => self.inquiries.conclude(number, &self.voter, &mut self.notices),
            Event::Fetched { by, have } if !self.recounting_to.contains(&by) => {
                let read = spawn_blocking(self.journal.read(have));
                self.recounting_to.push(by);
                self.recounts.push(Box::pin(async move { (by, read.await.expect("a panic ends the process")) }));
            }
            Event::Fetched { .. } | Event::Leapt => {}
            Event::Superseded => return Err(Error::Superseded),
        }
        Ok(())
    }
}

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzed {
    pub use super::Packet;
    pub use super::rules::Ledger;
}
