//! `pgchorus join`: makes a stopped node a member, and fills its server.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::sleep;

use super::admission::{self, Quest, Standing};
use super::reload::Reloader;
use super::state::{State, cluster_name};
use super::{Error, Node, Seated, stop_signal, take_part};
use crate::config::{Config, Protocol};
use crate::metrics::Metrics;
use crate::progress::Progress;
use crate::replica::Health;
use crate::tls::Credentials;

/// How long a member is waited for, in case it has only just been started.
const START_TIME: Duration = Duration::from_secs(4);

/// Where the server's data is to come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    FullCopy {
        may_overwrite: bool,
    },
    /// It has been restored from a physical backup of a member, and will catch up from the log.
    Backup,
}

/// `address` is a member's, where the configuration names none.
pub async fn join(config: &Config, address: Option<String>, source: Source, progress: &Progress) -> Result<(), Error> {
    let mut state = State::open(config)?;
    state.identity.peers.extend(address.clone());
    let standing = await_cluster(config, &state.identity.peers, address).await?;
    if !standing.members.contains(&state.identity.id) {
        state.forget_seat();
    }
    let (quest, history) = match source {
        Source::FullCopy { .. } => (Quest::Join(standing.cluster), None),
        Source::Backup => {
            (Quest::JoinWithBackup(standing.cluster), Some(find_history(config, &state, &standing).await?))
        }
    };
    state.identity.may_overwrite = source == Source::FullCopy { may_overwrite: true };

    let stop = stop_signal()?;
    let joining = async {
        let (reloader, metrics) = (Arc::new(Reloader::new(config)), Arc::new(Metrics::new()));
        let Seated { node, work, state } = take_part(config, state, quest, reloader, metrics).await?;
        let filling = async {
            match history {
                _ if config.is_witness => Ok(()),
                Some(history) => node.adopt_backup(history).await,
                None => node.copy(&state).await,
            }
        };
        let outcome = tokio::select! {
            filled = filling => filled,
            never = node.show_copy(progress) => match never {},
            Ok(Err(error)) = work => Err(error),
        };
        node.engine.shutdown().await;
        outcome
    };
    tokio::select! {
        outcome = joining => outcome,
        () = stop => Err(Error::Interrupted),
    }
}

/// That which signs the members' certificates for clients, if `init` has made one.
pub async fn fetch_authority(config: &Config, address: Option<String>) -> Result<Option<Credentials>, Error> {
    await_cluster(config, address.as_slice(), address.clone()).await?;
    Ok(admission::fetch_authority(config, address.as_slice()).await)
}

async fn await_cluster(config: &Config, known: &[String], address: Option<String>) -> Result<Standing, Error> {
    let deadline = Instant::now() + START_TIME;
    loop {
        match find_cluster(config, known, address.as_deref()).await {
            Err(_) if Instant::now() < deadline => sleep(START_TIME / 20).await,
            outcome => return outcome,
        }
    }
}

async fn find_cluster(config: &Config, known: &[String], address: Option<&str>) -> Result<Standing, Error> {
    let mut tried = String::new();
    for (asked, answer) in admission::survey(config, known).await {
        tried += &match answer {
            _ if address.is_some_and(|address| address != asked) => continue,
            Ok(Some(standing)) if standing.is_serving => return Ok(standing),
            Ok(Some(_)) => format!("; {asked} is not serving"),
            Ok(None) => format!("; {asked} is in no cluster"),
            Err(error) => format!("; {asked}: {error}"),
        };
    }
    let whose = if config.is_witness { ", of a cluster with `certify`, which alone has witnesses" } else { "" };
    Err(Error::Refused(format!("found no cluster to join{tried}; give the peer address of a running member{whose}")))
}

async fn find_history(config: &Config, state: &State, standing: &Standing) -> Result<Bytes, Error> {
    if config.protocol != Protocol::Certify {
        return Err(Error::Refused("only `certify` can catch up from a backup; take a full copy, with --force".into()));
    }
    let version = state.identity.server(config).backup_version(&cluster_name(standing.cluster)).await?;
    admission::fetch_history(config, &state.identity.peers, version).await.ok_or_else(|| {
        Error::Refused(format!(
            "the backup is at version {version}, and the log no longer reaches back that far; restore a later one, or \
             take a full copy, with --force. `keep_log` and `max_log` say how much the members keep"
        ))
    })
}

impl Node {
    async fn adopt_backup(&self, history: Bytes) -> Result<(), Error> {
        let is_readable = self.protocol.import(history).await;
        is_readable
            .then_some(())
            .ok_or_else(|| Error::Refused("cannot read what the member has sent; upgrade this node".into()))?;
        Ok(self.replica.server().adopt_backup(self.replica.enrolment()).await?)
    }

    async fn show_copy(&self, progress: &Progress) -> Infallible {
        let mut health = self.replica.watch_health();
        while health.changed().await.is_ok() {
            if let Health::Copying { rows, total_rows } = *health.borrow() {
                progress.show("copying rows", rows, total_rows);
            }
        }
        std::future::pending().await
    }
}
