//! A connection from its first byte to the packet that asks for a login: the limit on connections, and TLS.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::problem::Ending;
use super::socket::Socket;
use crate::peer::Acceptor;
use crate::tls::{Certificate, Identity};
use crate::wire::backend::Report;
use crate::wire::frame::startup_packet;
use crate::wire::frontend::Startup;
use crate::wire::sql::Refusal;

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections that have not said what they want. They are counted apart, so that a cancel gets through at the limit.
const MOST_SILENT: usize = 1024;
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

const REPLICATION: Refusal =
    Refusal { what: "a replication connection", hint: "Connect to the node's PostgreSQL server directly." };

pub struct Entrance {
    pub listener: TcpListener,
    pub rules: Arc<Rules>,
}

pub struct Rules {
    pub certificate: Option<Arc<Certificate>>,
    pub requires_tls: bool,
    pub login_timeout: Duration,
    /// One for each client that may still come.
    pub seats: Arc<Semaphore>,
}

pub enum Visit {
    Login(Guest),
    Cancel { key_data: Vec<u8> },
}

pub struct Guest {
    pub socket: Socket,
    pub packet: Bytes,
    /// It comes from an address that PostgreSQL's own default rules take for this machine.
    pub is_local: bool,
    pub tls: Option<Arc<Identity>>,
    /// For the whole login.
    pub deadline: Instant,
    pub _seat: OwnedSemaphorePermit,
}

impl Entrance {
    /// Runs `serve` for each visit, in a task of its own.
    pub async fn open<F>(&self, serve: impl Fn(Visit) -> F + Clone + Send + 'static) -> Infallible
    where
        F: Future<Output = ()> + Send,
    {
        let acceptor = Acceptor::new(&self.listener, "a client", MOST_SILENT);
        loop {
            let (stream, address, turn) = acceptor.next().await;
            let (rules, serve) = (Arc::clone(&self.rules), serve.clone());
            tokio::spawn(async move {
                let deadline = Instant::now() + rules.login_timeout;
                let visit = Box::pin(timeout_at(deadline, rules.receive(stream, address.ip(), deadline))).await;
                drop(turn);
                if let Ok(Some(visit)) = visit {
                    serve(visit).await;
                }
            });
        }
    }
}

impl Rules {
    async fn receive(&self, stream: TcpStream, from: IpAddr, deadline: Instant) -> Option<Visit> {
        let mut first = [0];
        stream.set_nodelay(true).and(stream.peek(&mut first).await).ok()?;
        let identity = || self.certificate.as_ref().map(|certificate| certificate.current());
        // Since version 17, a client may skip the asking.
        let mut tls = (first == [TLS_HANDSHAKE_RECORD]).then(identity).flatten();
        let mut socket = match &tls {
            Some(tls) => Socket::new(Box::new(tls.acceptor.accept(stream).await.ok()?)),
            None => Socket::new(Box::new(stream)),
        };

        let ending = loop {
            let packet = match startup_packet(&mut socket.input) {
                Ok(Some(packet)) => packet,
                Ok(None) if socket.fill().await => continue,
                Ok(None) => return None,
                Err(malformed) => break malformed.into(),
            };
            match Startup::read(&packet) {
                // It would pass for something that had been sent under encryption.
                Startup::Tls | Startup::Gssapi if !socket.input.is_empty() => break Ending::EarlyData,
                Startup::Tls if tls.is_none() && self.certificate.is_some() => {
                    socket.output.put_u8(b'S');
                    socket.flush().await.ok()?;
                    let acceptor = &tls.insert(identity()?).acceptor;
                    socket = Socket::new(Box::new(acceptor.accept(socket.into_stream()).await.ok()?));
                }
                Startup::Tls | Startup::Gssapi => {
                    socket.output.put_u8(b'N');
                    socket.flush().await.ok()?;
                }
                Startup::Cancel { key_data } => return Some(Visit::Cancel { key_data: key_data.to_vec() }),
                Startup::Login { .. } if self.requires_tls && tls.is_none() => break Ending::NeedsTls,
                Startup::Login { replication: true, .. } => break Ending::Refused(REPLICATION),
                Startup::Login { .. } => {
                    let Ok(seat) = Arc::clone(&self.seats).try_acquire_owned() else { break Ending::TooManyClients };
                    let is_local =
                        [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()].contains(&from.to_canonical());
                    return Some(Visit::Login(Guest { socket, packet, is_local, tls, deadline, _seat: seat }));
                }
            }
        };
        part(socket, ending.report()).await;
        None
    }
}

pub async fn part(mut client: Socket, farewell: Option<Report>) {
    if let Some(farewell) = farewell {
        client.output.put_slice(farewell.frame().bytes());
    }
    let _ = timeout(FAREWELL_TIMEOUT, client.close()).await;
}
