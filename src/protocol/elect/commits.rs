//! Turns this site's write sets into actions, and gives each its verdict: when it is shown if tentative, or else when stable.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use tokio::sync::oneshot;

use super::rules::{Effect, Id, Key};
use super::supply::Supply;
use super::update::{self, Ticket, Update};
use super::{Replies, Site, out_of_reach, source};
use crate::protocol::fences::Fences;
use crate::protocol::screen::Screen;
use crate::protocol::{Origin, Verdict};
use crate::writeset::{Stamp, Terms, Version, WriteSet, in_proportion};

/// How long a tentative commit waits for the decision on an action in its way, while all sites are in reach.
const TENTATIVE_PATIENCE: Duration = Duration::from_millis(200);
/// How long links have to come back, before what needs every site is refused.
pub const REACH_PATIENCE: Duration = Duration::from_secs(2);
/// A large write set is given longer.
const LEAST_BYTES_PER_SECOND: usize = 4 << 20;

struct Commit {
    write_set: Arc<WriteSet>,
    terms: Arc<Terms>,
    origin: Origin,
    verdict: oneshot::Sender<Verdict>,
    arrived: Instant,
    deadline: Instant,
    /// The undecided action that it waits for.
    obstacle: Option<Id>,
    /// Where its action has run.
    version: Option<Version>,
}

impl Commit {
    fn is_tentative(&self) -> bool {
        self.terms.is_tentative && self.terms.is_reversible
    }
}

pub struct Limits {
    pub timeout: Duration,
    pub backlog_bytes: usize,
}

pub struct Commits {
    limits: Limits,
    screen: Screen,
    /// When a writer of each topic was last undone.
    undone: HashMap<Key, Version>,
    waiting: VecDeque<Commit>,
    open: BTreeMap<Id, Commit>,
    /// Whether a commit has been granted since the last flush.
    has_granted: bool,
}

impl Commits {
    pub fn new(site: &Site, limits: Limits) -> Self {
        let (undone, waiting, open) = Default::default();
        Self { limits, screen: screen(site), undone, waiting, open, has_granted: false }
    }

    /// For when the versions so far have ceased to be those of the database.
    pub fn start_afresh(&mut self, site: &Site, replies: &mut Replies) {
        replies.extend(self.waiting.drain(..).map(|commit| (commit.verdict, Verdict::Unavailable)));
        replies.extend(std::mem::take(&mut self.open).into_iter().map(in_doubt));
        (self.screen, self.undone) = (screen(site), HashMap::default());
    }

    pub fn add(
        &mut self,
        write_set: Arc<WriteSet>,
        terms: Arc<Terms>,
        origin: Origin,
        verdict: oneshot::Sender<Verdict>,
    ) {
        let arrived = Instant::now();
        let deadline = arrived
            + self.limits.timeout
            + Duration::from_secs((write_set.size_bytes() / LEAST_BYTES_PER_SECOND) as u64);
        self.waiting.push_back(Commit {
            write_set,
            terms,
            origin,
            verdict,
            arrived,
            deadline,
            obstacle: None,
            version: None,
        });
    }

    pub fn tick(&mut self, now: Instant, replies: &mut Replies) {
        replies.extend(self.open.extract_if(.., |_, commit| now >= commit.deadline).map(in_doubt));
    }

    /// Must be told of every effect before the next attempt.
    pub fn note(&mut self, version: Version, effect: &Effect<Update>, supply: &mut Supply, replies: &mut Replies) {
        match effect {
            Effect::Run(event) => {
                let stamp = Stamp { version, origin: event.id.site };
                event.update().into_iter().for_each(|update| self.screen.note(&update.write_set, stamp));
                let Some(commit) = self.open.get_mut(&event.id) else { return };
                commit.version = Some(version);
                if commit.is_tentative() {
                    self.grant(event.id, supply, replies);
                }
            }
            Effect::Bury(casualties) => {
                for (event, ..) in casualties.iter().filter(|(_, was_shown, _)| *was_shown) {
                    let stamp = Stamp { version, origin: event.id.site };
                    event.update().into_iter().for_each(|update| self.screen.note(&update.write_set, stamp));
                    self.undone.extend(event.action().footprint.topics.iter().map(|&topic| (topic, version)));
                }
            }
        }
    }

