//! What nodes say to each other on a connection of [`Service::Order`](crate::peer::Service::Order).

use openraft::raft::{AppendEntriesRequest, VoteRequest, VoteResponse};
use serde::{Deserialize, Serialize};

use super::LogIndex;
use super::format::{Ballot, Payload, Position, Record, Summary, Types};
use crate::member::NodeId;

/// The first message from the caller.
#[derive(Serialize, Deserialize)]
pub struct Intent {
    /// Whom it means to reach. A node that lost its state has its old address, and must not answer for its old self.
    pub target: NodeId,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Purpose {
    /// [`Request`]s follow, and each gets one [`Reply`], in order.
    Raft,
    /// Batches of messages follow, without replies. The called node hangs up if it cannot put one in the log.
    Proposals { from: NodeId },
    /// One [`Petition`](super::membership::Petition) follows, and gets the members or a refusal.
    Membership,
    /// From format 2 on. Answered with the committed [`Entries`](super::Entry) from there on, or none.
    Backfill { from: LogIndex },
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Append(Append),
    PreVote(Candidacy),
    Vote(Candidacy),
    Snapshot { ballot: Ballot, summary: Summary },
    HandOver { ballot: Ballot, successor: NodeId, last: Option<Position> },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// The follower's log is durable, and matches the leader's, up to here.
    Matched(Option<Position>),
    /// The follower lacks the entry that came before those sent.
    Conflict(Position),
    /// The follower has voted for a later leader.
    Outvoted(Ballot),
    Vote {
        ballot: Ballot,
        granted: bool,
        last: Option<Position>,
    },
    Snapshot(Ballot),
    HandOver {
        accepted: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Append {
    ballot: Ballot,
    previous: Option<Position>,
    /// Each with its term. Indexes are implied, so there can be no gap.
    entries: Vec<(u64, Payload)>,
    committed: Option<Position>,
    /// Hearing from a leader that is itself cut off does not put a follower in a majority.
    pub in_majority: bool,
}

impl Append {
    pub fn new(request: AppendEntriesRequest<Types>, in_majority: bool) -> Self {
        let records = request.entries.into_iter().map(Record::from);
        Self {
            ballot: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: records.map(|record| (record.position.term, record.payload)).collect(),
            committed: request.leader_commit.map(Into::into),
            in_majority,
        }
    }

    /// `None` if no leader could have sent it. openraft takes that on trust, and panics where it is not so.
    pub fn into_request(self) -> Option<AppendEntriesRequest<Types>> {
        let mut last = self.previous;
        let mut entries = Vec::with_capacity(self.entries.len());
        for (term, payload) in self.entries {
            let position = Position { term, index: last.map_or(Some(0), |last| last.index.checked_add(1))? };
            if Some(position) < last {
                return None;
            }
            last = Some(position);
            entries.push(Record { position, payload }.into());
        }
        let is_sound = last.is_none_or(|last| last.term <= self.ballot.term && last.index < u64::MAX);
        (self.ballot.elected && is_sound).then(|| AppendEntriesRequest {
            vote: self.ballot.into(),
            prev_log_id: self.previous.map(Into::into),
            entries,
            leader_commit: self.committed.map(Into::into),
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Candidacy {
    ballot: Ballot,
    last: Option<Position>,
    /// The leader asked for this election, so voters need not wait out its lease.
    invited: bool,
}

impl From<VoteRequest<Types>> for Candidacy {
    fn from(request: VoteRequest<Types>) -> Self {
        let last = request.last_log_id.map(Into::into);
        Self { ballot: request.vote.into(), last, invited: request.leadership_transfer }
    }
}

impl From<Candidacy> for VoteRequest<Types> {
    fn from(candidacy: Candidacy) -> Self {
        let last_log_id = candidacy.last.map(Into::into);
        Self { vote: candidacy.ballot.into(), last_log_id, leadership_transfer: candidacy.invited }
    }
}

impl From<VoteResponse<Types>> for Reply {
    fn from(response: VoteResponse<Types>) -> Self {
        let last = response.last_log_id.map(Into::into);
        Self::Vote { ballot: response.vote.into(), granted: response.vote_granted, last }
    }
}
