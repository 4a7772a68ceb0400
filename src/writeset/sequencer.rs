//! Remembers who last claimed each key, in bounded memory. MADIS-SI calls this SEQ.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Claim, Mode, Space, Version};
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

    /// The latest commit after `since` that held any of the claim's keys in a conflicting mode.
    pub fn conflict(&self, claim: &Claim, since: Version) -> Option<Stamp> {
        let exact = claim.keys.iter().flat_map(|&key| {
            [self.young.get(&(claim.space, key)), self.old.get(&(claim.space, key))].into_iter().flatten()
        });
        let latest = exact.chain(self.spaces.get(&claim.space)).chain([&self.horizon]);
        latest.map(|holders| holders.against(claim.mode)).max().filter(|stamp| stamp.version > since)
    }

    pub fn record(&mut self, claim: &Claim, stamp: Stamp) {
        if claim.mode == Mode::Read {
            return;
        }
        // A bulk change is blurred at once, or it would push out every other table's keys.
        if claim.keys.len() > self.keys_per_generation / 2 {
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
