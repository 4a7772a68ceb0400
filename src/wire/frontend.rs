//! Messages towards the server: the few fields that the proxy reads, and those of its own that carry a client's text.
//! pgwire's types would take that text for UTF-8.

use bytes::{Buf, BufMut, BytesMut};
pub use pgwire::messages::copy::{
    MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_DONE as COPY_DONE,
    MESSAGE_TYPE_BYTE_COPY_FAIL as COPY_FAIL,
};
pub use pgwire::messages::extendedquery::{
    MESSAGE_TYPE_BYTE_BIND as BIND, MESSAGE_TYPE_BYTE_CLOSE as CLOSE, MESSAGE_TYPE_BYTE_DESCRIBE as DESCRIBE,
    MESSAGE_TYPE_BYTE_EXECUTE as EXECUTE, MESSAGE_TYPE_BYTE_FLUSH as FLUSH, MESSAGE_TYPE_BYTE_PARSE as PARSE,
    MESSAGE_TYPE_BYTE_SYNC as SYNC, TARGET_TYPE_BYTE_PORTAL as PORTAL, TARGET_TYPE_BYTE_STATEMENT as STATEMENT,
};
pub use pgwire::messages::simplequery::MESSAGE_TYPE_BYTE_QUERY as QUERY;
pub use pgwire::messages::startup::MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY as PASSWORD;
use pgwire::messages::startup::{GssEncRequest, SslRequest};
pub use pgwire::messages::terminate::MESSAGE_TYPE_BYTE_TERMINATE as TERMINATE;

use super::frame::{Frame, put, put_string, take_string};

/// pgwire lacks this message.
pub const FUNCTION_CALL: u8 = b'F';

const CANCEL_REQUEST_CODE: i32 = 80_877_102;

pub const TLS_REQUEST: &[u8] = b"\0\0\0\x08\x04\xd2\x16\x2f";

#[derive(Debug, PartialEq)]
pub enum Startup<'a> {
    Tls,
    Gssapi,
    Cancel { key_data: &'a [u8] },
    Login(LoginParameters<'a>),
}

/// Those of a startup packet, in order.
#[derive(Debug, PartialEq)]
pub struct LoginParameters<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> LoginParameters<'a> {
    fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.0.iter().rfind(|(given, _)| given.eq_ignore_ascii_case(name.as_bytes())).map(|&(_, value)| value)
    }

    pub fn user(&self) -> &'a [u8] {
        self.get("user").unwrap_or_default()
    }

    pub fn database(&self) -> &'a [u8] {
        self.get("database").filter(|name| !name.is_empty()).unwrap_or(self.user())
    }

    pub fn asks_for_replication(&self) -> bool {
        let is_off = |value: &[u8]| matches!(&value.to_ascii_lowercase()[..], b"0" | b"off" | b"no" | b"false");
        self.0.iter().any(|(name, value)| name == b"replication" && !is_off(value))
    }

    /// Given by itself, or among the `options`. Neither its name nor its value may need escaping.
    pub fn setting(&self, name: &str) -> Option<&'a [u8]> {
        let value = |word: &'a [u8]| {
            let word = word.strip_prefix(b"--").or(word.strip_prefix(b"-c")).unwrap_or(word);
            let (given, rest) = word.split_at_checked(name.len())?;
            rest.strip_prefix(b"=").filter(|_| given.eq_ignore_ascii_case(name.as_bytes()))
        };
        self.get(name).or_else(|| self.get("options")?.rsplit(u8::is_ascii_whitespace).find_map(value))
    }
}