    /// For an action that has run.
    pub fn grant(&mut self, id: Id, supply: &mut Supply, replies: &mut Replies) {
        let Some(commit) = self.open.remove(&id) else { return };
        let version = commit.version.expect("an effect comes before its guarantee");
        let ticket = commit.is_tentative().then(|| Ticket(id).to_string());
        supply.expect(version, commit.origin);
        self.has_granted = true;
        replies
            .push((commit.verdict, ticket.map_or(Verdict::Granted(version), |id| Verdict::Tentative { version, id })));
    }

    /// The grants so far are on disk, and no session has heard of them yet.
    pub fn note_flush(&mut self) {
        if std::mem::take(&mut self.has_granted) {
            crate::failpoint::reach("after-order");
        }
    }

    /// The next attempt finds what it lost to, or else makes another action.
    pub fn retry(&mut self, id: Id) {
        self.waiting.extend(self.open.remove(&id).map(|commit| Commit { version: None, ..commit }));
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Takes the longest waiting write set as far as it can go for now.
    pub fn attempt(&mut self, site: &mut Site, fences: &mut Fences, replies: &mut Replies, now: Instant) {
        let Some(mut commit) = self.waiting.pop_front() else { return };
        match self.try_to_submit(&mut commit, site, fences, now) {
            Ok(Some(id)) => drop(self.open.insert(id, commit)),
            Ok(None) => self.waiting.push_back(commit),
            Err(verdict) => replies.push((commit.verdict, verdict)),
        }
    }

    /// None if it has to wait.
    fn try_to_submit(
        &self,
        commit: &mut Commit,
        site: &mut Site,
        fences: &mut Fences,
        now: Instant,
    ) -> Result<Option<Id>, Verdict> {
        let (multilog, is_cut_off) = (&site.memory().multilog, site.out_of_reach().next().is_some());
        if let Some(obstacle) = commit.obstacle.and_then(|id| multilog.get(id)).filter(|entry| !entry.is_shown) {
            let rival = Arc::clone(&obstacle.event);
            // Once it is shown, this transaction loses to it, and the next attempt builds on it.
            if commit.is_tentative()
                && (is_cut_off || now >= commit.arrived + TENTATIVE_PATIENCE)
                && !site.show(rival.id)
            {
                let claim = update::contested_claim(&commit.write_set, &rival);
                return Err(Verdict::Blocked { claim, node: source(site, rival.id.site) });
            }
            return if now < commit.deadline { Ok(None) } else { Err(out_of_reach(site)) };
        }

        let Commit { write_set, terms, .. } = &*commit;
        let reads = update::topics(&terms.reads);
        self.screen.objection(write_set, fences, |node| source(site, node)).map_or(Ok(()), Err)?;
        if let Some(&undone) =
            reads.iter().filter_map(|topic| self.undone.get(topic)).max().filter(|&&at| at > terms.began)
        {
            return Err(Verdict::Undermined(undone));
        }
        let backlog_bytes = multilog.bytes_of(site.this());
        if !terms.is_reversible && is_cut_off {
            // Left undecided, it would keep every site that knew of it from writing to its tables.
            return if now < commit.arrived + REACH_PATIENCE { Ok(None) } else { Err(out_of_reach(site)) };
        } else if backlog_bytes > 0 && backlog_bytes + write_set.size_bytes() > self.limits.backlog_bytes {
            let limit_bytes = self.limits.backlog_bytes;
            return if is_cut_off || now >= commit.deadline {
                Err(Verdict::Backlogged { limit_bytes })
            } else {
                Ok(None)
            };
        }

        let epoch_seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let update = Update { write_set: Arc::clone(write_set), role: terms.role.clone(), epoch_seconds };
        let submit = || site.submit(update, update::footprint(write_set, terms), &reads);
        let submitted = in_proportion(write_set.size_bytes(), submit);
        commit.obstacle = submitted.err();
        Ok(submitted.ok())
    }
}

fn screen(site: &Site) -> Screen {
    Screen::new(Stamp { version: site.memory().version, origin: site.this() })
}

fn in_doubt((id, commit): (Id, Commit)) -> (oneshot::Sender<Verdict>, Verdict) {
    (commit.verdict, Verdict::InDoubt { id: Ticket(id).to_string() })
}
