//! A connection from its first byte to its first ReadyForQuery, and its end. The server does the authenticating.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use tokio::time::timeout;

use super::Proxy;
use super::problem::Ending;
use super::relay::Relay;
use super::session::Session;
use super::socket::Socket;
use crate::replica::{Greeting, Health};
use crate::wire::Stream;
use crate::wire::backend::{Report, first_value};
use crate::wire::frame::{Frame, Header, startup_packet};
use crate::wire::frontend::{self, Startup};
use crate::wire::sql::Refusal;

/// As PostgreSQL's `authentication_timeout`.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

const REPLICATION: Refusal =
    Refusal { what: "a replication connection", hint: "Connect to the node's PostgreSQL server directly." };

struct Backend {
    socket: Socket,
    key_data: Vec<u8>,
    parameters: Vec<Frame>,
    greeting: Greeting,
}

pub async fn serve(proxy: Arc<Proxy>, stream: Box<dyn Stream>) {
    let mut client = Socket::new(stream);
    let backend = match timeout(LOGIN_TIMEOUT, log_in(&proxy, &mut client)).await {
        Ok(Ok(backend)) => backend,
        Ok(Err(ending)) => return part(client, ending.report()).await,
        Err(_) => return,
    };

    let pid = backend.key_data.as_slice().try_get_i32().unwrap_or(0);
    let Some((_entry, calls)) = proxy.sessions.enter(&backend.key_data) else {
        return part(client, Ending::NotServing("this node is shutting down".into()).report()).await;
    };
    let mut relay = Relay::new(client, backend.socket, proxy.replica.admit(pid), calls);
    for parameter in backend.parameters {
        relay.note_parameter(&parameter);
    }
    // This is what libpq's target_session_attrs=read-write looks at.
    if !proxy.protocol.view().borrow().in_majority {
        relay.note_parameter(&Frame::build(b'S', |body| body.put_slice(b"default_transaction_read_only\0on\0")));
    }
    relay.transcript.release_asides(&mut relay.client.output);
    relay.say(&Frame::build(b'K', |body| body.put_slice(&backend.key_data)));
    let (client, farewell) = Box::pin(Session::new(Arc::clone(&proxy), relay, pid, backend.greeting).run()).await;
    part(client, farewell).await;
}

pub async fn turn_away(stream: Box<dyn Stream>) {
    let mut client = Socket::new(stream);
    if let Ok(packet) = timeout(LOGIN_TIMEOUT, startup(&mut client, |_| ())).await {
        let ending = packet.err().unwrap_or_else(|| Ending::NotServing("this node is looking for its cluster".into()));
        part(client, ending.report()).await;
    }
}

async fn part(mut client: Socket, farewell: Option<Report>) {
    if let Some(farewell) = farewell {
        client.output.put_slice(farewell.frame().bytes());
    }
    let _ = timeout(FAREWELL_TIMEOUT, client.flush()).await;
}

/// Returns the packet that asks for a login. A request to cancel goes to `cancel`, and ends the connection.
async fn startup(client: &mut Socket, cancel: impl FnOnce(&[u8])) -> Result<Bytes, Ending> {
    loop {
        let Some(packet) = startup_packet(&mut client.input)? else {
            client.fill().await.then_some(()).ok_or(Ending::Closed)?;
            continue;
        };
        match Startup::read(&packet) {
            Startup::Encryption => {
                client.output.put_u8(b'N');
                client.flush().await?;
            }
            Startup::Cancel { key_data } => {
                cancel(key_data);
                return Err(Ending::Closed);
            }
            Startup::Login { replication: true } => return Err(Ending::Refused(REPLICATION)),
            Startup::Login { replication: false } => return Ok(packet),
        }
    }
}

async fn log_in(proxy: &Proxy, client: &mut Socket) -> Result<Backend, Ending> {
    let packet = startup(client, |key_data| proxy.sessions.cancel(key_data)).await?;
    let starting = || Ending::NotServing("this node is starting or catching up".into());
    match proxy.replica.health() {
        Health::Serving => {}
        Health::Starting | Health::Copying { .. } => return Err(starting()),
        Health::Stopped(reason) => return Err(Ending::NotServing(format!("this node has stopped: {reason}"))),
    }
    let mut server = Socket::new(proxy.replica.server().dial().await.map_err(|_| starting())?);
    server.output.put_slice(&packet);
    let (key_data, parameters) = authenticate(client, &mut server).await?;
    proxy.replica.vouch().await.map_err(|_| starting())?;
    let greeting = greet(&mut server).await?;
    Ok(Backend { socket: server, key_data, parameters, greeting })
}

/// Relays both ways until the server is ready. Returns its key data and parameters.
async fn authenticate(client: &mut Socket, server: &mut Socket) -> Result<(Vec<u8>, Vec<Frame>), Ending> {
    const NEEDS_NO_ANSWER: [u32; 2] = [0, 12]; // AuthenticationOk and AuthenticationSASLFinal
    let (mut key_data, mut parameters) = (Vec::new(), Vec::new());
    loop {
        let frame = match receive(server).await {
            Ok(frame) if frame.tag() == b'Z' => return Ok((key_data, parameters)),
            Ok(frame) => frame,
            Err(ending) => {
                // A server that refuses the protocol's version answers in an older one.
                client.output.put(&mut server.input);
                return Err(ending);
            }
        };
        if !matches!(frame.tag(), b'K' | b'S') {
            client.output.put_slice(frame.bytes());
        }
        match frame.tag() {
            b'K' => key_data = frame.body().to_vec(),
            b'S' => parameters.push(frame),
            b'R' if !frame.body().try_get_u32().is_ok_and(|request| NEEDS_NO_ANSWER.contains(&request)) => {
                client.flush().await?;
                let answer = loop {
                    match Frame::from_client(&mut client.input, false)? {
                        Some(answer) => break answer,
                        None => client.fill().await.then_some(()).ok_or(Ending::Closed)?,
                    }
                };
                server.output.put_slice(answer.bytes());
            }
            _ => {}
        }
    }
}

async fn greet(server: &mut Socket) -> Result<Greeting, Ending> {
    server.output.put_slice(frontend::query(Greeting::QUERY.as_bytes()).bytes());
    let mut greeting = None;
    loop {
        let frame = receive(server).await?;
        match frame.tag() {
            b'D' => greeting = first_value(&frame).and_then(Greeting::from_hex),
            b'Z' => break,
            _ => {}
        }
    }
    greeting.ok_or_else(|| {
        Ending::NotServing("this database is still being created, or was not created through pgchorus".into())
    })
}

async fn receive(server: &mut Socket) -> Result<Frame, Ending> {
    server.flush().await?;
    loop {
        let header = Header::peek(&server.input).map_err(|_| Ending::Closed)?;
        match header.and_then(|header| header.take(&mut server.input)) {
            Some(frame) => return Ok(frame),
            None => server.fill().await.then_some(()).ok_or(Ending::Closed)?,
        }
    }
}
