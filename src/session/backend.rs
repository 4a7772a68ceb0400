//! The backend's side of a session: the client's messages, with the proxy's own requests slipped in among them.

use std::sync::LazyLock;

use bytes::{BufMut, BytesMut};
use pgwire::messages::extendedquery::{Bind, Close, Execute, Flush, Sync};

use super::calls::Call;
use super::replies::{Audience, Replies};
use crate::replica::Functions;
use crate::wire::backend::{Report, TransactionStatus, first_value};
use crate::wire::frame::{Frame, encode};
use crate::wire::frontend::{self, Target};
use crate::wire::{BACKLOG_BYTES, Buffers};

/// Of our statement and portal. Having a name keeps them clear of the client's unnamed ones.
const NAME: &str = "pgchorus proxy";

/// Messages that every commit needs, encoded once.
static CLOSE_STATEMENT: LazyLock<Frame> =
    LazyLock::new(|| Frame::of(&Close::new(frontend::STATEMENT, Some(NAME.into()))));
static CLOSE_PORTAL: LazyLock<Frame> = LazyLock::new(|| Frame::of(&Close::new(frontend::PORTAL, Some(NAME.into()))));
static BIND: LazyLock<Frame> =
    LazyLock::new(|| Frame::of(&Bind::new(Some(NAME.into()), Some(NAME.into()), vec![], vec![], vec![])));
static EXECUTE: LazyLock<Frame> = LazyLock::new(|| Frame::of(&Execute::new(Some(NAME.into()), 0)));

/// The outcome of our own requests in one wait.
#[derive(Debug, Default)]
pub struct Answer {
    /// The last DataRow or FunctionCallResponse.
    pub result: Option<Frame>,
    /// The one before it.
    pub earlier_result: Option<Frame>,
    /// The first error.
    pub error: Option<Report>,
    /// The backend died before it had answered them all.
    pub is_lost: bool,
}

impl Answer {
    pub fn is_success(&self) -> bool {
        self.error.is_none() && !self.is_lost
    }

    /// None for a null.
    pub fn value(&self) -> Option<&[u8]> {
        self.result.as_ref().and_then(first_value)
    }
}

pub struct Backend {
    pub buffers: Buffers,
    pub replies: Replies,
    pub answer: Answer,
    /// As of its last ReadyForQuery.
    pub status: TransactionStatus,
    /// It is reading COPY data.
    pub is_copying: bool,
    /// What is left of a row that is passing through without being gathered.
    pub streaming_bytes: usize,
    /// Kept until the client has been told the outcome of its commit.
    pub fatal_error: Option<Report>,
    functions: Functions,
    secret: Vec<u8>,
}

impl Backend {
    pub fn new(buffers: Buffers, functions: Functions, secret: Vec<u8>) -> Self {
        Self {
            buffers,
            replies: Replies::default(),
            answer: Answer::default(),
            status: TransactionStatus::Idle,
            is_copying: false,
            streaming_bytes: 0,
            fatal_error: None,
            functions,
            secret,
        }
    }

    pub fn is_backlogged(&self) -> bool {
        self.buffers.output.len() > BACKLOG_BYTES || self.replies.len() > BACKLOG_BYTES
    }

    fn output(&mut self) -> &mut BytesMut {
        &mut self.buffers.output
    }

    pub fn send(&mut self, message: &Frame, audience: Audience) {
        self.output().put_slice(message.bytes());
        self.replies.expect(message.tag(), audience);
    }

    /// Sends a message of the client's.
    pub fn forward(&mut self, message: &Frame) {
        match message.tag() {
            frontend::FLUSH | frontend::COPY_DATA => self.output().put_slice(message.bytes()),
            frontend::COPY_DONE | frontend::COPY_FAIL => {
                self.output().put_slice(message.bytes());
                // The backend has ignored every Flush during the COPY.
                encode(self.output(), &Flush::new());
            }
            _ => self.send(message, Audience::Client),
        }
    }

    /// Runs a statement without ending the implicit transaction that it may be in.
    pub fn run(&mut self, statement: &[u8], audience: Audience) {
        // The client has sent no Parse or Bind for it, and must not see their replies.
        let preparing = if audience == Audience::Client { Audience::Both } else { audience };
        // A failure of the last one would have left it behind.
        self.send(&CLOSE_PORTAL, Audience::Proxy);
        self.parse(statement, preparing);
        self.send(&BIND, preparing);
        self.send(&EXECUTE, audience);
        self.send(&CLOSE_PORTAL, Audience::Proxy);
        self.send(&CLOSE_STATEMENT, Audience::Proxy);
    }

    /// Runs a statement, and learns the transaction's status after it.
    pub fn run_and_sync(&mut self, statement: &[u8], audience: Audience) {
        self.run(statement, audience);
        self.sync(Audience::Proxy);
    }

    /// Does the same for the proxy alone, and more cheaply, but drops the client's unnamed statement.
    pub fn query(&mut self, statement: &[u8]) {
        self.send(&frontend::query(statement), Audience::Proxy);
    }

    pub fn roll_back(&mut self) {
        self.run_and_sync(b"ROLLBACK", Audience::Proxy);
    }

    /// Has the backend parse a statement, and no more.
    pub fn check(&mut self, statement: &[u8], audience: Audience) {
        self.parse(statement, audience);
        self.send(&CLOSE_STATEMENT, Audience::Proxy);
    }

    fn parse(&mut self, statement: &[u8], audience: Audience) {
        self.send(&CLOSE_STATEMENT, Audience::Proxy);
        frontend::parse(self.output(), NAME.as_bytes(), statement);
        self.replies.expect(frontend::PARSE, audience);
    }

    /// Closes a statement that the client has prepared.
    pub fn close(&mut self, name: &[u8]) {
        frontend::close(self.output(), Target::Statement(name));
        self.replies.expect(frontend::CLOSE, Audience::Proxy);
    }

    pub fn sync(&mut self, audience: Audience) {
        encode(self.output(), &Sync::new());
        self.replies.expect(frontend::SYNC, audience);
    }

    /// Asks for the replies that the backend is holding back, if there are any.
    pub fn flush(&mut self) {
        if self.replies.take_need_for_flush() {
            encode(self.output(), &Flush::new());
        }
    }

    /// PostgreSQL's functions that change a large object have stand-ins.
    pub fn redirect(&self, call: Frame) -> Frame {
        frontend::redirect(call, |function| self.functions.stand_ins.get(&function).copied())
    }

    /// Outside a block, this also commits.
    pub fn call(&mut self, call: Call) {
        call.encode(&self.functions, &self.secret, &mut self.buffers.output);
        self.replies.expect(frontend::FUNCTION_CALL, call.audience());
    }
}
