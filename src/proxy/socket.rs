//! A stream with a buffer in each direction.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::wire::Stream;

/// Reads grow from the first size to the second while they keep filling the buffer, so idle connections stay small.
const SMALL_READ_BYTES: usize = 1 << 10;
const LARGE_READ_BYTES: usize = 64 << 10;

pub struct Socket {
    stream: Box<dyn Stream>,
    read_bytes: usize,
    pub input: BytesMut,
    pub output: BytesMut,
    /// Nothing more will arrive.
    pub ended: bool,
    /// TLS may hold back some of what has been written.
    needs_flush: bool,
}

impl Socket {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            read_bytes: SMALL_READ_BYTES,
            input: BytesMut::new(),
            output: BytesMut::new(),
            ended: false,
            needs_flush: false,
        }
    }

    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream
    }

    /// Ready when more input has come, or its end. Never ready after that.
    pub fn poll_fill(&mut self, context: &mut Context) -> Poll<()> {
        if self.ended {
            return Poll::Pending;
        }
        if self.input.capacity() - self.input.len() < self.read_bytes / 2 {
            self.input.reserve(self.read_bytes);
        }
        let room = self.input.capacity() - self.input.len();
        let read = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context)).unwrap_or(0);
        self.ended = read == 0;
        if read == room {
            self.read_bytes = (self.read_bytes * 4).min(LARGE_READ_BYTES);
        }
        Poll::Ready(())
    }

    /// Ready when some output has gone.
    pub fn poll_drain(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.output.is_empty() {
            if self.needs_flush {
                let flushed = ready!(Pin::new(&mut self.stream).poll_flush(context));
                self.needs_flush = false;
                flushed?;
            }
            return Poll::Pending;
        }
        self.needs_flush = true;
        let written = ready!(Pin::new(&mut self.stream).poll_write(context, &self.output))?;
        if written == self.output.len() {
            self.output.clear();
        } else {
            self.output.advance(written);
        }
        Poll::Ready(if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(()) })
    }

    /// Waits for more input. False at its end.
    pub async fn fill(&mut self) -> bool {
        if !self.ended {
            std::future::poll_fn(|context| self.poll_fill(context)).await;
        }
        !self.ended
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all_buf(&mut self.output).await?;
        self.stream.flush().await
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        self.stream.shutdown().await
    }

    /// Gives back what a large message made the buffers grow to.
    pub fn shrink(&mut self) {
        if self.read_bytes > SMALL_READ_BYTES && self.input.is_empty() {
            (self.input, self.read_bytes) = (BytesMut::new(), SMALL_READ_BYTES);
        }
        if self.output.is_empty() && self.output.try_reclaim(8 * SMALL_READ_BYTES) {
            self.output = BytesMut::new();
        }
    }
}
