//! Takes this node's write sets through the vote, as often as it takes to accept them or to find a true conflict.
//!
//! A claim holds as of its snapshot, which is a version of this node. If nothing delivered since conflicts with it,
//! its base variables still have the timestamps that they had then, and the request can name the present as its base.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::inquiries::Receipt;
use super::notices::Notices;
use super::rules::{Id, Motion, Update};
use super::update::modes_clash;
use super::{Entry, Voter, clock, source};
use crate::protocol::pace::LONGEST_WAIT;
use crate::protocol::screen::Screen;
use crate::protocol::{Origin, Source, Verdict};
use crate::writeset::{Claim, Mode, Space, Stamp, Version, WriteSet};

/// How long a write set goes on being turned down, or waiting for a pending request, before that counts as a conflict.
const PATIENCE: Duration = Duration::from_secs(10);
/// One attempt of a large write set can take all that time.
const LEAST_REJECTIONS: u32 = 3;
/// Some requests keep a write set waiting without ever aborting it, as readers of a table do its writer, or writers of a
/// database the command that drops it. After this many, the rest of their stream gives way.
const SETBACKS_TO_STARVE: u32 = 3;

struct Commit {
    write_set: Arc<WriteSet>,
    origin: Origin,
    verdict: oneshot::Sender<Verdict>,
    arrived: Instant,
    rejections: u32,
    /// How many conflicting requests have been accepted while it waited.
    overtakings: u32,
    /// It was rejected at this version. Another attempt waits for news, or for a tick.
    rests_at: Option<Version>,
}

impl Commit {
    fn is_starving(&self, now: Instant) -> bool {
        self.rejections + self.overtakings >= SETBACKS_TO_STARVE && now < self.arrived + PATIENCE
    }

    fn gives_way(&self, wanted: &[(Space, Mode)], now: Instant) -> bool {
        let is_wanted =
            |claim: &Claim| wanted.iter().any(|&(space, mode)| space == claim.space && modes_clash(mode, claim.mode));
        !self.is_starving(now) && self.write_set.claims.iter().any(is_wanted)
    }
}

/// Why new requests should wait.
#[derive(Clone, Copy)]
pub struct Restraints {
    pub is_quiet_asked: bool,
    pub is_replica_lagging: bool,
}

pub struct Commits {
    screen: Screen,
    waiting: VecDeque<Commit>,
    open: BTreeMap<Id, Commit>,
}

impl Commits {
    pub fn new(voter: &Voter) -> Self {
        let screen = Screen::new(Stamp { version: voter.cut().version(), origin: voter.this() });
        Self { screen, waiting: VecDeque::new(), open: BTreeMap::new() }
    }

    /// For when the versions so far have ceased to be those of the database.
    pub fn start_afresh(&mut self, voter: &Voter) {
        std::mem::replace(self, Self::new(voter)).abandon(voter.memory().life);
    }

    pub fn add(&mut self, write_set: Arc<WriteSet>, origin: Origin, verdict: oneshot::Sender<Verdict>, now: Instant) {
        self.waiting.push_back(Commit {
            write_set,
            origin,
            verdict,
            arrived: now,
            rejections: 0,
            overtakings: 0,
            rests_at: None,
        });
    }

    /// Must be told of every delivery before the next attempt.
    pub fn note(&mut self, entry: &Entry, version: Version) {
        let Some(write_set) = entry.update() else { return };
        self.screen.note(write_set, Stamp { version, origin: entry.id.origin });
        for commit in &mut self.waiting {
            commit.overtakings += u32::from(commit.write_set.conflicts(write_set));
        }
    }

    /// The claims of starving commits on whole tables and the like. Losing a single key is a true conflict.
    pub fn wanted(&self, now: Instant) -> Vec<(Space, Mode)> {
        let starving = self.waiting.iter().chain(self.open.values()).filter(|commit| commit.is_starving(now));
        let claims = starving.flat_map(|commit| &commit.write_set.claims);
        claims.filter(|claim| claim.is_whole() || claim.is_bulk()).map(|claim| (claim.space, claim.mode)).collect()
    }

    /// For a delivery that is on disk. Returns how the applier reaches the session, if one awaits it.
    pub fn conclude(&mut self, entry: &Entry, version: Version) -> Option<Origin> {
        let commit = self.open.remove(&entry.id)?;
        if entry.accepted.is_none() {
            self.waiting.push_front(Commit { rejections: commit.rejections + 1, rests_at: Some(version), ..commit });
            return None;
        }
        crate::failpoint::reach("after-order");
        let _ = commit.verdict.send(Verdict::Granted(version));
        Some(commit.origin)
    }

    pub fn tick(&mut self) {
        self.waiting.iter_mut().for_each(|commit| commit.rests_at = None);
    }

