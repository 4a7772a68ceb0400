//! The rules for changing who belongs to the cluster, without any I/O.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Change, MAX_LABEL_BYTES, Member, Members, NodeId, Refusal, SLOTS};

/// The members, and those of them that vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Roll {
    pub members: Members,
    pub voters: BTreeSet<NodeId>,
    /// Only those that are not 1.
    weights: BTreeMap<NodeId, u32>,
}

/// A voter that `weights` leaves out has one vote.
pub fn is_majority(
    voters: &BTreeSet<NodeId>,
    weights: &BTreeMap<NodeId, u32>,
    counts: impl Fn(NodeId) -> bool,
) -> bool {
    let signed = |id: &NodeId| i64::from(weights.get(id).copied().unwrap_or(1)) * if counts(*id) { 1 } else { -1 };
    voters.iter().map(signed).sum::<i64>() > 0
}

impl Roll {
    pub fn new(members: Members, voters: BTreeSet<NodeId>) -> Self {
        Self { members, voters, weights: BTreeMap::new() }
    }

    pub fn alone(id: NodeId, member: Member, weight: u32) -> Self {
        let mut roll = Self::new([(id, member)].into(), [id].into());
        roll.set_weight(id, weight);
        roll
    }

    pub fn weight(&self, id: NodeId) -> u32 {
        self.weights.get(&id).copied().unwrap_or(1)
    }

    pub fn weights(&self) -> &BTreeMap<NodeId, u32> {
        &self.weights
    }

    pub fn set_weight(&mut self, id: NodeId, weight: u32) {
        self.weights.insert(id, weight);
        self.weights.retain(|id, weight| *weight != 1 && self.members.contains_key(id));
    }

