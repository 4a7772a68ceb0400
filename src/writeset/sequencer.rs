//! Remembers who last claimed each key, in bounded memory. MADIS-SI calls this SEQ.

use std::io;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Claim, Mode, Space, Spool, Version};
use crate::member::NodeId;

/// A commit, and where it came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    pub origin: NodeId,
}

/// The latest commit to hold a key in each mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Holders {
    shared: Stamp,
    exclusive: Stamp,
}

impl Holders {
    fn against(self, mode: Mode) -> Stamp {
        match mode {
            Mode::Shared => self.exclusive,
            Mode::Exclusive | Mode::Read => self.exclusive.max(self.shared),
        }
    }

    fn add(&mut self, mode: Mode, stamp: Stamp) {
        match mode {
            Mode::Shared => self.shared = stamp,
            Mode::Exclusive => self.exclusive = stamp,
            Mode::Read => {}
        }
    }

    fn absorb(&mut self, other: Self) {
        self.shared = self.shared.max(other.shared);
        self.exclusive = self.exclusive.max(other.exclusive);
    }
}

/// Forgetting is by blurring: old keys merge into their space, and old spaces into one horizon, which then stands for
/// every key. So a conflict is never missed, and a false one strikes only a snapshot older than what was blurred.
/// All of it follows from the claims recorded, which keeps it the same on every node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequencer {
    keys_per_generation: usize,
    young: HashMap<(Space, u64), Holders>,
    old: HashMap<(Space, u64), Holders>,
    spaces: HashMap<Space, Holders>,
    horizon: Holders,
}

impl Sequencer {
    pub fn new(keys_per_generation: usize) -> Self {
        Self {
            keys_per_generation,
            young: HashMap::default(),
            old: HashMap::default(),
            spaces: HashMap::default(),
            horizon: Holders::default(),
        }
    }

    /// The latest commit after `since` that held any of the claim's keys in a conflicting mode. For a bulk claim, any
    /// key of its space will do.
    pub fn conflict(&self, claim: &Claim, since: Version) -> Option<Stamp> {
        let in_space = claim.is_bulk().then(|| self.rivals(claim, since).into_values().max());
        self.conflict_in_memory(claim, since).max(in_space.flatten())
    }

    /// Like [`Self::conflict`], but reads a bulk claim's keys if any could matter.
    pub fn exact_conflict(&self, claim: &Claim, since: Version, spool: &Spool) -> io::Result<Option<Stamp>> {
        let mut latest = self.conflict_in_memory(claim, since);
        let rivals = if claim.is_bulk() { self.rivals(claim, since) } else { HashMap::default() };
        for &extent in claim.stowed.iter().filter(|_| !rivals.is_empty()) {
            let bytes = spool.read(extent)?;
            let met = bytes.as_chunks().0.iter().filter_map(|&key| rivals.get(&u64::from_le_bytes(key)));
            latest = latest.max(met.max().copied());
        }
        Ok(latest)
    }

    /// Exact if the spool can be read. It serves where nodes need not come to the same verdict.
    pub fn likely_conflict(&self, claim: &Claim, since: Version, spool: &Spool) -> Option<Stamp> {
        self.exact_conflict(claim, since, spool).unwrap_or_else(|_| self.conflict(claim, since))
    }

    fn conflict_in_memory(&self, claim: &Claim, since: Version) -> Option<Stamp> {
        let exact = claim.keys.iter().flat_map(|&key| {
            [self.young.get(&(claim.space, key)), self.old.get(&(claim.space, key))].into_iter().flatten()
        });
        let latest = exact.chain(self.spaces.get(&claim.space)).chain([&self.horizon]);
        latest.map(|holders| holders.against(claim.mode)).max().filter(|stamp| stamp.version > since)
    }

    /// The keys of the claim's space that have been held in a conflicting mode after `since`.
    fn rivals(&self, claim: &Claim, since: Version) -> HashMap<u64, Stamp> {
        let held = self.old.iter().chain(&self.young).filter(|((space, _), _)| *space == claim.space);
        let stamps = held.map(|(&(_, key), holders)| (key, holders.against(claim.mode)));
        stamps.filter(|(_, stamp)| stamp.version > since).collect()
    }

