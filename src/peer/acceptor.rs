//! Takes connections from a port, a bounded number at a time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Throttle;

/// Accepting fails while the process is out of descriptors, and would otherwise spin.
const RETRY_DELAY: Duration = Duration::from_millis(50);

pub struct Acceptor<'a> {
    listener: &'a TcpListener,
    /// Who calls on this port, for the log.
    caller: &'static str,
    turns: Arc<Semaphore>,
    warnings: Throttle,
}

impl<'a> Acceptor<'a> {
    pub fn new(listener: &'a TcpListener, caller: &'static str, most_at_once: usize) -> Self {
        Self { listener, caller, turns: Arc::new(Semaphore::new(most_at_once)), warnings: Throttle::default() }
    }

    /// A connection counts against the limit until its turn is dropped. Those past the limit wait in the kernel.
    pub async fn next(&self) -> (TcpStream, SocketAddr, OwnedSemaphorePermit) {
        let turn = Arc::clone(&self.turns).acquire_owned().await.expect("it is never closed");
        loop {
            match self.listener.accept().await {
                Ok((stream, address)) => return (stream, address, turn),
                Err(error) if self.warnings.allows() => tracing::warn!(%error, "could not accept {}", self.caller),
                Err(_) => {}
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }
}
