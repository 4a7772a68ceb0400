//! Links between nodes: TLS under the cluster's secret, a handshake that checks who is at the other end, then length-framed messages.
//!
//! Sockets are made in [`connect`] and [`Listener`], and nowhere else.

mod acceptor;
mod addresses;
mod connection;
mod conversation;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod handshake;
#[cfg(test)]
mod tests;
mod throttle;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::AlertDescription;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{debug, warn};

pub use self::acceptor::Acceptor;
pub use self::addresses::AddressBook;
pub use self::connection::{Connection, Receiver, Sender};
pub use self::conversation::Conversation;
pub use self::handshake::Mismatch;
pub use self::throttle::Throttle;
use crate::format::FormatInForce;
use crate::member::NodeId;
use crate::tls::PeerKey;

/// As long as the kernel's first retransmission: a fresh attempt finds a returning host sooner than waiting on.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HANDSHAKES: usize = 256;
const BACKLOG: u32 = 1024;

/// What two nodes must agree on before they talk.
#[derive(Clone, Debug)]
pub struct Greeting {
    /// 0 for a node that is in no cluster yet.
    pub cluster: u128,
    pub protocol: String,
    pub key: PeerKey,
    pub format: FormatInForce,
    pub addresses: AddressBook,
}

impl Greeting {
    /// In the oldest format, and so for any release.
    pub fn new(cluster: u128, protocol: &str, key: PeerKey) -> Self {
        Self { cluster, protocol: protocol.into(), key, format: Default::default(), addresses: Default::default() }
    }
}

/// What a connection is for. The wire carries a variant's position, so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Service {
    Order,
    Operator,
    /// For nodes that are not members yet, and so the only one that is open to callers of another cluster.
    Admission,
    Vote,
    Elect,
    /// From format 2 on.
    Trial,
    /// From format 2 on.
    Mesh,
    /// From format 2 on. Carries one client's session to the writer.
    Relay,
    /// From format 2 on.
    Chore,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer did not answer in time")]
    TimedOut,
    #[error("a message of {bytes} bytes is over the limit of {limit_bytes}")]
    Oversized { bytes: usize, limit_bytes: usize },
    #[error("a message is malformed: {0}")]
    Malformed(#[from] postcard::Error),
    #[error("the peer sent a message that makes no sense at this point")]
    Unexpected,
    #[error(transparent)]
    Refused(#[from] Mismatch),
}

impl Error {
    /// Whether the two ends disagree in a way that calling again will not mend.
    pub fn is_mismatch(&self) -> bool {
        matches!(self, Self::Refused(mismatch) if *mismatch != Mismatch::Unseated)
    }
}

/// Opens a connection to one service of the node at `address`.
pub async fn connect(address: &str, greeting: &Greeting, service: Service) -> Result<Connection, Error> {
    let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await.map_err(|_| Error::TimedOut)??;
    let handshake = async {
        let mut connection = secure_call(socket, &greeting.key).await?;
        handshake::call(&mut connection, greeting.format.spoken(), greeting, service).await.map(|()| connection)
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Error::TimedOut)?
}

/// The same for a member, which may have moved since its address was `recorded`.
pub async fn call(node: NodeId, recorded: &str, greeting: &Greeting, service: Service) -> Result<Connection, Error> {
    connect(&greeting.addresses.locate(node, recorded), greeting, service).await
}

async fn secure_call(socket: TcpStream, key: &PeerKey) -> Result<Connection, Error> {
    socket.set_nodelay(true)?;
    let name = socket.peer_addr()?.ip().into();
    frame(key.connector().connect(name, socket).await)
}

async fn admit(socket: TcpStream, greeting: &Greeting) -> Result<(Service, Connection), Error> {
    socket.set_nodelay(true)?;
    let handshake = async {
        let mut connection = frame(greeting.key.acceptor().accept(socket).await)?;
        Ok((handshake::answer(&mut connection, greeting.format.spoken(), greeting).await?, connection))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| Error::TimedOut)?
}

fn frame(secured: io::Result<impl AsyncRead + AsyncWrite + Send + Sync + 'static>) -> Result<Connection, Error> {
    let stream = secured.map_err(|error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::AlertReceived(AlertDescription::UnknownCA)) => {
            Mismatch::Secret.into()
        }
        Some(_) => Mismatch::Stranger.into(),
        None => Error::Socket(error),
    })?;
    let (reader, writer) = tokio::io::split(stream);
    Ok(Connection::new(reader, writer))
}

/// The port on which a node waits for its peers.
pub struct Listener {
    socket: TcpListener,
    greeting: Greeting,
}

impl Listener {
    pub async fn bind(address: &str, greeting: Greeting) -> io::Result<Listener> {
        Ok(Listener { socket: listen_on(address).await?, greeting })
    }

    #[cfg(test)]
    pub fn address(&self) -> String {
        self.socket.local_addr().unwrap().to_string()
    }

    /// Calls `handler` after each good handshake, for ever.
    ///
    /// Dropping the future frees the port and ends the handshakes under way. Connections that were handed on stay open.
    pub async fn serve(self, handler: impl Fn(Service, Connection) + Send + Sync + 'static) {
        let shared = Arc::new((self.greeting, handler, Throttle::default()));
        let mut handshakes = JoinSet::new();
        let acceptor = Acceptor::new(&self.socket, "a peer", MAX_HANDSHAKES);
        loop {
            let (socket, caller, turn) = acceptor.next().await;
            while handshakes.try_join_next().is_some() {}
            let shared = shared.clone();
            handshakes.spawn(async move {
                let (greeting, handler, refusals) = &*shared;
                match admit(socket, greeting).await {
                    Ok((service, connection)) => {
                        debug!(?service, format = %connection.format(), "admitted {caller}");
                        handler(service, connection);
                    }
                    Err(error) if error.is_mismatch() && refusals.allows() => warn!("refused {caller}: {error}"),
                    Err(error) => debug!("no handshake with {caller}: {error}"),
                }
                drop(turn);
            });
        }
    }
}

/// Binds the first address of a `host:port` that it can.
pub async fn listen_on(address: &str) -> io::Result<TcpListener> {
    let mut failure = io::Error::new(io::ErrorKind::AddrNotAvailable, "the name resolves to no address");
    for candidate in lookup_host(address).await? {
        match listen(candidate) {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit this, so that one whose caller lost power is reclaimed in the end.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
