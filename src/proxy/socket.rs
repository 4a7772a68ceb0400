//! Moves bytes between a stream and its buffers.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::session::Disconnect;
use crate::wire::frame::Frame;
use crate::wire::{BACKLOG_BYTES, Buffers, Stream};

/// Reads grow from the first size to the second while they keep filling the buffer, so idle connections stay small.
const SMALL_READ_BYTES: usize = 1 << 10;
const LARGE_READ_BYTES: usize = 64 << 10;

/// How long a client has to take its last output.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Transport {
    stream: Box<dyn Stream>,
    read_bytes: usize,
    /// TLS may hold back some of what has been written.
    needs_flush: bool,
}

impl Transport {
    /// Ready when more input has come, or its end. Never ready after that.
    pub fn poll_fill(&mut self, context: &mut Context, buffers: &mut Buffers) -> Poll<()> {
        if buffers.has_ended {
            return Poll::Pending;
        }
        let input = &mut buffers.input;
        if input.capacity() - input.len() < self.read_bytes / 2 {
            input.reserve(self.read_bytes);
        }
        let room = input.capacity() - input.len();
        let read = ready!(pin!(self.stream.read_buf(input)).poll(context)).unwrap_or(0);
        buffers.has_ended = read == 0;
        if read == room {
            self.read_bytes = (self.read_bytes * 4).min(LARGE_READ_BYTES);
        }
        Poll::Ready(())
    }

    /// Writes all that it can. Ready only if that matters to a session: it has eased a backlog, or the stream is broken.
    pub fn poll_drain(&mut self, context: &mut Context, buffers: &mut Buffers) -> Poll<()> {
        loop {
            let is_backlog = buffers.output.len() > BACKLOG_BYTES;
            if ready!(self.poll_write(context, &mut buffers.output)).is_err() {
                buffers.output.clear();
                (buffers.is_broken, self.needs_flush) = (true, false);
                return Poll::Ready(());
            } else if is_backlog {
                return Poll::Ready(());
            }
        }
    }

    fn poll_write(&mut self, context: &mut Context, output: &mut BytesMut) -> Poll<io::Result<()>> {
        if output.is_empty() {
            if self.needs_flush {
                ready!(Pin::new(&mut self.stream).poll_flush(context))?;
                self.needs_flush = false;
            }
            return Poll::Pending;
        }
        self.needs_flush = true;
        match ready!(Pin::new(&mut self.stream).poll_write(context, output))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written if written == output.len() => output.clear(),
            written => output.advance(written),
        }
        Poll::Ready(Ok(()))
    }

    /// Gives back what a large message made the buffers grow to.
    pub fn shrink(&mut self, buffers: &mut Buffers) {
        if self.read_bytes > SMALL_READ_BYTES && buffers.input.is_empty() {
            (buffers.input, self.read_bytes) = (BytesMut::new(), SMALL_READ_BYTES);
        }
        if buffers.output.is_empty() && buffers.output.try_reclaim(8 * SMALL_READ_BYTES) {
            buffers.output = BytesMut::new();
        }
    }
}

/// A connection whose buffers no session holds.
pub struct Socket {
    pub transport: Transport,
    pub buffers: Buffers,
}

impl Socket {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let transport = Transport { stream, read_bytes: SMALL_READ_BYTES, needs_flush: false };
        Self { transport, buffers: Buffers::default() }
    }

    pub fn into_stream(self) -> Box<dyn Stream> {
        self.transport.stream
    }

    pub fn queue(&mut self, message: &Frame) {
        self.buffers.output.put_slice(message.bytes());
    }

    /// Waits for more input. False at its end.
    pub async fn fill(&mut self) -> bool {
        if !self.buffers.has_ended {
            std::future::poll_fn(|context| self.transport.poll_fill(context, &mut self.buffers)).await;
        }
        !self.buffers.has_ended
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.transport.stream.write_all_buf(&mut self.buffers.output).await?;
        self.transport.stream.flush().await
    }

    pub async fn close(mut self) {
        let close = async {
            self.flush().await?;
            self.transport.stream.shutdown().await
        };
        let _ = timeout(CLOSE_TIMEOUT, close).await;
    }

    /// Tells a client why it gets no session.
    pub async fn turn_away(mut self, reason: &Disconnect) {
        if let Some(message) = reason.frame() {
            self.queue(&message);
        }
        self.close().await;
    }
}
