//! Keeps a seated node a working member: its database current, by replay or by a full copy, and its seat valid.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::admission;
use super::operator::Request;
use super::repair::{Lack, Repairer};
use super::state::State;
use super::{Error, Node};
use crate::config::Config;
use crate::format::Format;
use crate::metrics::Metrics;
use crate::peer::{self, Conversation, Service};
use crate::replica::{self, Applier, CopyError};

const RETRY_AFTER: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// How long the first donor may keep a schema change waiting. It doubles each time that is not enough.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_secs(5);

/// How long a node is without a majority before it asks whether that is because it has been removed.
const SUSPICION: Duration = Duration::from_secs(2);

impl Node {
    pub(super) async fn keep_replica(
        &self,
        config: &Config,
        state: &Mutex<State>,
        metrics: &Arc<Metrics>,
    ) -> Result<Infallible, Error> {
        let mut repairer = Repairer::new(self, config, state, metrics);
        loop {
            // A task of its own, so that each commit wakes nothing else here. Dropping the set ends it.
            let mut applier = JoinSet::new();
            let needs_copy = async {
                loop {
                    let (replica, protocol) = (Arc::clone(&self.replica), self.protocol.clone());
                    applier.spawn(Applier::new(replica, protocol, Arc::clone(metrics)).run());
                    // A node that has stopped still votes, so that it does not cost the others their majority.
                    match applier.join_next().await.and_then(Result::ok).expect("a panic ends the process") {
                        replica::Error::NeedsCopy => return Ok(()),
                        replica::Error::Diverged(divergence)
                            if self.may_repair(config) || divergence.origin.is_none() =>
                        {
                            repairer.attempt(&divergence).await;
                        }
                        replica::Error::Diverged(error) => {
                            tracing::error!(%error, "this node has stopped serving; run `pgchorus rebuild`");
                            std::future::pending().await
                        }
                        error => return Err(error),
                    }
                }
            };
            tokio::select! {
                outcome = needs_copy => outcome?,
                () = self.rebuild.notified() => {}
            }
            applier.shutdown().await;
            self.set_lack(Lack::All);
            self.copy(state).await?;
            self.set_lack(Lack::Unknown);
            repairer.note_copy();
        }
    }

    /// A member of release 0.1.0 could not take part.
    fn may_repair(&self, config: &Config) -> bool {
        config.auto_repair && self.greeting.format.get() >= Format::TWO
    }

    /// Tries one donor after another until a copy is complete.
    pub(super) async fn copy(&self, state: &Mutex<State>) -> Result<(), Error> {
        self.replica.withdraw();
        let (mut patience, mut pause) = (FIRST_PATIENCE, RETRY_AFTER);
        loop {
            let mut view = self.protocol.view();
            let members =
                view.wait_for(|view| view.in_majority).await.map(|view| view.members.clone()).unwrap_or_default();
            let mut donors: Vec<_> = members.into_iter().filter(|(id, _)| *id != self.protocol.this_node()).collect();
            donors.shuffle(&mut rand::rng());

            let mut obstacle = "as there is no other member".to_owned();
            for (_, donor) in donors {
                let allowed =
                    admission::check_overwrite(self.replica.server(), &*state.lock().await, self.greeting.cluster)
                        .await;
                let copied = match allowed {
                    Ok(()) => self.copy_from(&donor.address, patience).await,
                    Err(Error::Replica(error @ replica::Error::Postgres(_))) => Err(error.into()),
                    Err(error) => return Err(error),
                };
                match copied {
                    Ok(()) => {
                        tracing::info!(donor = donor.name, "took a full copy");
                        let mut state = state.lock().await;
                        state.identity.may_overwrite = false;
                        return Ok(state.save()?);
                    }
                    Err(error) => {
                        match &error {
                            CopyError::GaveWay => patience *= 2,
                            // PostgreSQL will refuse the same again, and each attempt may take long.
                            CopyError::Replica(refusal) if refusal.is_lasting() => {
                                tracing::warn!(%error, donor = donor.name, "a full copy has failed");
                            }
                            _ => {}
                        }
                        obstacle = format!("from {}: {error}", donor.name);
                    }
                }
            }
            if pause > 4 * RETRY_AFTER {
                tracing::warn!("this node needs a full copy, and could not take one {obstacle}");
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
    }

    pub(super) async fn copy_from(&self, address: &str, patience: Duration) -> Result<(), CopyError> {
        let mut donor = Conversation(peer::connect(address, &self.greeting, Service::Operator).await?);
        donor.say(&Request::Donate { patience }).await?;
        self.replica.receive_copy(&self.protocol, &mut donor).await
    }

    /// Remembers where the members are, and returns if this node turns out to be one no longer.
    pub(super) async fn keep_seat(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        let (mut view, this_node) = (self.protocol.view(), self.protocol.this_node());
        loop {
            let seen = view.borrow_and_update().clone();
            let addresses: Vec<_> = seen.members.values().map(|member| member.address.clone()).collect();
            let known = {
                let mut state = state.lock().await;
                if seen.members.contains_key(&this_node) && state.identity.peers != addresses {
                    state.identity.peers = addresses;
                    state.save()?;
                }
                state.identity.peers.clone()
            };

            if seen.in_majority {
                let _ = view.changed().await;
                continue;
            }
            sleep(SUSPICION).await;
            if admission::is_disowned(config, &known, self.greeting.cluster, this_node).await
                && !view.borrow().in_majority
            {
                let mut state = state.lock().await;
                state.identity.seat.iter_mut().for_each(|seat| seat.is_removed = true);
                state.save()?;
                return Err(Error::Removed);
            }
        }
    }
}
