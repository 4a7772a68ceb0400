//! The sessions that are open, and the two things that can be asked of them from outside: to cancel, and to close.

use std::collections::HashMap;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::{mpsc, oneshot, watch};

use crate::session::Event;

#[derive(Default)]
pub struct Registry(watch::Sender<Sessions>);

#[derive(Default)]
struct Sessions {
    /// By BackendKeyData, which the client holds as the server sent it.
    open: HashMap<Vec<u8>, Handle>,
    is_closing: bool,
}

struct Handle {
    cancel: mpsc::Sender<()>,
    keep_open: Option<oneshot::Sender<()>>,
}

/// A session's end of its [`Handle`].
pub struct Signals {
    cancels: mpsc::Receiver<()>,
    kept_open: Option<oneshot::Receiver<()>>,
}

/// Takes the session out of the registry when dropped.
pub struct Entry<'a>(&'a Registry, Vec<u8>);

impl Registry {
    /// Nothing, once the node has begun to shut down.
    pub fn enter(&self, key_data: &[u8]) -> Option<(Entry<'_>, Signals)> {
        let ((cancel, cancels), (keep_open, kept_open)) = (mpsc::channel(1), oneshot::channel());
        let entered = self.0.send_if_modified(|sessions| {
            if !sessions.is_closing {
                sessions.open.insert(key_data.to_vec(), Handle { cancel, keep_open: Some(keep_open) });
            }
            !sessions.is_closing
        });
        entered.then(|| (Entry(self, key_data.to_vec()), Signals { cancels, kept_open: Some(kept_open) }))
    }

    pub fn cancel(&self, key_data: &[u8]) {
        if let Some(session) = self.0.borrow().open.get(key_data) {
            // One that is already pending will do.
            let _ = session.cancel.try_send(());
        }
    }

    pub fn count(&self) -> usize {
        self.0.borrow().open.len()
    }

    pub fn is_closing(&self) -> bool {
        self.0.borrow().is_closing
    }

    /// Each session closes as soon as it is between transactions.
    pub async fn close_all(&self) {
        self.0.send_modify(|sessions| {
            sessions.is_closing = true;
            sessions.open.values_mut().for_each(|session| session.keep_open = None);
        });
        let _ = self.0.subscribe().wait_for(|sessions| sessions.open.is_empty()).await;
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
        }
        let asked = self.kept_open.take_if(|kept_open| Pin::new(kept_open).poll(context).is_ready());
        if asked.is_some() { Poll::Ready(Event::Shutdown) } else { Poll::Pending }
    }
}
