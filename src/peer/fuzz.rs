//! What must hold of the framing and the handshake, whatever the other end sends once TLS is up.

use std::io::Cursor;
use std::sync::LazyLock;

use bytes::Bytes;
use tokio::io::{AsyncReadExt, sink};
use tokio::runtime::{Builder, Runtime};

use super::handshake::{self, Formats};
use super::{Connection, Conversation, Greeting, Service};
use crate::tls::PeerKey;

/// Wider than today's, so that there is something to settle.
const FORMATS: Formats = 2..=4;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
static GREETING: LazyLock<Greeting> = LazyLock::new(|| Greeting::new(1, "vote", PeerKey::derive(b"")));

pub fn check(bytes: &[u8]) {
    let bodies = bodies(bytes);
    RUNTIME.block_on(async {
        let mut connection = hearing(bytes);
        for body in &bodies {
            assert_eq!(connection.receive::<Bytes>().await.ok(), postcard::from_bytes(body).ok());
        }
        assert!(connection.receive::<()>().await.is_err());

        let heard = Conversation(hearing(bytes)).hear::<Bytes>().await.ok();
        assert_eq!(heard, first_in_parts(&bodies).and_then(|message| postcard::from_bytes(&message).ok()));

        let mut connection = hearing(bytes);
        let answered = handshake::answer(&mut connection, FORMATS, &GREETING).await;
        let asked = bodies.get(2).and_then(|body| postcard::from_bytes(body).ok());
        let expected = asked.and_then(|service| Some((service, deserved_format(&bodies, service)?)));
        assert_eq!(answered.ok().map(|service| (service, connection.format().0)), expected);

        for service in [Service::Order, Service::Admission] {
            let mut connection = hearing(bytes);
            let called = handshake::call(&mut connection, FORMATS, &GREETING, service).await;
            let is_offered = bodies.get(2).is_some_and(|body| body.starts_with(&[1]));
            let expected = deserved_format(&bodies, service).filter(|_| is_offered);
            assert_eq!(called.ok().map(|()| connection.format().0), expected);
        }
    });
}

pub fn examples() -> Vec<Vec<u8>> {
    let handshake = b"\0\0\0\x0apgchorus\x01\x03\0\0\0\x06\x01\x04vote\0\0\0\x01\x01";
    let parts = b"\0\0\0\x04\x02\x02a\0\0\0\0\x02\0\0\0\0\0\x03\x01b\x01";
    vec![handshake.into(), parts.into()]
}

/// The bytes arrive in two reads, at a cut that moves with their length.
fn hearing(bytes: &[u8]) -> Connection {
    let (first, second) = bytes.split_at(bytes.len() / 2);
    Connection::new(Cursor::new(first.to_vec()).chain(Cursor::new(second.to_vec())), sink())
}

fn bodies(mut bytes: &[u8]) -> Vec<&[u8]> {
    let body = || {
        let length = u32::from_be_bytes(*bytes.split_off(..4)?.first_chunk()?);
        bytes.split_off(..length as usize)
    };
    std::iter::from_fn(body).collect()
}

fn first_in_parts(bodies: &[&[u8]]) -> Option<Vec<u8>> {
    let mut message = Vec::new();
    for body in bodies {
        let (part, is_last): (&[u8], bool) = postcard::from_bytes(body).ok()?;
        message.extend_from_slice(part);
        if is_last {
            return Some(message);
        }
    }
    None
}

/// `None` for an end that must be refused.
fn deserved_format(bodies: &[&[u8]], service: Service) -> Option<u16> {
    let [opening, introduction, _] = *bodies.first_chunk()?;
    let (oldest, newest): (u16, u16) = postcard::from_bytes(opening.strip_prefix(b"pgchorus")?).ok()?;
    let (cluster, protocol): (u128, &str) = postcard::from_bytes(introduction).ok()?;
    let is_small = bodies[..3].iter().all(|body| body.len() <= handshake::MAX_HANDSHAKE_MESSAGE_BYTES);
    let is_ours = protocol == GREETING.protocol && (cluster == GREETING.cluster || service == Service::Admission);
    FORMATS.rev().find(|format| is_small && is_ours && (oldest..=newest).contains(format))
}
