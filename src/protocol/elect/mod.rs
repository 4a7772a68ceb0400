//! `elect`: every site takes writes, even alone, and all agree later on which of them to keep.
//!
//! This is the commitment protocol of Sutra, Shapiro and Barreto. `rules` is the algorithm, and this module drives it: it
//! takes in all that has arrived, lets the rules advance, flushes what they recorded, and only then lets anything out.

mod commits;
mod inquiries;
mod journal;
mod rules;
mod supply;
mod update;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::task::block_in_place;

use self::commits::{Commits, Limits};
use self::inquiries::Inquiries;
use self::journal::Journal;
pub use self::journal::has_log;
use self::rules::{Effect, News, Output};
use self::supply::Supply;
use self::update::{Ticket, Update, listing};
use super::fences::Fences;
use super::links::{self, Arrival, Cargo, Links};
use super::pace::{LONGEST_WAIT, Pace};
use super::{
    Beginning, Call, Inbox, JournalError, Levels, Listing, Request, Source, Submission, Verdict, View, name_among,
};
use crate::member::{NodeId, Roll};
use crate::peer::{Conversation, Greeting, Service};
use crate::writeset::{Space, in_proportion};

type Site = rules::Site<Update>;
type Memory = rules::Memory<Update>;
type Record = rules::Record<Update>;
type Event = rules::Event<Update>;
/// Verdicts that wait for the flush.
type Replies = Vec<(oneshot::Sender<Verdict>, Verdict)>;

const TICK: Duration = Duration::from_millis(50);
/// Once a site has been out of reach for this long, the others show each other's tentative transactions.
const SHOW_AFTER: Duration = Duration::from_millis(500);
/// How many tentative transactions stay listed after they have been guaranteed.
const COMMITTED_LISTED: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("cannot read back a large write set: {0}")]
    Spool(#[from] std::io::Error),
    #[error(
        "this site's log has lost its end, or is from a backup; its database may hold transactions that no other site \
         has, so save what you need of it, and then delete the state folder"
    )]
    Forgetful,
    #[error(
        "this site has been retired, with {0} of its transactions undecided here; those that it had not sent are only in \
         its database, so save what you need of it before you run `pgchorus join` or `pgchorus uninstall`"
    )]
    Retired(usize),
}

pub struct Settings {
    pub node: NodeId,
    pub folder: PathBuf,
    pub greeting: Greeting,
    pub weight: u32,
    pub max_log_bytes: u64,
    pub max_backlog_bytes: usize,
    pub commit_timeout: Duration,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Packet {
    /// With the tables that its sender has fenced.
    Gossip(rules::Gossip<Update>, Vec<Space>),
    /// The answer to a call from a site that is shunned.
    Retired,
}

impl Cargo for Packet {
    const SERVICE: Service = Service::Elect;
    const PART_BYTES: usize = 16 << 10;
    const SILENCE_LIMIT: Duration = Duration::from_secs(3);

    fn size_bytes(&self) -> usize {
        if let Self::Gossip(gossip, _) = self { gossip.events.iter().map(|event| event.size_bytes()).sum() } else { 0 }
    }
}

pub type Door = links::Door<Packet>;

pub struct Elect {
    site: Site,
    journal: Journal,
    inbox: Inbox,
    links: Links<Packet>,
    fences: Fences,
    commits: Commits,
    inquiries: Inquiries,
    supply: Supply,
    replies: Replies,
    /// New members, which wait for the flush too.
    strangers: Vec<Conversation>,
    /// Of this site's replica alone. While that lags, receipts are held back, which slows every site's waiting commits.
    pace: Pace,
    responded: Instant,
    reached_all: Instant,
    committed: VecDeque<Listing>,
}

fn source(site: &Site, id: NodeId) -> Source {
    Source { id, name: name_among(&site.memory().roll.members, id), is_this_node: id == site.this() }
}

fn out_of_reach(site: &Site) -> Verdict {
    let mut nodes: Vec<_> = site.out_of_reach().collect();
    if nodes.is_empty() {
        nodes.extend(site.memory().awaited());
    }
    Verdict::OutOfReach { nodes: site.memory().roll.names(nodes.iter()) }
}

impl Elect {
    pub async fn open(settings: Settings, beginning: Beginning, inbox: Inbox) -> Result<Self, JournalError> {
        let Settings { node, folder, greeting, commit_timeout, .. } = settings;
        if !has_log(&folder) {
            let memory = match beginning {
                Beginning::Founding(member) => Memory::new(Roll::alone(node, member, settings.weight)),
                Beginning::Joining { addresses, .. } => {
                    let includes_this = |memory: &Memory| memory.roll.members.contains_key(&node);
                    links::be_introduced::<Packet, _>(&addresses, &greeting, includes_this).await
                }
            };
            Journal::create(&folder, &memory)?;
        }
        let (journal, site) = block_in_place(|| Journal::open(&folder, node))?;
        if site.memory().roll.weight(node) != settings.weight {
            tracing::warn!("this node keeps the weight that it joined with; to change that, remove it and join again");
        }
        let mut elect = Self {
            journal,
            inbox,
            links: Links::new(node, greeting),
            fences: Fences::default(),
            commits: Commits::new(&site, Limits { timeout: commit_timeout, backlog_bytes: settings.max_backlog_bytes }),
            inquiries: Inquiries::new(commit_timeout),
            supply: Supply::new(site.memory(), settings.max_log_bytes),
            replies: Vec::new(),
            strangers: Vec::new(),
            pace: Pace::default(),
            responded: Instant::now(),
            reached_all: Instant::now(),
            committed: VecDeque::new(),
            site,
        };
        elect.announce();
        Ok(elect)
    }

