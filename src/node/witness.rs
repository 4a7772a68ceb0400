//! A witness votes and keeps the log, and has no database. With it, two servers survive the loss of either.

use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::state::State;
use super::{Error, Node, admission, engine};
use crate::config::Config;
use crate::writeset::Version;

const LOOK_EVERY: Duration = Duration::from_millis(500);

impl Node {
    pub(super) async fn keep_witnessing(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        tokio::select! {
            outcome = self.follow_log(config, state) => outcome,
            never = self.pass_on_leadership() => match never {},
        }
    }

    async fn follow_log(&self, config: &Config, state: &Mutex<State>) -> Result<Infallible, Error> {
        loop {
            let version = engine::checkpoint_version(&*state.lock().await)?;
            self.replica.follow_as_witness(&self.protocol, version).await;
            sleep(LOOK_EVERY).await;
            let peers = state.lock().await.identity.peers.clone();
            if let Some(history) = admission::fetch_history(config, &peers, Version(u64::MAX)).await {
                self.protocol.import(history).await;
            }
        }
    }

    /// A witness is elected when it alone has the last commits. Its clients' commits are quickest if a server leads.
    async fn pass_on_leadership(&self) -> Infallible {
        loop {
            sleep(LOOK_EVERY).await;
            let successor = self.observations().successor;
            if successor.is_some() {
                self.engine.hand_over(successor).await;
            }
        }
    }
}
