//! Keeps a seated node a working member: its database current, by replay or by a full copy, and its seat valid.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::seq::SliceRandom;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::admission;
use super::operator::Request;
use super::repair::{Lack, Repairer};
use super::state::State;
use super::{Contact, Error, Node};
use crate::config::Config;
use crate::format::Format;
use crate::peer::{self, Conversation, Service};
use crate::postgres::Platform;
use crate::replica::{self, Applier, CopyError, Health};

const RETRY_AFTER: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// How long the first donor may keep a schema change waiting. It doubles each time that is not enough.
pub(super) const FIRST_PATIENCE: Duration = Duration::from_secs(5);

/// How long a node is without a majority before it asks whether that is because it has been removed.
const SUSPICION: Duration = Duration::from_secs(2);

impl Node {
    pub(super) async fn keep_replica(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        if config.is_witness {
            return self.keep_witnessing(config, state).await;
        }
        self.reattach(state).await?;
        let metrics = &self.metrics;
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

    /// Follows `pgchorus prepare-upgrade`, as soon as the server is up.
    async fn reattach(&self, state: &Mutex<State>) -> Result<(), Error> {
        let Some(before) = state.lock().await.identity.detached_from.clone() else { return Ok(()) };
        while let Err(error) =
            self.replica.server().reattach(self.replica.enrolment(), Some(&before)).await.map_err(replica::Error::from)
        {
            if error.is_lasting() || !matches!(error, replica::Error::Postgres(_)) {
                return Err(error.into());
            }
            sleep(RETRY_AFTER).await;
        }
        let mut state = state.lock().await;
        state.identity.detached_from = None;
        Ok(state.save()?)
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
            let _ = self.protocol.view().wait_for(|view| view.in_majority).await;
            let mut obstacle = "as there is no other member".to_owned();
            for donor in self.donors().await {
                let allowed =
                    admission::check_overwrite(self.replica.server(), &*state.lock().await, self.greeting.cluster)
                        .await;
                let copied = match allowed {
                    Ok(()) => self.copy_from(&donor, patience).await,
                    Err(Error::Replica(error @ replica::Error::Postgres(_))) => Err(error.into()),
                    Err(error) => return Err(error),
                };
                match copied {
                    Ok(()) => {
                        tracing::info!(donor = donor.name, "took a full copy");
                        let mut state = state.lock().await;
                        (state.identity.may_overwrite, state.identity.detached_from) = (false, None);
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

    /// Those with the newest PostgreSQL come first, so that a schema is carried to a new major version only once.
    async fn donors(&self) -> Vec<Contact> {
        let mut others = self.members();
        others.remove(&self.protocol.this_node());
        let mut contacts = Contact::all(&others, &self.greeting);
        contacts.shuffle(&mut rand::rng());
        let statuses = join_all(contacts.iter().map(Contact::status)).await;
        let mut donors: Vec<_> = contacts.into_iter().zip(statuses.into_iter().map(Result::ok)).collect();
        donors.retain(|(_, status)| status.as_ref().is_none_or(|status| status.health != Health::Witness));
        donors.sort_by_key(|(_, status)| Reverse(status.as_ref().map(|status| status.extras.major)));
        donors.into_iter().map(|(contact, _)| contact).collect()
    }

    pub(super) async fn copy_from(&self, donor: &Contact, patience: Duration) -> Result<(), CopyError> {
        // A member of release 0.1.0 does not say, and admits no other major version.
        if let Ok(theirs) = donor.demand::<Platform>(&Request::Platform).await
            && let Some(mismatch) = theirs.mismatch(&self.replica.server().platform().await?, theirs.major())
        {
            return Err(CopyError::Declined(format!("this server does not suit it: {mismatch}")));
        }
        let mut donor = Conversation(peer::connect(&donor.address, &self.greeting, Service::Operator).await?);
        donor.say(&Request::Donate { patience }).await?;
        self.replica.receive_copy(&self.protocol, &mut donor).await.inspect(|()| self.metrics.count_copy())
    }

    /// Remembers where the members are, and returns if this node turns out to be one no longer.
    pub(super) async fn keep_seat(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        let (mut view, this_node) = (self.protocol.view(), self.protocol.this_node());
        loop {
            let seen = view.borrow_and_update().clone();
            self.remember_members(state).await?;
            let known = state.lock().await.identity.peers.clone();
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
