//! What the client is about to be told, and may yet not be.

use bytes::{BufMut, BytesMut};

use crate::wire::backend::Status;
use crate::wire::frame::{Frame, HEADER_BYTES, take_string};

/// Past this, output streams and the statement can no longer be run again.
const HOLD_BYTES: usize = 64 << 10;

/// Every method takes `output`, the bytes that are on their way to the client.
#[derive(Default)]
pub struct Transcript {
    holding: bool,
    held: BytesMut,
    /// PostgreSQL commits a simple Query before it completes the last statement, so ours waits for the verdict.
    defers_completion: bool,
    completion: BytesMut,
    /// Notifications and changed parameters, which come just before ReadyForQuery and outlive a second attempt.
    notifications: BytesMut,
    parameters: Vec<Parameter>,
    parameters_changed: bool,
}

/// The server reports at each ReadyForQuery, and the client must not hear of a value that came and went between ours.
struct Parameter {
    told: Option<Box<[u8]>>,
    current: Box<[u8]>,
}

impl Transcript {
    /// Keeps what follows from the client, for as long as that costs it nothing.
    pub fn hold(&mut self) {
        self.holding = true;
    }

    /// Whether the client has seen nothing since [`Self::hold`].
    pub fn is_unseen(&self) -> bool {
        self.holding
    }

    pub fn forget(&mut self) {
        self.held.clear();
        self.completion.clear();
    }

    pub fn release(&mut self, output: &mut BytesMut) {
        self.holding = false;
        output.put_slice(&self.held);
        self.held.clear();
    }

    pub fn defer_completion(&mut self) {
        self.defers_completion = true;
    }

    pub fn withdraw_completion(&mut self) {
        self.completion.clear();
    }

    /// Adds a whole message.
    pub fn say(&mut self, message: &[u8], output: &mut BytesMut) {
        self.settle_completion(output);
        if self.defers_completion && message[0] == b'C' {
            self.completion.put_slice(message);
        } else {
            self.append(message, output);
        }
    }

    /// Adds a message, or a piece of one, that leaves a deferred completion where it is.
    pub fn append(&mut self, bytes: &[u8], output: &mut BytesMut) {
        if self.holding && self.held.len() + bytes.len() > HOLD_BYTES {
            self.release(output);
        }
        if self.holding { &mut self.held } else { output }.put_slice(bytes);
    }

    pub fn settle_completion(&mut self, output: &mut BytesMut) {
        if !self.completion.is_empty() {
            let completion = self.completion.split();
            self.append(&completion, output);
        }
    }

    pub fn notify(&mut self, notification: &Frame, output: &mut BytesMut) {
        self.notifications.put_slice(notification.bytes());
        if self.notifications.len() > HOLD_BYTES {
            output.put(std::mem::take(&mut self.notifications));
        }
    }

    pub fn set_parameter(&mut self, status: &Frame) {
        let current: Box<[u8]> = status.bytes().into();
        let name = |message: &[u8]| take_string(&mut &message[HEADER_BYTES..]).map(<[u8]>::to_vec);
        match self.parameters.iter_mut().find(|known| name(&known.current) == name(&current)) {
            Some(known) => known.current = current,
            None => self.parameters.push(Parameter { told: None, current }),
        }
        self.parameters_changed = true;
    }

    pub fn release_asides(&mut self, output: &mut BytesMut) {
        output.put(std::mem::take(&mut self.notifications));
        if std::mem::take(&mut self.parameters_changed) {
            for parameter in self.parameters.iter_mut().filter(|known| known.told.as_ref() != Some(&known.current)) {
                output.put_slice(&parameter.current);
                parameter.told = Some(parameter.current.clone());
            }
        }
    }

    pub fn finish(&mut self, status: Status, output: &mut BytesMut) {
        self.settle_completion(output);
        self.release(output);
        self.release_asides(output);
        output.put_slice(status.ready_for_query());
        self.defers_completion = false;
        if self.held.capacity() > HOLD_BYTES / 8 {
            self.held = BytesMut::new();
        }
    }
}
