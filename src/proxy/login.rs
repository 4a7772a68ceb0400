//! A login, up to its first ReadyForQuery. The server does the authenticating.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use tokio::time::timeout_at;

use super::Proxy;
use super::entrance::{Guest, Visit, part};
use super::problem::Ending;
use super::relay::Relay;
use super::scram::{self, Exchange};
use super::session::Session;
use super::socket::Socket;
use crate::replica::{Greeting, Health};
use crate::wire::backend::first_value;
use crate::wire::frame::{Frame, Header};
use crate::wire::frontend::{self, Startup};

const AUTHENTICATED: u32 = 0;

struct Backend {
    socket: Socket,
    key_data: Vec<u8>,
    parameters: Vec<Frame>,
    greeting: Greeting,
}

pub async fn serve(proxy: Arc<Proxy>, visit: Visit) {
    let mut guest = match visit {
        Visit::Login(guest) => guest,
        Visit::Cancel { key_data } => return proxy.sessions.cancel(&key_data),
    };
    let (logged_in, client) = (Box::pin(timeout_at(guest.deadline, log_in(&proxy, &mut guest))).await, guest.socket);
    let backend = match logged_in {
        Ok(Ok(backend)) => backend,
        Ok(Err(ending)) => return part(client, ending.report()).await,
        Err(_) => return,
    };

    let pid = backend.key_data.as_slice().try_get_i32().unwrap_or(0);
    let Some((_entry, calls)) = proxy.sessions.enter(&backend.key_data) else {
        return part(client, Ending::NotServing("this node is shutting down".into()).report()).await;
    };
    let tally = (Arc::clone(&proxy.metrics), backend.greeting.database.as_str().into());
    let mut relay = Relay::new(client, backend.socket, proxy.replica.admit(pid), calls, tally);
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

pub async fn turn_away(visit: Visit) {
    if let Visit::Login(guest) = visit {
        part(guest.socket, Ending::NotServing("this node is looking for its cluster".into()).report()).await;
    }
}

fn starting() -> Ending {
    Ending::NotServing("this node is starting or catching up".into())
}

async fn log_in(proxy: &Proxy, guest: &mut Guest) -> Result<Backend, Ending> {
    match proxy.replica.health() {
        Health::Serving => {}
        Health::Starting | Health::Copying { .. } => return Err(starting()),
        Health::Stopped(reason) => return Err(Ending::NotServing(format!("this node has stopped: {reason}"))),
    }
    let mut server = Socket::new(proxy.replica.server().dial().await.map_err(|_| starting())?);
    server.output.put_slice(&guest.packet);
    authenticate(proxy, guest, &mut server).await?;
    let (key_data, parameters) = await_ready(&mut guest.socket, &mut server).await?;
    let greeting = greet(&mut server).await?;
    proxy.replica.vouch(&greeting.database).await.map_err(|_| starting())?;
    Ok(Backend { socket: server, key_data, parameters, greeting })
}

/// Relays both ways until the server has accepted the login.
async fn authenticate(proxy: &Proxy, guest: &mut Guest, server: &mut Socket) -> Result<(), Ending> {
    let (client, end_point) = (&mut guest.socket, guest.tls.as_ref().and_then(|tls| tls.end_point.as_deref()));
    let (mut needs_challenge, mut exchange) = (!guest.is_local && !proxy.limits.allows_trust, None::<Exchange>);
    loop {
        let frame = relay_until(b"R", client, server).await?;
        let mut data = frame.body();
        let answer = match (data.try_get_u32().map_err(|_| Ending::Closed)?, &mut exchange) {
            (AUTHENTICATED, _) if needs_challenge => return Err(Ending::Trusted),
            (AUTHENTICATED, _) => {
                client.output.put_slice(frame.bytes());
                return Ok(());
            }
            (scram::OUTCOME, exchange) => {
                let restated = exchange.as_ref().map(|exchange| exchange.conclude(data)).transpose()?;
                client.output.put_slice(restated.as_ref().unwrap_or(&frame).bytes());
                continue;
            }
            (scram::OFFER, _) => {
                let choice = ask(client, &scram::offer(data, end_point)).await?;
                let (begun, restated) = Exchange::begin(&choice, end_point)?.unzip();
                exchange = begun;
                restated.unwrap_or(choice)
            }
            (scram::CHALLENGE, Some(exchange)) => {
                let proof = ask(client, &frame).await?;
                let Startup::Login { user, .. } = Startup::read(&guest.packet) else { return Err(Ending::Closed) };
                let verifier = proxy.replica.verifier(&String::from_utf8_lossy(user)).await.map_err(|_| starting())?;
                exchange.restate(data, &proof, verifier.as_deref())?
            }
            _ => ask(client, &frame).await?,
        };
        server.output.put_slice(answer.bytes());
        needs_challenge = false;
    }
}

async fn ask(client: &mut Socket, request: &Frame) -> Result<Frame, Ending> {
    client.output.put_slice(request.bytes());
    client.flush().await?;
    loop {
        match Frame::from_client(&mut client.input, false)? {
            Some(answer) => return Ok(answer),
            None => client.fill().await.then_some(()).ok_or(Ending::Closed)?,
        }
    }
}

/// Returns the server's key data and parameters.
async fn await_ready(client: &mut Socket, server: &mut Socket) -> Result<(Vec<u8>, Vec<Frame>), Ending> {
    let (mut key_data, mut parameters) = (Vec::new(), Vec::new());
    loop {
        let frame = relay_until(b"KSZ", client, server).await?;
        match frame.tag() {
            b'K' => key_data = frame.body().to_vec(),
            b'S' => parameters.push(frame),
            _ => return Ok((key_data, parameters)),
        }
    }
}

/// Passes the server's messages on, up to the first with one of the `tags`.
async fn relay_until(tags: &[u8], client: &mut Socket, server: &mut Socket) -> Result<Frame, Ending> {
    loop {
        match receive(server).await {
            Ok(frame) if tags.contains(&frame.tag()) => return Ok(frame),
            Ok(frame) => client.output.put_slice(frame.bytes()),
            Err(ending) => {
                // A server that refuses the protocol's version answers in an older one.
                client.output.put(&mut server.input);
                return Err(ending);
            }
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
