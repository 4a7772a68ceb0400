//! What a running node tells `pgchorus check` of itself.

use std::time::SystemTime;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::operator::Outcome;
use super::{Contact, Node};
use crate::disk;
use crate::postgres::ServerReport;
use crate::replica::Health;

#[derive(Serialize, Deserialize)]
pub struct Diagnosis {
    pub release: String,
    /// Why it takes no writes, if it should and does not.
    pub unreadiness: Option<String>,
    /// Why each of its calls to other members has failed.
    pub failed_calls: Vec<String>,
    /// On the disk of its state folder.
    pub free_bytes: Option<u64>,
    pub max_log_bytes: u64,
    pub certificate_expiry: Option<SystemTime>,
    /// A witness has none.
    pub server: Option<Outcome<ServerReport>>,
    /// As it answers.
    pub clock: SystemTime,
}

impl Node {
    pub(super) async fn diagnose(&self) -> Diagnosis {
        let proxy = self.proxy.get().filter(|_| self.replica.health() != Health::Witness);
        let calls = join_all(Contact::all(&self.members(), &self.greeting).iter().map(Contact::status)).await;
        Diagnosis {
            release: env!("CARGO_PKG_VERSION").into(),
            unreadiness: proxy.and_then(|proxy| self.unreadiness(proxy)).map(String::from),
            failed_calls: calls.into_iter().filter_map(Result::err).map(|error| error.to_string()).collect(),
            free_bytes: disk::free_bytes(&self.state_dir),
            max_log_bytes: self.reloader.at_start.max_log_bytes,
            certificate_expiry: proxy.and_then(|proxy| proxy.rules().certificate.as_ref()?.current().expiry),
            server: match proxy {
                Some(_) => Some(self.replica.server().report().await.map_err(|error| error.to_string())),
                None => None,
            },
            clock: SystemTime::now(),
        }
    }
}
