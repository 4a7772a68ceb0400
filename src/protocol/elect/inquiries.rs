//! All that callers wait for, other than their commits: barriers, fences, landmarks, fates and changes of members.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::commits::REACH_PATIENCE;
use super::rules::{Forgotten, Id};
use super::{Replies, Site, out_of_reach, source};
use crate::member::{Change, Members, Refusal, Roll};
use crate::protocol::fences::Fences;
use crate::protocol::{Fate, Verdict};
use crate::writeset::{Space, Version};

/// A question about an undecided action is held this long, so that waiting for its fate takes few of them.
const FATE_PATIENCE: Duration = Duration::from_secs(1);
const LANDMARKS_KEPT: usize = 16;

type Tables = Vec<(String, Space)>;

enum Inquiry {
    /// An acknowledged commit is known to every site, so it is enough to wait for the newest action that this one knows.
    Barrier(Id, oneshot::Sender<Verdict>),
    /// Waits for all sites to be in reach.
    FenceWanted(Tables, oneshot::Receiver<()>, oneshot::Sender<Verdict>),
    /// Waits for an action that has followed the fence's notice, and whose receipts follow every write that ignored that.
    FenceRaised(Id, Tables, oneshot::Sender<Verdict>),
    Landmark(Id, oneshot::Sender<Verdict>),
    Locate(u64, oneshot::Sender<Option<Version>>),
    Fate(Id, oneshot::Sender<Fate>),
    Change(Id, oneshot::Sender<Result<Members, Refusal>>),
}

pub struct Inquiries {
    timeout: Duration,
    open: Vec<(Inquiry, Instant)>,
    /// The latest, each with its place and this site's version there.
    landmarks: VecDeque<(Id, u64, Option<Version>)>,
    changes: Vec<(Id, Result<Roll, Refusal>)>,
}

