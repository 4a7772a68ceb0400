//! Finds deadlocks that no single server can see.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Ticket;
use crate::member::NodeId;

/// A backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Party {
    pub node: NodeId,
    pub pid: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Wait {
    pub waiter: Party,
    pub blocker: Party,
    /// None for a wait inside one server.
    pub ticket: Option<Ticket>,
}

/// Whether `party`, which waits for a lock of the cluster, should give way. Of those that do so in one cycle, that is
/// only the greatest.
pub fn is_deadlocked(party: Party, waits: &BTreeSet<Wait>) -> bool {
    let (mut seen, mut unvisited) = (BTreeSet::new(), vec![party]);
    while let Some(waiter) = unvisited.pop() {
        let own = waits.iter().filter(|wait| wait.waiter == waiter && (wait.ticket.is_none() || waiter <= party));
        unvisited.extend(own.map(|wait| wait.blocker).filter(|&blocker| seen.insert(blocker)));
    }
    seen.contains(&party)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_party_to_each_cycle_gives_way_and_nobody_who_only_waits_behind_it() {
        let party = |pid| Party { node: NodeId(1), pid };
        // 3 waits inside its server, where it cannot be told to give way.
        let edges = [(1, 2, true), (2, 3, true), (3, 1, false), (9, 1, true), (5, 6, true), (6, 5, true), (7, 8, true)];
        let wait = |(waiter, blocker, is_ours): (i32, i32, bool)| Wait {
            waiter: party(waiter),
            blocker: party(blocker),
            ticket: is_ours.then_some(Ticket(0)),
        };
        let waits = edges.into_iter().map(wait).collect();
        let victims: Vec<_> = [1, 2, 5, 6, 7, 9].into_iter().filter(|&pid| is_deadlocked(party(pid), &waits)).collect();
        assert_eq!(victims, [2, 6]);
    }
}
