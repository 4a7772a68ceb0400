//! Carries a SCRAM login across the proxy, where TLS ends.
//!
//! A client's proof covers the certificate that it saw, or its belief that the server cannot bind to one. Neither holds
//! for the link to PostgreSQL. So the proxy checks the binding itself, and uses the role's stored verifier to restate
//! the proof for an unbound exchange. Whether the password is right is still for PostgreSQL to say.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Buf, Bytes};
use pgwire::messages::startup::{Authentication, SASLInitialResponse, SASLResponse};
use ring::hmac;

use crate::session::Disconnect;
use crate::wire::frame::{Frame, take_string};

const PLAIN: &[u8] = b"SCRAM-SHA-256";
const PLUS: &[u8] = b"SCRAM-SHA-256-PLUS";
const UNBOUND: &[u8] = b"n,,";
const BOUND: &[u8] = b"p=tls-server-end-point,,";
/// The client could bind, and believes that the server cannot.
const DECLINED: &[u8] = b"y,,";

pub const OFFER: u32 = 10;
pub const CHALLENGE: u32 = 11;
pub const OUTCOME: u32 = 12;

/// From `pg_authid`.
struct Verifier {
    stored_key: hmac::Key,
    server_key: hmac::Key,
}

impl Verifier {
    fn read(text: &str) -> Option<Self> {
        let (stored, server) = text.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?.1.split_once(':')?;
        let key = |text| Some(hmac::Key::new(hmac::HMAC_SHA256, &BASE64_STANDARD.decode(text).ok()?));
        Some(Self { stored_key: key(stored)?, server_key: key(server)? })
    }
}

/// An exchange that has to be restated.
pub struct Exchange {
    /// What the client's last message must name as its channel.
    channel: Vec<u8>,
    /// The messages so far, which both sides sign.
    transcript: Vec<u8>,
    /// The server's signature, and the one to give the client instead.
    outcome: Option<[Vec<u8>; 2]>,
}

/// The server's list of mechanisms, with binding in it just if this end can do that.
pub fn offer(mut mechanisms: &[u8], end_point: Option<&[u8]>) -> Frame {
    let names: Vec<_> = std::iter::from_fn(|| take_string(&mut mechanisms)).filter(|&name| name != PLUS).collect();
    let plus = (end_point.is_some() && names.contains(&PLAIN)).then_some(PLUS);
    // The list ends with an empty name, which pgwire adds again.
    let names = plus.into_iter().chain(names).filter(|name| !name.is_empty());
    Frame::of(&Authentication::SASL(names.map(|name| String::from_utf8_lossy(name).into()).collect()))
}

impl Exchange {
    /// Given the client's choice of mechanism, returns the one for the server. None if it can pass as it is.
    pub fn begin(choice: &Frame, end_point: Option<&[u8]>) -> Result<Option<(Self, Frame)>, Disconnect> {
        let mut body = choice.body();
        let (Some(mechanism), Ok(_)) = (take_string(&mut body), body.try_get_i32()) else { return Ok(None) };
        let (header, binding) = match (mechanism, end_point) {
            (PLUS, Some(end_point)) if body.starts_with(BOUND) => (BOUND, end_point),
            (PLAIN, None) if body.starts_with(DECLINED) => (DECLINED, &[][..]),
            (PLUS, _) => return Err(Disconnect::WrongChannel),
            // Somebody has taken binding out of the offer.
            (PLAIN, Some(_)) if body.starts_with(DECLINED) => return Err(Disconnect::WrongChannel),
            _ => return Ok(None),
        };
        let bare = &body[header.len()..];
        let choice = Frame::of(&SASLInitialResponse::new(
            String::from_utf8_lossy(PLAIN).into(),
            Some([UNBOUND, bare].concat().into()),
        ));
        Ok(Some((Self { channel: [header, binding].concat(), transcript: bare.to_vec(), outcome: None }, choice)))
    }

    /// Without a verifier the proof stays as it is, and the server finds it wrong.
    pub fn restate(&mut self, challenge: &[u8], answer: &Frame, verifier: Option<&str>) -> Result<Frame, Disconnect> {
        let channel = format!("c={},", BASE64_STANDARD.encode(&self.channel));
        let rest = str::from_utf8(answer.body()).ok().and_then(|text| text.strip_prefix(&channel)?.rsplit_once(",p="));
        let (nonce, proof) = rest.ok_or(Disconnect::WrongChannel)?;
        let mut proof = BASE64_STANDARD.decode(proof).unwrap_or_default();
        let unbound = format!("c={},", BASE64_STANDARD.encode(UNBOUND));

        if let Some(Verifier { stored_key, server_key }) = verifier.and_then(Verifier::read) {
            let signed = |channel: &str| {
                [&self.transcript, &b","[..], challenge, b",", channel.as_bytes(), nonce.as_bytes()].concat()
            };
            let sides = [signed(&unbound), signed(&channel)];
            for side in &sides {
                proof.iter_mut().zip(hmac::sign(&stored_key, side).as_ref()).for_each(|(byte, mask)| *byte ^= mask);
            }
            let outcome = |side: Vec<u8>| format!("v={}", BASE64_STANDARD.encode(hmac::sign(&server_key, &side)));
            self.outcome = Some(sides.map(|side| outcome(side).into_bytes()));
        }
        let answer = format!("{unbound}{nonce},p={}", BASE64_STANDARD.encode(proof));
        Ok(Frame::of(&SASLResponse::new(answer.into())))
    }

    /// The proxy vouches for the server to the client, so it checks the server's signature first.
    pub fn conclude(&self, outcome: &[u8]) -> Result<Frame, Disconnect> {
        match &self.outcome {
            Some([expected, restated]) if outcome == expected => {
                Ok(Frame::of(&Authentication::SASLFinal(Bytes::copy_from_slice(restated))))
            }
            _ => Err(Disconnect::WrongChannel),
        }
    }
}
