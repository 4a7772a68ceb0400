//! Puts this node's proposals into the total order, and knows who awaits each.

use std::time::Instant;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;

use super::message::{Message, Proposal, Ticket};
use super::outbox::{Dispatch, Outbox};
use crate::member::NodeId;
use crate::order::Order;
use crate::protocol::{Origin, Verdict};

/// A run's number counts the starts of the process above this bit, and below it the times that it gave up since.
const STARTS_SHIFT: u32 = 24;

pub enum Waiter {
    Session(oneshot::Sender<Verdict>, Option<Origin>),
    Inquirer(oneshot::Sender<crate::protocol::Fate>),
    Nobody,
}

pub struct Proposer {
    node: NodeId,
    run: u64,
    order: Order,
    outbox: Outbox<Waiter>,
    sending: FuturesUnordered<BoxFuture<'static, Dispatch>>,
    last_mention: Option<u64>,
}

impl Proposer {
    pub fn new(node: NodeId, starts: u64, order: Order) -> Self {
        let (outbox, sending) = (Outbox::new(Instant::now()), FuturesUnordered::new());
        Self { node, run: starts << STARTS_SHIFT, order, outbox, sending, last_mention: None }
    }

    /// Returns the proposal's number.
    pub fn propose(&mut self, proposal: &Proposal, waiter: Waiter) -> u64 {
        let (number, dispatch) = self.outbox.add(proposal.encode().into(), waiter);
        match dispatch {
            Some(dispatch) => self.dispatch(dispatch),
            None => self.tend(false),
        }
        number
    }

    pub fn announce(&mut self, proposal: &Proposal) {
        self.propose(proposal, Waiter::Nobody);
    }

    /// Announces something that makes the previous mention pointless, so that they never pile up.
    pub fn mention(&mut self, proposal: &Proposal) {
        if let Some(previous) = self.last_mention {
            self.outbox.delivered(previous);
        }
        self.last_mention = Some(self.propose(proposal, Waiter::Nobody));
    }

    fn ticket(&self, number: u64) -> Ticket {
        Ticket { node: self.node, run: self.run, number }
    }

    fn dispatch(&mut self, dispatch: Dispatch) {
        let (order, ticket) = (self.order.clone(), self.ticket(dispatch.number));
        self.sending.push(Box::pin(async move {
            for message in Message::carrying(&dispatch.proposal, ticket, dispatch.settled_below) {
                match message {
                    Ok(message) => order.propose(message).await,
                    // It then counts as lost on the way, and is sent again.
                    Err(error) => {
                        tracing::error!(%error, "cannot read back a large write set");
                        break;
                    }
                }
            }
            dispatch
        }));
    }

    /// Drives what is being sent, until one proposal has gone. Cancel-safe.
    pub async fn send(&mut self) -> Option<()> {
        let dispatch = self.sending.next().await?;
        self.outbox.sent(&dispatch, Instant::now());
        Some(())
    }

    pub fn delivered(&mut self, ticket: Ticket) -> Waiter {
        let is_ours = ticket == self.ticket(ticket.number);
        is_ours.then(|| self.outbox.delivered(ticket.number)).flatten().unwrap_or(Waiter::Nobody)
    }

    pub fn set_link(&mut self, epoch: Option<u64>) {
        self.outbox.set_link(epoch, Instant::now());
    }

    pub fn tend(&mut self, is_reading: bool) {
        let now = Instant::now();
        if self.outbox.is_cut_off(now) {
            self.abandon_all();
        }
        for dispatch in self.outbox.due(now, is_reading) {
            self.dispatch(dispatch);
        }
    }

    /// If anything had got out, the run ends here. That preserves what the cluster knows of it, for whoever asks.
    pub fn abandon_all(&mut self) {
        let mut any_sent = false;
        for (number, waiter, sent) in self.outbox.abandon() {
            any_sent |= sent;
            if let Waiter::Session(answer, _) = waiter {
                let id = self.ticket(number).to_string();
                let _ = answer.send(if sent { Verdict::InDoubt { id } } else { Verdict::Unavailable });
            }
        }
        if any_sent {
            self.sending.clear();
            self.run += 1;
        }
    }
}
