//! Carries NOTIFY to the listeners of other nodes.
//!
//! Each node's attendant listens to the channels that the others' clients do, and sends them what it hears. The receiver
//! catches up, so that the rows come first, and then notifies in its own server. A commit that may notify waits for that,
//! and holds a lock against those of other nodes meanwhile. So every listener hears the same order, which is that of the
//! commits.

mod listening;
mod sending;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

pub use self::sending::{Flush, Notifying};
use super::attendant::Attendant;
use super::registry::Terminator;
use crate::member::NodeId;
use crate::mesh::{Channels, Notification};
use crate::session::Disconnect;

/// Past this many waiting batches, a node's listeners count as having missed some.
const DELIVERIES_MAX: usize = 4096;

pub struct Delivery {
    database: String,
    notifications: Vec<Notification>,
    _done: oneshot::Sender<()>,
}

pub struct Notifications {
    state: Mutex<State>,
    deliveries: mpsc::Sender<Delivery>,
    started_at: Instant,
}

#[derive(Default)]
struct State {
    /// By database, and by the process id of their backends.
    listeners: HashMap<String, HashMap<i32, Listener>>,
    /// Of each node that is in touch.
    subscriptions: BTreeMap<NodeId, Channels>,
    /// Keeps the attendants of the databases that anybody listens in.
    attendants: HashMap<String, Arc<Attendant>>,
    /// Who may have missed something and where, with when that was last said.
    missed: BTreeMap<(NodeId, String), Instant>,
    /// The nodes that have shut down in good order.
    departed: BTreeSet<NodeId>,
    witnesses: BTreeSet<NodeId>,
}

struct Listener {
    channels: BTreeSet<String>,
    /// The members that were out of touch when it began to listen, and when that was.
    unaware: BTreeMap<NodeId, Instant>,
    terminator: Terminator,
}

impl State {
    fn may_notify(&self, node: NodeId) -> bool {
        !self.departed.contains(&node) && !self.witnesses.contains(&node)
    }

    fn own_channels(&self) -> Channels {
        let channels =
            |listeners: &HashMap<_, Listener>| listeners.values().flat_map(|it| it.channels.clone()).collect();
        self.listeners.iter().map(|(database, listeners)| (database.clone(), channels(listeners))).collect()
    }

    fn has_subscribers(&self, database: &str) -> bool {
        self.subscriptions.values().any(|channels| channels.contains_key(database))
    }

    fn has_own_listeners(&self, database: &str) -> bool {
        self.listeners.contains_key(database)
    }

    fn drop_idle_attendants(&mut self) {
        let mut attendants = std::mem::take(&mut self.attendants);
        attendants.retain(|database, _| self.has_subscribers(database) || self.has_own_listeners(database));
        self.attendants = attendants;
    }

    /// A node that is in touch again keeps no record of what its earlier processes have sent.
    fn end_listeners_unknown_to(&mut self, node: NodeId, remembered: Duration) {
        for listener in self.listeners.values_mut().flat_map(HashMap::values_mut) {
            if listener.unaware.remove(&node).is_some_and(|since| since.elapsed() > remembered) {
                listener.terminator.terminate(Disconnect::NotificationsMissed);
            }
        }
    }

    /// In one database, or in all.
    fn end_listeners(&self, database: Option<&str>) {
        let meant = self.listeners.iter().filter(|(name, _)| database.is_none_or(|database| database == *name));
        for listener in meant.flat_map(|(_, listeners)| listeners.values()) {
            listener.terminator.terminate(Disconnect::NotificationsMissed);
        }
    }
}

impl Notifications {
    pub fn new() -> (Self, mpsc::Receiver<Delivery>) {
        let (deliveries, received) = mpsc::channel(DELIVERIES_MAX);
        (Self { state: Mutex::default(), deliveries, started_at: Instant::now() }, received)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }
}
