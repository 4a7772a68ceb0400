//! A login, up to its first ReadyForQuery. The server does the authenticating.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use pgwire::messages::startup::ParameterStatus;
use tokio::time::{timeout, timeout_at};

use super::Proxy;
use super::driver::{self, Connection};
use super::listener::{Client, Request};
use super::registry::Route;
use super::relay;
use super::scram::{self, Exchange};
use super::socket::Socket;
use crate::mesh::Question;
use crate::postgres::Keepalive;
use crate::replica::{Greeting, Health};
use crate::session::{Disconnect, Login};
use crate::wire::backend::{AUTHENTICATION, DATA_ROW, KEY_DATA, PARAMETER_STATUS, READY_FOR_QUERY, first_value};
use crate::wire::frame::{Frame, Header};
use crate::wire::frontend::{self, Startup};

const AUTHENTICATED: u32 = 0;
/// The next step of GSSAPI or SSPI. The client answers only if its library has more to say.
const GSS_CONTINUE: u32 = 8;
const ROUTE: &str = "pgchorus.route";
/// After this long a login goes ahead, so that a node which lags can still be looked into.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

struct Backend {
    socket: Socket,
    key_data: Frame,
    parameters: Vec<Frame>,
    greeting: Greeting,
}

pub async fn serve(proxy: Arc<Proxy>, request: Request) {
    let mut client = match request {
        Request::Login(client) => client,
        Request::Cancel { key_data, socket } => {
            if !proxy.sessions.cancel(&key_data) {
                proxy.mesh.ask_all(&Question::Cancel { key_data }).await;
            }
            return drop(socket);
        }
    };
    let deadline = client.deadline;
    let route = async {
        if !prepare(&proxy, &mut client).await? {
            return Ok((Route::Local, None));
        }
        Ok((Route::Writer { via: proxy.protocol.this_node() }, relay::find_writer(&proxy, &client).await?))
    };
    match Box::pin(timeout_at(deadline, route)).await {
        Ok(Ok((_, Some(relay)))) => Box::pin(relay.run(&proxy, client)).await,
        Ok(Ok((route, None))) => start_session(&proxy, client, route).await,
        Ok(Err(reason)) => client.socket.turn_away(&reason).await,
        Err(_) => {}
    }
}

/// Returns whether the client asks for the writer. That has to be known before its login, and so before any backend
/// could say what its settings are.
async fn prepare(proxy: &Proxy, client: &mut Client) -> Result<bool, Disconnect> {
    admit(proxy).await?;
    let Startup::Login(parameters) = Startup::read(&client.packet) else { return Err(Disconnect::HungUp) };
    if parameters.setting("application_name") == Some(b"pg_cron") && !proxy.runs_jobs() {
        return Err(Disconnect::NotServing("another node runs the jobs of pg_cron".into()));
    }
    let [role, database] = [parameters.user(), parameters.database()].map(String::from_utf8_lossy);
    let names = [&[ROUTE][..], &Keepalive::SETTINGS].concat();
    let mut stored = proxy.replica.login_settings(&names, &role, &database).await.unwrap_or_default();
    let mut setting =
        |name| parameters.setting(name).map(|given| String::from_utf8_lossy(given).into()).or(stored.remove(name));
    client.keepalive = Keepalive::from_settings(Keepalive::SETTINGS.map(&mut setting));
    // As in PostgreSQL, a value that the system refuses costs no login.
    let _ = client.tcp.take().map(|tcp| client.keepalive.apply((&tcp).into()));

    let route: String = setting(ROUTE).unwrap_or_default();
    match &*route.to_ascii_lowercase() {
        "" | "local" => Ok(false),
        "writer" if proxy.mesh.has_quorums() => Ok(true),
        "writer" if !proxy.protocol.is_optimistic() => {
            Err(Disconnect::NotServing("there is no writer until every node has been upgraded".into()))
        }
        _ => Err(Disconnect::UnknownRoute(route)),
    }
}

