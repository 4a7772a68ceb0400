//! The one place that knows which protocol runs.

use std::convert::Infallible;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use super::state::{Seat, State};
use super::{Error, greeting};
use crate::config::{Config, Protocol, Settings};
use crate::disk;
use crate::member::{Member, NodeId};
use crate::order::{self, Order};
use crate::peer::{Connection, Greeting, Service};
use crate::protocol::certify::{self, Certify};
use crate::protocol::elect::{self, Elect};
use crate::protocol::vote::{self, Vote};
use crate::protocol::{Beginning, Inbox, JournalError};
use crate::writeset::Version;

/// A handle on a running protocol.
#[derive(Clone)]
pub enum Engine {
    Certify(Order),
    Vote(vote::Door),
    Elect(elect::Door),
}

/// What drives the protocol. It ends only in an error that the node cannot outlive.
pub type Work = BoxFuture<'static, Result<Infallible, Error>>;

impl Engine {
    pub async fn start(
        config: &Config,
        state: &State,
        seat: Seat,
        greeting: Greeting,
        inbox: Inbox,
    ) -> Result<(Self, Work), Error> {
        match config.protocol {
            Protocol::Certify => {
                let order = Order::start(order::Settings { greeting, ..order_settings(config, state, seat) }).await?;
                let (node, starts, checkpoint) = (state.identity.id, state.identity.starts, state.checkpoint());
                let archive = (state.archive(), config.keep_log);
                let (spill_folder, max_log_bytes) = (state.spill_folder(), config.max_log_bytes);
                let settings = certify::Settings { node, starts, checkpoint, archive, spill_folder, max_log_bytes };
                Ok((Self::Certify(order.clone()), Certify::new(settings, order, inbox).run().err_into().boxed()))
            }
            Protocol::Vote => {
                let settings = vote::Settings { greeting, ..vote_settings(config, state, seat) };
                let vote = Vote::open(&settings, beginning(config, state, seat), inbox).await?;
                Ok((Self::Vote(vote.door()), vote.run().err_into().boxed()))
            }
            Protocol::Elect => {
                let Settings { weight, max_log_bytes, max_backlog_bytes, commit_timeout, .. } = **config;
                let (node, folder) = (state.identity.id, state.log());
                let settings = elect::Settings {
                    node,
                    folder,
                    greeting,
                    weight,
                    max_log_bytes,
                    max_backlog_bytes,
                    commit_timeout,
                };
                let elect = Elect::open(settings, beginning(config, state, seat), inbox).await?;
                Ok((Self::Elect(elect.door()), elect.run().err_into().boxed()))
            }
        }
    }

    pub fn accept(&self, service: Service, connection: Connection) {
        match (self, service) {
            (Self::Certify(order), Service::Order) => order.accept(connection),
            (Self::Vote(door), Service::Vote) => door.accept(connection),
            (Self::Elect(door), Service::Elect) => door.accept(connection),
            _ => {}
        }
    }

    /// The next writer is the next leader, so that is settled first.
    pub async fn hand_over(&self, successor: Option<NodeId>) {
        if let Self::Certify(order) = self {
            order.hand_over(successor).await;
        }
    }

    /// A log that is waiting for room cannot be closed, and needs that no more than after a crash.
    pub async fn shutdown(&self) {
        if let (Self::Certify(order), false) = (self, disk::is_full()) {
            order.shutdown().await;
        }
    }
}

impl Error {
    pub(super) fn is_damaged_log(&self) -> bool {
        matches!(self, Self::Order(order::Error::Damaged { .. }) | Self::Journal(JournalError::Damaged(_)))
    }
}

pub fn has_log(config: &Config, state: &State) -> bool {
    match config.protocol {
        Protocol::Certify => Order::has_log(&state.log()),
        Protocol::Vote => vote::has_log(&state.log()),
        Protocol::Elect => elect::has_log(&state.log()),
    }
}

/// Only for `certify`.
pub fn checkpoint_version(state: &State) -> Result<Version, Error> {
    Ok(certify::oldest_usable_version(&state.checkpoint())?)
}

/// Whether the node's own log can bring a database at `version` up to date.
pub fn can_replay_from(config: &Config, state: &State, seat: Seat, version: Version) -> Result<bool, Error> {
    Ok(match config.protocol {
        Protocol::Certify => version >= checkpoint_version(state)?,
        Protocol::Vote => vote_settings(config, state, seat).can_replay_from(version)?,
        Protocol::Elect => return Err(nothing_to_recover()),
    })
}

/// A term and an entry. Of several survivors, the one with the greatest has lost the least.
pub fn log_position(config: &Config, state: &State, seat: Seat) -> Result<(u64, u64), Error> {
    Ok(match config.protocol {
        Protocol::Certify => Order::last_position(&state.log())?.map_or((0, 0), |(term, index)| (term, index.0)),
        Protocol::Vote => vote_settings(config, state, seat).position()?,
        Protocol::Elect => return Err(nothing_to_recover()),
    })
}

/// Makes the node the only member.
pub async fn reform(config: &Config, state: &State, seat: Seat) -> Result<(), Error> {
    let member = member(config, seat);
    match config.protocol {
        Protocol::Certify => Order::reform(&order_settings(config, state, seat), member).await?,
        Protocol::Vote => vote_settings(config, state, seat).reform(member).await?,
        Protocol::Elect => return Err(nothing_to_recover()),
    }
    Ok(())
}

fn nothing_to_recover() -> Error {
    Error::Refused("`elect` needs no majority; start this node, and `pgchorus remove` each site that is gone".into())
}

fn beginning(config: &Config, state: &State, seat: Seat) -> Beginning {
    if seat.is_founder {
        return Beginning::Founding(member(config, seat));
    }
    let mut addresses: Vec<_> = config.members.values().chain(&state.identity.peers).cloned().collect();
    addresses.retain(|address| address != config.own_address());
    Beginning::Joining { addresses, is_returning: seat.is_returning }
}

fn order_settings(config: &Config, state: &State, seat: Seat) -> order::Settings {
    let founder = seat.is_founder.then(|| member(config, seat));
    order::Settings { id: state.identity.id, folder: state.log(), greeting: greeting(config, seat.cluster), founder }
}

fn vote_settings(config: &Config, state: &State, seat: Seat) -> vote::Settings {
    let Settings { communication, weight, max_log_bytes, .. } = **config;
    let (node, folder, greeting) = (state.identity.id, state.log(), greeting(config, seat.cluster));
    vote::Settings { node, folder, greeting, communication, weight, max_log_bytes }
}

fn member(config: &Config, seat: Seat) -> Member {
    Member { name: config.name.clone(), address: config.own_address().to_owned(), slot: seat.slot }
}
