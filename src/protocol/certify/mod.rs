//! `certify`: write sets go through a total order, and every node runs the same test on the same sequence.
//!
//! This is MADIS-SI. The log is the queue in front of the applier: it is read only as fast as the replica keeps up,
//! and read again from a checkpoint when the replica has lost commits in a crash.

mod archive;
mod certifier;
mod checkpoint;
mod fences;
mod group;
mod message;
mod outbox;
mod proposer;
mod retention;
mod sender;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::watch;

use self::archive::Archive;
use self::certifier::Outcome;
use self::checkpoint::Checkpoint;
use self::fences::Fences;
use self::group::{Group, Member};
use self::message::{Message, Proposal, Report, Ticket, Unreadable};
use self::proposer::{Proposer, Waiter};
use self::retention::Retention;
use super::feed::Feed;
use super::pace::{LONGEST_WAIT, Pace};
use super::{Call, Inbox, Request, Source, Submission, Subscription, Verdict, View};
use crate::member::NodeId;
use crate::order::{Entry, LogIndex, Order, ReadError, Status};
use crate::writeset::Version;

const TICK: Duration = Duration::from_millis(100);
/// A report costs an entry of the log, and mere progress can wait.
const REPORT_EVERY: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("log entry {0} cannot be read: {1}")]
    Unreadable(LogIndex, Unreadable),
    #[error(transparent)]
    Order(ReadError),
    #[error(transparent)]
    Checkpoint(#[from] checkpoint::Error),
}

/// The oldest version of the database from which this node can replay.
pub fn oldest_usable_version(checkpoint: &Path) -> Result<Version, Error> {
    Ok(Checkpoint::load(checkpoint)?.certifier.version())
}

pub struct Settings {
    pub node: NodeId,
    /// Greater than in any earlier process of this node, and below 2^40.
    pub starts: u64,
    pub checkpoint: PathBuf,
    /// Where earlier checkpoints are kept, and for how long.
    pub archive: (PathBuf, Duration),
    /// Where the parts of large write sets are gathered.
    pub spill_folder: PathBuf,
    pub max_log_bytes: u64,
}

pub struct Certify {
    node: NodeId,
    order: Order,
    status: watch::Receiver<Status>,
    inbox: Inbox,
    spill_folder: PathBuf,
    /// How far the log has been read. Nowhere, while the replica cannot be served from it.
    present: Option<Checkpoint>,
    /// A full copy is under way, which will need the log from the imported checkpoint on.
    is_copying: bool,
    group: Group,
    feed: Feed,
    proposer: Proposer,
    fences: Fences,
    retention: Retention,
    pace: Pace,
    /// Commits that flow control holds back, oldest first.
    held_back: VecDeque<(Instant, Submission)>,
    reported: Option<(Report, Instant)>,
}

impl Certify {
    pub fn new(settings: Settings, order: Order, inbox: Inbox) -> Self {
        let archive = Archive::open(settings.archive.0, settings.archive.1);
        Self {
            node: settings.node,
            status: order.status(),
            inbox,
            spill_folder: settings.spill_folder,
            present: None,
            is_copying: false,
            group: Group::default(),
            feed: Feed::new(),
            proposer: Proposer::new(settings.node, settings.starts, order.clone()),
            fences: Fences::default(),
            retention: Retention::new(settings.checkpoint, archive, order.clone(), settings.max_log_bytes),
            pace: Pace::default(),
            held_back: VecDeque::new(),
            reported: None,
            order,
        }
    }

