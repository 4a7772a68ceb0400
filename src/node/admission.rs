//! How a node comes to have a seat in a cluster.
//!
//! One node founds a cluster, and every other joins it. A node founds one unasked only when it has the first name
//! among several configured members and all the others say that they are in none, so a wiped node never starts a
//! second.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::state::{Seat, State, cluster_name};
use super::{Error, Node, bind_peers, greeting};
use crate::config::{Config, setup};
use crate::failpoint;
use crate::format::Format;
use crate::member::{Change, Member, NodeId, Refusal};
use crate::peer::{self, Connection, Conversation, Greeting, Service};
use crate::postgres::{Platform, Server};
use crate::progress::Progress;
use crate::replica::{self, Health};
use crate::tls::Credentials;
use crate::writeset::Version;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const ATTEMPTS_BEFORE_WARNING: u32 = 50;

#[derive(Serialize, Deserialize)]
enum Request {
    Enquire,
    Admit {
        id: NodeId,
        name: String,
        address: String,
        weight: u32,
        platform: Platform,
    },
    /// From format 2 on. Answered with the [`Credentials`] of the cluster's own authority, if the node has them.
    Authority,
    /// From format 2 on. Answered with what [`Protocol::export_earlier`](crate::protocol::Protocol) gives.
    History(Version),
}

/// What a node says of itself to anyone who enquires. `None` if it is in no cluster.
#[derive(Clone, Serialize, Deserialize)]
pub struct Standing {
    pub cluster: u128,
    pub id: NodeId,
    pub members: BTreeSet<NodeId>,
    pub in_majority: bool,
    /// It can give a full copy.
    pub is_serving: bool,
}

/// Which cluster a node without a seat may settle for.
#[derive(Clone, Copy, PartialEq)]
pub enum Quest {
    JoinOrFound,
    JoinAny,
    Join(u128),
    /// Its server holds a backup of a member, which is to be kept.
    JoinWithBackup(u128),
}

#[derive(Serialize, Deserialize)]
enum Admission {
    /// The id is not the one asked for if the node is to go on under that of its earlier life.
    Granted {
        id: NodeId,
        slot: u8,
    },
    NotNow(String),
    Refused(String),
}

async fn open(address: &str, greeting: &Greeting) -> Result<Conversation, peer::Error> {
    peer::connect(address, greeting, Service::Admission).await.map(Conversation)
}

async fn enquire(address: &str, greeting: &Greeting) -> Result<Option<Standing>, peer::Error> {
    open(address, greeting).await?.ask(&Request::Enquire).await
}

/// The first answer that any of the addresses has.
async fn ask_around<T: DeserializeOwned>(config: &Config, known: &[String], request: &Request) -> Option<T> {
    let greeting = greeting(config, 0);
    for address in known.iter().chain(config.members.values()).filter(|&address| address != config.own_address()) {
        if let Ok(Some(answer)) = async { open(address, &greeting).await?.ask(request).await }.await {
            return Some(answer);
        }
    }
    None
}

pub async fn fetch_authority(config: &Config, known: &[String]) -> Option<Credentials> {
    ask_around(config, known, &Request::Authority).await
}

/// A state of the protocol from which some member's log brings a database at `version` up to date.
pub async fn fetch_history(config: &Config, known: &[String], version: Version) -> Option<Bytes> {
    ask_around(config, known, &Request::History(version)).await
}

/// Asks every address but this node's own.
pub async fn survey(config: &Config, known: &[String]) -> Vec<(String, Result<Option<Standing>, peer::Error>)> {
    let greeting = greeting(config, 0);
    let addresses: BTreeSet<_> = config.members.values().chain(known).collect();
    let others = addresses.into_iter().filter(|&address| address != config.own_address());
    join_all(others.map(async |address| (address.clone(), enquire(address, &greeting).await))).await
}

/// Whether a majority of `cluster` is at work without this node among its members.
pub async fn is_disowned(config: &Config, known: &[String], cluster: u128, this_node: NodeId) -> bool {
    let disowns = |peer: &Standing| {
        peer.cluster == cluster && peer.in_majority && peer.id != this_node && !peer.members.contains(&this_node)
    };
    survey(config, known).await.iter().any(|(_, answer)| matches!(answer, Ok(Some(peer)) if disowns(peer)))
}

