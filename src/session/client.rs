//! The client's side of a session: what it is about to be told, and may yet not be.

use bytes::{BufMut, BytesMut};
use pgwire::messages::response::ReadyForQuery;

use crate::wire::backend::{self, TransactionStatus};
use crate::wire::frame::{Frame, HEADER_BYTES, encode, take_string};
use crate::wire::sql::{Dialect, Encoding};
use crate::wire::{BACKLOG_BYTES, Buffers};

/// Past this, output streams and the statement can no longer be run again.
const HOLD_BYTES: usize = 64 << 10;

pub struct Client {
    pub buffers: Buffers,
    pub dialect: Dialect,
    /// From PostgreSQL 18 on, a pipeline is a transaction block that only a Sync ends.
    pub has_pipeline_blocks: bool,
    speaks_utf8: bool,
    /// The response to a request that may be run again.
    held: BytesMut,
    is_holding: bool,
    /// PostgreSQL commits a simple Query before it completes the last statement, so ours waits for the verdict.
    completion: BytesMut,
    defers_completion: bool,
    /// The asynchronous messages come just before ReadyForQuery, and outlive a second attempt.
    notifications: BytesMut,
    parameters: Vec<Parameter>,
    have_parameters_changed: bool,
}

/// The backend reports at each ReadyForQuery, and the client must not hear of a value that came and went between ours.
struct Parameter {
    told: Option<Box<[u8]>>,
    current: Box<[u8]>,
}

impl Client {
    pub fn new(buffers: Buffers) -> Self {
        Self {
            buffers,
            dialect: Dialect::default(),
            has_pipeline_blocks: false,
            speaks_utf8: true,
            held: BytesMut::new(),
            is_holding: false,
            completion: BytesMut::new(),
            defers_completion: false,
            notifications: BytesMut::new(),
            parameters: Vec::new(),
            have_parameters_changed: false,
        }
    }

    pub fn speaks_utf8(&self) -> bool {
        self.speaks_utf8
    }

    pub fn is_backlogged(&self) -> bool {
        self.buffers.output.len() > BACKLOG_BYTES
    }

    /// Keeps what follows from the client, for as long as that costs it nothing.
    pub fn hold(&mut self) {
        self.is_holding = true;
    }

    /// Whether the client has seen nothing since [`Self::hold`].
    pub fn is_holding(&self) -> bool {
        self.is_holding
    }

    pub fn forget(&mut self) {
        self.held.clear();
        self.completion.clear();
    }

    pub fn release(&mut self) {
        self.is_holding = false;
        self.buffers.output.put_slice(&self.held);
        self.held.clear();
    }

    pub fn defer_completion(&mut self) {
        self.defers_completion = true;
    }

    pub fn stop_deferring(&mut self) {
        self.settle_completion();
        self.defers_completion = false;
    }

    pub fn withdraw_completion(&mut self) {
        self.completion.clear();
    }

    /// The deferred completion was not the last statement's after all.
    pub fn settle_completion(&mut self) {
        if !self.completion.is_empty() {
            let completion = self.completion.split();
            self.append(&completion);
        }
    }

    pub fn say(&mut self, message: &Frame) {
        self.settle_completion();
        if self.defers_completion && message.tag() == backend::COMMAND_COMPLETE {
            self.completion.put_slice(message.bytes());
        } else {
            self.append(message.bytes());
        }
    }

    /// Adds a message, or a piece of one, that leaves a deferred completion where it is.
    pub fn append(&mut self, bytes: &[u8]) {
        if self.is_holding && self.held.len() + bytes.len() > HOLD_BYTES {
            self.release();
        }
        if self.is_holding { &mut self.held } else { &mut self.buffers.output }.put_slice(bytes);
    }

    pub fn notify(&mut self, notification: &Frame) {
        self.notifications.put_slice(notification.bytes());
        if self.notifications.len() > HOLD_BYTES {
            self.buffers.output.put(std::mem::take(&mut self.notifications));
        }
    }

    /// A notice of ours, which outlives a second attempt and may come while a row is passing through.
    pub fn warn(&mut self, notice: &Frame) {
        self.notifications.put_slice(notice.bytes());
    }

    pub fn set_parameter(&mut self, status: &Frame) {
        let mut body = status.body();
        let name = take_string(&mut body);
        match (name, take_string(&mut body)) {
            (Some(b"client_encoding"), Some(encoding)) => {
                self.dialect.encoding = Encoding::named(encoding);
                self.speaks_utf8 = encoding == b"UTF8";
            }
            (Some(b"server_version"), Some(version)) => self.has_pipeline_blocks = version >= &b"18"[..],
            (Some(b"standard_conforming_strings"), Some(value)) => self.dialect.backslash_escapes = value == b"off",
            _ => {}
        }
        let current = status.bytes().into();
        match self.parameters.iter_mut().find(|known| take_string(&mut &known.current[HEADER_BYTES..]) == name) {
            Some(known) => known.current = current,
            None => self.parameters.push(Parameter { told: None, current }),
        }
        self.have_parameters_changed = true;
    }

    pub fn release_asynchronous(&mut self) {
        self.buffers.output.put(std::mem::take(&mut self.notifications));
        if std::mem::take(&mut self.have_parameters_changed) {
            for parameter in self.parameters.iter_mut().filter(|known| known.told.as_ref() != Some(&known.current)) {
                self.buffers.output.put_slice(&parameter.current);
                parameter.told = Some(parameter.current.clone());
            }
        }
    }

    /// Ends a request. The backend's own ReadyForQuery never reaches the client.
    pub fn finish(&mut self, status: TransactionStatus) {
        self.settle_completion();
        self.release();
        self.release_asynchronous();
        encode(&mut self.buffers.output, &ReadyForQuery::new(status));
        self.defers_completion = false;
        if self.held.capacity() > HOLD_BYTES / 8 {
            self.held = BytesMut::new();
        }
    }
}
