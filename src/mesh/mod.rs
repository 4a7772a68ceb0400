//! What makes the nodes look like one server to their clients, whichever protocol orders the commits.
//!
//! Every node calls every other, and keeps that link open. Nothing here is stored, and no replica's data rests on it.
//!
//! | Files | Job |
//! | --- | --- |
//! | `link` | The sockets and the clock |
//! | `rules` | What a node does with each `message`, without I/O |
//! | `lease`, `freshness` | Reads that see every acknowledged commit, mostly without asking anybody |
//! | `lock` | Locks that hold across the cluster |
//! | `writer` | Which node takes the sessions that want a single writer |

mod freshness;
mod lease;
mod link;
mod lock;
mod message;
mod rules;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, join_all};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout_at};

use self::freshness::Freshness;
use self::lock::{Claim, Outcome, Ticket};
pub use self::lock::{LockMode, Party, Resource, ResourceKind, Wait, is_deadlocked};
pub use self::message::{Answer, Channels, Notification, Question};
use self::message::{Reply, Request};
pub use self::rules::Fitness;
use self::rules::{Output, Rules};
use crate::format::Format;
use crate::member::NodeId;
use crate::peer::Greeting;
use crate::protocol::Protocol;

/// A lock that finds no majority is asked for again, for about as long as it takes to notice that a node has gone.
const MAJORITY_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that is in touch again has delivered or given up its old write sets by then.
const STRAGGLER_LIMIT: Duration = Duration::from_secs(15);
const RETRY_AFTER: Duration = Duration::from_millis(20);

/// The part of a node that serves clients.
pub trait Host: Send + Sync {
    fn fitness(&self) -> Fitness;
    /// A node's questions are put in the order in which it asked them.
    fn answer(self: Arc<Self>, from: NodeId, question: Question) -> BoxFuture<'static, Answer>;
    fn on_link(self: Arc<Self>, node: NodeId, change: LinkChange);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkChange {
    /// The other node can be asked questions.
    Up,
    /// Questions to it may have been lost.
    Lost,
    /// Questions from it may have been.
    CallerLost,
    /// It has served its last client, and said so.
    Left,
}

pub struct Mesh {
    protocol: Protocol,
    greeting: Greeting,
    state: Mutex<State>,
    /// Wakes the commits that wait for a lease to come back.
    lease_returned: Notify,
    freshness: Freshness,
    writer: watch::Sender<Option<NodeId>>,
    /// The nodes that this one has called, and that have answered.
    linked: watch::Sender<BTreeSet<NodeId>>,
}

/// The rules, and where their output goes.
struct State {
    rules: Rules,
    ticked_at: Instant,
    link_opened_at: Instant,
    outbound: HashMap<NodeId, mpsc::UnboundedSender<Request>>,
    inbound: HashMap<NodeId, mpsc::UnboundedSender<Reply>>,
    last_question: u64,
    questions: HashMap<(NodeId, u64), oneshot::Sender<Answer>>,
    claimants: HashMap<Ticket, Claimant>,
}

struct Claimant {
    outcome: Option<oneshot::Sender<Outcome>>,
    holder: Holder,
}

/// A commit is under way on this node, which therefore grants no lease.
pub struct Committing<'a>(&'a Mesh);

impl Drop for Committing<'_> {
    fn drop(&mut self) {
        self.0.with_rules(Rules::end_commit);
    }
}

/// Released when dropped.
pub struct Lock {
    mesh: Arc<Mesh>,
    ticket: Ticket,
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.mesh.state().claimants.remove(&self.ticket);
        self.mesh.with_rules(|rules, now| rules.release(self.ticket, now));
    }
}

#[derive(Debug, PartialEq)]
pub enum LockError {
    /// Somebody else has it, and the caller would not wait.
    Taken,
    NoMajority,
}

#[derive(Clone)]
pub struct Holder {
    pub pid: i32,
    /// Called when a lock can no longer be counted on, well before anybody else can get it. It must not use the mesh.
    pub on_loss: Arc<dyn Fn() + Send + Sync>,
}

impl Holder {
    /// For a lock that only keeps things in a better order.
    pub fn unconcerned(pid: i32) -> Self {
        Self { pid, on_loss: Arc::new(|| ()) }
    }
}