    pub fn record(&mut self, claim: &Claim, stamp: Stamp) {
        if claim.mode == Mode::Read {
            return;
        }
        // A bulk change is blurred at once, or it would push out every other table's keys.
        if claim.is_bulk() || claim.keys.len() > self.keys_per_generation / 2 {
            self.spaces.entry(claim.space).or_default().add(claim.mode, stamp);
        } else {
            for &key in &claim.keys {
                self.young.entry((claim.space, key)).or_default().add(claim.mode, stamp);
            }
        }

        if self.young.len() >= self.keys_per_generation {
            for ((space, _), holders) in self.old.drain() {
                self.spaces.entry(space).or_default().absorb(holders);
            }
            std::mem::swap(&mut self.young, &mut self.old);
        }
        if self.spaces.len() >= self.keys_per_generation {
            for (_, holders) in self.spaces.drain() {
                self.horizon.absorb(holders);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;
    use crate::writeset::Basis;

    fn claims() -> impl Strategy<Value = Vec<(Claim, u64)>> {
        let mode = prop_oneof![Just(Mode::Shared), Just(Mode::Exclusive), Just(Mode::Read)];
        let claim = (0..12u64, mode, prop::collection::vec(0..6u64, 1..6)).prop_map(|(space, mode, keys)| Claim {
            keys,
            ..Claim::whole(String::new(), Space::values("db", space), mode, Basis::Snapshot, Version(0))
        });
        prop::collection::vec((claim, 0..30u64), 0..80)
    }

    /// Returns, for each claim, what the sequencer says and what a search of the whole history says.
    fn verdicts(history: &[(Claim, u64)], keys_per_generation: usize) -> Vec<(Option<Version>, Option<Version>)> {
        let clash = |earlier: &Claim, later: &Claim| {
            let modes = earlier.mode == Mode::Exclusive || earlier.mode == Mode::Shared && later.mode != Mode::Shared;
            modes && earlier.space == later.space && earlier.keys.iter().any(|key| later.keys.contains(key))
        };
        let mut sequencer = Sequencer::new(keys_per_generation);
        let verdict = |(done, (claim, age)): (usize, &(Claim, u64))| {
            let since = (done as u64).saturating_sub(*age);
            let found = sequencer.conflict(claim, Version(since)).map(|stamp| stamp.version);
            sequencer.record(claim, Stamp { version: Version(done as u64 + 1), origin: NodeId(1) });
            let truth = (since as usize..done).rfind(|&place| clash(&history[place].0, claim));
            (found, truth.map(|place| Version(place as u64 + 1)))
        };
        history.iter().enumerate().map(verdict).collect()
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn with_room_to_spare_it_is_exact(history in claims()) {
            for (found, truth) in verdicts(&history, 1000) {
                prop_assert_eq!(found, truth);
            }
        }

        #[test]
        fn forgetting_never_hides_a_conflict(history in claims(), room in 2..12usize) {
            for (found, truth) in verdicts(&history, room) {
                prop_assert!(found >= truth, "found {found:?}, but the history has {truth:?}");
            }
        }
    }

    #[test]
    fn a_bulk_claim_loses_only_to_a_writer_of_its_own_keys() {
        let rows = Claim::whole(String::new(), Space::rows("db", "t"), Mode::Exclusive, Basis::Snapshot, Version(0));
        let stamp = |version| Stamp { version: Version(version), origin: NodeId(1) };
        let mut spool = Spool::default();
        let stowed = [5u64, 6].map(|key| spool.push(&key.to_le_bytes())).to_vec();
        let bulk = Claim { keys: Vec::new(), stowed, ..rows.clone() };

        let mut sequencer = Sequencer::new(8);
        sequencer.record(&Claim { keys: vec![6], ..rows.clone() }, stamp(1));
        sequencer.record(&Claim { keys: vec![7], ..rows.clone() }, stamp(2));
        assert_eq!(sequencer.exact_conflict(&bulk, Version(0), &spool).unwrap(), Some(stamp(1)));
        assert_eq!(sequencer.exact_conflict(&bulk, Version(1), &spool).unwrap(), None);
        assert_eq!(sequencer.conflict(&bulk, Version(1)), Some(stamp(2)));
        sequencer.record(&bulk, stamp(3));
        assert_eq!(sequencer.conflict(&Claim { keys: vec![5], ..rows }, Version(2)), Some(stamp(3)));
    }

    #[test]
    fn forgetting_one_table_leaves_old_snapshots_of_another_alone() {
        let claim = |table, key| Claim {
            keys: vec![key],
            ..Claim::whole(String::new(), Space::rows("db", table), Mode::Exclusive, Basis::Snapshot, Version(0))
        };
        let mut sequencer = Sequencer::new(8);
        for version in 1..100 {
            sequencer.record(&claim("busy", version), Stamp { version: Version(version), origin: NodeId(1) });
        }
        assert!(sequencer.young.len() + sequencer.old.len() <= 16);
        assert!(sequencer.conflict(&claim("busy", 1000), Version(1)).is_some());
        assert_eq!(sequencer.conflict(&claim("quiet", 1), Version(1)), None);
    }
}
