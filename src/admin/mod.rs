//! The commands that talk to running nodes, over their peer ports.

mod progress;
mod verify;

use std::time::Duration;

pub use self::progress::CopyBar;
pub use self::verify::{Findings, verify, verify_indexes};
use crate::config::Config;
use crate::node::operator::{Outcome, Request};
use crate::node::{Contact, Error, Overview, Reloaded};
use crate::replica::Health;

pub async fn status(config: &Config) -> Result<Overview, Error> {
    let local = Contact::local(config)?;
    Ok(Overview::gather(local.status().await?, local.greeting).await)
}

pub async fn remove(config: &Config, name: String, force: bool) -> Result<(), Error> {
    let local = Contact::local(config)?;
    local.ask::<Outcome<()>>(&Request::Remove { name, force }).await?.map_err(|reason| local.declined(reason))
}

pub async fn reload(config: &Config) -> Result<Reloaded, Error> {
    let local = Contact::local(config)?;
    local.ask::<Outcome<Reloaded>>(&Request::Reload).await?.map_err(|reason| local.declined(reason))
}

/// Returns once the node serves again.
pub async fn rebuild(config: &Config) -> Result<(), Error> {
    let local = Contact::local(config)?;
    let mut has_donor = false;
    for other in local.members().await?.iter().filter(|other| other.name != local.name) {
        has_donor = has_donor || other.status().await.is_ok_and(|it| it.health == Health::Serving && it.in_majority);
    }
    if !has_donor {
        return Err(local.declined("no other member is serving, so there is nowhere to copy from"));
    }

    local.ask::<()>(&Request::Rebuild).await?;
    let bar = CopyBar::new();
    loop {
        match local.status().await?.health {
            Health::Serving => return Ok(()),
            Health::Stopped(reason) => return Err(local.declined(reason)),
            health => bar.show(&health),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