impl Inquiries {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, open: Vec::new(), landmarks: VecDeque::new(), changes: Vec::new() }
    }

    fn add(&mut self, inquiry: Inquiry) {
        self.open.push((inquiry, Instant::now()));
    }

    pub fn barrier(&mut self, verdict: oneshot::Sender<Verdict>, site: &Site) {
        self.add(Inquiry::Barrier(site.memory().newest, verdict));
    }

    pub fn fence(&mut self, tables: Tables, dropped: oneshot::Receiver<()>, verdict: oneshot::Sender<Verdict>) {
        self.add(Inquiry::FenceWanted(tables, dropped, verdict));
    }

    pub fn landmark(&mut self, verdict: oneshot::Sender<Verdict>, site: &mut Site) {
        self.add(Inquiry::Landmark(site.set_landmark(), verdict));
    }

    pub fn locate(&mut self, landmark: Version, answer: oneshot::Sender<Option<Version>>) {
        self.add(Inquiry::Locate(landmark.0, answer));
    }

    pub fn fate(&mut self, id: Id, answer: oneshot::Sender<Fate>) {
        self.add(Inquiry::Fate(id, answer));
    }

    pub fn change(&mut self, change: Change, answer: oneshot::Sender<Result<Members, Refusal>>, site: &mut Site) {
        // A newcomer that never heard the answer asks again. It is a member by now, so a vote would wait for it for ever.
        let memory = site.memory();
        if let Change::Admit { id, name, address, .. } = &change
            && memory.roll.members.get(id).is_some_and(|member| member.name == *name && member.address == *address)
            && !memory.shunned.contains(id)
        {
            return drop(answer.send(Ok(memory.roll.members.clone())));
        }
        match site.move_change(change) {
            Ok(id) => self.add(Inquiry::Change(id, answer)),
            Err(refusal) => drop(answer.send(Err(refusal))),
        }
    }

    pub fn note_landmark(&mut self, id: Id, place: u64, version: Option<Version>) {
        self.landmarks.truncate(LANDMARKS_KEPT - 1);
        self.landmarks.push_front((id, place, version));
    }

    pub fn note_change(&mut self, id: Id, outcome: Result<Roll, Refusal>) {
        self.changes.push((id, outcome));
    }

    /// Raises the fences that can be. This writes events, so it comes before the flush.
    pub fn raise_fences(&mut self, site: &mut Site, fences: &mut Fences, replies: &mut Replies) {
        let is_in_reach = site.out_of_reach().next().is_none();
        let wanted =
            self.open.extract_if(.., |(inquiry, _)| is_in_reach && matches!(inquiry, Inquiry::FenceWanted(..)));
        for (inquiry, _) in wanted.collect::<Vec<_>>() {
            let Inquiry::FenceWanted(tables, dropped, verdict) = inquiry else { continue };
            if let Some(fenced) =
                fences.obstacle(tables.iter().map(|(name, space)| (name, space)), |_| true, |node| source(site, node))
            {
                replies.push((verdict, fenced));
                continue;
            }
            let id = site.ping();
            fences.raise(id.time, tables.iter().map(|(_, space)| *space).collect(), dropped);
            self.add(Inquiry::FenceRaised(id, tables, verdict));
        }
    }

    /// Answers all that can be answered. The site's records must be on disk.
    pub fn conclude(&mut self, site: &Site, fences: &mut Fences, now: Instant) {
        let open = std::mem::take(&mut self.open).into_iter();
        self.open =
            open.filter_map(|(inquiry, at)| Some((self.advance(inquiry, now - at, site, fences)?, at))).collect();
        self.changes.clear();
    }

    /// Returns the inquiry if it has to wait on.
    fn advance(&self, inquiry: Inquiry, waited: Duration, site: &Site, fences: &mut Fences) -> Option<Inquiry> {
        let (memory, is_overdue) = (site.memory(), waited >= self.timeout);
        let is_decided = |id| memory.first_undecided().is_none_or(|first| first > id);
        let is_hopeless = is_overdue || waited >= REACH_PATIENCE && site.out_of_reach().next().is_some();
        match inquiry {
            Inquiry::Barrier(id, verdict) if is_decided(id) => drop(verdict.send(Verdict::Granted(memory.version))),
            Inquiry::FenceRaised(id, tables, verdict) if is_decided(id) => {
                // Two that were raised at once have now seen each other, and that of the lower id stays.
                let tables = tables.iter().map(|(name, space)| (name, space));
                let Some(fenced) = fences.obstacle(tables, |node| node < site.this(), |node| source(site, node)) else {
                    return self.advance(Inquiry::Barrier(memory.newest, verdict), waited, site, fences);
                };
                fences.lift(id.time);
                drop(verdict.send(fenced));
            }
            Inquiry::Landmark(id, verdict) if let Some((_, place, _)) = self.landmarks.iter().find(|it| it.0 == id) => {
                drop(verdict.send(Verdict::Granted(Version(*place))));
            }
            Inquiry::Barrier(_, verdict)
            | Inquiry::FenceWanted(.., verdict)
            | Inquiry::FenceRaised(.., verdict)
            | Inquiry::Landmark(_, verdict)
                if is_hopeless =>
            {
                drop(verdict.send(out_of_reach(site)));
            }
            Inquiry::Locate(place, answer) if memory.stable >= place || is_overdue => {
                let _ = answer.send(self.landmarks.iter().find(|it| it.1 == place).and_then(|it| it.2));
            }
            Inquiry::Fate(id, answer) if memory.fate(id) != Ok(None) || waited >= FATE_PATIENCE => {
                let _ = answer.send(match memory.fate(id) {
                    Ok(Some(true)) => Fate::Committed,
                    Ok(Some(false)) => Fate::Aborted,
                    Ok(None) => Fate::Undecided,
                    Err(Forgotten) => Fate::Unknown,
                });
            }
            Inquiry::Change(id, answer) if let Some((_, outcome)) = self.changes.iter().find(|it| it.0 == id) => {
                drop(answer.send(outcome.clone().map(|roll| roll.members)));
            }
            Inquiry::Change(_, answer) if is_overdue => drop(answer.send(Err(Refusal::TimedOut))),
            inquiry => return Some(inquiry),
        }
        None
    }
}