    /// Whether the voters that `counts` picks hold more than half of the weight.
    pub fn is_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        is_majority(&self.voters, &self.weights, counts)
    }

    /// The roll after `change`, which differs by one voter at most. A change that was made already changes nothing.
    ///
    /// The voters need a majority among the `reachable` both before, to decide, and after, to carry on.
    pub fn after(&self, change: &Change, reachable: &BTreeSet<NodeId>) -> Result<Self, Refusal> {
        self.require_majority(reachable)?;
        let mut next = self.clone();
        match change {
            Change::Admit { id, name, address, weight } => {
                next.admit(*id, name, address)?;
                next.set_weight(*id, *weight);
            }
            Change::Promote(id) => next.promote(*id)?,
            Change::Remove { name } | Change::Abandon { name } => next.remove(name)?,
        }
        next.require_majority(reachable)?;
        Ok(next)
    }

    fn admit(&mut self, id: NodeId, name: &str, address: &str) -> Result<(), Refusal> {
        if name.len().max(address.len()) > MAX_LABEL_BYTES {
            return Err(Refusal::TooLong);
        }
        match self.members.get(&id) {
            Some(member) if member.name == name && member.address == address => return Ok(()),
            Some(member) => {
                return Err(Refusal::IdTaken { id, name: member.name.clone(), address: member.address.clone() });
            }
            None => {}
        }
        let replaced_slot = self.members.values().find(|member| member.name == name).map(|member| member.slot);
        if replaced_slot.is_some() {
            self.remove(name)?;
        }
        // The member that is replaced may have handed out sequence values that no other node has seen.
        let free = (0..SLOTS).filter(|&slot| self.members.values().all(|member| member.slot != slot));
        let slot = free.min_by_key(|&slot| Some(slot) == replaced_slot).ok_or(Refusal::Full)?;
        self.members.insert(id, Member { name: name.into(), address: address.into(), slot });
        Ok(())
    }

    /// Gives a member that has just been admitted the id, and the vote, of the one that it replaced.
    pub fn reinstate(&mut self, admitted: NodeId, former: NodeId) {
        let (member, weight) = (self.members.remove(&admitted), self.weight(admitted));
        self.members.extend(member.map(|member| (former, member)));
        self.voters.insert(former);
        self.set_weight(former, weight);
    }

    fn promote(&mut self, id: NodeId) -> Result<(), Refusal> {
        if !self.members.contains_key(&id) {
            return Err(Refusal::UnknownId(id));
        }
        self.voters.insert(id);
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Result<(), Refusal> {
        let Some((&id, _)) = self.members.iter().find(|(_, member)| member.name == name) else {
            return Err(Refusal::UnknownName { name: name.into(), known: self.names(self.members.keys()) });
        };
        if self.voters.iter().eq([&id]) {
            return Err(Refusal::LastVoter { name: name.into() });
        }
        self.voters.remove(&id);
        self.members.remove(&id);
        self.weights.remove(&id);
        Ok(())
    }

    pub fn require_majority(&self, reachable: &BTreeSet<NodeId>) -> Result<(), Refusal> {
        if self.is_majority(|id| reachable.contains(&id)) {
            return Ok(());
        }
        Err(Refusal::NoMajority { silent: self.names(self.voters.difference(reachable)) })
    }

    pub fn names<'a>(&self, ids: impl Iterator<Item = &'a NodeId>) -> Vec<String> {
        let mut names: Vec<_> = ids.filter_map(|id| Some(self.members.get(id)?.name.clone())).collect();
        names.sort();
        names
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn ids(range: std::ops::Range<u64>) -> BTreeSet<NodeId> {
        range.map(NodeId).collect()
    }

    /// Member `n` has the id and slot `n`, the name `n{n}` and the address `a{n}`.
    fn roll(members: u8, voters: u64) -> Roll {
        let member =
            |slot| (NodeId(u64::from(slot)), Member { name: format!("n{slot}"), address: format!("a{slot}"), slot });
        Roll::new((0..members).map(member).collect(), ids(0..voters))
    }

    fn admit(id: u64, name: &str, address: &str) -> Change {
        Change::Admit { id: NodeId(id), name: name.into(), address: address.into(), weight: 1 }
    }

    fn remove(name: &str) -> Change {
        Change::Remove { name: name.into() }
    }

    fn after(roll: &Roll, change: Change) -> Result<Roll, Refusal> {
        roll.after(&change, &ids(0..100))
    }

    #[test]
    fn a_newcomer_learns_in_the_lowest_free_slot() {
        let next = after(&after(&roll(3, 3), remove("n1")).unwrap(), admit(50, "new", "a1")).unwrap();
        assert_eq!((next.members[&NodeId(50)].slot, next.voters.len()), (1, 2));
    }

    #[test]
    fn a_wiped_node_gets_its_old_slot_only_if_there_is_no_other() {
        for (size, slot) in [(3, 3), (SLOTS, 1)] {
            let next = after(&roll(size, 3), admit(50, "n1", "a1")).unwrap();
            assert_eq!((next.members[&NodeId(50)].slot, next.members.len()), (slot, size.into()));
            assert_eq!(next.voters, [NodeId(0), NodeId(2)].into());
        }
    }

    #[test]
    fn what_makes_no_sense_is_refused() {
        let last_voter = Refusal::LastVoter { name: "n0".into() };
        for (change, refusal) in [
            (admit(50, "n0", "a0"), last_voter.clone()),
            (remove("n0"), last_voter),
            (admit(1, "n1", "moved"), Refusal::IdTaken { id: NodeId(1), name: "n1".into(), address: "a1".into() }),
            (admit(50, &"n".repeat(MAX_LABEL_BYTES + 1), "a50"), Refusal::TooLong),
            (Change::Promote(NodeId(50)), Refusal::UnknownId(NodeId(50))),
            (remove("x"), Refusal::UnknownName { name: "x".into(), known: vec!["n0".into(), "n1".into()] }),
        ] {
            assert!(!refusal.is_passing());
            assert_eq!(after(&roll(2, 1), change), Err(refusal));
        }
        assert_eq!(after(&roll(SLOTS, 3), admit(50, "new", "a50")), Err(Refusal::Full));
    }

    #[test]
    fn no_change_costs_the_majority() {
        let silent = |name: &str| Err(Refusal::NoMajority { silent: vec![name.into()] });
        assert_eq!(roll(3, 3).after(&remove("n1"), &ids(0..2)), silent("n2"));
        assert_eq!(roll(3, 3).after(&remove("n2"), &ids(0..2)), Ok(roll(2, 2)));
        assert_eq!(roll(2, 1).after(&Change::Promote(NodeId(1)), &ids(0..1)), silent("n1"));
        assert_eq!(roll(2, 2).after(&remove("n1"), &ids(0..1)), silent("n1"));
    }

    #[test]
    fn a_majority_is_more_than_half_of_the_weight() {
        let mut roll = roll(4, 3);
        roll.set_weight(NodeId(0), 2);
        roll.set_weight(NodeId(3), 9);
        let is_majority = |nodes: &[u64]| roll.is_majority(|id| nodes.contains(&id.0));
        assert!(is_majority(&[0, 2]));
        assert!(!is_majority(&[0]) && !is_majority(&[1, 2]), "half is not enough");
        assert!(!is_majority(&[1, 2, 3]), "a learner's weight does not count yet");
    }

    fn changes() -> impl Strategy<Value = Change> {
        prop_oneof![
            3 => (0..30_u64, 0..14, 0..20).prop_map(|(id, n, a)| admit(id, &format!("n{n}"), &format!("a{a}"))),
            2 => (0..30_u64).prop_map(|id| Change::Promote(NodeId(id))),
            1 => (0..14).prop_map(|n| remove(&format!("n{n}"))),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn members_stay_distinct_and_voters_change_one_at_a_time(changes in vec(changes(), 0..80)) {
            let mut current = roll(1, 1);
            for change in changes {
                let Ok(next) = after(&current, change.clone()) else { continue };
                prop_assert!(next.voters.symmetric_difference(&current.voters).count() <= 1);
                prop_assert!(!next.voters.is_empty() && next.voters.iter().all(|id| next.members.contains_key(id)));
                for (index, one) in next.members.values().enumerate() {
                    for other in next.members.values().take(index) {
                        prop_assert!(one.slot != other.slot && one.name != other.name);
                    }
                }
                if !matches!(change, Change::Remove { .. }) {
                    prop_assert_eq!(&after(&next, change).unwrap(), &next);
                }
                current = next;
            }
        }
    }
}
