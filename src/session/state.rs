//! What a session is waiting for, and what it has left to do for the client's present message.

use std::sync::Arc;
use std::time::Instant;

use super::error::{ClientError, Disconnect};
use super::prepared::Plan;
use super::segments::Query;
use super::staged::Stage;
use crate::replica::{Isolation, Objection};
use crate::wire::backend::Report;
use crate::wire::frame::Frame;
use crate::wire::sql::Hints;
use crate::writeset::Version;

/// A state whose name starts with `Before` has sent nothing yet, and lets the replies to earlier messages arrive.
#[derive(Debug)]
pub enum State {
    /// Takes the next task, or else the client's next message.
    Ready,
    Draining,
    /// The client has sent Terminate.
    BeforeTerminate,
    Closing(Disconnect),
    Closed,

    // Requests.
    BeforeQuery(Frame),
    BeforeSyntaxCheck(Query),
    CheckingSyntax(Query),
    BeforeFunctionCall(Frame),
    /// ReadyForQuery comes next, unless the request is run again.
    BeforeReady,
    /// Holds the messages to run again.
    BackingOff(Vec<Frame>),
    ReviewingLocks,
    RelayingAnalysis,
    ListingChannels {
        ends_request: bool,
    },
    Subscribing {
        ends_request: bool,
    },

    // Statements.
    BeforeReadingConsistency,
    ReadingConsistency,
    AwaitingBarrier,
    CatchingUp(Reader),
    BeforeFence(Vec<Vec<u8>>),
    ResolvingTables,
    Fencing(Vec<String>),
    /// The statement that needs a follow-up is running.
    BeforeFollowUp(Arc<Plan>),
    DescribingSession(Arc<Plan>),
    /// Holds the command tag.
    RunningDatabaseCommand(&'static str),
    BeforeEscort(Statement),
    AwaitingEscort(Statement),
    RunningRoutine,
    /// Holds the backend's error.
    EndingEscort(Option<Report>),
    DescribingTargets,
    Rehearsing(Arc<Plan>),
    DoingChore,
    BeforeAbort(ClientError),
    /// Puts the transaction into the failed state, to match an error of ours.
    Aborting(ClientError),

    // Transaction blocks.
    BeforeAdoptingBlock(Frame),
    /// The client's BEGIN is taking over a block that we opened.
    AdoptingBlock,
    BeforeLeavingBlock(Arc<Plan>),
    /// Our block is being rolled back, so that the statement can run outside it.
    LeavingBlock(Arc<Plan>),
    BeforeRollback(Statement),
    RollingBack {
        chain: bool,
    },
    CommittingWithoutBlock,
    BeforeRefusingPrepare,
    RefusingPrepare,
    BeforeEviction,
    /// An evicted transaction is being replaced by an empty one.
    Evicting,

    // Commits, in the order of their stages.
    Extracting(Extracting),
    BuildingWriteSet(Extracting),
    ReadingIsolation(CommitPoint),
    ConfirmingReads(CommitPoint),
    OrderingNotifications(Extracted),
    /// The transaction has nothing for other nodes.
    CommittingLocally {
        chain: bool,
    },
    OnTrial(Submission),
    DescribingDefinitions(Submission),
    Certifying(Submission),
    /// Rolls the transaction back while an operation goes on, and then returns to the state that waits for it.
    Yielding(Box<State>),
    /// Holds the error to give if the winner does not become visible.
    AwaitingWinner(Submission, ClientError),
    AwaitingLift(Submission),
    CheckingLocks(Submission, Version),
    AwaitingProbe(Objection),
    AwaitingTurn(Certified),
    Committing {
        certified: Certified,
        deadline: Instant,
    },
    /// The backend has committed, and the node has yet to count the version as applied.
    Publishing(Certified),
    LeavingToApplier(Certified),
    AwaitingApplier {
        certified: Certified,
        has_backend: bool,
    },
    /// Begins the transaction that COMMIT AND CHAIN would have.
    Chaining(Certified),
    /// Rolls back a transaction that could not commit.
    Discarding,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Nothing,
    Client,
    /// Every reply that the backend owes.
    Replies,
    /// The same, but the state is dropped if the client has been given an error by then.
    Success,
    /// The same as `Replies`, and nothing may cancel those requests.
    Shielded,
    /// The same as `Shielded`, and the session goes on if the backend dies, since the client is owed an outcome.
    Owed,
    Operation {
        ends_on_cancel: bool,
        ends_on_eviction: bool,
    },
    Never,
}

impl State {
    pub fn wait(&self) -> Wait {
        let operation = |ends_on_cancel, ends_on_eviction| Wait::Operation { ends_on_cancel, ends_on_eviction };
        match self {
            Self::Ready => Wait::Client,
            Self::Closing(_) => Wait::Nothing,
            Self::Closed => Wait::Never,

            Self::Draining
            | Self::BeforeTerminate
            | Self::BeforeSyntaxCheck(_)
            | Self::BeforeReady
            | Self::BeforeEviction
            | Self::RunningRoutine
            | Self::Rehearsing(_)
            | Self::Extracting(_)
            // It runs the queries of held cursors, which may need cancelling.
            | Self::CommittingLocally { .. } => Wait::Replies,

            Self::BeforeQuery(_)
            | Self::BeforeFunctionCall(_)
            | Self::BeforeReadingConsistency
            | Self::BeforeFence(_)
            | Self::ResolvingTables
            | Self::BeforeFollowUp(_)
            | Self::DescribingSession(_)
            | Self::BeforeEscort(_)
            | Self::DescribingTargets
            | Self::BeforeRefusingPrepare
            | Self::BeforeAbort(_)
            | Self::BeforeAdoptingBlock(_)
            | Self::AdoptingBlock
            | Self::BeforeLeavingBlock(_)
            | Self::BeforeRollback(_)
            | Self::CommittingWithoutBlock => Wait::Success,

            Self::CheckingSyntax(_)
            | Self::ReadingConsistency
            | Self::ReadingIsolation(_)
            | Self::Aborting(_)
            | Self::RefusingPrepare
            | Self::LeavingBlock(_)
            | Self::RollingBack { .. }
            | Self::Evicting
            | Self::Discarding => Wait::Shielded,

            Self::ListingChannels { .. }
            | Self::DescribingDefinitions(_)
            | Self::Yielding(_)
            | Self::CheckingLocks(..)
            | Self::Committing { .. }
            | Self::LeavingToApplier(_)
            | Self::Chaining(_) => Wait::Owed,

            Self::OnTrial(submission) | Self::OrderingNotifications(Extracted::Certification(submission, _)) => {
                operation(true, submission.is_held)
            }
            Self::BackingOff(_)
            | Self::AwaitingBarrier
            | Self::CatchingUp(_)
            | Self::ConfirmingReads(_)
            | Self::OrderingNotifications(_)
            | Self::Fencing(_)
            | Self::AwaitingEscort(_)
            | Self::AwaitingWinner(..)
            | Self::AwaitingLift(_) => operation(true, true),
            // Once the write set is on its way it is too late to cancel, as it is in PostgreSQL's own commit.
            Self::Certifying(submission) => operation(false, submission.is_held),
            Self::AwaitingTurn(_) => operation(false, true),
            Self::BuildingWriteSet(_) | Self::DoingChore | Self::RelayingAnalysis => operation(true, false),
            Self::RunningDatabaseCommand(_)
            | Self::ReviewingLocks
            | Self::EndingEscort(_)
            | Self::Subscribing { .. }
            | Self::AwaitingProbe(_)
            | Self::Publishing(_)
            | Self::AwaitingApplier { .. } => operation(false, false),
        }
    }
}

/// What the session catches up for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reader {
    Snapshot,
    /// A statement that takes none, but names things.
    Names,
    /// Those of a COMMIT, which has to end its transaction whatever happens.
    DeferredTriggers,
}