    /// Returns whether any request was made.
    pub fn attempt(&mut self, voter: &mut Voter, notices: &mut Notices, restraints: Restraints, now: Instant) -> bool {
        let (open, mut wanted) = (self.open.len(), self.wanted(now));
        wanted.extend(notices.all().flat_map(|(_, notice)| &notice.wanted));
        for commit in std::mem::take(&mut self.waiting) {
            match self.try_to_initiate(&commit, voter, notices, restraints, &wanted, now) {
                Ok(Some(id)) => drop(self.open.insert(id, commit)),
                Ok(None) => self.waiting.push_back(commit),
                Err(verdict) => drop(commit.verdict.send(verdict)),
            }
        }
        self.open.len() > open
    }

    /// None if it has to wait.
    fn try_to_initiate(
        &self,
        commit: &Commit,
        voter: &mut Voter,
        notices: &mut Notices,
        restraints: Restraints,
        wanted: &[(Space, Mode)],
        now: Instant,
    ) -> Result<Option<Id>, Verdict> {
        self.screen
            .objection(&commit.write_set, &mut notices.fences, |node| source(voter, node))
            .map_or(Ok(()), Err)?;
        let version = voter.cut().version();
        let is_held_back = restraints.is_replica_lagging && now < commit.arrived + LONGEST_WAIT;
        let may_ask = voter.can_initiate() && voter.reaches_majority() && !restraints.is_quiet_asked;
        let is_overdue = now > commit.arrived + PATIENCE;
        let rival = if is_overdue && commit.rejections >= LEAST_REJECTIONS {
            None
        } else if !may_ask || is_held_back || commit.gives_way(wanted, now) || commit.rests_at == Some(version) {
            return Ok(None);
        } else {
            match voter.initiate(Motion::Update(Arc::clone(&commit.write_set)), clock()) {
                Err(rival) if is_overdue => Some(rival),
                initiated => return Ok(initiated.ok()),
            }
        };
        let node = rival.map_or_else(Source::unknown, |rival| source(voter, rival));
        Err(Verdict::Conflict { claim: 0, winner: version, node })
    }

    /// This node will not see its requests resolved, or not in time.
    pub fn abandon(&mut self, life: u64) {
        for commit in self.waiting.drain(..) {
            let _ = commit.verdict.send(Verdict::Unavailable);
        }
        for (id, commit) in std::mem::take(&mut self.open) {
            let _ = commit.verdict.send(Verdict::InDoubt { id: Receipt { id, life }.to_string() });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Memory;
    use super::super::notices::Notice;
    use super::super::rules::{Cut, Ledger, Request};
    use super::*;
    use crate::config::Communication;
    use crate::member::{Member, NodeId, Roll};
    use crate::writeset::Basis;

    fn claiming(table: &str, mode: Mode) -> Arc<WriteSet> {
        let claim = Claim::whole(table.into(), Space::table("d", table), mode, Basis::Snapshot, Version(0));
        Arc::new(WriteSet {
            database: "d".into(),
            claims: vec![claim],
            changes: Default::default(),
            spool: Default::default(),
        })
    }

    fn node_with(write_sets: &[Arc<WriteSet>], now: Instant) -> (Voter, Commits) {
        let roll = Roll::new([(NodeId(1), Member::default())].into(), [NodeId(1)].into());
        let memory = Memory::new(Ledger::new(roll), 0, None);
        let voter = Voter::new(NodeId(1), Communication::Broadcast, memory, Vec::new());
        let mut commits = Commits::new(&voter);
        for write_set in write_sets {
            commits.add(Arc::clone(write_set), Origin::Holds(oneshot::channel().0), oneshot::channel().0, now);
        }
        (voter, commits)
    }

    #[test]
    fn readers_give_way_to_a_writer_that_they_keep_overtaking() {
        let (now, reader) = (Instant::now(), claiming("rates", Mode::Read));
        let (_, mut overtaken) = node_with(&[claiming("rates", Mode::Shared)], now);
        for number in 1..=u64::from(SETBACKS_TO_STARVE) {
            assert_eq!(overtaken.wanted(now), []);
            let (id, motion) = (Id { origin: NodeId(2), number }, Motion::Update(Arc::clone(&reader)));
            let request = Request { id, life: 0, time: 0, epoch: 0, base: Cut::default(), motion };
            overtaken.note(&Entry { id, accepted: Some(Arc::new(request)) }, Version(number));
        }
        assert_eq!(overtaken.wanted(now + PATIENCE), []);

        let others = [Arc::clone(&reader), claiming("rates", Mode::Shared), claiming("orders", Mode::Read)];
        let ((mut voter, mut commits), mut notices) = (node_with(&others, now), Notices::default());
        notices.hear(NodeId(3), Notice { wanted: overtaken.wanted(now), ..Notice::default() });
        commits.attempt(&mut voter, &mut notices, Restraints { is_quiet_asked: false, is_replica_lagging: false }, now);
        assert_eq!(commits.waiting.iter().map(|commit| &commit.write_set).collect::<Vec<_>>(), [&reader]);
        assert_eq!(commits.open.len(), 2);
    }
}