/// Makes this node a cluster of one, with whatever its server holds.
pub async fn found(config: &Config, state: &mut State, progress: &Progress) -> Result<(), Error> {
    let seat = Seat { is_founder: true, ..Seat::new(rand::random::<u128>().max(1), config.protocol, 0) };
    state.identity.server(config).found(&state.identity.enrolment(seat), progress).await?;
    state.identity.format = Format::NEWEST;
    Ok(state.take_seat(seat)?)
}

/// Waits for PostgreSQL and for the other nodes, until this one has joined a cluster or, if it may, founded one.
pub async fn find_seat(config: &Config, state: &mut State, quest: Quest) -> Result<(), Error> {
    let answer = |_, connection| drop(tokio::spawn(answer_as_stranger(connection)));
    let listening = bind_peers(config, greeting(config, 0)).await?.serve(answer);
    let seeking = async {
        for attempts in 1u32.. {
            let obstacle = match try_for_seat(config, state, quest).await {
                Ok(Ok(())) => break,
                Ok(Err(obstacle)) => obstacle,
                Err(Error::Replica(error @ replica::Error::Postgres(_))) => format!("waiting for PostgreSQL: {error}"),
                Err(error) => return Err(error),
            };
            if attempts % ATTEMPTS_BEFORE_WARNING == 0 && (attempts / ATTEMPTS_BEFORE_WARNING).is_power_of_two() {
                tracing::warn!("this node is in no cluster yet: {obstacle}");
            }
            sleep(RETRY_AFTER).await;
        }
        Ok(())
    };
    tokio::select! {
        found = seeking => found,
        () = listening => unreachable!("a listener serves for ever"),
    }
}

/// The inner error is what to wait for.
async fn try_for_seat(config: &Config, state: &mut State, quest: Quest) -> Result<Result<(), String>, Error> {
    let server = state.identity.server(config);
    let platform = if config.is_witness { Platform::none() } else { server.platform().await? };
    let (mut obstacle, mut member) = (None, None);
    for (address, answer) in survey(config, &state.identity.peers).await {
        match answer {
            Ok(Some(standing)) if matches!(quest, Quest::Join(wanted) | Quest::JoinWithBackup(wanted) if wanted != standing.cluster) =>
                {}
            Ok(Some(standing)) if standing.is_serving => member = Some((address, standing.cluster)),
            Ok(Some(_)) => obstacle = Some(format!("{address} is not serving")),
            Ok(None) => {}
            Err(error) if error.is_mismatch() => return Err(Error::Refused(format!("{address}: {error}"))),
            Err(error) => obstacle = Some(format!("{address}: {error}")),
        }
    }

    let Some((address, cluster)) = member else {
        let first = config.members.keys().next().expect("the members include this node");
        if config.members.len() == 1 && state.identity.peers.is_empty() {
            let remedy = "run `pgchorus init` to start one, or `pgchorus join` to enter one";
            return Err(Error::Refused(format!("this node is in no cluster, and knows no other node; {remedy}")));
        }
        if obstacle.is_some() || quest != Quest::JoinOrFound || *first != config.name || config.members.len() == 1 {
            return Ok(Err(
                obstacle.unwrap_or_else(|| format!("no other node is in one, and only {first} can found it"))
            ));
        }
        if config.is_witness {
            return Err(Error::Refused("a witness cannot found a cluster; run `pgchorus init` beside a server".into()));
        }
        server.check_not_restored().await?;
        if let Some(data) = server.foreign_data("").await? {
            return Err(Error::Refused(format!("{data}; run `pgchorus init` to start a cluster with that data")));
        }
        return found(config, state, &Progress::hidden()).await.map(Ok);
    };

    if !config.is_witness && quest != Quest::JoinWithBackup(cluster) {
        check_overwrite(&server, state, cluster).await?;
    }
    let (id, name) = (state.identity.id, config.name.clone());
    let request =
        Request::Admit { id, address: config.own_address().to_owned(), name, weight: config.weight, platform };
    match async { open(&address, &greeting(config, 0)).await?.ask(&request).await }.await {
        Ok(Admission::Granted { id, slot }) => {
            failpoint::reach("admitted");
            if config.is_witness {
                state.identity.format = Format::TWO;
            }
            let is_returning = std::mem::replace(&mut state.identity.id, id) != id;
            Ok(Ok(state.take_seat(Seat { is_returning, ..Seat::new(cluster, config.protocol, slot) })?))
        }
        Ok(Admission::Refused(reason)) => Err(Error::Refused(format!("the cluster refuses this node: {reason}"))),
        Ok(Admission::NotNow(reason)) => Ok(Err(reason)),
        Err(error) => Ok(Err(format!("{address}: {error}"))),
    }
}

