//! Calls on a running node, over its peer port.

use serde::de::DeserializeOwned;

use super::operator::{Outcome, Request, Status};
use super::{Error, Identity, greeting};
use crate::config::Config;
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
        Ok(Self { name: config.name.clone(), address: config.own_address().to_owned(), greeting })
    }

    pub fn of(Member { name, address, .. }: &Member, greeting: &Greeting) -> Self {
        Self { name: name.clone(), address: address.clone(), greeting: greeting.clone() }
    }

    /// In the order of their names.
    pub fn all(members: &Members, greeting: &Greeting) -> Vec<Self> {
        let mut contacts: Vec<_> = members.values().map(|member| Self::of(member, greeting)).collect();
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
        Status::ask(&mut self.open().await?, &Request::Status).await.map_err(|error| self.unreachable(error))
    }

    /// For a request that is answered with an [`Outcome`].
    pub async fn demand<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        let mut node = self.open().await?;
        if request.least_format() > node.0.format() {
            return Err(self.declined("its release cannot do that; upgrade it first"));
        }
        node.ask::<Outcome<T>>(request)
            .await
            .map_err(|error| self.unreachable(error))?
            .map_err(|reason| self.declined(reason))
    }
}
