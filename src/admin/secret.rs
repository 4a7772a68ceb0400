//! `pgchorus rotate-secret`. However far it gets, all members can talk to each other, and it can be run again.

use futures_util::future::try_join_all;

use crate::config::Config;
use crate::config::keys::{Rotation, draw_secret};
use crate::format::Format;
use crate::node::operator::Request;
use crate::node::{Contact, Error};
use crate::tls::PeerKey;

/// Returns how many members have the new secret.
pub async fn rotate_secret(config: &Config) -> Result<usize, Error> {
    let members = Contact::local(config)?.members().await?;
    let statuses = try_join_all(members.iter().map(Contact::status)).await;
    let statuses =
        statuses.map_err(|error| Error::Refused(format!("{error}; this needs every member, so start or remove it")))?;
    if statuses.iter().any(|status| status.extras.formats.newest < Format::TWO) {
        return Err(Error::Refused("some member's release cannot change its secret; upgrade it first".into()));
    }

    let secret = draw_secret();
    take_step(&members, Rotation::Accept(secret.clone())).await?;
    take_step(&members, Rotation::Use(secret.clone())).await?;
    config.keys.peers.replace(&PeerKey::accepting(&secret, [&secret[..]]));
    take_step(&members, Rotation::AcceptNoOthers).await?;
    Ok(members.len())
}

async fn take_step(members: &[Contact], step: Rotation) -> Result<(), Error> {
    let request = Request::Rotate(step);
    for member in members {
        member.demand::<()>(&request).await?;
    }
    Ok(())
}