pub async fn check_overwrite(server: &Server, state: &State, cluster: u128) -> Result<(), Error> {
    server.check_unclaimed().await?;
    if !state.identity.may_overwrite {
        server.check_not_restored().await?;
    }
    match server.foreign_data(&cluster_name(cluster)).await?.filter(|_| !state.identity.may_overwrite) {
        None => Ok(()),
        Some(data) => Err(Error::Refused(format!(
            "{data}, which a copy of the cluster would destroy; if that is what you want, run `pgchorus join --force`"
        ))),
    }
}

async fn answer_as_stranger(connection: Connection) -> Result<(), peer::Error> {
    let mut caller = Conversation(connection);
    match caller.hear().await? {
        Request::Enquire => caller.say(&None::<Standing>).await,
        Request::Admit { .. } => caller.say(&Admission::NotNow("that node is in no cluster".into())).await,
        Request::Authority | Request::History(_) => caller.say(&None::<()>).await,
    }
}

impl Node {
    pub(super) async fn answer_admission(&self, mut caller: Conversation) -> Result<(), peer::Error> {
        match caller.hear().await? {
            Request::Enquire => {
                let view = self.protocol.view().borrow().clone();
                let (id, members) = (self.protocol.this_node(), view.members.into_keys().collect());
                let (cluster, in_majority) = (self.greeting.cluster, view.in_majority);
                let is_serving = in_majority && self.replica.health() == Health::Serving;
                caller.say(&Some(Standing { cluster, id, members, in_majority, is_serving })).await
            }
            Request::Admit { id, name, address, weight, platform } => {
                let admission = caller.busy(self.admit(id, name, address, weight, &platform)).await?;
                caller.say(&admission).await
            }
            Request::Authority => caller.say(&setup::authority_beside(&self.reloader.file)).await,
            Request::History(version) => {
                let history = caller.busy(self.protocol.export_earlier(version)).await?;
                caller.say(&history).await
            }
        }
    }

    async fn admit(&self, id: NodeId, name: String, address: String, weight: u32, platform: &Platform) -> Admission {
        let is_upgraded = self.greeting.format.get() >= Format::TWO;
        if *platform == Platform::none() && !is_upgraded {
            return Admission::Refused("a witness can join once every member has been upgraded".into());
        }
        let oldest_major = self.replica.majors().oldest().filter(|_| is_upgraded);
        match self.replica.server().platform().await.map(|ours| ours.mismatch(platform, oldest_major)) {
            Ok(None) => {}
            Ok(Some(mismatch)) => return Admission::Refused(mismatch),
            Err(error) => return Admission::NotNow(error.to_string()),
        }
        let members = self.members();
        if let Some(holder) = members.values().find(|member| member.address == address && member.name != name) {
            return Admission::Refused(Refusal::AddressTaken { address, name: holder.name.clone() }.to_string());
        }
        // A node replaces its namesake because that is its own earlier life, which cannot be so if it still answers.
        for (&old_id, Member { address, .. }) in
            members.iter().filter(|(old, member)| member.name == name && **old != id)
        {
            if let Ok(Some(Standing { id, .. })) = enquire(address, &self.greeting).await
                && id == old_id
            {
                return Admission::Refused(format!("a node named {name} is running at {address}; choose another name"));
            }
        }
        let changed = self.protocol.change_members(Change::Admit { id, name: name.clone(), address, weight }).await;
        match changed.map(|members| members.into_iter().find(|(_, member)| member.name == name)) {
            Ok(Some((id, member))) => Admission::Granted { id, slot: member.slot },
            Ok(None) => Admission::NotNow("it was removed again at once".into()),
            Err(refusal) if refusal.is_passing() => Admission::NotNow(refusal.to_string()),
            Err(refusal) => Admission::Refused(refusal.to_string()),
        }
    }
}
