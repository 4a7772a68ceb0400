//! Stops the applier at an exact version, or keeps it from changing the schema, for those who take snapshots.

use tokio::sync::{Mutex, MutexGuard, watch};

use crate::protocol::Decided;
use crate::writeset::Version;

#[derive(Default)]
pub struct Brake {
    state: watch::Sender<State>,
    holder: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The applier has been allowed as far as this.
    allowed: Version,
    limit: Option<Version>,
    freezes: usize,
    /// The applier is waiting for the freezes to end.
    is_thwarted: bool,
}

/// While this lives, nothing past its version commits on this node.
pub struct Hold<'a> {
    brake: &'a Brake,
    _turn: MutexGuard<'a, ()>,
    pub version: Version,
}

/// While this lives, no DDL commits on this node, and so nothing that is ordered after DDL.
pub struct Freeze<'a>(&'a Brake);

impl Brake {
    pub fn restart(&self, applied: Version) {
        self.state.send_modify(|state| state.allowed = applied);
    }

    /// Waits until `next` may be applied. Returns how many write sets may be, of `waiting` that start with it.
    pub async fn allow(&self, next: &Decided, waiting: usize) -> usize {
        loop {
            let mut allowed = 0;
            self.state.send_if_modified(|state| {
                let is_thwarted = state.freezes > 0 && next.write_set.alters_schema();
                let room = state.limit.map_or(u64::MAX, |limit| limit.next().0.saturating_sub(next.version.0));
                if !is_thwarted && room > 0 {
                    allowed = room.min(waiting as u64);
                    state.allowed = state.allowed.max(Version(next.version.0 + allowed - 1));
                }
                std::mem::replace(&mut state.is_thwarted, is_thwarted) != is_thwarted
            });
            if allowed > 0 {
                return allowed as usize;
            }
            let is_free = |state: &State| {
                state.limit.is_none_or(|limit| limit >= next.version) && (state.freezes == 0 || !state.is_thwarted)
            };
            let _ = self.state.subscribe().wait_for(is_free).await;
        }
    }

    /// Returns when a snapshot is keeping DDL from committing.
    pub async fn frozen(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.freezes > 0).await;
    }

    pub async fn hold(&self) -> Hold<'_> {
        let mut hold = Hold { brake: self, _turn: self.holder.lock().await, version: Version(0) };
        hold.extend(Version(0));
        hold
    }
}

impl<'a> Hold<'a> {
    /// Lets the applier go on up to `version`, if it has not been allowed past it.
    pub fn extend(&mut self, version: Version) {
        self.brake.state.send_modify(|state| {
            self.version = version.max(state.allowed);
            state.limit = Some(self.version);
        });
    }

    /// The applier must have reached the hold.
    pub fn freeze(&self) -> Freeze<'a> {
        self.brake.state.send_modify(|state| state.freezes += 1);
        Freeze(self.brake)
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.brake.state.send_modify(|state| state.limit = None);
    }
}

impl Freeze<'_> {
    /// Returns when the applier has started to wait for this.
    pub async fn in_the_way(&self) {
        let _ = self.0.state.subscribe().wait_for(|state| state.is_thwarted).await;
    }
}

impl Drop for Freeze<'_> {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| state.freezes -= 1);
    }
}