    pub fn door(&self) -> Door {
        self.links.door()
    }

    pub async fn run(mut self) -> Result<Infallible, Error> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let is_full = self.supply.feed.is_full();
            let mut call = None;
            tokio::select! {
                biased;
                _ = tick.tick() => self.tick(),
                () = self.supply.feed.drain(), if is_full => {}
                Some(()) = self.fences.lift_dropped() => self.site.tick(),
                Some(arrival) = self.links.arrivals.recv() => self.receive(arrival)?,
                Some(first) = self.inbox.calls.recv() => call = Some(first),
            }
            // All that came during the last flush shares the next.
            while let Ok(arrival) = self.links.arrivals.try_recv() {
                self.receive(arrival)?;
            }
            self.digest();
            let mut after_flush = Vec::new();
            while let Some(call) = call.take().or_else(|| self.inbox.calls.try_recv().ok()) {
                after_flush.extend(self.accept(call));
            }
            self.advance();

            let Output { records, messages } = self.site.advance();
            self.journal.write(records, self.site.memory()).await?;
            self.commits.note_flush();
            self.announce();
            for (node, gossip) in messages {
                self.links.send(node, Packet::Gossip(gossip, self.fences.own()));
            }
            self.replies.drain(..).for_each(|(sender, verdict)| drop(sender.send(verdict)));
            self.inquiries.conclude(&self.site, &mut self.fences, Instant::now());
            after_flush.into_iter().try_for_each(|call| self.answer(call))?;
            self.supply.advance(&self.site)?;
        }
    }

    fn receive(&mut self, arrival: Arrival<Packet>) -> Result<(), Error> {
        let mut is_retired = false;
        match arrival {
            Arrival::Packets(node, packets) => packets.into_iter().for_each(|packet| match packet {
                Packet::Retired => is_retired = true,
                Packet::Gossip(gossip, fences) => {
                    self.fences.hear(node, fences);
                    in_proportion(gossip.events.len() << 10, || self.site.hear(node, gossip));
                }
            }),
            Arrival::Lost(lost) => {
                self.site.keep_links(|node| node != lost);
                self.fences.keep(|node| node != lost);
            }
            Arrival::Call(caller, connection) if self.site.memory().shunned.contains(&caller.node) => {
                tokio::spawn(links::dismiss(connection, Packet::Retired));
            }
            Arrival::Call(caller, connection) => self.links.connect(caller, connection, self.site.memory().epoch),
            Arrival::Stranger(caller) => self.strangers.push(caller),
        }
        let (this, memory) = (self.site.this(), self.site.memory());
        if is_retired || memory.shunned.contains(&this) {
            let own =
                memory.multilog.entries().filter(|entry| entry.event.id.site == this && entry.event.is_tentative());
            return Err(Error::Retired(own.count()));
        }
        if self.site.has_lost_events() { Err(Error::Forgetful) } else { Ok(()) }
    }

    /// Starts on a call, or returns it if its answer must not show what is not yet on disk.
    fn accept(&mut self, call: Call) -> Option<Call> {
        match call {
            Call::Submit(Submission { request, verdict }) => match request {
                Request::Commit(write_set, origin, terms) => {
                    self.commits.add(write_set, terms.unwrap_or_default(), origin, verdict)
                }
                Request::Fence(tables, dropped) => self.inquiries.fence(tables, dropped, verdict),
                Request::Barrier => self.inquiries.barrier(verdict, &self.site),
                Request::Present => self.replies.push((verdict, Verdict::Granted(self.site.memory().version))),
                Request::Landmark => self.inquiries.landmark(verdict, &mut self.site),
            },
            Call::Locate(landmark, answer) => self.inquiries.locate(landmark, answer),
            Call::Fate(id, answer) => self.inquiries.fate(Ticket::parse(&id)?, answer),
            Call::ChangeMembers(change, answer) => self.inquiries.change(change, answer, &mut self.site),
            call => return Some(call),
        }
        None
    }

    fn answer(&mut self, call: Call) -> Result<(), Error> {
        let memory = self.site.memory();
        match call {
            // Nothing is applied before it is in the journal.
            Call::Subscribe(subscription) if memory.has_footing && subscription.after > memory.version => {
                return Err(Error::Forgetful);
            }
            Call::Subscribe(subscription) => self.supply.subscribe(subscription, memory),
            Call::ListTentative(database, answer) => drop(answer.send(block_in_place(|| self.list(&database)))),
            Call::Export(answer) => {
                let state = block_in_place(|| postcard::to_stdvec(&memory.clone().hand_over(true)));
                let _ = state.map(|state| answer.send((memory.version, state.into())));
            }
            Call::Import(state, done) => {
                if block_in_place(|| postcard::from_bytes(&state).is_ok_and(|memory| self.site.adopt(memory))) {
                    // The memory is stored whole, with all that the records and the news of its adoption say.
                    let _ = (self.site.advance(), self.site.take_news());
                    self.journal.rewrite(self.site.memory())?;
                    self.supply.cut_off();
                    self.commits.start_afresh(&self.site, &mut self.replies);
                    let _ = done.send(());
                }
            }
            Call::ExportEarlier(..) => {}
            Call::Submit(_) | Call::Locate(..) | Call::Fate(..) | Call::ChangeMembers(..) => {
                unreachable!("it was accepted")
            }
        }
        Ok(())
    }

    /// One that has died counts as undecided until the database lists it.
    fn list(&self, database: &str) -> Vec<Listing> {
        let memory = self.site.memory();
        let unapplied = memory.effects_after(self.supply.progress().applied).into_iter().flatten();
        let dying =
            unapplied.flat_map(|effect| if let Effect::Bury(casualties) = effect { &casualties[..] } else { &[] });
        let undecided = memory.multilog.entries().map(|entry| &entry.event).chain(dying.map(|(event, ..)| event));
        let all =
            self.committed.iter().cloned().chain(undecided.filter_map(|event| listing(event, "undecided", memory)));
        all.filter(|listing| listing.database == database).collect()
    }

    /// All that depends on the clock.
    fn tick(&mut self) {
        let (now, progress) = (Instant::now(), self.supply.progress());
        self.site.tick();
        self.site.keep_links(|node| self.links.includes(node));
        self.fences.keep(|node| self.links.includes(node));
        self.commits.tick(now, &mut self.replies);
        self.pace.hear(self.site.this(), progress.applied, progress.is_serving, now);
        self.pace.sample(self.site.memory().version, now);
        self.supply.trim(self.site.memory_mut(), now);
        if self.site.out_of_reach().next().is_none() {
            self.reached_all = now;
        }
        self.site.show_tentative(now >= self.reached_all + SHOW_AFTER);
    }

    /// Makes every action that can be made, and gives other sites the receipts and proposals that they wait for.
    fn advance(&mut self) {
        let now = Instant::now();
        if !self.pace.must_wait(now) || now >= self.responded + LONGEST_WAIT {
            self.responded = now;
            let undecided = self.site.memory().multilog.entries().len();
            in_proportion(undecided << 8, || self.site.respond());
        }
        self.inquiries.raise_fences(&mut self.site, &mut self.fences, &mut self.replies);
        if self.commits.waiting() > 0 {
            // Or the action itself might complete an election that kills what it has used.
            self.site.acknowledge();
        }
        self.digest();
        // An obstacle is found in one turn, shown in the next, and lost to in the third.
        for _ in 0..3 * self.commits.waiting() {
            self.commits.attempt(&mut self.site, &mut self.fences, &mut self.replies, now);
            self.digest();
        }
    }

    fn digest(&mut self) {
        for news in self.site.take_news() {
            match news {
                News::Effect(version, effect) => {
                    self.commits.note(version, &effect, &mut self.supply, &mut self.replies)
                }
                News::Guaranteed(event) => {
                    self.commits.grant(event.id, &mut self.supply, &mut self.replies);
                    self.committed.extend(listing(&event, "committed", self.site.memory()));
                    self.committed.drain(..self.committed.len().saturating_sub(COMMITTED_LISTED));
                }
                News::Dead(id) => self.commits.retry(id),
                News::Changed(id, outcome) => self.inquiries.note_change(id, outcome),
                News::Landmark { id, place, version } => self.inquiries.note_landmark(id, place, version),
            }
        }
    }

    /// Tells the rest of this node whatever has changed.
    fn announce(&mut self) {
        let memory = self.site.memory();
        let members = memory.roll.members.iter().filter(|(id, _)| !memory.shunned.contains(id));
        self.links.follow(members, memory.epoch);
        self.inbox.show(&memory.roll, View { in_majority: true, is_optimistic: true, ..View::default() });
        let (stable, undecided) = (Some(memory.stable), memory.multilog.entries().len() as u64);
        self.inbox.levels.send_replace(Levels {
            decided: memory.version,
            log_bytes: self.journal.size_bytes,
            stable,
            undecided,
            is_throttled: self.pace.must_wait(Instant::now()),
        });
        for mut stranger in self.strangers.drain(..) {
            let introduction = block_in_place(|| memory.clone().hand_over(false));
            tokio::spawn(async move { stranger.say(&introduction).await });
        }
    }
}