/// The client's role or database may have just been made on another node.
async fn admit(proxy: &Proxy) -> Result<(), Disconnect> {
    match proxy.replica.health() {
        Health::Serving if proxy.is_draining() => return Err(proxy.refusal_while_draining()),
        Health::Serving => {}
        Health::Starting | Health::Copying { .. } | Health::Witness => return Err(starting()),
        Health::Stopped(reason) => return Err(Disconnect::NotServing(format!("this node has stopped: {reason}"))),
    }
    let _ = timeout(CATCH_UP_TIMEOUT, proxy.catch_up()).await;
    Ok(())
}

pub async fn start_session(proxy: &Arc<Proxy>, mut client: Client, route: Route) {
    let logged_in = Box::pin(timeout_at(client.deadline, log_in(proxy, &mut client, route))).await;
    let Backend { socket: backend, key_data, mut parameters, greeting } = match logged_in {
        Ok(Ok(backend)) => backend,
        Ok(Err(reason)) => return client.socket.turn_away(&reason).await,
        Err(_) => return,
    };

    let Some((_entry, signals)) = proxy.sessions.enter(key_data.body(), route, client.address) else {
        return client.socket.turn_away(&proxy.refusal_while_draining()).await;
    };
    let is_routed = route != Route::Local;
    if is_routed {
        proxy.dismiss_if_replaced();
    }
    // This is what libpq's target_session_attrs=read-write looks at.
    if !proxy.protocol.view().borrow().in_majority {
        parameters.push(Frame::of(&ParameterStatus::new("default_transaction_read_only".into(), "on".into())));
    }
    let (pid, database) = (key_data.body().try_get_i32().unwrap_or(0), greeting.database.into());
    let login = Login {
        parameters,
        key_data,
        consistency: greeting.consistency,
        is_routed,
        has_event_triggers: greeting.has_event_triggers,
        checks_connection: greeting.checks_connection,
        functions: greeting.functions,
        secret: proxy.replica.secret().to_vec(),
        autocommit_retries: proxy.rules.limits().autocommit_retries,
    };
    Box::pin(driver::run(proxy, Connection { client: client.socket, backend, pid, database, login, signals })).await;
}

pub async fn turn_away(request: Request) {
    if let Request::Login(client) = request {
        client.socket.turn_away(&Disconnect::NotServing("this node is looking for its cluster".into())).await;
    }
}

fn starting() -> Disconnect {
    Disconnect::NotServing("this node is starting or catching up".into())
}

async fn log_in(proxy: &Proxy, client: &mut Client, route: Route) -> Result<Backend, Disconnect> {
    if matches!(route, Route::Writer { via } if via != proxy.protocol.this_node()) {
        admit(proxy).await?;
    }
    let mut server = Socket::new(proxy.replica.server().dial(client.keepalive).await.map_err(|_| starting())?);
    // See `pgchorus.is_proxied`. A site that may work offline has advisory locks of its own.
    let takes_locks = if proxy.protocol.is_optimistic() { "off" } else { "on" };
    let packet = frontend::with_parameter(&client.packet, "pgchorus.proxied", takes_locks);
    // See `pgchorus.route_job`.
    server.buffers.output.put_slice(&frontend::with_parameter(&packet, "pgchorus.port", &proxy.rules.port.to_string()));
    authenticate(proxy, client, &mut server).await?;
    let (key_data, parameters) = await_ready(&mut client.socket, &mut server).await?;
    let greeting = greet(&mut server).await?;
    if greeting.route.eq_ignore_ascii_case("writer") == (route == Route::Local) {
        return Err(Disconnect::HiddenRoute);
    }
    proxy.replica.vouch(&greeting.database).await.map_err(|_| starting())?;
    Ok(Backend { socket: server, key_data, parameters, greeting })
}

