//! A connection from its first byte to the packet that asks for a login: the limit on connections, and TLS.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use ipnet::IpNet;
use pgwire::messages::response::SslResponse;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use super::balancer::{self, Caller};
use super::socket::Socket;
use crate::peer::Acceptor;
use crate::postgres::Keepalive;
use crate::session::Disconnect;
use crate::tls::Certificate;
use crate::wire::frame::startup_packet;
use crate::wire::frontend::Startup;
use crate::wire::sql::Refusal;

/// Connections that have not said what they want. They are counted apart, so that a cancel gets through at the limit.
const SILENT_MAX: usize = 1024;
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

const REPLICATION: Refusal =
    Refusal { what: "a replication connection", hint: "Connect to the node's PostgreSQL server directly." };

pub struct Listener {
    pub socket: TcpListener,
    pub rules: Arc<Rules>,
}

pub struct Rules {
    pub port: u16,
    pub certificate: Option<Arc<Certificate>>,
    /// One for each client that may still come.
    pub slots: Arc<Semaphore>,
    pub limits: watch::Receiver<Limits>,
}

/// The settings that can change while the node runs.
#[derive(Clone)]
pub struct Limits {
    pub write_set_bytes: usize,
    pub autocommit_retries: u32,
    /// Whether a client on another machine may log in unasked for a password.
    pub allows_trust: bool,
    pub requires_tls: bool,
    pub login_timeout: Duration,
    /// Their connections begin with the PROXY protocol.
    pub balancers: Arc<[IpNet]>,
}

/// What a new connection asks for.
pub enum Request {
    Login(Client),
    /// The client takes the end of the connection to mean that its next statement is safe.
    Cancel {
        key_data: Vec<u8>,
        socket: Socket,
    },
}

pub struct Client {
    pub socket: Socket,
    pub packet: Bytes,
    pub address: SocketAddr,
    /// A second handle on its TCP connection, until that has been given its `keepalive`.
    pub tcp: Option<socket2::Socket>,
    pub keepalive: Keepalive,
    /// It comes from an address that PostgreSQL's own default rules take for this machine.
    pub is_local: bool,
    /// The node that relays it would not let it in without one.
    pub needs_password: bool,
    /// What SCRAM binds the login to.
    pub end_point: Option<Vec<u8>>,
    /// For the whole login.
    pub deadline: Instant,
    pub _slot: OwnedSemaphorePermit,
}

impl Listener {
    /// Runs `serve` for each request, in a task of its own.
    pub async fn accept<F>(&self, serve: impl Fn(Request) -> F + Clone + Send + 'static) -> Infallible
    where
        F: Future<Output = ()> + Send,
    {
        let acceptor = Acceptor::new(&self.socket, "a client", SILENT_MAX);
        loop {
            let (stream, address, turn) = acceptor.next().await;
            let (rules, serve) = (Arc::clone(&self.rules), serve.clone());
            tokio::spawn(async move {
                let deadline = Instant::now() + rules.limits().login_timeout;
                let request = Box::pin(timeout_at(deadline, rules.receive(stream, address, deadline))).await;
                drop(turn);
                if let Ok(Some(request)) = request {
                    serve(request).await;
                }
            });
        }
    }
}

impl Rules {
    pub fn limits(&self) -> Limits {
        self.limits.borrow().clone()
    }

    /// The client's address, and whether that is this machine's. None if a balancer has not said.
    async fn identify(&self, stream: &mut TcpStream, from: SocketAddr) -> Option<(SocketAddr, bool)> {
        let is_balancer = self.limits().balancers.iter().any(|network| network.contains(&from.ip().to_canonical()));
        let address = match if is_balancer { balancer::read_header(stream).await? } else { Caller::Client(from) } {
            Caller::Client(address) => SocketAddr::new(address.ip().to_canonical(), address.port()),
            Caller::Unknown => return Some((from, false)),
        };
        let own: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        // To a balancer on another machine, those addresses mean that one.
        Some((address, own.contains(&address.ip()) && from.ip().to_canonical().is_loopback()))
    }

    async fn receive(&self, mut stream: TcpStream, from: SocketAddr, deadline: Instant) -> Option<Request> {
        let Some((address, is_local)) = self.identify(&mut stream, from).await else {
            Socket::new(Box::new(stream)).turn_away(&Disconnect::NoProxyHeader).await;
            return None;
        };
        let (mut first, tcp) = ([0], socket2::SockRef::from(&stream).try_clone().ok());
        stream.set_nodelay(true).and(stream.peek(&mut first).await).ok()?;
        let identity = || self.certificate.as_ref().map(|certificate| certificate.current());
        // Since version 17, a client may skip the asking.
        let mut tls = (first == [TLS_HANDSHAKE_RECORD]).then(identity).flatten();
        let mut socket = match &tls {
            Some(tls) => Socket::new(Box::new(tls.acceptor.accept(stream).await.ok()?)),
            None => Socket::new(Box::new(stream)),
        };

        let reason = loop {
            let packet = match startup_packet(&mut socket.buffers.input) {
                Ok(Some(packet)) => packet,
                Ok(None) if socket.fill().await => continue,
                Ok(None) => return None,
                Err(malformed) => break malformed.into(),
            };
            match Startup::read(&packet) {
                // It would pass for something that had been sent under encryption.
                Startup::Tls | Startup::Gssapi if !socket.buffers.input.is_empty() => break Disconnect::EarlyData,
                Startup::Tls if tls.is_none() && self.certificate.is_some() => {
                    socket.buffers.output.put_u8(SslResponse::BYTE_ACCEPT);
                    socket.flush().await.ok()?;
                    let acceptor = &tls.insert(identity()?).acceptor;
                    socket = Socket::new(Box::new(acceptor.accept(socket.into_stream()).await.ok()?));
                }
                Startup::Tls | Startup::Gssapi => {
                    socket.buffers.output.put_u8(SslResponse::BYTE_REFUSE);
                    socket.flush().await.ok()?;
                }
                Startup::Cancel { key_data } => return Some(Request::Cancel { key_data: key_data.to_vec(), socket }),
                Startup::Login(_) if self.limits().requires_tls && tls.is_none() => break Disconnect::NeedsTls,
                Startup::Login(parameters) if parameters.asks_for_replication() => {
                    break Disconnect::Refused(REPLICATION);
                }
                Startup::Login(_) => {
                    let Ok(slot) = Arc::clone(&self.slots).try_acquire_owned() else {
                        break Disconnect::TooManyClients;
                    };
                    let keepalive = Keepalive::default();
                    let (needs_password, end_point) = (false, tls.and_then(|tls| tls.end_point.clone()));
                    let client = Client {
                        socket,
                        packet,
                        address,
                        tcp,
                        keepalive,
                        is_local,
                        needs_password,
                        end_point,
                        deadline,
                        _slot: slot,
                    };
                    return Some(Request::Login(client));
                }
            }
        };
        socket.turn_away(&reason).await;
        None
    }
}
