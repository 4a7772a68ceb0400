//! Serves one incoming connection.

use futures_util::StreamExt;
use futures_util::stream::{self, FuturesOrdered};
use openraft::errors::{Fatal, RaftError};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest};
use tokio::task::unconstrained;

use super::format::{Ballot, Batch, Summary, Types};
use super::link::WINDOW_REQUESTS;
use super::membership::Registrar;
use super::message::{Append, Intent, Purpose, Reply, Request};
use super::monitor::Contact;
use super::{Order, Raft, Shared, proposals};
use crate::member::NodeId;
use crate::peer::{self, Connection, Conversation};

/// A caller that does not read its replies is not read from either.
const MAX_QUEUED_REPLY_BYTES: usize = 64 << 10;

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error(transparent)]
    Link(#[from] peer::Error),
    #[error("the caller wants node {0}, which is not this one; check the peer addresses")]
    Misdirected(NodeId),
    #[error("this node does not lead, or the caller is no member")]
    ProposalRefused,
    #[error(transparent)]
    Stopped(#[from] RaftError<Types>),
}

impl From<Fatal<Types>> for Hangup {
    fn from(fatal: Fatal<Types>) -> Self {
        Self::Stopped(fatal.into())
    }
}

pub async fn serve(order: &Order, mut connection: Connection) -> Result<(), Hangup> {
    let Shared { registrar, contact, callers, .. } = &*order.0;
    let Registrar { raft, gate, .. } = registrar;
    let Intent { target, purpose } = connection.receive().await?;
    if target != *raft.node_id() {
        return Err(Hangup::Misdirected(target));
    }
    match purpose {
        Purpose::Raft => serve_requests(raft, contact, connection).await,
        Purpose::Membership => {
            let petition = connection.receive().await?;
            Ok(connection.send(&registrar.decide(&petition).await).await?)
        }
        Purpose::Backfill { from } => {
            let mut caller = Conversation(connection);
            // A member that is further behind must not keep the caller from asking the next.
            let is_committed = *order.0.store.committed_end().borrow() > from.0;
            let entries = if is_committed { caller.busy(order.read_own(from)).await?.ok() } else { None };
            Ok(caller.say(&entries.unwrap_or_default()).await?)
        }
        Purpose::Proposals { from } => {
            let batches = stream::unfold(connection, |mut connection| async move {
                let batch: Batch = connection.receive().await.ok()?;
                (batch.bytes() <= proposals::MAX_BATCH_BYTES).then_some((batch, connection))
            });
            let batches =
                batches.inspect(|_| callers.heard(from)).filter(|batch| std::future::ready(!batch.messages.is_empty()));
            proposals::submit(raft, gate, from, batches).await;
            Err(Hangup::ProposalRefused)
        }
    }
}

/// Passes requests on as they come, without waiting for earlier ones to be flushed.
async fn serve_requests(raft: &Raft, contact: &Contact, connection: Connection) -> Result<(), Hangup> {
    let Connection { mut sender, mut receiver } = connection;
    let mut answers = FuturesOrdered::new();
    loop {
        let has_room = answers.len() < WINDOW_REQUESTS && sender.queued_bytes() < MAX_QUEUED_REPLY_BYTES;
        tokio::select! {
            biased;
            Some(reply) = answers.next() => {
                sender.queue(&reply?)?;
            }
            flushed = sender.flush(), if sender.queued_bytes() > 0 => flushed?,
            // Made to yield for fairness, a request could reach Raft after the one that follows it.
            request = receiver.receive(), if has_room => {
                answers.push_back(unconstrained(answer(raft, contact, request?)));
            }
        }
    }
}

async fn answer(raft: &Raft, contact: &Contact, request: Request) -> Result<Reply, Hangup> {
    Ok(match request {
        Request::Append(entries) => append(raft, contact, entries).await?,
        Request::PreVote(candidacy) => raft.pre_vote(candidacy.into()).await?.into(),
        Request::Vote(candidacy) => raft.vote(candidacy.into()).await?.into(),
        Request::Snapshot { ballot, summary } => Reply::Snapshot(install(raft, ballot, summary).await?),
        Request::HandOver { ballot, successor, last } => {
            let request = TransferLeaderRequest::new(ballot.into(), successor, last.map(Into::into));
            Reply::HandOver { accepted: raft.handle_transfer_leader(request).await?.is_ok() }
        }
    })
}

async fn install(raft: &Raft, ballot: Ballot, summary: Summary) -> Result<Ballot, Hangup> {
    if !ballot.elected || summary.last.is_some_and(|last| last.term > ballot.term) {
        return Err(peer::Error::Unexpected.into());
    }
    // A log that reaches the snapshot only needs to hear that it is committed. Installing would rob its reader.
    let last = summary.last.map(Into::into);
    let probe =
        AppendEntriesRequest { vote: ballot.into(), prev_log_id: last, entries: Vec::new(), leader_commit: last };
    if matches!(raft.append_entries(probe).await?, AppendEntriesResponse::Success) {
        return Ok(ballot);
    }
    Ok(raft.install_full_snapshot(ballot.into(), summary.into()).await?.vote.into())
}

async fn append(raft: &Raft, contact: &Contact, append: Append) -> Result<Reply, Hangup> {
    let in_majority = append.in_majority;
    let request = append.into_request().ok_or(peer::Error::Unexpected)?;
    let previous = request.prev_log_id;
    let last = request.entries.last().map(|entry| entry.log_id).or(previous);
    let reply = match raft.append_entries(request).await? {
        AppendEntriesResponse::HigherVote(vote) => return Ok(Reply::Outvoted(vote.into())),
        AppendEntriesResponse::Success => Reply::Matched(last.map(Into::into)),
        AppendEntriesResponse::PartialSuccess(matched) => Reply::Matched(matched.map(Into::into)),
        AppendEntriesResponse::Conflict => Reply::Conflict(previous.ok_or(peer::Error::Unexpected)?.into()),
    };
    if in_majority {
        contact.renew();
    }
    Ok(reply)
}
