//! The first messages on a connection.
//!
//! Each end introduces itself before it judges the other, so both can say what is wrong. The caller adds the service
//! that it wants, and is told whether that is offered. It all takes one round trip, so these messages are sent before a
//! format is settled. A later one may only add fields at their ends, which an older reader passes over.

use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Connection, Error, Greeting, Service};
use crate::format::Format;

const MAGIC: [u8; 8] = *b"pgchorus";
pub(super) const MAX_HANDSHAKE_MESSAGE_BYTES: usize = 1024;

pub(super) type Formats = RangeInclusive<u16>;

#[derive(Serialize, Deserialize)]
struct Opening {
    magic: [u8; 8],
    formats: Formats,
}

/// The part of a [`Greeting`] that is sent.
#[derive(Serialize, Deserialize)]
struct Introduction {
    cluster: u128,
    protocol: String,
}

/// Why two ends will not talk.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error("the other end is not the peer port of a pgchorus node")]
    Stranger,
    #[error("the two ends hold different secrets; give every node a copy of the same `secret_file`")]
    Secret,
    #[error("{}", format_advice(ours, theirs))]
    Format { ours: Formats, theirs: Formats },
    #[error("the peer belongs to cluster {theirs:032x} and this node to {ours:032x}; check the peer addresses")]
    Cluster { ours: u128, theirs: u128 },
    /// To be expected for a moment whenever a node joins, and for longer when one has been wiped.
    #[error("one of the two nodes is in no cluster yet")]
    Unseated,
    #[error("the peer runs the protocol {theirs:?} and this node {ours:?}; configure the same one on both")]
    Protocol { ours: String, theirs: String },
    #[error("the called node does not offer the requested service; upgrade it")]
    Service,
}

fn format_advice(ours: &Formats, theirs: &Formats) -> String {
    if theirs.end() < ours.start() {
        let (in_force, newest) = (ours.start(), theirs.end());
        format!(
            "the cluster has switched to format {in_force}, and the peer knows none past {newest}; upgrade pgchorus there"
        )
    } else {
        let (in_force, newest) = (theirs.start(), ours.end());
        format!(
            "the cluster has switched to format {in_force}, and this node knows none past {newest}; upgrade pgchorus here"
        )
    }
}

pub(super) async fn call(
    connection: &mut Connection,
    formats: Formats,
    greeting: &Greeting,
    service: Service,
) -> Result<(), Error> {
    introduce(connection, formats.clone(), greeting)?;
    connection.send(&service).await?;
    judge(greeting, meet(connection, formats).await?, Some(service))?;
    let offered: bool = receive(connection).await?;
    if offered { Ok(()) } else { Err(Mismatch::Service.into()) }
}

pub(super) async fn answer(
    connection: &mut Connection,
    formats: Formats,
    greeting: &Greeting,
) -> Result<Service, Error> {
    introduce(connection, formats.clone(), greeting)?;
    connection.sender.flush().await?;
    let theirs = meet(connection, formats).await?;
    let service = match receive(connection).await {
        Err(Error::Malformed(_)) => None,
        other => Some(other?),
    };
    judge(greeting, theirs, service)?;
    connection.send(&service.is_some()).await?;
    Ok(service.ok_or(Mismatch::Service)?)
}

pub(super) fn introduce(connection: &mut Connection, formats: Formats, greeting: &Greeting) -> Result<(), Error> {
    connection.sender.queue(&Opening { magic: MAGIC, formats })?;
    connection.sender.queue(&Introduction { cluster: greeting.cluster, protocol: greeting.protocol.clone() })?;
    Ok(())
}

/// Settles on the newest format that both ends speak.
async fn meet(connection: &mut Connection, ours: Formats) -> Result<Introduction, Error> {
    let theirs = match receive(connection).await {
        Ok(Opening { magic: MAGIC, formats }) => formats,
        Ok(_) | Err(Error::Oversized { .. } | Error::Malformed(_)) => return Err(Mismatch::Stranger.into()),
        Err(error) => return Err(error),
    };
    let newest = *ours.end().min(theirs.end());
    if !(ours.contains(&newest) && theirs.contains(&newest)) {
        return Err(Mismatch::Format { ours, theirs }.into());
    }
    connection.settle(Format(newest));
    receive(connection).await
}

fn judge(ours: &Greeting, theirs: Introduction, service: Option<Service>) -> Result<(), Mismatch> {
    if theirs.cluster != ours.cluster && service != Some(Service::Admission) {
        let (ours, theirs) = (ours.cluster, theirs.cluster);
        return Err(if ours == 0 || theirs == 0 { Mismatch::Unseated } else { Mismatch::Cluster { ours, theirs } });
    }
    if theirs.protocol != ours.protocol {
        return Err(Mismatch::Protocol { ours: ours.protocol.clone(), theirs: theirs.protocol });
    }
    Ok(())
}

async fn receive<T: DeserializeOwned>(connection: &mut Connection) -> Result<T, Error> {
    connection.receiver.receive_within(MAX_HANDSHAKE_MESSAGE_BYTES).await
}
