//! The node's own connection to a database in which clients use advisory locks or notifications. It lasts while they do.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, mpsc};

use super::Proxy;
use super::notifications::Flush;
use crate::postgres::Connection;

pub struct Attendant {
    pub connection: Connection,
    pub channels: Mutex<BTreeSet<String>>,
    /// To the task that passes on what the connection hears.
    pub flushes: mpsc::UnboundedSender<Flush>,
}

#[derive(Default)]
pub struct Attendants(Mutex<HashMap<String, Weak<Attendant>>>);

impl Proxy {
    pub(super) async fn attendant(self: &Arc<Self>, database: &str) -> Result<Arc<Attendant>, tokio_postgres::Error> {
        let mut attendants = self.attendants.0.lock().await;
        attendants.retain(|_, attendant| attendant.upgrade().is_some_and(|it| !it.connection.client.is_closed()));
        if let Some(attendant) = attendants.get(database).and_then(Weak::upgrade) {
            return Ok(attendant);
        }
        let mut connection = self.replica.server().connect(database).await?;
        let (heard, (flushes, to_flush)) = (connection.notifications.take(), mpsc::unbounded_channel());
        let heard = heard.expect("the connection is new");
        tokio::spawn(Arc::clone(self).forward_notifications(database.to_owned(), connection.pid, heard, to_flush));
        let attendant = Arc::new(Attendant { connection, channels: Mutex::default(), flushes });
        attendants.insert(database.to_owned(), Arc::downgrade(&attendant));
        Ok(attendant)
    }
}
