//! Takes a client that has asked for `pgchorus.route = 'writer'` to that node. The writer logs it in and runs its
//! session, and the first node only passes bytes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::io::{self, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::listener::Client;
use super::registry::Route;
use super::socket::Socket;
use super::{Proxy, login};
use crate::member::NodeId;
use crate::peer::{self, Connection, Service};
use crate::postgres::Keepalive;
use crate::session::Disconnect;

/// Longer than an election, and than a writer's wait for its last sessions.
const WRITER_TIMEOUT: Duration = Duration::from_secs(10);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// What the first node knows of the client. It is answered with whether the called node takes the session.
#[derive(Serialize, Deserialize)]
struct Handover {
    from: NodeId,
    packet: Bytes,
    address: SocketAddr,
    keepalive: Keepalive,
    is_local: bool,
    needs_password: bool,
    end_point: Option<Vec<u8>>,
}

/// The writer has agreed to take a client.
pub struct Relay {
    writer: NodeId,
    connection: Connection,
}

/// None if the session is to run here: this node is the writer, or can only serve reads.
pub async fn find_writer(proxy: &Proxy, client: &Client) -> Result<Option<Relay>, Disconnect> {
    let (mut writers, deadline) = (proxy.mesh.writer(), Instant::now() + WRITER_TIMEOUT);
    while Instant::now() < deadline {
        let writer = *writers.borrow_and_update();
        match writer {
            _ if proxy.is_draining() => return Err(proxy.refusal_while_draining()),
            Some(_) if proxy.is_writer() && proxy.is_stepping_aside() => {}
            Some(writer) if writer == proxy.protocol.this_node() => return Ok(None),
            Some(writer) => {
                if let Ok(Some(connection)) = timeout(ATTEMPT_TIMEOUT, hand_over(proxy, writer, client)).await {
                    return Ok(Some(Relay { writer, connection }));
                }
            }
            None if !proxy.protocol.view().borrow().in_majority => return Ok(None),
            None => {}
        }
        let _ = timeout(RETRY_AFTER, writers.changed()).await;
    }
    Err(Disconnect::NotServing("this node reaches no writer".into()))
}

async fn hand_over(proxy: &Proxy, writer: NodeId, client: &Client) -> Option<Connection> {
    let address = proxy.protocol.view().borrow().members.get(&writer)?.address.clone();
    let mut connection = peer::call(writer, &address, proxy.mesh.greeting(), Service::Relay).await.ok()?;
    let handover = Handover {
        from: proxy.protocol.this_node(),
        packet: client.packet.clone(),
        address: client.address,
        keepalive: client.keepalive,
        is_local: client.is_local,
        needs_password: proxy.needs_password(client),
        end_point: client.end_point.clone(),
    };
    connection.send(&handover).await.ok()?;
    connection.receive::<bool>().await.ok()?.then_some(connection)
}

impl Relay {
    /// Until the writer hangs up or falls silent, or either connection fails.
    pub async fn run(self, proxy: &Proxy, client: Client) {
        let Some(_entry) = proxy.sessions.enter(&rand::random::<u128>().to_be_bytes(), Route::Passing, client.address)
        else {
            return;
        };
        let (Client { mut socket, _slot, .. }, writer) = (client, self.connection.into_stream());
        let (early, mut linked) = (std::mem::take(&mut socket.buffers.input), proxy.mesh.linked());
        let (mut from_client, mut to_client) = io::split(socket.into_stream());
        let (mut from_writer, mut to_writer) = io::split(writer);
        let requests = async {
            to_writer.write_all(&early).await?;
            io::copy(&mut from_client, &mut to_writer).await?;
            to_writer.shutdown().await
        };
        let replies = async {
            io::copy(&mut from_writer, &mut to_client).await?;
            to_client.shutdown().await
        };
        tokio::select! {
            biased;
            _ = replies => {}
            Err(_) = requests => {}
            _ = linked.wait_for(|linked| !linked.contains(&self.writer)) => {}
        }
    }
}

impl Proxy {
    pub async fn answer_relay(self: Arc<Self>, mut connection: Connection) -> Result<(), peer::Error> {
        let deadline = Instant::now() + self.rules.limits().login_timeout;
        let handover = timeout_at(deadline, connection.receive()).await.map_err(|_| peer::Error::TimedOut)?;
        let Handover { from, packet, address, keepalive, is_local, needs_password, end_point } = handover?;
        let is_taken = self.is_writer() && !self.is_draining() && !self.is_stepping_aside();
        connection.send(&is_taken).await?;
        if is_taken {
            let socket = Socket::new(Box::new(connection.into_stream()));
            match Arc::clone(&self.rules.slots).try_acquire_owned() {
                Ok(_slot) => {
                    let client = Client {
                        socket,
                        packet,
                        address,
                        tcp: None,
                        keepalive,
                        is_local,
                        needs_password,
                        end_point,
                        deadline,
                        _slot,
                    };
                    login::start_session(&self, client, Route::Writer { via: from }).await;
                }
                Err(_) => socket.turn_away(&Disconnect::TooManyClients).await,
            }
        }
        Ok(())
    }

    pub fn is_writer(&self) -> bool {
        self.writer() == Some(self.protocol.this_node())
    }

    /// The sessions that want the writer leave a node that has been replaced.
    pub(super) fn dismiss_if_replaced(&self) {
        if self.writer().is_some_and(|writer| writer != self.protocol.this_node()) {
            self.sessions.close_where(|route| matches!(route, Route::Writer { .. }), || Disconnect::WriterChanged);
        }
    }
}
