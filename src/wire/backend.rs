//! Messages towards the client.

use bytes::{Buf, BufMut};

use super::frame::{Frame, put_string, take_string};

/// The transaction status in ReadyForQuery.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Idle,
    InBlock,
    Failed,
}

impl Status {
    pub fn read(body: &[u8]) -> Self {
        match body {
            b"T" => Self::InBlock,
            b"E" => Self::Failed,
            _ => Self::Idle,
        }
    }

    pub fn ready_for_query(self) -> &'static [u8] {
        match self {
            Self::Idle => b"Z\0\0\0\x05I",
            Self::InBlock => b"Z\0\0\0\x05T",
            Self::Failed => b"Z\0\0\0\x05E",
        }
    }
}

pub fn command_complete(tag: &str) -> Frame {
    Frame::build(b'C', |body| put_string(body, tag.as_bytes()))
}

/// The first value of a DataRow, or that of a FunctionCallResponse, unless it is null.
pub fn first_value(frame: &Frame) -> Option<&[u8]> {
    let mut body = frame.body().get(if frame.tag() == b'D' { 2 } else { 0 }..)?;
    let length = usize::try_from(body.try_get_i32().ok()?).ok()?;
    body.get(..length)
}

/// The fields of an ErrorResponse or a NoticeResponse.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report(Vec<(u8, Vec<u8>)>);

impl Report {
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

    pub fn new(severity: &str, code: &str, message: impl Into<Vec<u8>>) -> Self {
        Self::default()
            .with(b'S', severity)
            .with(Self::SEVERITY, severity)
            .with(Self::CODE, code)
            .with(Self::MESSAGE, message)
    }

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

    /// For a report of our own making, whose names are in UTF-8, towards a client that reads something else.
    pub fn into_ascii(mut self) -> Self {
        self.0.iter_mut().flat_map(|(_, value)| value).filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
        self
    }

    pub fn frame(&self) -> Frame {
        let is_error = self.is_fatal() || self.get(Self::SEVERITY) == b"ERROR";
        Frame::build(if is_error { b'E' } else { b'N' }, |body| {
            for (field, value) in &self.0 {
                body.put_u8(*field);
                put_string(body, value);
            }
            body.put_u8(0);
        })
    }
}
