//! What a witness has in place of an applier. It applies nothing, so that its log is trimmed as any member's is.

use std::sync::Arc;

use super::applier::catch_up;
use super::{Health, Replica};
use crate::protocol::{Progress, Protocol};
use crate::writeset::Version;

impl Replica {
    pub fn become_witness(&self) {
        self.health.send_replace(Health::Witness);
    }

    /// Returns if no member's log reaches back to `after`.
    pub async fn follow_as_witness(self: &Arc<Self>, protocol: &Protocol, after: Version) {
        self.applied.send_replace(after);
        let replica = Arc::clone(self);
        let progress =
            move || Progress { applied: replica.applied(), durable: replica.applied(), ..Progress::default() };
        let mut feed = protocol.subscribe(after, progress);
        let following = async {
            while let Some(Ok(decided)) = feed.recv().await {
                self.applied.send_replace(decided.version);
            }
        };
        tokio::select! {
            () = following => {}
            Err(_) = catch_up(self, protocol, None) => {}
        }
    }
}
