//! Switches the cluster to this release's format, once every member can follow.
//!
//! Any serving node may propose the switch. Proposals conflict with each other, and a second one would change nothing.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::{Mutex, oneshot};
use tokio::time::sleep;

use super::state::State;
use super::{Error, Node, Overview};
use crate::format::Format;
use crate::protocol::{Origin, Verdict};
use crate::replica::{self, Health};

/// Drawn from this range, so that nodes seldom propose at once.
const LOOK_AGAIN_AFTER_MS: std::ops::Range<u64> = 1000..3000;

impl Node {
    pub(super) async fn keep_format(&self, state: &Mutex<State>) -> Result<Infallible, Error> {
        let proposing = async {
            while self.greeting.format.get() < Format::NEWEST {
                sleep(Duration::from_millis(rand::random_range(LOOK_AGAIN_AFTER_MS))).await;
                if let Err(error) = self.propose_switch().await {
                    tracing::debug!(%error, "could not propose the switch of formats");
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            never = proposing => never,
            outcome = self.remember_format(state) => outcome,
        }
    }

    async fn remember_format(&self, state: &Mutex<State>) -> Result<Infallible, Error> {
        let mut in_force = self.greeting.format.watch();
        loop {
            let format = *in_force.borrow_and_update();
            let mut state = state.lock().await;
            if std::mem::replace(&mut state.identity.format, format) != format {
                state.save()?;
            }
            drop(state);
            in_force.changed().await.expect("the node holds the sender");
        }
    }

    async fn propose_switch(&self) -> Result<(), replica::Error> {
        let status = self.status();
        if status.health != Health::Serving || !status.in_majority {
            return Ok(());
        }
        let members = status.members.clone();
        if !Overview::gather(status, self.greeting.clone()).await.is_ready_to_switch() {
            return Ok(());
        }
        let write_set = self.replica.format_switch(Format::NEWEST).await?;
        // A node of an old release that joins after this look stops at the switch, before it can differ.
        if self.greeting.format.get() < Format::NEWEST && self.protocol.view().borrow().members == members {
            match self.protocol.commit(write_set, Origin::Waits(oneshot::channel().0), None).await {
                Verdict::Granted(version) => drop(self.replica.reach(version).await),
                verdict => tracing::debug!(?verdict, "the switch of formats was not granted"),
            }
        }
        Ok(())
    }
}
