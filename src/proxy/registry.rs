//! The sessions that are open, and what can be asked of them from outside: to cancel, to close, and to end at once.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::{mpsc, oneshot, watch};

use crate::member::NodeId;
use crate::session::{Disconnect, Event};

#[derive(Default)]
pub struct Registry(watch::Sender<Sessions>);

#[derive(Default)]
struct Sessions {
    /// By BackendKeyData, which the client holds as the server sent it.
    open: HashMap<Vec<u8>, Handle>,
    is_closing: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Local,
    /// Its client has asked for the writer, and is connected to the node `via`, which may be this one.
    Writer {
        via: NodeId,
    },
    /// It runs on the writer, and passes through this node.
    Passing,
}

struct Handle {
    route: Route,
    address: SocketAddr,
    cancel: mpsc::Sender<()>,
    close: Option<oneshot::Sender<Disconnect>>,
    terminator: Terminator,
}

/// Has a session's backend ended, whatever it is doing.
#[derive(Clone)]
pub struct Terminator(mpsc::Sender<Disconnect>);

impl Terminator {
    pub fn terminate(&self, reason: Disconnect) {
        // One that is already pending will do.
        let _ = self.0.try_send(reason);
    }
}

/// A session's end of its [`Handle`].
pub struct Signals {
    cancels: mpsc::Receiver<()>,
    closed: Option<oneshot::Receiver<Disconnect>>,
    terminations: mpsc::Receiver<Disconnect>,
    pub terminator: Terminator,
}

/// Takes the session out of the registry when dropped.
pub struct Entry<'a>(&'a Registry, Vec<u8>);

impl Registry {
    /// Nothing, while the node is being drained or shut down.
    pub fn enter(&self, key_data: &[u8], route: Route, address: SocketAddr) -> Option<(Entry<'_>, Signals)> {
        let ((cancel, cancels), (close, closed)) = (mpsc::channel(1), oneshot::channel());
        let (terminator, terminations) = mpsc::channel(1);
        let terminator = Terminator(terminator);
        let entered = self.0.send_if_modified(|sessions| {
            if !sessions.is_closing {
                let handle = Handle { route, address, cancel, close: Some(close), terminator: terminator.clone() };
                sessions.open.insert(key_data.to_vec(), handle);
            }
            !sessions.is_closing
        });
        let signals = Signals { cancels, closed: Some(closed), terminations, terminator };
        entered.then(|| (Entry(self, key_data.to_vec()), signals))
    }

    /// Returns whether there is such a session.
    pub fn cancel(&self, key_data: &[u8]) -> bool {
        // One that is already pending will do.
        self.0.borrow().open.get(key_data).map(|session| session.cancel.try_send(())).is_some()
    }

    pub fn count(&self) -> usize {
        self.0.borrow().open.len()
    }

    pub fn has_writers_sessions(&self) -> bool {
        self.0.borrow().open.values().any(|session| matches!(session.route, Route::Writer { .. }))
    }

    pub fn is_closing(&self) -> bool {
        self.0.borrow().is_closing
    }

    /// Each closes as soon as it is between transactions.
    pub fn close_where(&self, is_meant: impl Fn(Route) -> bool, reason: impl Fn() -> Disconnect) {
        self.0.send_modify(|sessions| {
            let meant = sessions.open.values_mut().filter(|session| is_meant(session.route));
            meant.filter_map(|session| session.close.take()).for_each(|close| drop(close.send(reason())));
        });
    }

    pub fn terminate_all_of(&self, route: Route) {
        for session in self.0.borrow().open.values().filter(|session| session.route == route) {
            session.terminator.terminate(Disconnect::HungUp);
        }
    }

    pub fn begin_closing(&self, reason: impl Fn() -> Disconnect) {
        self.0.send_modify(|sessions| sessions.is_closing = true);
        self.close_where(|_| true, reason);
    }

    pub fn reopen(&self) {
        self.0.send_modify(|sessions| sessions.is_closing = false);
    }

    pub async fn all_closed(&self, is_meant: impl Fn(Route) -> bool) {
        let _ = self.0.subscribe().wait_for(|sessions| !sessions.open.values().any(|it| is_meant(it.route))).await;
    }

    /// The process id of each backend, with its session's route and the address of its client.
    pub fn backends(&self) -> Vec<(i32, Route, SocketAddr)> {
        let sessions = self.0.borrow();
        let with_backend = sessions.open.iter().filter(|(_, session)| session.route != Route::Passing);
        with_backend
            .filter_map(|(key, it)| Some((i32::from_be_bytes(*key.first_chunk()?), it.route, it.address)))
            .collect()
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.0.0.send_modify(|sessions| drop(sessions.open.remove(&self.1)));
    }
}

impl Signals {
    pub fn poll(&mut self, context: &mut Context) -> Poll<Event> {
        if let Poll::Ready(Some(())) = self.cancels.poll_recv(context) {
            return Poll::Ready(Event::Cancel);
        } else if let Poll::Ready(Some(reason)) = self.terminations.poll_recv(context) {
            return Poll::Ready(Event::Terminated(reason));
        }
        let Some(Poll::Ready(reason)) = self.closed.as_mut().map(|closed| Pin::new(closed).poll(context)) else {
            return Poll::Pending;
        };
        self.closed = None;
        Poll::Ready(Event::Shutdown(reason.unwrap_or(Disconnect::ShuttingDown)))
    }

    pub fn pending_termination(&mut self) -> Option<Event> {
        self.terminations.try_recv().ok().map(Event::Terminated)
    }
}
