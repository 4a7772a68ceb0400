//! `certify`: write sets go through a total order, and every node runs the same test on the same sequence.
//!
//! This is MADIS-SI. The log is the queue in front of the applier: it is read only as fast as the replica keeps up,
//! and read again when the replica has lost commits in a crash.

mod certifier;
mod feed;
mod fences;
mod message;
mod outbox;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{oneshot, watch};

use self::certifier::{Certifier, Outcome};
use self::feed::Feed;
use self::fences::Fences;
use self::message::{Message, Proposal, Ticket, Unreadable};
use self::outbox::{Dispatch, Outbox};
use super::{Inbox, Origin, Request, Source, Submission, Subscription, Verdict};
use crate::member::NodeId;
use crate::order::{Entry, LogIndex, Order, ReadError, Status};

const TICK: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("log entry {0} cannot be read: {1}")]
    Unreadable(LogIndex, Unreadable),
    #[error(transparent)]
    Order(#[from] ReadError),
}

/// Who awaits a proposal. The protocol's own proposals have nobody.
#[derive(Default)]
struct Waiter {
    verdict: Option<oneshot::Sender<Verdict>>,
    origin: Option<Origin>,
}

pub struct Certify {
    node: NodeId,
    run: u64,
    order: Order,
    status: watch::Receiver<Status>,
    certifier: Certifier,
    next_index: LogIndex,
    outbox: Outbox<Waiter>,
    sending: FuturesUnordered<BoxFuture<'static, Dispatch>>,
    fences: Fences,
    feed: Feed,
    inbox: Inbox,
}

impl Certify {
    /// `run` must be greater than in any earlier process of this node.
    pub fn new(node: NodeId, run: u64, order: Order, inbox: Inbox) -> Self {
        Self {
            node,
            run,
            status: order.status(),
            order,
            certifier: Certifier::new(),
            next_index: LogIndex(0),
            outbox: Outbox::new(Instant::now()),
            sending: FuturesUnordered::new(),
            fences: Fences::default(),
            feed: Feed::new(),
            inbox,
        }
    }

    pub async fn run(mut self) -> Error {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                Some(subscription) = self.inbox.subscriptions.recv() => self.subscribe(subscription),
                Some(dispatch) = self.sending.next() => self.outbox.sent(&dispatch, Instant::now()),
                Some(submission) = self.inbox.submissions.recv() => self.submit(submission),
                Some(fence) = self.fences.dropped() => drop(self.propose(&Proposal::Lift { fence }, Waiter::default())),
                Ok(()) = self.status.changed() => self.tend(),
                _ = tick.tick() => self.tend(),
                () = self.feed.drain(), if self.feed.is_full() => {}
                entries = self.order.read(self.next_index), if self.feed.has_room() => {
                    if let Err(error) = entries.map_err(Error::from).and_then(|entries| self.deliver(entries)) {
                        return error;
                    }
                }
            }
        }
    }

    fn subscribe(&mut self, subscription: Subscription) {
        if subscription.after < self.certifier.version() {
            (self.certifier, self.next_index) = (Certifier::new(), LogIndex(0));
        }
        self.feed.replace(subscription);
    }

    fn submit(&mut self, Submission { request, verdict }: Submission) {
        if self.outbox.is_cut_off(Instant::now()) {
            let _ = verdict.send(Verdict::Unavailable);
            return;
        }
        let waiter = Waiter { verdict: Some(verdict), origin: None };
        match request {
            Request::Commit(write_set, origin) => {
                self.propose(&Proposal::Commit(write_set), Waiter { origin: Some(origin), ..waiter });
            }
            Request::Fence(tables, dropped) => {
                let number = self.propose(&Proposal::Fence(tables), waiter);
                self.fences.hold(number, dropped);
            }
            Request::Barrier => drop(self.propose(&Proposal::Barrier, waiter)),
        }
    }

    fn propose(&mut self, proposal: &Proposal, waiter: Waiter) -> u64 {
        let (number, dispatch) = self.outbox.add(proposal.encode(), waiter);
        dispatch.into_iter().for_each(|dispatch| self.send(dispatch));
        number
    }

    fn send(&mut self, dispatch: Dispatch) {
        let (order, ticket) = (self.order.clone(), Ticket { node: self.node, run: self.run, number: dispatch.number });
        self.sending.push(Box::pin(async move {
            for message in Message::carrying(&dispatch.proposal, ticket, dispatch.settled_below) {
                order.propose(message.encode()).await;
            }
            dispatch
        }));
    }

    /// All that depends on the clock or on who leads.
    fn tend(&mut self) {
        let now = Instant::now();
        let link = {
            let status = self.status.borrow_and_update();
            self.inbox.view.send_modify(|view| view.members.clone_from(&status.members));
            status.in_majority.then_some(status.epoch)
        };
        self.outbox.set_link(link, now);
        for (waiter, sent) in self.outbox.abandoned(now) {
            if let Some(verdict) = waiter.verdict {
                let _ = verdict.send(if sent { Verdict::InDoubt } else { Verdict::Unavailable });
            }
        }
        let caught_up = self.feed.has_room();
        for dispatch in self.outbox.due(now, caught_up) {
            self.send(dispatch);
        }
        if link.is_some() {
            for proposal in self.fences.upkeep(self.node, self.certifier.fences(), caught_up, now) {
                self.propose(&proposal, Waiter::default());
            }
        }
    }

    fn deliver(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        let now = Instant::now();
        for entry in entries {
            for bytes in &entry.messages {
                let unreadable = |problem| Error::Unreadable(entry.index, problem);
                let message = Message::decode(bytes).map_err(unreadable)?;
                self.fences.heard_from(message.ticket.node, now);
                if let Some(outcome) = self.certifier.deliver(&message).map_err(unreadable)? {
                    self.conclude(message.ticket, outcome);
                }
            }
            self.next_index = LogIndex(entry.index.0 + 1);
        }
        self.fences.wake_unfenced(self.certifier.fences());
        Ok(())
    }

    fn conclude(&mut self, ticket: Ticket, outcome: Outcome) {
        let is_ours = (ticket.node, ticket.run) == (self.node, self.run);
        let waiter = is_ours.then(|| self.outbox.delivered(ticket.number)).flatten().unwrap_or_default();
        if let Outcome::Committed(version, write_set) = &outcome {
            self.feed.push(*version, self.source(ticket.node), Arc::clone(write_set), waiter.origin);
        }
        let Some(verdict) = waiter.verdict else { return };
        // The session may have gone. A certified write set commits without it.
        let _ = verdict.send(match outcome {
            Outcome::Committed(version, _) | Outcome::Noted(version) => Verdict::Granted(version),
            Outcome::Conflict { claim, winner } => {
                Verdict::Conflict { claim, winner: winner.version, node: self.source(winner.origin) }
            }
            Outcome::Fenced { subject, node } => Verdict::Fenced {
                subject,
                node: self.source(node),
                lifted: self.fences.wait_for(node, self.certifier.fences()),
            },
        });
    }

    fn source(&self, id: NodeId) -> Source {
        Source { id, name: self.inbox.view.borrow().name_of(id), is_this_node: id == self.node }
    }
}
