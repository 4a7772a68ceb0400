//! PostgreSQL's wire protocol. Messages stay bytes: most only pass through, and none is assumed to be UTF-8.

pub mod backend;
pub mod frame;
pub mod frontend;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
pub mod sql;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite};

/// Once this much output waits for one side of a session, nothing is read that would add to it.
pub const BACKLOG_BYTES: usize = 64 << 10;

/// The bytes of one connection, in each direction.
#[derive(Default)]
pub struct Buffers {
    pub input: BytesMut,
    pub output: BytesMut,
    /// Nothing more will arrive.
    pub has_ended: bool,
    /// Nothing more can be sent.
    pub is_broken: bool,
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}
