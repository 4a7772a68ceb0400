//! All that passes between a session and its driver, apart from bytes.

use std::time::{Duration, Instant};

use super::error::{ClientError, Disconnect};
use super::question::{LockRequest, Question};
use super::routine::Handover;
use crate::replica::{Chore, Eviction, Finding, Functions, Isolation, Objection, Settings};
use crate::wire::frame::Frame;
use crate::writeset::{DatabaseCommand, Version};

/// What a session starts from.
pub struct Login {
    /// The backend's ParameterStatus messages, and its BackendKeyData.
    pub parameters: Vec<Frame>,
    pub key_data: Frame,
    /// The value of `pgchorus.consistency`.
    pub consistency: String,
    /// It has asked for the writer.
    pub is_routed: bool,
    pub has_event_triggers: bool,
    pub checks_connection: bool,
    pub functions: Functions,
    pub secret: Vec<u8>,
    pub autocommit_retries: u32,
}

/// The node as it was just before an event is handled, and after the event's bytes were read.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub now: Instant,
    /// Every snapshot taken from now on includes this version.
    pub applied: Version,
    /// That includes every commit that has been acknowledged anywhere.
    pub is_fresh: bool,
    /// A client of some node may be listening for notifications in the session's database.
    pub has_listeners: bool,
    /// A serializable reader that began before this needs [`Operation::ConfirmReads`]. None if no reader ever has.
    pub doubtful_before: Option<Version>,
    /// About the schema of the session's database. None until somebody has looked.
    pub finding: Option<Finding>,
}

#[derive(Debug)]
pub enum Event {
    /// Bytes have entered the buffers or left a backlog, or a connection has ended.
    Moved,
    /// The client has sent a CancelRequest.
    Cancel,
    /// The applier needs a lock that the backend holds. It repeats this until it has the lock.
    Evict(Eviction),
    /// The session is to end as soon as it is between transactions.
    Shutdown(Disconnect),
    /// The node has ended the backend.
    Terminated(Disconnect),
    /// The deadline of the session's [`Interest`] has passed.
    Timeout,
    /// The [`Operation`] under way has ended.
    Done(Outcome),
}

/// Signals such as [`Event::Cancel`] are always welcome.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interest {
    /// The operation under way. The sockets are to be left alone.
    Operation,
    /// The sockets. A side is not read while the other is not taking its output, so memory stays bounded.
    Sockets {
        reads_client: bool,
        reads_backend: bool,
        /// False while the client's output is about to be completed, so that all of it goes in one packet.
        writes_client: bool,
        deadline: Option<Instant>,
        /// No request is under way, so buffers can shrink.
        is_idle: bool,
    },
}

#[derive(Debug)]
pub enum Action {
    /// At most one operation is under way.
    Start(Operation),
    /// Nobody waits for the operation under way any more.
    Abandon,
    /// Cancel what the backend is running.
    CancelBackend,
    Answer(Question),
    /// Take an advisory lock for the whole cluster, and tell the backend, which waits for that.
    Lock(LockRequest),
    /// Give up the advisory locks that the backend no longer holds.
    ReviewLocks,
    /// The transaction has committed. If the applier has done that, its notifications `are_lost`.
    RelayNotifications {
        are_lost: bool,
    },
    /// Undo [`Operation::OrderNotifications`].
    PostponeNotifications,
    /// The request that had precedence is over.
    EndPrecedence,
    /// Look at the database's schema, for later [`Facts`].
    SurveySchema,
    /// Put the database's sequences back on this node's values, after a `setval` that no extraction has followed.
    AlignSequences,
    LiftFences,
    /// Whether the applier is to wait a while for the backend's locks, before it has the session evicted.
    AskPatience(bool),
    /// Pass this on to the escort.
    HandOver(Handover),
    /// If the write set is certified, the applier is to commit it.
    GiveUpTurn,
    /// The backend has committed in its turn.
    ConfirmTurn,
    /// The client is about to hear that it has committed.
    Acknowledge,
    DropWriteSet,
    /// The client has been given this error.
    Count(ClientError),
    /// Close the backend's connection, carry out the remaining actions, and send the client what is left for it.
    Disconnect,
}

