//! Calls on a running node, over its peer port.

use serde::de::DeserializeOwned;

use super::operator::{Request, Status};
use super::{Error, Identity, greeting};
use crate::config::Config;
use crate::format::Format;
use crate::member::{Member, Members};
use crate::peer::{self, Conversation, Greeting, Service};

#[derive(Clone)]
pub struct Contact {
    pub name: String,
    pub address: String,
    pub greeting: Greeting,
}

impl Contact {
    /// The node that `config` describes.
    pub fn local(config: &Config) -> Result<Self, Error> {
        let seat = Identity::read(&config.state_dir)?.and_then(|identity| identity.seat);
        let unseated =
            || Error::Refused(format!("node {} is in no cluster yet; start it with `pgchorus run`", config.name));
        let greeting = greeting(config, seat.ok_or_else(unseated)?.cluster);
        Ok(Self { name: config.name.clone(), address: config.members[&config.name].clone(), greeting })
    }

    /// In the order of their names.
    pub fn all(members: &Members, greeting: &Greeting) -> Vec<Self> {
        let contact = |Member { name, address, .. }: Member| Self { name, address, greeting: greeting.clone() };
        let mut contacts: Vec<_> = members.values().cloned().map(contact).collect();
        contacts.sort_by(|a, b| a.name.cmp(&b.name));
        contacts
    }

    /// The members as this node knows them.
    pub async fn members(&self) -> Result<Vec<Self>, Error> {
        Ok(Self::all(&self.status().await?.members, &self.greeting))
    }

    pub fn unreachable(&self, source: peer::Error) -> Error {
        Error::Unreachable { name: self.name.clone(), address: self.address.clone(), source }
    }

    pub fn declined(&self, reason: impl std::fmt::Display) -> Error {
        Error::Refused(format!("node {}: {reason}", self.name))
    }

    pub async fn open(&self) -> Result<Conversation, Error> {
        let connection = peer::connect(&self.address, &self.greeting, Service::Operator).await;
        connection.map(Conversation).map_err(|error| self.unreachable(error))
    }

    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.open().await?.ask(request).await.map_err(|error| self.unreachable(error))
    }

    pub async fn status(&self) -> Result<Status, Error> {
        let mut node = self.open().await?;
        let asking = async {
            let status: Status = node.ask(&Request::Status).await?;
            if node.0.format() >= Format::TWO {
                let (formats, writer) = node.hear().await?;
                Ok(Status { formats, writer, ..status })
            } else {
                Ok(status)
            }
        };
        asking.await.map_err(|error| self.unreachable(error))
    }
}
