//! Finds the next candidates, and the one that has won (Algorithm 5).
//!
//! Actions are decided in the order of their ids, which serialises every pair that does not commute. So the only well-formed
//! prefixes that need an election are those that begin with the first undecided action, and all sites find the same ones.

use std::collections::BTreeMap;
use std::ops::Add;

use super::event::Id;
use super::memory::Memory;
use crate::member::NodeId;

/// A weight, with the greatest site behind it to break ties.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vote(pub u32, pub NodeId);

impl Add for Vote {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1.max(other.1))
    }
}

/// The candidate whose tally no opponent can reach, even with the cotally: the votes of those who have proposed nothing yet.
pub fn plurality<C: Ord>(proposals: impl Iterator<Item = (Vote, Option<C>)>) -> Option<C> {
    let (mut tallies, mut cotally) = (BTreeMap::<C, Vote>::new(), Vote::default());
    for (vote, candidate) in proposals {
        let sum = candidate.map_or(&mut cotally, |candidate| tallies.entry(candidate).or_default());
        *sum = *sum + vote;
    }
    let mut ranking: Vec<_> = tallies.into_iter().collect();
    ranking.sort_by_key(|(_, tally)| *tally);
    let (leader, tally) = ranking.pop()?;
    let opponent = ranking.pop().map_or(Vote::default(), |(_, tally)| tally);
    (tally > opponent + cotally).then_some(leader)
}

/// The actions that are to be decided next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Prefix {
    /// It has no antagonist. The only candidate guarantees it, and each site's acknowledgement counts as proposing that.
    Unopposed(Id),
    /// All that are undecided from `first` to `last`, which includes every antagonist of the first.
    Contested { first: Id, last: Id },
}

impl<U> Memory<U> {
    /// Whether every site has acknowledged an event. All that are concurrent with it are then known here, so for an action
    /// this is the paper's sufficient condition for being eligible.
    pub fn is_known_to_all(&self, id: Id) -> bool {
        self.sites().all(|site| self.reports.get(&site).is_some_and(|report| report.known.contains(id)))
    }

    /// None until it is eligible.
    pub fn next_prefix(&self) -> Option<Prefix> {
        let entry = self.multilog.entries().next().filter(|entry| self.is_known_to_all(entry.event.id))?;
        let (first, last) = (entry.event.id, entry.horizon);
        if self.multilog.first_rivals(&entry.event).next().is_none() {
            return Some(Prefix::Unopposed(first));
        }
        let ends =
            self.multilog.sites().filter_map(|site| self.multilog.of_site(site, 0..=last.time).rfind(|&id| id <= last));
        ends.chain([last]).all(|id| self.is_known_to_all(id)).then_some(Prefix::Contested { first, last })
    }

    /// The actions that the winner kills. A proposal counts only once every site has it, so that no outcome rests on one
    /// that is lost with a retired site. Such a site abstains, unless its proposal is here.
    pub fn elect(&self, first: Id) -> Option<&[Id]> {
        let proposals = self.proposals.get(&first)?;
        let voters =
            self.roll.members.keys().filter(|site| !self.retired.contains(site) || proposals.contains_key(site));
        plurality(voters.map(|&site| {
            let proposal = proposals.get(&site).filter(|(id, _)| self.is_known_to_all(*id));
            (Vote(self.roll.weight(site), site), proposal.map(|(_, dead)| &dead[..]))
        }))
    }
}
