//! openraft's network traits, in terms of [`Link`].
//!
//! openraft asks for one client for each peer and kind of traffic, and drives each from its own task. So a frozen peer
//! holds up no other, and a heartbeat never queues behind entries.

use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use tokio::sync::watch;

use super::Status;
use super::cadence::{Cadence, Spare};
use super::format::{Snapshot, Types, Vote};
use super::link::{Dialer, Link};
use super::message::{Append, Reply, Request};
use crate::member::{Member, NodeId};
use crate::peer;

const REDIAL_DELAY: Duration = Duration::from_millis(100);

pub struct Network {
    pub dialer: Dialer,
    pub status: watch::Receiver<Status>,
    pub committed_end: watch::Receiver<u64>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: NodeId, member: &Member) -> Client {
        let link = Link::new(self.dialer.clone(), target, member.address.clone());
        Client { target, link, status: self.status.clone(), committed_end: self.committed_end.clone() }
    }
}

pub struct Client {
    target: NodeId,
    link: Link,
    status: watch::Receiver<Status>,
    committed_end: watch::Receiver<u64>,
}

impl Client {
    async fn call(&mut self, request: Request) -> Result<Reply, Unreachable<Types>> {
        self.link.begin();
        let reply = self.link.next_reply(&mut stream::iter([request])).await;
        reply.map_err(|error| Unreachable::new(&error))?.ok_or_else(unexpected)
    }

    async fn canvass(&mut self, request: Request) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match self.call(request).await? {
            Reply::Vote { ballot, granted, last } => {
                Ok(VoteResponse::new(Vote::from(ballot), last.map(Into::into), granted))
            }
            _ => Err(unexpected().into()),
        }
    }
}

fn unexpected() -> Unreachable<Types> {
    Unreachable::new(&peer::Error::Unexpected)
}

type Appended = Result<StreamAppendResult<Types>, RPCError<Types>>;

impl NetStreamAppend<Types> for Client {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let Self { target, link, status, committed_end } = self;
        link.begin();
        let (spare, committed_end) = (Spare::default(), &*committed_end);
        let cadence = Cadence::new(input.fuse(), *target, spare.clone());
        let requests = stream::unfold(cadence, |mut cadence| async { Some((cadence.next().await?, cadence)) });
        let requests = requests.map(|request| Request::Append(Append::new(request, status.borrow().in_majority)));
        let state = (link, Box::pin(requests.fuse()), spare, None);
        let replies = stream::unfold(Some(state), move |state| async move {
            let (link, mut requests, spare, mut matched) = state?;
            let appended: Appended = match link.next_reply(&mut requests).await.transpose()? {
                Ok(Reply::Matched(last)) => {
                    if let Some(last) = last.filter(|&last| matched.replace(last) != Some(last)) {
                        spare.set(last.index < *committed_end.borrow());
                    }
                    Ok(Ok(last.map(Into::into)))
                }
                Ok(Reply::Conflict(position)) => Ok(Err(StreamAppendError::Conflict(position.into()))),
                Ok(Reply::Outvoted(ballot)) => Ok(Err(StreamAppendError::HigherVote(ballot.into()))),
                Ok(_) => Err(unexpected().into()),
                Err(error) => Err(Unreachable::new(&error).into()),
            };
            let rest = matches!(appended, Ok(Ok(_))).then_some((link, requests, spare, matched));
            Some((appended, rest))
        });
        Box::pin(async move { Ok(Box::pin(replies) as BoxStream<'s, Appended>) })
    }
}

impl NetVote<Types> for Client {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::Vote(request.into())).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::PreVote(request.into())).await
    }
}

impl NetSnapshot<Types> for Client {
    type SnapshotData = ();

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            reply = self.call(Request::Snapshot { ballot: vote.into(), summary: snapshot.meta.into() }) => match reply? {
                Reply::Snapshot(ballot) => Ok(SnapshotResponse::new(ballot.into())),
                _ => Err(unexpected().into()),
            },
            closed = cancel => Err(closed.into()),
        }
    }
}

impl NetTransferLeader<Types> for Client {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = Request::HandOver {
            ballot: (*request.from_leader()).into(),
            successor: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        match self.call(request).await? {
            Reply::HandOver { accepted: true } => Ok(Ok(())),
            Reply::HandOver { accepted: false } => Err(Unreachable::from_string("the successor is not ready").into()),
            _ => Err(unexpected().into()),
        }
    }
}

impl NetBackoff<Types> for Client {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(REDIAL_DELAY)))
    }
}
