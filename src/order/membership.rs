//! Carries a change of members to the leader, and there into the log.
//!
//! A change moves one voter at most, so it is a single entry, and no crash can leave it half made.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::{EntryPayload, Instant as _, Membership, Precondition};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::format::{StoredMembership, members};
use super::link::Dialer;
use super::message::Purpose;
use super::proposals::Gate;
use super::{Raft, Status, leadership};
use crate::member::{Change, Member, Members, NodeId, Refusal, Roll};
use crate::peer;

const CHANGE_LIMIT: Duration = Duration::from_secs(10);
/// Leaves time for the last answer. The leader carries on with an attempt that is abandoned, so that has no outcome.
const RETRY_PERIOD: Duration = Duration::from_secs(8);
/// How long the leader waits for the voters to show that they are there.
const ROLL_CALL_LIMIT: Duration = Duration::from_secs(1);
const COMMIT_LIMIT: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(25);

#[derive(Serialize, Deserialize)]
pub struct Petition {
    change: Change,
    /// The asker knew the member that it wants removed. If that is gone, it was removed and not misspelt.
    was_member: bool,
}

pub struct Registrar {
    pub raft: Raft,
    pub dialer: Dialer,
    pub gate: Gate,
    pub status: watch::Receiver<Status>,
}

impl Registrar {
    /// Asks one leader after another, until there is a lasting answer or time is up.
    pub async fn request(&self, change: Change) -> Result<Members, Refusal> {
        let is_member = |name| self.status.borrow().members.values().any(|member| member.name == name);
        let was_member = matches!(&change, Change::Remove { name } if is_member(name.as_str()));
        let petition = Petition { change, was_member };
        let start = Instant::now();
        let attempts = async {
            loop {
                match self.ask_leader(&petition).await {
                    Err(refusal) if refusal.is_passing() && start.elapsed() < RETRY_PERIOD => sleep(RETRY_DELAY).await,
                    outcome => return outcome,
                }
            }
        };
        timeout(CHANGE_LIMIT, attempts).await.unwrap_or(Err(Refusal::TimedOut))
    }

    async fn ask_leader(&self, petition: &Petition) -> Result<Members, Refusal> {
        let mut status = self.status.clone();
        let Status { leader, members, .. } = status.borrow().clone();
        let (&leader, Member { address, .. }) =
            leader.and_then(|leader| members.get_key_value(&leader)).ok_or(Refusal::NoLeader)?;
        if leader == *self.raft.node_id() {
            return self.decide(petition).await;
        }
        let forwarded = async {
            let mut connection = self.dialer.dial(leader, address, Purpose::Membership).await?;
            connection.send(petition).await?;
            connection.receive().await
        };
        tokio::select! {
            biased;
            answer = forwarded => answer.unwrap_or_else(|error: peer::Error| {
                debug!("cannot ask node {leader} to change the members: {error}");
                Err(Refusal::NoLeader)
            }),
            // A frozen leader never hangs up.
            _ = status.wait_for(|status| status.leader.is_some_and(|now| now != leader)) => Err(Refusal::NoLeader),
        }
    }

    /// The leader's part.
    pub async fn decide(&self, petition: &Petition) -> Result<Members, Refusal> {
        let asked_at = Instant::now();
        loop {
            match self.attempt(petition, asked_at).await {
                Err(Refusal::NoMajority { .. }) if asked_at.elapsed() < ROLL_CALL_LIMIT => sleep(RETRY_DELAY).await,
                outcome => return outcome,
            }
        }
    }

    async fn attempt(&self, petition: &Petition, asked_at: Instant) -> Result<Members, Refusal> {
        let reachable = self.heard_since(asked_at).ok_or(Refusal::NoLeader)?;
        let state = self.raft.with_raft_state(|state| state.membership_state.clone()).await;
        let state = state.map_err(|_| Refusal::NoLeader)?;
        let current = state.effective();
        if current.log_id() != state.committed().log_id() {
            return Err(Refusal::UnderWay);
        }
        let voter_sets = current.get_joint_config();
        let voters = voter_sets.last().cloned().unwrap_or_default();
        let roll = Roll::new(members(current.membership()), voters);
        // The log's format allows a joint configuration. The rules start from where it was heading.
        if voter_sets.len() > 1 {
            self.commit(current, roll).await?;
            return Err(Refusal::UnderWay);
        }

        let next = match roll.after(&petition.change, &reachable) {
            Err(Refusal::UnknownName { .. }) if petition.was_member => return Ok(roll.members),
            next => next?,
        };
        if !next.members.contains_key(self.raft.node_id()) {
            leadership::hand_over(&self.raft, None).await;
            return Err(Refusal::NoLeader);
        }
        if next != roll {
            self.commit(current, next.clone()).await?;
        }
        Ok(next.members)
    }

    /// This node and those that answered a request sent after `start`, so that one that has just died does not count.
    /// `None` unless this node leads.
    fn heard_since(&self, start: Instant) -> Option<BTreeSet<NodeId>> {
        let heard = self.raft.metrics().borrow_watched().heartbeat.clone()?;
        let others = heard.into_iter().filter(|(_, at)| at.is_some_and(|at| at.elapsed() < start.elapsed()));
        Some(others.map(|(id, _)| id).chain([*self.raft.node_id()]).collect())
    }

    /// Fails unless `current` is still the latest membership, which makes deciding and writing one step.
    async fn commit(&self, current: &StoredMembership, next: Roll) -> Result<(), Refusal> {
        let membership = Membership::new(vec![next.voters], next.members).expect("every voter is a member");
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: *current.log_id() };
        let committing = async {
            let _closed = self.gate.close().await;
            let written = match self.raft.append_membership(membership, EntryPayload::Blank, [unchanged]).await {
                Ok(response) => Some(response.log_id),
                Err(RaftError::APIError(
                    ClientWriteError::ChangeMembershipError(_) | ClientWriteError::PreconditionFailed(_),
                )) => return Err(Refusal::UnderWay),
                Err(_) => return Err(Refusal::NoLeader),
            };
            // The gate goes by the metrics.
            let wait = self.raft.wait(None);
            let shown = wait.metrics(|metrics| *metrics.membership_config.log_id() >= written, "members").await;
            shown.map(drop).map_err(|_| Refusal::NoLeader)
        };
        timeout(COMMIT_LIMIT, committing).await.unwrap_or(Err(Refusal::TimedOut))
    }
}
