//! Finds where messages begin and end. A length is only ever compared, never allocated for.

use bytes::{BufMut, Bytes, BytesMut};
use pgwire::messages::Message;

use super::frontend::{
    BIND, CLOSE, COPY_DATA, COPY_DONE, COPY_FAIL, DESCRIBE, EXECUTE, FLUSH, FUNCTION_CALL, PARSE, PASSWORD, QUERY,
    SYNC, TERMINATE,
};

pub const HEADER_BYTES: usize = 5;

/// PostgreSQL's own limits: on messages that carry data, on the rest, and on those before login.
const LARGE_BYTES: usize = (1 << 30) - 2;
const SMALL_BYTES: usize = 10_000;
const PASSWORD_BYTES: usize = 65_535;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("invalid frontend message type {0}")]
    Tag(u8),
    #[error("invalid message length")]
    Length,
    #[error("invalid length of startup packet")]
    StartupLength,
}

/// One whole message, header included.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame(Bytes);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    pub tag: u8,
    /// Of the whole message.
    pub size_bytes: usize,
}

impl Header {
    pub fn peek(input: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(&[tag, length @ ..]) = input.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        match usize::try_from(i32::from_be_bytes(length)) {
            Ok(length @ 4..) => Ok(Some(Self { tag, size_bytes: length + 1 })),
            _ => Err(Malformed::Length),
        }
    }

    pub fn take(self, input: &mut BytesMut) -> Option<Frame> {
        (input.len() >= self.size_bytes).then(|| Frame(input.split_to(self.size_bytes).freeze()))
    }
}

impl Frame {
    /// The next message of a client that has logged in, or that is logging in.
    pub fn from_client(input: &mut BytesMut, logged_in: bool) -> Result<Option<Self>, Malformed> {
        let limit = match (input.first().copied(), logged_in) {
            (None, _) => return Ok(None),
            (Some(QUERY | FUNCTION_CALL | BIND | PARSE | COPY_DATA), true) => LARGE_BYTES,
            (Some(TERMINATE | CLOSE | DESCRIBE | EXECUTE | FLUSH | SYNC | COPY_DONE | COPY_FAIL), true) => SMALL_BYTES,
            (Some(PASSWORD | TERMINATE), false) => PASSWORD_BYTES,
            (Some(tag), _) => return Err(Malformed::Tag(tag)),
        };
        match Header::peek(input)? {
            Some(header) if header.size_bytes - 1 > limit => Err(Malformed::Length),
            header => Ok(header.and_then(|header| header.take(input))),
        }
    }

    pub fn build(tag: u8, body: impl FnOnce(&mut BytesMut)) -> Self {
        let mut bytes = BytesMut::new();
        put(&mut bytes, tag, body);
        Self(bytes.freeze())
    }

    pub fn of(message: &impl Message) -> Self {
        let mut bytes = BytesMut::new();
        encode(&mut bytes, message);
        Self(bytes.freeze())
    }

    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn body(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The first packet of a connection, which has a length but no tag. The length is included.
pub fn startup_packet(input: &mut BytesMut) -> Result<Option<Bytes>, Malformed> {
    let Some(&length) = input.first_chunk() else { return Ok(None) };
    match usize::try_from(i32::from_be_bytes(length)) {
        Ok(length @ 8..=SMALL_BYTES) => Ok((input.len() >= length).then(|| input.split_to(length).freeze())),
        _ => Err(Malformed::StartupLength),
    }
}

pub fn put(output: &mut BytesMut, tag: u8, body: impl FnOnce(&mut BytesMut)) {
    output.put_u8(tag);
    let start = output.len();
    output.put_u32(0);
    body(output);
    let length = (output.len() - start) as u32;
    output[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// For a message of the proxy's own. Unlike `Message::encode`, it leaves the judging of sizes to the receiver.
pub fn encode<M: Message>(output: &mut BytesMut, message: &M) {
    let tag = M::message_type().expect("only the first packet of a connection has no tag");
    put(output, tag, |body| message.encode_body(body).expect("writing to memory does not fail"));
}

pub fn put_string(output: &mut BytesMut, text: &[u8]) {
    output.put_slice(text);
    output.put_u8(0);
}

/// Takes a zero-terminated string off the front.
pub fn take_string<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (text, rest) = input.split_at(memchr::memchr(0, input)?);
    *input = &rest[1..];
    Some(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn a_huge_length_is_refused_or_awaited_but_never_reserved() {
        let mut oversized = BytesMut::from(&b"Q\x7f\xff\xff\xff"[..]);
        assert_eq!(Frame::from_client(&mut oversized, true), Err(Malformed::Length));
        let mut allowed = BytesMut::from(&b"Q\x3f\x00\x00\x00"[..]);
        assert_eq!(Frame::from_client(&mut allowed, true), Ok(None));
        assert!(allowed.capacity() < 100);
        assert_eq!(Frame::from_client(&mut allowed, false), Err(Malformed::Tag(b'Q')));
        assert_eq!(startup_packet(&mut BytesMut::from(&b"GET /"[..])), Err(Malformed::StartupLength));
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn messages_come_out_whole_however_the_bytes_are_cut(
            messages in prop::collection::vec((prop::sample::select(&b"QFBPdXCDEHScf"[..]), any::<Vec<u8>>()), 0..8),
            piece_bytes in 1..40usize,
        ) {
            let sent: Vec<_> = messages.iter().map(|(tag, body)| Frame::build(*tag, |out| out.put_slice(body))).collect();
            let stream: Vec<u8> = sent.iter().flat_map(Frame::bytes).copied().collect();
            let (mut input, mut received) = (BytesMut::new(), Vec::new());
            for piece in stream.chunks(piece_bytes) {
                input.put_slice(piece);
                received.extend(std::iter::from_fn(|| Frame::from_client(&mut input, true).unwrap()));
            }
            prop_assert_eq!(received, sent);
            prop_assert!(input.is_empty());
        }
    }
}
