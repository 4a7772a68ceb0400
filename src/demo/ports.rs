//! Chooses ports, and keeps other demos off them.
//!
//! A TCP port cannot be held on behalf of a server that has yet to start, or that is down for a while. So demos agree
//! that whoever holds the UDP port of a number owns the TCP port too. The kernel releases it however the demo ends.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::RangeInclusive;
use std::{fs, io};

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::Error;
use super::node::Node;

/// Above the ports that people choose for services.
const CANDIDATES: RangeInclusive<u16> = 20000..=65535;
const IANA_EPHEMERAL: RangeInclusive<u16> = 49152..=65535;

/// The ports that a node keeps for life, because its peers and its postgresql.conf remember them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct InnerPorts {
    pub backend: u16,
    pub peer: u16,
}

#[derive(Default)]
pub struct Reservations(BTreeMap<u16, UdpSocket>);

impl Reservations {
    pub fn choose(&mut self, nodes: u8, first_client_port: u16) -> Result<Vec<InnerPorts>, Error> {
        let client_ports = first_client_port..=first_client_port + u16::from(nodes - 1);
        let mut candidates: Vec<u16> = CANDIDATES.filter(|port| !client_ports.contains(port)).collect();
        candidates.shuffle(&mut rand::rng());
        // Any outgoing connection may take an ephemeral port while its server is down, so those are the last resort.
        let ephemeral = ephemeral_ports().unwrap_or(IANA_EPHEMERAL);
        candidates.sort_by_key(|port| ephemeral.contains(port));
        let mut free = candidates.into_iter().filter(|&port| self.reserve(port));
        let chosen = (0..nodes).map(|_| Some(InnerPorts { backend: free.next()?, peer: free.next()? }));
        chosen.collect::<Option<_>>().ok_or(Error::NoPorts)
    }

    /// Checks that every server can listen, which gives a better message than its log would.
    pub fn claim(&mut self, nodes: &[Node]) -> Result<(), Error> {
        for node in nodes {
            probe(node.client_port).map_err(|source| Error::ClientPort { port: node.client_port, source })?;
            for port in [node.inner_ports.backend, node.inner_ports.peer] {
                if !self.0.contains_key(&port) && !self.reserve(port) {
                    return Err(Error::InnerPort { port, node: node.name.clone() });
                }
            }
        }
        Ok(())
    }

    fn reserve(&mut self, port: u16) -> bool {
        let token = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).and_then(|token| probe(port).map(|()| token));
        token.map(|token| self.0.insert(port, token)).is_ok()
    }
}

/// Fails unless a server could listen on the port now.
pub fn probe(port: u16) -> io::Result<()> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(drop)
}

fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = text.split_whitespace().map(|bound| bound.parse().ok());
    Some(bounds.next()??..=bounds.next()??)
}