impl Mesh {
    pub fn new(protocol: Protocol, greeting: Greeting) -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            rules: Rules::new(protocol.this_node(), u64::from(rand::random::<u32>()) << 31, now),
            ticked_at: now,
            link_opened_at: now,
            outbound: HashMap::new(),
            inbound: HashMap::new(),
            last_question: 0,
            questions: HashMap::new(),
            claimants: HashMap::new(),
        };
        Arc::new(Self {
            protocol,
            greeting,
            state: Mutex::new(state),
            lease_returned: Notify::new(),
            freshness: Freshness::default(),
            writer: watch::Sender::new(None),
            linked: watch::Sender::default(),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }

    /// Runs a step of the rules, and sends what results.
    fn with_rules<T>(&self, step: impl FnOnce(&mut Rules, Instant) -> T) -> T {
        self.step(&mut self.state(), step)
    }

    fn step<T>(&self, state: &mut State, step: impl FnOnce(&mut Rules, Instant) -> T) -> T {
        let now = Instant::now();
        // After a pause of the process, nothing may be done on the strength of what has expired meanwhile.
        if now >= state.ticked_at + link::TICK {
            state.ticked_at = now;
            state.rules.tick(now);
        }
        let result = step(&mut state.rules, now);
        while let Some(output) = state.rules.next_output() {
            match output {
                Output::Request(node, request) => drop(state.outbound.get(&node).map(|link| link.send(request))),
                Output::Reply(node, reply) => drop(state.inbound.get(&node).map(|link| link.send(reply))),
                Output::HangUp(node) => drop(state.inbound.remove(&node)),
                Output::LeaseReturned => self.lease_returned.notify_waiters(),
                Output::Writer(writer) => drop(self.writer.send_replace(writer)),
                Output::Lock(ticket, outcome) => {
                    let Some(claimant) = state.claimants.get_mut(&ticket) else { continue };
                    match claimant.outcome.take() {
                        Some(waiting) => drop(waiting.send(outcome)),
                        None => (claimant.holder.on_loss)(),
                    }
                }
            }
        }
        result
    }

    /// Locks and the writer rest on majorities, which `elect` does without, and on links, which release 0.1.0 lacks.
    pub fn has_quorums(&self) -> bool {
        self.greeting.format.get() >= Format::TWO && !self.protocol.is_optimistic()
    }

    pub fn reaches_all(&self) -> bool {
        self.linked.borrow().len() + 1 >= self.protocol.member_count()
    }

    /// Whether a write set may still be on its way from a node that has lost its locks.
    pub fn may_have_stragglers(&self) -> bool {
        !self.reaches_all() || self.state().link_opened_at.elapsed() < STRAGGLER_LIMIT
    }

    pub fn greeting(&self) -> &Greeting {
        &self.greeting
    }

    pub fn writer(&self) -> watch::Receiver<Option<NodeId>> {
        self.writer.subscribe()
    }

    /// Makes this node the writer, if it is fit to be.
    pub fn nominate(&self) {
        self.with_rules(|rules, _| rules.nominate());
    }

    pub fn linked(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.linked.subscribe()
    }

    /// Waits until no other node holds a lease. It comes before a write set is submitted, and is kept until the verdict.
    pub async fn begin_commit(&self) -> Committing<'_> {
        let (mut must_wait, committing) = (self.with_rules(Rules::begin_commit), Committing(self));
        while must_wait {
            let returned = self.lease_returned.notified();
            match self.with_rules(|rules, now| rules.leased_until(now)) {
                Some(expiry) => drop(timeout_at(expiry.into(), returned).await),
                None => must_wait = false,
            }
        }
        committing
    }

    /// The question is sent at once. There is no answer if the link is down, or goes down.
    pub fn ask(&self, node: NodeId, question: Question) -> impl Future<Output = Option<Answer>> + use<> {
        let ((answer, answered), mut state) = (oneshot::channel(), self.state());
        state.last_question += 1;
        let number = state.last_question;
        if state.outbound.get(&node).is_some_and(|link| link.send(Request::Ask(number, question)).is_ok()) {
            state.questions.insert((node, number), answer);
        }
        async { answered.await.ok() }
    }

    pub fn ask_all(&self, question: &Question) -> impl Future<Output = Vec<Option<Answer>>> + use<> {
        let linked = self.linked.borrow().clone();
        join_all(linked.into_iter().map(|node| self.ask(node, question.clone())))
    }

    /// Dropping the future gives up the place in the queue.
    pub async fn lock(
        self: &Arc<Self>,
        holder: &Holder,
        resource: Resource,
        mode: LockMode,
        waits: bool,
    ) -> Result<Lock, LockError> {
        let mut gives_up_at = None;
        loop {
            let (outcome, decided) = oneshot::channel();
            let lock = {
                let mut state = self.state();
                let ticket = state.rules.next_ticket();
                state.claimants.insert(ticket, Claimant { outcome: Some(outcome), holder: holder.clone() });
                let claim = Claim { ticket, pid: holder.pid, resource: resource.clone(), mode, waits, is_held: false };
                self.step(&mut state, |rules, now| rules.claim(claim, now));
                Lock { mesh: Arc::clone(self), ticket }
            };
            match decided.await {
                Ok(Outcome::Granted) => return Ok(lock),
                Ok(Outcome::Denied) => return Err(LockError::Taken),
                Ok(Outcome::Interrupted) => gives_up_at = None,
                _ if *gives_up_at.get_or_insert(Instant::now() + MAJORITY_TIMEOUT) < Instant::now() => {
                    return Err(LockError::NoMajority);
                }
                _ => {}
            }
            drop(lock);
            sleep(RETRY_AFTER).await;
        }
    }

    /// Who waits for whose advisory lock, as far as this node has been asked for them.
    pub fn lock_waits(&self) -> Vec<Wait> {
        self.with_rules(|rules, _| rules.lock_waits())
    }

    /// Lets the others stop counting on this node at once, and not only when its leases have run out.
    pub async fn leave(&self) {
        self.with_rules(|rules, _| rules.leave());
        let _ = tokio::time::timeout(link::TICK, self.ask_all(&Question::Sync)).await;
    }
}
