//! Moves clients off this node without failing a transaction: all of them, or those that want the writer.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::timeout;

use super::Proxy;
use super::registry::Route;
use crate::mesh::Question;
use crate::session::Disconnect;

/// How long transactions have to end before a shutdown, or a change of the writer, goes ahead.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Draining {
    is_drained: AtomicBool,
    is_shutting_down: AtomicBool,
    switchovers: AtomicUsize,
}

/// While it lives, logins that want the writer wait for another.
pub struct SteppingAside<'a>(&'a Draining);

impl Drop for SteppingAside<'_> {
    fn drop(&mut self) {
        self.0.switchovers.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Proxy {
    /// It takes no new sessions.
    pub fn is_draining(&self) -> bool {
        self.sessions.is_closing()
    }

    /// An operator has asked that it get no more clients.
    pub fn is_drained(&self) -> bool {
        self.draining.is_drained.load(Ordering::Relaxed)
    }

    pub(super) fn is_stepping_aside(&self) -> bool {
        self.draining.switchovers.load(Ordering::Relaxed) > 0
    }

    pub(super) fn refusal_while_draining(&self) -> Disconnect {
        Disconnect::NotServing(format!("this node is {}", if self.is_drained() { "drained" } else { "shutting down" }))
    }

    /// Clients can still log in, since a balancer takes a while to notice.
    pub fn leave_balancer(&self) {
        self.draining.is_drained.store(true, Ordering::Relaxed);
    }

    /// Ends each session between its transactions. Returns how many are left after `limit`.
    pub async fn dismiss_clients(&self, limit: Duration) -> usize {
        self.sessions.begin_closing(|| if self.is_drained() { Disconnect::Drained } else { Disconnect::ShuttingDown });
        drop(self.mesh.ask_all(&Question::Drain));
        let _ = timeout(limit, self.sessions.all_closed(|_| true)).await;
        self.mesh.observe(self);
        self.sessions.count()
    }

    pub fn resume(&self) {
        if !self.draining.is_shutting_down.load(Ordering::Relaxed) {
            self.draining.is_drained.store(false, Ordering::Relaxed);
            self.sessions.reopen();
        }
    }

    pub async fn shut_down(&self) {
        self.draining.is_shutting_down.store(true, Ordering::Relaxed);
        // Otherwise the last commits may not get their notifications out, and this must count as a crash.
        if self.dismiss_clients(GRACE).await == 0 {
            self.mesh.leave().await;
        }
    }

    /// The writer's sessions end first, so that none of their commits can conflict with one on the next writer.
    pub async fn step_aside(&self) -> SteppingAside<'_> {
        self.draining.switchovers.fetch_add(1, Ordering::Relaxed);
        let (stepping_aside, wants_writer) =
            (SteppingAside(&self.draining), |route| matches!(route, Route::Writer { .. }));
        self.sessions.close_where(wants_writer, || Disconnect::WriterChanged);
        let _ = timeout(GRACE, self.sessions.all_closed(wants_writer)).await;
        stepping_aside
    }

    pub fn become_writer(&self) {
        self.mesh.nominate();
    }
}
