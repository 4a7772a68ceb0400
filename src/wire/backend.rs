//! Messages towards the client.

use bytes::{Buf, BufMut};
pub use pgwire::messages::copy::{
    MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_IN_RESPONSE as COPY_IN,
};
pub use pgwire::messages::data::{
    MESSAGE_TYPE_BYTE_DATA_ROW as DATA_ROW, MESSAGE_TYPE_BYTE_NO_DATA as NO_DATA,
    MESSAGE_TYPE_BYTE_ROW_DESCRITION as ROW_DESCRIPTION,
};
pub use pgwire::messages::extendedquery::{
    MESSAGE_TYPE_BYTE_BIND_COMPLETE as BIND_COMPLETE, MESSAGE_TYPE_BYTE_CLOSE_COMPLETE as CLOSE_COMPLETE,
    MESSAGE_TYPE_BYTE_PARSE_COMPLETE as PARSE_COMPLETE, MESSAGE_TYPE_BYTE_PORTAL_SUSPENDED as PORTAL_SUSPENDED,
};
use pgwire::messages::response::CommandComplete;
pub use pgwire::messages::response::{
    MESSAGE_TYPE_BYTE_COMMAND_COMPLETE as COMMAND_COMPLETE, MESSAGE_TYPE_BYTE_EMPTY_QUERY_RESPONSE as EMPTY_QUERY,
    MESSAGE_TYPE_BYTE_ERROR_RESPONSE as ERROR, MESSAGE_TYPE_BYTE_NOTICE_RESPONSE as NOTICE,
    MESSAGE_TYPE_BYTE_NOTIFICATION_RESPONSE as NOTIFICATION, MESSAGE_TYPE_BYTE_READY_FOR_QUERY as READY_FOR_QUERY,
    TransactionStatus,
};
pub use pgwire::messages::startup::{
    MESSAGE_TYPE_BYTE_AUTHENTICATION as AUTHENTICATION, MESSAGE_TYPE_BYTE_BACKEND_KEY_DATA as KEY_DATA,
    MESSAGE_TYPE_BYTE_PARAMETER_STATUS as PARAMETER_STATUS,
};

use super::frame::{Frame, put_string, take_string};

/// FunctionCallResponse, which pgwire lacks.
pub const FUNCTION_RESULT: u8 = b'V';

/// Reads the body of a ReadyForQuery.
pub fn transaction_status(body: &[u8]) -> TransactionStatus {
    body.first().and_then(|&status| status.try_into().ok()).unwrap_or(TransactionStatus::Idle)
}

pub fn command_complete(tag: &str) -> Frame {
    Frame::of(&CommandComplete::new(tag.into()))
}

/// The first value of a DataRow, or that of a FunctionCallResponse, unless it is null.
pub fn first_value(frame: &Frame) -> Option<&[u8]> {
    let mut body = frame.body().get(if frame.tag() == DATA_ROW { 2 } else { 0 }..)?;
    let length = usize::try_from(body.try_get_i32().ok()?).ok()?;
    body.get(..length)
}

/// The fields of the server's ErrorResponse or NoticeResponse, in the client's encoding.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report(Vec<(u8, Vec<u8>)>);

impl Report {
    pub const LOCALIZED_SEVERITY: u8 = b'S';
    pub const SEVERITY: u8 = b'V';
    pub const CODE: u8 = b'C';
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const CONTEXT: u8 = b'W';
    pub const SCHEMA: u8 = b's';
    pub const CONSTRAINT: u8 = b'n';
    pub const ROUTINE: u8 = b'R';

    pub fn read(mut body: &[u8]) -> Self {
        let field = || Some((body.try_get_u8().ok()?, take_string(&mut body)?.to_vec()));
        Self(std::iter::from_fn(field).collect())
    }

    /// Empty if the field is absent.
    pub fn get(&self, field: u8) -> &[u8] {
        self.0.iter().find(|(name, _)| *name == field).map_or(&[], |(_, value)| value)
    }

    /// An empty value removes the field.
    pub fn with(mut self, field: u8, value: impl Into<Vec<u8>>) -> Self {
        match self.0.iter_mut().find(|(name, _)| *name == field) {
            Some((_, old)) => *old = value.into(),
            None => self.0.push((field, value.into())),
        }
        self.0.retain(|(name, value)| *name != field || !value.is_empty());
        self
    }

    pub fn code(&self) -> &[u8] {
        self.get(Self::CODE)
    }

    pub fn is_fatal(&self) -> bool {
        matches!(self.get(Self::SEVERITY), b"FATAL" | b"PANIC")
    }

    pub fn frame(&self) -> Frame {
        let is_error = self.is_fatal() || self.get(Self::SEVERITY) == b"ERROR";
        Frame::build(if is_error { ERROR } else { NOTICE }, |body| {
            for (field, value) in &self.0 {
                body.put_u8(*field);
                put_string(body, value);
            }
            body.put_u8(0);
        })
    }
}