    pub async fn run(mut self) -> Result<std::convert::Infallible, Error> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let next_index = self.present.as_ref().map(|present| present.next_index).filter(|_| !self.feed.is_full());
            tokio::select! {
                biased;
                Some(()) = self.proposer.send() => {}
                Some(call) = self.inbox.calls.recv() => self.answer(call).await?,
                Some(fence) = self.fences.dropped() => self.proposer.announce(&Proposal::Lift { fence }),
                Ok(()) = self.status.changed() => self.follow_status(),
                _ = tick.tick() => self.tend()?,
                () = self.feed.drain(), if self.feed.is_full() => {}
                entries = self.order.read(next_index.unwrap_or_default()), if next_index.is_some() => match entries {
                    Ok(entries) => self.deliver(entries)?,
                    Err(ReadError::Trimmed) => self.give_up_on_log(),
                    Err(error) => return Err(Error::Order(error)),
                },
            }
        }
    }

    async fn answer(&mut self, call: Call) -> Result<(), Error> {
        match call {
            Call::Submit(submission) => {
                let now = Instant::now();
                let is_commit = matches!(submission.request, Request::Commit(..));
                if is_commit && (!self.held_back.is_empty() || self.pace.must_wait(now)) {
                    self.held_back.push_back((now, submission));
                } else {
                    self.submit(submission);
                }
            }
            Call::Subscribe(subscription) => self.subscribe(subscription).await?,
            Call::Fate(id, answer) => {
                if let (Ok(ticket), Some(_)) = (id.parse(), &self.present) {
                    self.proposer.propose(&Proposal::Settle(ticket), Waiter::Inquirer(answer));
                }
            }
            Call::Locate(landmark, answer) => drop(answer.send(Some(landmark))),
            Call::ListTentative(..) => {}
            Call::ChangeMembers(change, answer) => {
                let order = self.order.clone();
                tokio::spawn(async move { answer.send(order.change_members(change).await) });
            }
            // The state would hold all that has arrived of a large write set. The joiner will ask again.
            Call::Export(_) if self.present.as_ref().is_some_and(|present| present.certifier.has_spilled()) => {
                self.proposer.announce(&Proposal::ForgetParts);
            }
            Call::Export(answer) => {
                if let Some(present) = self.present.clone() {
                    let export = move || answer.send((present.certifier.version(), Bytes::from(present.encode())));
                    tokio::task::spawn_blocking(export);
                }
            }
            Call::ExportEarlier(version, answer) => {
                if let Some(file) = self.retention.checkpoint_for(version).filter(|_| self.present.is_some()) {
                    tokio::task::spawn_blocking(move || {
                        let usable = Checkpoint::load(&file).ok().filter(|it| it.certifier.version() <= version);
                        usable.map(|checkpoint| answer.send(checkpoint.encode().into()))
                    });
                }
            }
            Call::Import(state, done) => {
                if let Ok(Some(checkpoint)) = tokio::task::block_in_place(|| Checkpoint::decode(&state)) {
                    self.give_up_on_log();
                    self.retention.replace(&checkpoint).await?;
                    self.is_copying = true;
                    let _ = done.send(());
                }
            }
        }
        Ok(())
    }

    async fn subscribe(&mut self, subscription: Subscription) -> Result<(), Error> {
        let after = subscription.after;
        let suits = move |checkpoint: &Checkpoint| checkpoint.certifier.version() <= after;
        self.feed.replace(subscription);
        self.is_copying = false;
        if !self.present.as_ref().is_some_and(suits) {
            self.present = Some(self.retention.load().await?).filter(suits);
        }
        if self.present.is_none() {
            self.give_up_on_log();
        }
        Ok(())
    }

    /// Whatever this node has proposed, it will not see delivered.
    fn give_up_on_log(&mut self) {
        self.present = None;
        self.feed.cut_off();
        self.proposer.abandon_all();
    }

    fn submit(&mut self, Submission { request, verdict }: Submission) {
        let Some(present) = &self.present else { return drop(verdict.send(Verdict::Unavailable)) };
        match request {
            Request::Commit(write_set, ..)
                if let Some((claim, winner)) = present.certifier.known_conflict(&write_set) =>
            {
                let _ =
                    verdict.send(Verdict::Conflict { claim, winner: winner.version, node: self.source(winner.origin) });
            }
            Request::Commit(write_set, origin, _) => {
                self.proposer.propose(&Proposal::Commit(write_set), Waiter::Session(verdict, Some(origin)));
            }
            Request::Fence(tables, dropped) => {
                let number = self.proposer.propose(&Proposal::Fence(tables), Waiter::Session(verdict, None));
                self.fences.hold(number, dropped);
            }
            Request::Barrier | Request::Present | Request::Landmark => {
                self.proposer.propose(&Proposal::Barrier, Waiter::Session(verdict, None));
            }
        }
    }

    fn follow_status(&mut self) {
        let Status { leader, epoch, in_majority, members, voters } = self.status.borrow_and_update().clone();
        self.inbox.view.send_replace(View {
            members,
            voters,
            leader,
            in_majority,
            shares_versions: true,
            ..View::default()
        });
        self.proposer.set_link(in_majority.then_some(epoch));
        self.proposer.tend(self.is_reading());
    }

    fn is_reading(&self) -> bool {
        self.present.is_some() && !self.feed.is_full()
    }

    /// All that depends on the clock.
    fn tend(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        if self.inbox.view.borrow().members.is_empty() {
            self.follow_status();
        }
        let is_reading = self.is_reading();
        self.proposer.tend(is_reading);
        self.release_held_back(now);

        let progress = self.feed.progress();
        let keeps_up = progress.is_some() && !self.feed.is_full() || self.is_copying;
        let progress = progress.unwrap_or_default();
        if self.retention.has_waited_enough(keeps_up, progress, now) {
            if self.present.is_some() {
                self.give_up_on_log();
            }
            self.retention.trim_all();
        }
        let Some(present) = &self.present else { return Ok(()) };
        self.inbox.levels.send_replace(super::Levels {
            decided: present.certifier.version(),
            log_bytes: self.order.log_bytes(),
            is_throttled: self.pace.must_wait(now),
            ..Default::default()
        });
        self.pace.sample(present.certifier.version(), now);
        let members: Vec<_> = self.inbox.view.borrow().members.keys().copied().collect();
        self.retention.tend(present, progress.durable, &members, now)?;

        if self.inbox.view.borrow().in_majority {
            for proposal in self.fences.upkeep(self.node, present.certifier.fences(), is_reading, now) {
                self.proposer.announce(&proposal);
            }
            let resumes_at = self.retention.resumes_at();
            let report = Report { applied: progress.applied, is_serving: progress.is_serving, resumes_at };
            let is_due = |(last, at): (Report, Instant)| {
                last != report && (last.is_serving != report.is_serving || now >= at + REPORT_EVERY)
            };
            if self.reported.is_none_or(is_due) {
                self.reported = Some((report, now));
                self.proposer.mention(&Proposal::Report(report));
            }
        }
        Ok(())
    }

    fn release_held_back(&mut self, now: Instant) {
        let must_wait = self.pace.must_wait(now);
        while let Some((_, submission)) = self.held_back.pop_front_if(|(at, _)| !must_wait || now >= *at + LONGEST_WAIT)
        {
            self.submit(submission);
        }
    }

    fn deliver(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        let Some(mut present) = self.present.take() else { return Ok(()) };
        let now = Instant::now();
        for entry in entries {
            for bytes in &entry.messages {
                let unreadable = |problem| Error::Unreadable(entry.index, problem);
                let message = Message::decode(bytes).map_err(unreadable)?;
                self.retention.note_read(bytes.len());
                self.fences.heard_from(message.ticket.node, now);
                if let Some(outcome) = present.certifier.deliver(&message, &self.spill_folder).map_err(unreadable)? {
                    self.conclude(message.ticket, outcome, &present, now);
                }
            }
            self.close_group();
            present.next_index = LogIndex(entry.index.0 + 1);
            self.retention.draft_if_due(&present, now);
        }
        self.fences.wake_unfenced(present.certifier.fences());
        self.inbox.levels.send_modify(|levels| levels.decided = present.certifier.version());
        self.present = Some(present);
        Ok(())
    }

    fn close_group(&mut self) {
        let mut group = std::mem::take(&mut self.group);
        for (Member { version, node, write_set, origin }, group_end) in group.close() {
            self.feed.push_member(version, group_end, self.source(node), write_set, origin);
        }
        self.group = group;
    }

    fn conclude(&mut self, ticket: Ticket, outcome: Outcome, present: &Checkpoint, now: Instant) {
        // Nodes stop at the version of a barrier to compare or copy their data, so no group may span one.
        if let Outcome::Noted(_) = outcome {
            self.close_group();
        }
        let (answer, origin) = match (self.proposer.delivered(ticket), &outcome) {
            (Waiter::Session(answer, origin), _) => {
                origin.iter().for_each(|_| crate::failpoint::reach("after-order"));
                (Some(answer), origin)
            }
            (Waiter::Inquirer(answer), &Outcome::Settled(fate)) => return answer.send(fate).unwrap_or_default(),
            _ => (None, None),
        };
        let verdict = match outcome {
            Outcome::Committed(version, write_set) => {
                let member = Member { version, node: ticket.node, write_set, origin };
                if !self.group.admits(&member) {
                    self.close_group();
                }
                self.group.add(member);
                Verdict::Granted(version)
            }
            Outcome::Reported(Report { applied, is_serving, resumes_at }) => {
                self.retention.note_need(ticket.node, resumes_at);
                return self.pace.hear(ticket.node, applied, is_serving, now);
            }
            _ if answer.is_none() => return,
            Outcome::Noted(version) if version < self.feed.starts_after() => self.meet_database_from_the_future(),
            Outcome::Noted(version) => Verdict::Granted(version),
            Outcome::Void | Outcome::Settled(_) => Verdict::Unavailable,
            Outcome::Conflict { claim, winner } => {
                Verdict::Conflict { claim, winner: winner.version, node: self.source(winner.origin) }
            }
            Outcome::Fenced { subject, node } => {
                let lifted = self.fences.wait_for(node, present.certifier.fences());
                Verdict::Fenced { subject, node: self.source(node), lifted }
            }
        };
        // The session may have gone. A certified write set commits without it.
        answer.map(|answer| answer.send(verdict));
    }

    /// The database holds versions that the log, read to its end, has not reached. That is to be expected after
    /// recovering from a lost majority. With other members about, it is a database from another history.
    fn meet_database_from_the_future(&mut self) -> Verdict {
        if self.inbox.view.borrow().members.len() == 1 {
            self.proposer.announce(&Proposal::SkipTo(self.feed.starts_after()));
        } else {
            self.feed.cut_off();
        }
        Verdict::Unavailable
    }

    fn source(&self, id: NodeId) -> Source {
        Source { id, name: super::name_among(&self.inbox.view.borrow().members, id), is_this_node: id == self.node }
    }
}

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzed {
    pub use super::certifier::Outcome;
    pub use super::checkpoint::Checkpoint;
    pub use super::message::{Message, Proposal, Ticket};
}