/// Relays both ways until the server has accepted the login.
async fn authenticate(proxy: &Proxy, client: &mut Client, server: &mut Socket) -> Result<(), Disconnect> {
    let (mut needs_challenge, mut exchange) = (proxy.needs_password(client), None::<Exchange>);
    let Client { socket: client, packet, end_point, .. } = client;
    let end_point = end_point.as_deref();
    loop {
        let frame = relay_until(&[AUTHENTICATION], client, server).await?;
        let mut data = frame.body();
        let answer = match (data.try_get_u32().map_err(|_| Disconnect::HungUp)?, &mut exchange) {
            (AUTHENTICATED, _) if needs_challenge => return Err(Disconnect::Trusted),
            (AUTHENTICATED, _) => {
                client.queue(&frame);
                return Ok(());
            }
            (scram::OUTCOME, exchange) => {
                let restated = exchange.as_ref().map(|exchange| exchange.conclude(data)).transpose()?;
                client.queue(restated.as_ref().unwrap_or(&frame));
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
                let Startup::Login(parameters) = Startup::read(packet) else { return Err(Disconnect::HungUp) };
                let user = parameters.user();
                let verifier = proxy.replica.verifier(&String::from_utf8_lossy(user)).await.map_err(|_| starting())?;
                exchange.restate(data, &proof, verifier.as_deref())?
            }
            (GSS_CONTINUE, _) => {
                client.queue(&frame);
                client.flush().await?;
                if !server.buffers.input.is_empty() {
                    continue;
                }
                tokio::select! {
                    answer = hear(client) => answer?,
                    _ = server.fill() => continue,
                }
            }
            _ => ask(client, &frame).await?,
        };
        server.queue(&answer);
        needs_challenge = false;
    }
}

async fn ask(client: &mut Socket, request: &Frame) -> Result<Frame, Disconnect> {
    client.queue(request);
    client.flush().await?;
    hear(client).await
}

async fn hear(client: &mut Socket) -> Result<Frame, Disconnect> {
    loop {
        match Frame::from_client(&mut client.buffers.input, false)? {
            Some(answer) => return Ok(answer),
            None => client.fill().await.then_some(()).ok_or(Disconnect::HungUp)?,
        }
    }
}

/// Returns the server's key data and parameters.
async fn await_ready(client: &mut Socket, server: &mut Socket) -> Result<(Frame, Vec<Frame>), Disconnect> {
    let (mut key_data, mut parameters) = (None, Vec::new());
    loop {
        let frame = relay_until(&[KEY_DATA, PARAMETER_STATUS, READY_FOR_QUERY], client, server).await?;
        match frame.tag() {
            KEY_DATA => key_data = Some(frame),
            PARAMETER_STATUS => parameters.push(frame),
            _ => return Ok((key_data.ok_or(Disconnect::HungUp)?, parameters)),
        }
    }
}

/// Passes the server's messages on, up to the first with one of the `tags`.
async fn relay_until(tags: &[u8], client: &mut Socket, server: &mut Socket) -> Result<Frame, Disconnect> {
    loop {
        match receive(server).await {
            Ok(frame) if tags.contains(&frame.tag()) => return Ok(frame),
            Ok(frame) => client.queue(&frame),
            Err(reason) => {
                // A server that refuses the protocol's version answers in an older one.
                client.buffers.output.put(&mut server.buffers.input);
                return Err(reason);
            }
        }
    }
}

async fn greet(server: &mut Socket) -> Result<Greeting, Disconnect> {
    server.queue(&frontend::query(Greeting::QUERY.as_bytes()));
    let mut greeting = None;
    loop {
        let frame = receive(server).await?;
        match frame.tag() {
            DATA_ROW => greeting = first_value(&frame).and_then(Greeting::from_hex),
            READY_FOR_QUERY => break,
            _ => {}
        }
    }
    greeting.ok_or_else(|| {
        Disconnect::NotServing("this database is still being created, or was not created through pgchorus".into())
    })
}

async fn receive(server: &mut Socket) -> Result<Frame, Disconnect> {
    server.flush().await?;
    loop {
        let header = Header::peek(&server.buffers.input).map_err(|_| Disconnect::HungUp)?;
        match header.and_then(|header| header.take(&mut server.buffers.input)) {
            Some(frame) => return Ok(frame),
            None => server.fill().await.then_some(()).ok_or(Disconnect::HungUp)?,
        }
    }
}