/// Work that takes time, and ends in the [`Outcome`] that is named here.
#[derive(Debug)]
pub enum Operation {
    /// Waits until this node shows every commit that has been acknowledged anywhere. `Finished`.
    Barrier,
    /// The same, as cheaply as can be, and failing at once without a majority. `Finished`.
    CatchUp,
    /// Like [`Action::ReviewLocks`], and waits until other nodes know. `Finished`.
    ReviewLocks,
    /// Has every node pass on the notifications of the channels in this result, and of no others. `Finished`.
    Listen(Frame),
    /// Gets ready to relay the transaction's notifications, and waits for its turn. `Finished`.
    OrderNotifications,
    /// Waits for the serializable commits under way, and fails if one has undermined what this one has read. `Finished`.
    ConfirmReads { began: Version },
    /// Stops other nodes from committing to these tables, and waits for what they have committed. `Finished`.
    Fence(Vec<String>),
    /// Waits for the commit that beat this session, and then for a random time. `Finished`.
    BackOff { winner: Option<Version>, up_to: Duration },
    /// Waits for its turn to keep other nodes off this table, and for what they have committed. `Finished`.
    TakePrecedence(String),
    /// Finds out whether a routine may commit, and if so gets ready to certify what it does. `Escorted`.
    Escort(Routine),
    /// `EscortEnded`.
    EndEscort,
    /// Has every node do it. `Finished`.
    Chore { chore: Chore, settings: Settings },
    /// Has the other nodes analyze what this one has within this time. `Finished`.
    RelayAnalysis { age: Duration },
    /// Has every node's applier run the command. `Finished`.
    Database { command: DatabaseCommand, is_forced: bool },
    /// Begins a write set with the extraction's result. The versions are what this node had applied before the
    /// transaction's first statement, and before the extraction. `Extracted`.
    Extract { result: Frame, began: Version, applied: Version },
    /// Adds the result of the call that the write set needed next. `Extracted`.
    Extend(Frame),
    /// Has the other members replay the write set of a transaction that has been open for this long. `Tried`.
    Trial { age: Duration },
    /// Compares their replays, given the definitions that were asked for, if the backend could still look. `Tried`.
    Compare(Option<Frame>),
    /// Submits the write set. `Decided`.
    Certify {
        /// The session wants a turn.
        is_held: bool,
        /// The backend was found to hold its locks after this version had been applied.
        locks_checked_at: Option<Version>,
    },
    /// Waits for the fence that the last decision named to be lifted. `Finished`.
    AwaitLift { deadline: Instant },
    /// `Turn`.
    AwaitTurn,
    /// `Reached`.
    AwaitVersion { version: Version, timeout: Option<Duration> },
}

#[derive(Debug)]
pub enum Outcome {
    Finished(Result<(), ClientError>),
    Extracted(Result<Extraction, ClientError>),
    Tried(TrialResult),
    Decided(Decision),
    /// The version up to which all are visible, now that the turn has come. None if it never will.
    Turn(Option<Version>),
    Reached(Visibility),
    /// Whether it has an escort.
    Escorted(Result<bool, ClientError>),
    EscortEnded(EscortReport),
}

#[derive(Debug)]
pub struct Routine {
    /// The CALL or the DO.
    pub text: String,
    /// Where it may lock rows, as JSON.
    pub lockings: String,
    pub began: Version,
    pub notifies: bool,
}

#[derive(Debug, Default)]
pub struct EscortReport {
    /// A version that the routine's last transaction has seen from its start.
    pub began: Version,
    /// Why its last COMMIT has failed, if the backend does not know.
    pub error: Option<ClientError>,
    pub tentative_ids: Vec<String>,
    /// It has changed roles or databases on this node alone, and that has been taken back.
    pub has_undone_roles: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extraction {
    NeedsChunk,
    NeedsDefinitions,
    NeedsDependencies,
    /// The transaction has changed nothing that other nodes need.
    Empty,
    Complete {
        isolation: Isolation,
        needs_trial: bool,
    },
}

#[derive(Debug)]
pub enum TrialResult {
    /// No member has objected.
    Passed,
    /// A member has written the definitions with these labels, and the origin has not.
    NeedsDefinitions(Vec<String>),
    /// From now on the write set is a probe: it changes nothing, and loses to the same commits.
    Objected(Objection),
}

#[derive(Debug)]
pub enum Decision {
    Certified {
        version: Version,
        /// Under `elect`, the id of a commit that may yet be undone.
        tentative_id: Option<String>,
    },
    Lost {
        error: ClientError,
        winner: Version,
        /// The backend holds a lock on the row that was contended.
        is_locked: bool,
        /// The winner is a transaction of this node.
        is_local: bool,
    },
    /// Another node is about to alter one of its tables.
    Fenced(ClientError),
    Failed(ClientError),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Visibility {
    Visible,
    /// The node is restarting its applier, or the time is up.
    Delayed,
    /// The node has stopped at a commit that it cannot apply.
    Stopped,
}

impl Visibility {
    /// Gives the error unless the version is visible.
    pub fn or(self, error: ClientError) -> Result<(), ClientError> {
        if self == Self::Visible { Ok(()) } else { Err(error) }
    }
}
