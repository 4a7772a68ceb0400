//! The commands that talk to running nodes, over their peer ports.

mod diagnose;
mod secret;
mod switchover;
mod verify;

use std::time::Duration;

use futures_util::future::join_all;

pub use self::diagnose::diagnose;
pub use self::secret::rotate_secret;
pub use self::switchover::switchover;
pub use self::verify::{Findings, verify, verify_indexes};
use crate::config::Config;
use crate::node::operator::{Request, Status};
use crate::node::{Contact, Error, Overview, Reloaded};
use crate::progress::Progress;
use crate::replica::Health;

const POLL_EVERY: Duration = Duration::from_millis(100);

pub async fn status(config: &Config) -> Result<Overview, Error> {
    let local = Contact::local(config)?;
    Ok(Overview::gather(local.status().await?, local.greeting).await)
}

/// The members but the one that is named, each with its status if it answers.
async fn others(local: &Contact, name: &str) -> Result<Vec<(Contact, Option<Status>)>, Error> {
    let mut contacts = local.members().await?;
    contacts.retain(|contact| contact.name != name);
    let statuses = join_all(contacts.iter().map(Contact::status)).await;
    Ok(contacts.into_iter().zip(statuses.into_iter().map(Result::ok)).collect())
}

pub async fn remove(config: &Config, name: String, force: bool) -> Result<(), Error> {
    let local = Contact::local(config)?;
    let is_witness = |(_, status): &(_, Option<Status>)| status.as_ref().is_some_and(|it| it.health == Health::Witness);
    match &others(&local, &name).await?[..] {
        rest @ [_, ..] if rest.iter().all(is_witness) => {
            Err(Error::Refused(format!("{name} has the only database; let another server join first")))
        }
        _ => local.demand(&Request::Remove { name, force }).await,
    }
}

pub async fn reload(config: &Config) -> Result<Reloaded, Error> {
    Contact::local(config)?.demand(&Request::Reload).await
}

/// Returns once the node has no clients. `delay` is for the balancer to notice.
pub async fn drain(config: &Config, delay: Duration) -> Result<(), Error> {
    let local = Contact::local(config)?;
    if !others(&local, &local.name).await?.iter().flat_map(|(_, status)| status).any(Status::takes_writes) {
        return Err(local
            .declined("no other member takes writes, so its clients would have nowhere to go; resume or start one"));
    }
    local.demand(&Request::Drain { delay }).await
}

pub async fn resume(config: &Config) -> Result<(), Error> {
    Contact::local(config)?.demand(&Request::Resume).await
}

/// Returns once the node serves again.
pub async fn rebuild(config: &Config, progress: &Progress) -> Result<(), Error> {
    let local = Contact::local(config)?;
    let own_major = local.status().await?.extras.major;
    let is_donor = |it: &Status| {
        it.health == Health::Serving && it.in_majority && it.extras.major <= own_major.or(it.extras.major)
    };
    if !others(&local, &local.name).await?.iter().flat_map(|(_, status)| status).any(is_donor) {
        return Err(local.declined(
            "no other member is serving with this PostgreSQL or an older one, so there is nowhere to copy from",
        ));
    }

    local.ask::<()>(&Request::Rebuild).await?;
    loop {
        match local.status().await?.health {
            Health::Serving | Health::Witness => return Ok(()),
            Health::Stopped(reason) => return Err(local.declined(reason)),
            Health::Copying { rows, total_rows } => progress.show("copying rows", rows, total_rows),
            Health::Starting => {
                let others = others(&local, &local.name).await?;
                let newest = others.iter().flat_map(|(_, status)| status).map(|status| status.version.0).max();
                progress.show("catching up to version", local.status().await?.version.0, newest.unwrap_or(0));
            }
        }
        tokio::time::sleep(POLL_EVERY).await;
    }
}
