//! One client's connection after login, as a state machine without I/O.
//!
//! A driver fills the session's input buffers, reports each [`Event`], carries out each [`Action`] and sends what is in
//! the output buffers. The session never reads a clock, and never sees a write set.
//!
//! | Files, each using only those below it | Job |
//! | --- | --- |
//! | `machine` | Which transition follows from each state and event |
//! | `request`, `eviction` | Take the client's messages in turn, run a loser again, make way for the applier |
//! | `simple`, `extended` | Turn a message of either query protocol into tasks |
//! | `statement`, `routine` | What each kind of statement needs around it |
//! | `snapshot`, `staged`, `fence`, `database`, `block` | Those needs |
//! | `response` | What other nodes must know before the client hears that a request is over |
//! | `extraction`, `serializable`, `trial`, `certification`, `notification`, `commit` | The stages of a commit |
//! | `routing` | Hands each of the backend's replies to the client, or keeps it |
//! | `context`, `state`, and the rest | Data |

mod backend;
mod block;
mod calls;
mod certification;
mod client;
mod commit;
mod context;
mod database;
mod error;
mod eviction;
mod extended;
mod extraction;
mod fence;
mod interface;
mod machine;
mod notification;
mod prepared;
mod question;
mod replies;
mod request;
mod response;
mod rewrite;
mod routine;
mod routing;
mod segments;
mod serializable;
mod simple;
mod snapshot;
mod staged;
mod state;
mod statement;
#[cfg(test)]
mod tests;
mod transaction;
mod trial;

pub use self::commit::TURN_TIMEOUT;
use self::context::Context;
pub use self::error::{ClientError, Disconnect};
pub use self::fence::FENCE_TIMEOUT;
pub use self::interface::{
    Action, Decision, EscortReport, Event, Extraction, Facts, Interest, Login, Operation, Outcome, Routine,
    TrialResult, Visibility,
};
pub use self::question::{AdvisoryLock, LockRequest, Question, Topic};
pub use self::request::LONGEST_PRECEDENCE;
pub use self::routine::{Handover, Part};
use self::state::State;
use crate::wire::Buffers;

pub struct Session {
    state: State,
    context: Context,
}

impl Session {
    /// Ends the login, by telling the client that it may send queries.
    pub fn new(login: Login, client: Buffers, backend: Buffers, facts: Facts) -> Self {
        Self { state: State::Ready, context: Context::new(login, client, backend, facts) }
    }

    /// Goes as far as the event allows. The actions that result must be carried out before any more output is sent.
    pub fn handle(&mut self, event: Event, facts: Facts) {
        self.context.facts = facts;
        let state = std::mem::replace(&mut self.state, State::Closed);
        self.context.is_caught_up &= self.context.client.buffers.input.len() <= self.context.unread_bytes;
        self.state = machine::handle(&mut self.context, state, event);
        self.context.unread_bytes = self.context.client.buffers.input.len();
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.context.next_action()
    }

    /// What the next event may come from.
    pub fn interest(&self) -> Interest {
        machine::interest(&self.context, &self.state)
    }

    pub fn client_buffers(&mut self) -> &mut Buffers {
        &mut self.context.client.buffers
    }

    pub fn backend_buffers(&mut self) -> &mut Buffers {
        &mut self.context.backend.buffers
    }
}
