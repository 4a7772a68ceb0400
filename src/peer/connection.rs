//! Framing: each message is its length, in four big-endian bytes, and then its postcard encoding.

use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Error;
use crate::format::Format;

pub const MAX_MESSAGE_BYTES: usize = 8 << 20;
const HEADER_BYTES: usize = size_of::<u32>();
/// The least room offered to a read, so that one system call takes in many small messages.
const READ_BYTES: usize = 16 << 10;

/// A stream of messages each way. Its halves can be borrowed or moved apart.
pub struct Connection {
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Connection {
    pub(super) fn new(
        reader: impl AsyncRead + Send + Sync + Unpin + 'static,
        writer: impl AsyncWrite + Send + Sync + Unpin + 'static,
    ) -> Self {
        Self {
            sender: Sender { stream: Box::new(writer), buffer: Vec::new(), written_bytes: 0, format: Format::ONE },
            receiver: Receiver { stream: Box::new(reader), buffer: BytesMut::new() },
        }
    }

    /// The newest format that both ends speak, which is the one for every message after the handshake.
    pub fn format(&self) -> Format {
        self.sender.format
    }

    pub(super) fn settle(&mut self, format: Format) {
        self.sender.format = format;
    }

    /// Writes `message`, after any that are queued.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<(), Error> {
        self.sender.queue(message)?;
        self.sender.flush().await
    }

    /// For when no more messages follow, but only bytes. All that was queued must have been flushed.
    pub fn into_stream(self) -> impl AsyncRead + AsyncWrite + Send + Sync + Unpin {
        let Receiver { stream, buffer } = self.receiver;
        tokio::io::join(AsyncReadExt::chain(std::io::Cursor::new(buffer), stream), self.sender.stream)
    }

    /// See [`Receiver::receive`].
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        self.receiver.receive().await
    }
}

pub struct Sender {
    stream: Box<dyn AsyncWrite + Send + Sync + Unpin>,
    buffer: Vec<u8>,
    written_bytes: usize,
    format: Format,
}

impl Sender {
    /// Adds `message` to the next flush and returns its size. The caller bounds how much it queues.
    pub fn queue(&mut self, message: &impl Serialize) -> Result<usize, Error> {
        // A sender that is never quite flushed must not keep all that it ever wrote.
        if self.written_bytes > self.queued_bytes() {
            self.buffer.drain(..self.written_bytes);
            self.written_bytes = 0;
        }
        let start = self.buffer.len();
        self.encode(message).inspect_err(|_| self.buffer.truncate(start))
    }

    fn encode(&mut self, message: &impl Serialize) -> Result<usize, Error> {
        self.buffer.extend_from_slice(&[0; HEADER_BYTES]);
        let body = self.buffer.len();
        postcard::to_io(message, &mut self.buffer)?;
        let bytes = self.buffer.len() - body;
        if bytes > MAX_MESSAGE_BYTES {
            return Err(Error::Oversized { bytes, limit_bytes: MAX_MESSAGE_BYTES });
        }
        self.buffer[body - HEADER_BYTES..body].copy_from_slice(&(bytes as u32).to_be_bytes());
        Ok(bytes)
    }

    pub fn queued_bytes(&self) -> usize {
        self.buffer.len() - self.written_bytes
    }

    /// Writes all queued messages together. Cancel-safe: the next flush carries on where this one stopped.
    pub async fn flush(&mut self) -> Result<(), Error> {
        while self.queued_bytes() > 0 {
            match self.stream.write(&self.buffer[self.written_bytes..]).await? {
                0 => return Err(Error::Closed),
                bytes => self.written_bytes += bytes,
            }
        }
        Ok(self.stream.flush().await?)
    }
}

pub struct Receiver {
    stream: Box<dyn AsyncRead + Send + Sync + Unpin>,
    buffer: BytesMut,
}

impl Receiver {
    /// Waits for the next message. Cancel-safe.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        self.receive_within(MAX_MESSAGE_BYTES).await
    }

    pub(super) async fn receive_within<T: DeserializeOwned>(&mut self, limit_bytes: usize) -> Result<T, Error> {
        loop {
            if let Some((header, rest)) = self.buffer.split_first_chunk() {
                let bytes = u32::from_be_bytes(*header) as usize;
                if bytes > limit_bytes {
                    return Err(Error::Oversized { bytes, limit_bytes });
                }
                if let Some(body) = rest.get(..bytes) {
                    let message = postcard::from_bytes(body);
                    self.buffer.advance(HEADER_BYTES + bytes);
                    return Ok(message?);
                }
            }
            // The buffer grows with the bytes that arrive, never with the bytes that are promised.
            self.buffer.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(Error::Closed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use futures_util::FutureExt;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn reading(bytes: Vec<u8>) -> Receiver {
        Connection::new(std::io::Cursor::new(bytes), tokio::io::sink()).receiver
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn messages_survive_any_fragmentation_and_cancellation(
            script in vec((vec(any::<u8>(), 0..200), 0..4_usize), 0..20),
            pipe_bytes in 1..300_usize,
        ) {
            let (writer, reader) = tokio::io::duplex(pipe_bytes);
            let Connection { mut sender, mut receiver } = Connection::new(reader, writer);
            let mut received: Vec<Vec<u8>> = Vec::new();
            let mut step = |sender: &mut Sender| {
                sender.flush().now_or_never().transpose().unwrap();
                while let Some(message) = receiver.receive().now_or_never() {
                    received.push(message.unwrap());
                }
            };
            for (message, steps) in &script {
                sender.queue(message).unwrap();
                (0..*steps).for_each(|_| step(&mut sender));
            }
            while sender.queued_bytes() > 0 {
                step(&mut sender);
            }
            prop_assert!(received.iter().eq(script.iter().map(|(message, _)| message)));
        }

        #[test]
        fn a_length_field_allocates_nothing(length in 64..=MAX_MESSAGE_BYTES as u32, body in vec(any::<u8>(), 0..64)) {
            let mut receiver = reading([&length.to_be_bytes()[..], &body].concat());
            let outcome = receiver.receive::<Bytes>().now_or_never();
            prop_assert!(matches!(outcome, Some(Err(Error::Closed))));
            prop_assert!(receiver.buffer.capacity() <= 4 * READ_BYTES);
        }
    }

    #[tokio::test]
    async fn oversized_messages_are_refused_at_both_ends() {
        let outcome = reading(u32::MAX.to_be_bytes().into()).receive::<Bytes>().await;
        assert!(matches!(outcome, Err(Error::Oversized { .. })));

        let mut sender = Connection::new(tokio::io::empty(), tokio::io::sink()).sender;
        assert!(matches!(sender.queue(&Bytes::from(vec![0; MAX_MESSAGE_BYTES])), Err(Error::Oversized { .. })));
        assert_eq!(sender.queued_bytes(), 0);
    }
}