/// A step in handling one message of the client's. After an error, only those that end the request are taken.
#[derive(Debug)]
pub enum Task {
    /// Comes before any message that may take the transaction's first snapshot.
    PrepareSnapshot(Arc<Plan>),
    Forward(Frame),
    RunPart(Part),
    Execute(Statement),
    /// The rest of `Execute`, once the statement's tables are fenced.
    Send(Statement, Hints),
    Stage(Stage),
    Drain,
    /// Commits our block, if one is open.
    CloseBlock,
    CloseFailedBlock,
    Finish,
}

impl Task {
    pub fn ends_request(&self) -> bool {
        matches!(self, Self::CloseBlock | Self::CloseFailedBlock | Self::Finish)
    }
}

#[derive(Debug)]
pub struct Statement {
    pub plan: Arc<Plan>,
    /// The Query, Execute or FunctionCall that has the backend run it.
    pub message: Frame,
}

/// A piece of a client's Query, which goes to the backend as a Query of its own.
#[derive(Debug)]
pub struct Part {
    pub statement: Statement,
    pub opens: Option<Opener>,
    /// How many characters of the client's Query come before it.
    pub position_offset: usize,
    pub is_last: bool,
}

/// Who opens a transaction block for a [`Part`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Opener {
    Client,
    Proxy,
}

/// Where a transaction is to commit.
#[derive(Debug)]
pub enum CommitPoint {
    /// At the end of a Query, or at a Sync, where PostgreSQL would commit it unasked.
    Implicit,
    Statement {
        message: Frame,
        chain: bool,
    },
}

impl CommitPoint {
    pub fn chains(&self) -> bool {
        matches!(self, Self::Statement { chain: true, .. })
    }
}

#[derive(Debug)]
pub struct Extracting {
    pub point: CommitPoint,
    /// What this node had applied when the extraction was first asked for.
    pub applied: Version,
    /// The call is the one for plain transactions.
    pub is_plain: bool,
    pub call: ExtractionCall,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ExtractionCall {
    /// `is_blind` says that a statement was still running, and so may have waited for a later version than `applied`.
    First {
        is_blind: bool,
    },
    /// The first call has only lifted the session's timeouts.
    Second,
    Later,
}

/// What follows the extraction.
#[derive(Debug)]
pub enum Extracted {
    LocalCommit(CommitPoint),
    /// With the version at which its locks were last checked, if it is submitted again.
    Certification(Submission, Option<Version>),
}

/// A transaction between its extraction and its verdict.
#[derive(Debug)]
pub struct Submission {
    pub point: CommitPoint,
    pub isolation: Isolation,
    pub is_plain: bool,
    /// The backend still has the transaction open, and so can commit it itself.
    pub is_held: bool,
    /// If there is one, the write set is only a probe.
    pub objection: Option<Objection>,
    /// When to stop submitting it again. Set when it is first submitted.
    pub deadline: Option<Instant>,
}

/// A transaction that commits, whatever becomes of its session.
#[derive(Debug)]
pub struct Certified {
    pub point: CommitPoint,
    pub isolation: Isolation,
    /// Its guard has yet to fire, and will record the version.
    pub is_plain: bool,
    pub version: Version,
}
