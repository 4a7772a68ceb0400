//! What an operator can do to a node that is not running.

use super::state::{Seat, State};
use super::{Error, admission, engine};
use crate::config::Config;
use crate::format::Format;
use crate::member::NodeId;
use crate::postgres::{self, Finding, Server};
use crate::progress::Progress;

pub async fn check(config: &Config) -> Result<Vec<Finding>, Error> {
    Ok(Server::new(config, NodeId::default()).check().await?)
}

/// Makes the node a cluster of one, with all that its server holds.
pub async fn init(config: &Config, progress: &Progress) -> Result<(), Error> {
    let mut state = State::open(config)?;
    if state.identity.seat.is_some() {
        return Err(Error::Refused("this node is in a cluster already; start it with `pgchorus run`".into()));
    }
    if let Some((address, _)) =
        admission::survey(config, &[]).await.iter().find(|(_, answer)| matches!(answer, Ok(Some(_))))
    {
        return Err(Error::Refused(format!("{address} is in a cluster already; use `pgchorus join`")));
    }
    state.identity.server(config).platform().await?;
    admission::found(config, &mut state, progress).await
}

/// A node that has run in a cluster, and whose database its own log can bring up to date.
async fn survivor(config: &Config) -> Result<(State, Seat), Error> {
    let state = State::open(config)?;
    let seat = state.identity.seat.filter(|seat| seat.has_log);
    let seat = seat.ok_or_else(|| Error::Refused("this node has never run in a cluster".into()))?;
    match state.identity.server(config).version(&state.identity.enrolment(seat)).await {
        Ok(version) if engine::can_replay_from(config, &state, seat, version)? => Ok((state, seat)),
        Ok(_) | Err(postgres::Error::NeedsCopy) => {
            Err(Error::Refused("this node needs a full copy itself; recover from another survivor".into()))
        }
        Err(error) => Err(error.into()),
    }
}

/// The term and number of the last entry in the node's log.
pub async fn log_position(config: &Config) -> Result<(u64, u64), Error> {
    let (state, seat) = survivor(config).await?;
    engine::log_position(config, &state, seat)
}

/// Makes the node the only member of its cluster. The cluster gets a new id, so that no former member can talk to it.
pub async fn recover(config: &Config) -> Result<(), Error> {
    let (mut state, seat) = survivor(config).await?;
    let answers = admission::survey(config, &state.identity.peers).await;
    let is_working = |answer: &Result<Option<admission::Standing>, _>| matches!(answer, Ok(Some(peer)) if peer.in_majority && (peer.cluster == seat.cluster || peer.members.len() == 1));
    if let Some((address, _)) = answers.iter().find(|(_, answer)| is_working(answer)) {
        return Err(Error::Refused(format!("{address} has a majority, so there is nothing to recover from")));
    }
    let seat = Seat { cluster: rand::random::<u128>().max(1), ..seat };
    (state.identity.seat, state.identity.peers) = (Some(seat), Vec::new());
    state.save()?;
    engine::reform(config, &state, seat).await
}

/// Readies the server for `pg_upgrade`. The node's next start undoes that, whichever server it then finds.
pub async fn prepare_upgrade(config: &Config) -> Result<(), Error> {
    let mut state = State::open(config)?;
    let seat = state.identity.seat.filter(|seat| seat.has_log);
    let seat =
        seat.ok_or_else(|| Error::Refused("this node has never run in a cluster; upgrade its server first".into()))?;
    if state.identity.format < Format::TWO {
        return Err(Error::Refused(
            "upgrade pgchorus on every member first, and wait for the switch of formats".into(),
        ));
    }
    let server = state.identity.server(config);
    if state.identity.detached_from.is_none() {
        server.check_detachable(&state.identity.enrolment(seat)).await?;
        state.identity.detached_from = Some(server.platform().await?);
        state.save()?;
    }
    Ok(server.detach().await?)
}

/// Returns the databases that were cleaned.
pub async fn uninstall(config: &Config, force: bool) -> Result<Vec<String>, Error> {
    let state = State::open(config)?;
    if let Some(seat) = state.identity.seat.filter(|seat| seat.has_log && !seat.is_removed && !force)
        && !admission::is_disowned(config, &state.identity.peers, seat.cluster, state.identity.id).await
    {
        let danger = if config.is_witness { "its log may be needed for" } else { "its database may lack" };
        return Err(Error::Refused(format!(
            "this node is still a member, and {danger} the last commits; `pgchorus remove` it, or, if it was stopped \
             after a `pgchorus verify` with no writes since, add --force"
        )));
    }
    let server = state.identity.server(config);
    if let Some(seat) = state.identity.seat.filter(|_| state.identity.detached_from.is_some()) {
        server.reattach(&state.identity.enrolment(seat), None).await?;
    }
    let databases = if config.is_witness { Vec::new() } else { server.uninstall().await? };
    state.remove()?;
    Ok(databases)
}