/// Adds a parameter to a startup packet. One that the server is going to refuse stays as it is.
pub fn with_parameter(packet: &[u8], name: &str, value: &str) -> Vec<u8> {
    let (Some([0, 3]), Some(rest)) = (packet.get(4..6), packet.get(4..).and_then(|rest| rest.strip_suffix(b"\0\0")))
    else {
        return packet.into();
    };
    let body = [rest, b"\0", name.as_bytes(), b"\0", value.as_bytes(), b"\0\0"].concat();
    [&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat()
}

impl<'a> Startup<'a> {
    /// Whatever is not understood counts as a login, for the server to judge.
    pub fn read(packet: &'a [u8]) -> Self {
        let mut rest = packet.get(4..).unwrap_or_default();
        match rest.try_get_i32() {
            Ok(SslRequest::BODY_MAGIC_NUMBER) => Self::Tls,
            Ok(GssEncRequest::BODY_MAGIC_NUMBER) => Self::Gssapi,
            Ok(CANCEL_REQUEST_CODE) => Self::Cancel { key_data: rest },
            _ => Self::Login(LoginParameters(
                std::iter::from_fn(|| Some((take_string(&mut rest)?, take_string(&mut rest)?))).collect(),
            )),
        }
    }
}

/// The first two strings of a message: name and text of a Parse, or portal and statement of a Bind.
pub fn two_strings(frame: &Frame) -> Option<(&[u8], &[u8])> {
    let mut body = frame.body();
    Some((take_string(&mut body)?, take_string(&mut body)?))
}

/// The type that a Parse declares for a parameter, or 0.
pub fn parameter_type(parse: &Frame, place: usize) -> u32 {
    let mut body = parse.body();
    let count = take_string(&mut body).and(take_string(&mut body)).and(body.try_get_u16().ok()).unwrap_or(0);
    let mut oid = body.get(4 * place..).filter(|_| place < count.into()).unwrap_or_default();
    oid.try_get_u32().unwrap_or(0)
}

pub struct Parameter<'a> {
    pub is_binary: bool,
    /// None for a null.
    pub bytes: Option<&'a [u8]>,
}

pub fn parameters(bind: &Frame) -> Option<Vec<Parameter<'_>>> {
    let mut body = bind.body();
    take_string(&mut body).and(take_string(&mut body))?;
    let formats: Vec<_> = (0..body.try_get_u16().ok()?).map(|_| body.try_get_u16().ok()).collect::<Option<_>>()?;
    let count = body.try_get_u16().ok()?;
    let parameter = |place: u16| {
        let is_binary = formats.get(usize::from(place)).or(formats.first()) == Some(&1);
        match usize::try_from(body.try_get_i32().ok()?) {
            Ok(length) => Some(Parameter { is_binary, bytes: Some(body.split_off(..length)?) }),
            Err(_) => Some(Parameter { is_binary, bytes: None }),
        }
    };
    (0..count).map(parameter).collect()
}

/// The text of a Query, or the portal of an Execute.
pub fn first_string(frame: &Frame) -> Option<&[u8]> {
    take_string(&mut frame.body())
}

/// Has a FunctionCall call the function that `choose` gives for its own, if it gives one.
pub fn redirect(call: Frame, choose: impl FnOnce(u32) -> Option<u32>) -> Frame {
    let mut arguments = call.body();
    let Some(function) = arguments.try_get_u32().ok().and_then(choose) else { return call };
    Frame::build(FUNCTION_CALL, |body| {
        body.put_u32(function);
        body.put_slice(arguments);
    })
}

#[derive(Clone, Copy, PartialEq)]
pub enum Target<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

/// What a Describe or a Close is about.
pub fn target(frame: &Frame) -> Option<Target<'_>> {
    match frame.body().split_first()? {
        (&STATEMENT, mut name) => take_string(&mut name).map(Target::Statement),
        (&PORTAL, mut name) => take_string(&mut name).map(Target::Portal),
        _ => None,
    }
}

pub fn query(text: &[u8]) -> Frame {
    Frame::build(QUERY, |body| put_string(body, text))
}

pub fn parse(output: &mut BytesMut, name: &[u8], text: &[u8]) {
    put(output, PARSE, |body| {
        put_string(body, name);
        put_string(body, text);
        body.put_u16(0);
    });
}

pub fn close(output: &mut BytesMut, target: Target) {
    let (kind, name) = match target {
        Target::Statement(name) => (STATEMENT, name),
        Target::Portal(name) => (PORTAL, name),
    };
    put(output, CLOSE, |body| {
        body.put_u8(kind);
        put_string(body, name);
    });
}

/// Arguments and result are binary.
pub fn function_call(output: &mut BytesMut, function: u32, arguments: &[&[u8]]) {
    const BINARY: u16 = 1;
    put(output, FUNCTION_CALL, |body| {
        body.put_u32(function);
        body.put_u16(1);
        body.put_u16(BINARY);
        body.put_u16(arguments.len() as u16);
        for argument in arguments {
            body.put_u32(argument.len() as u32);
            body.put_slice(argument);
        }
        body.put_u16(BINARY);
    });
}

/// A `text[]` in binary form. The server converts its elements from the client's encoding.
pub fn text_array(elements: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let (dimensions, has_nulls, text_oid, lower_bound) = (1, 0, 25, 1);
    let mut array = Vec::new();
    for word in [dimensions, has_nulls, text_oid, elements.len() as u32, lower_bound] {
        array.put_u32(word);
    }
    for element in elements {
        array.put_u32(element.as_ref().len() as u32);
        array.put_slice(element.as_ref());
    }
    array
}
