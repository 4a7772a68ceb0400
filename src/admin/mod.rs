//! The commands that talk to running nodes, over their peer ports.

mod progress;
mod status;
mod verify;

use std::time::Duration;

use serde::de::DeserializeOwned;

pub use self::progress::CopyBar;
pub use self::status::status;
pub use self::verify::{Findings, verify};
use crate::config::Config;
use crate::node::operator::{Outcome, Request, Status};
use crate::node::{self, Identity};
use crate::peer::{self, Conversation, Greeting, Service};
use crate::replica::Health;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("node {0} is in no cluster yet; start it with `pgchorus run`")]
    NoCluster(String),
    #[error("cannot talk to node {name} at {address}: {source}")]
    Unreachable { name: String, address: String, source: peer::Error },
    #[error("node {name}: {reason}")]
    Declined { name: String, reason: String },
    #[error(transparent)]
    Node(#[from] node::Error),
}

/// One node, and how to reach it.
#[derive(Clone)]
struct Contact {
    name: String,
    address: String,
    greeting: Greeting,
}

impl Contact {
    /// The node that `config` describes.
    fn local(config: &Config) -> Result<Self, Error> {
        let seat = Identity::read(&config.state_dir).map_err(node::Error::from)?.and_then(|identity| identity.seat);
        let greeting = node::greeting(config, seat.ok_or_else(|| Error::NoCluster(config.name.clone()))?.cluster);
        Ok(Self { name: config.name.clone(), address: config.members[&config.name].clone(), greeting })
    }

    /// All members, by name, as `status` has them.
    fn members(&self, status: &Status) -> Vec<Self> {
        let contact = |member: &crate::member::Member| Self {
            name: member.name.clone(),
            address: member.address.clone(),
            greeting: self.greeting.clone(),
        };
        let mut members: Vec<_> = status.members.values().map(contact).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    fn unreachable(&self, source: peer::Error) -> Error {
        Error::Unreachable { name: self.name.clone(), address: self.address.clone(), source }
    }

    fn declined(&self, reason: impl Into<String>) -> Error {
        Error::Declined { name: self.name.clone(), reason: reason.into() }
    }

    async fn open(&self) -> Result<Conversation, Error> {
        let connection = peer::connect(&self.address, &self.greeting, Service::Operator).await;
        connection.map(Conversation).map_err(|error| self.unreachable(error))
    }

    async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.open().await?.ask(request).await.map_err(|error| self.unreachable(error))
    }

    async fn status(&self) -> Result<Status, Error> {
        self.ask(&Request::Status).await
    }
}

pub async fn remove(config: &Config, name: String) -> Result<(), Error> {
    let local = Contact::local(config)?;
    local.ask::<Outcome<()>>(&Request::Remove { name }).await?.map_err(|reason| local.declined(reason))
}

/// Returns once the node serves again.
pub async fn rebuild(config: &Config) -> Result<(), Error> {
    let local = Contact::local(config)?;
    let mut has_donor = false;
    for other in local.members(&local.status().await?).iter().filter(|other| other.name != local.name) {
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
            Health::Stopped(reason) => return Err(local.declined(&*reason)),
            health => bar.show(&health),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
