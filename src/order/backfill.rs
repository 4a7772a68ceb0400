//! Reads committed entries that this node's log lacks from another member that still has them.

use std::collections::BTreeMap;

use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::link::Dialer;
use super::message::Purpose;
use super::{Entry, LogIndex};
use crate::member::{Member, NodeId};
use crate::peer::Conversation;

type Fetch = JoinHandle<Option<Vec<Entry>>>;

pub struct Backfill {
    dialer: Dialer,
    /// It goes on when its reader is cancelled, which may happen many times before the answer comes.
    under_way: Mutex<Option<(LogIndex, Fetch)>>,
}

impl Backfill {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, under_way: Mutex::default() }
    }

    /// A run of entries that starts at `from`, unless none of the `others` gives one. Cancel-safe.
    pub async fn read(&self, from: LogIndex, others: BTreeMap<NodeId, Member>) -> Option<Vec<Entry>> {
        let mut under_way = self.under_way.lock().await;
        under_way.take_if(|(start, _)| *start != from);
        let (_, task) = under_way.get_or_insert_with(|| (from, tokio::spawn(ask(self.dialer.clone(), from, others))));
        let entries = task.await.ok().flatten();
        *under_way = None;
        entries
    }
}

async fn ask(dialer: Dialer, from: LogIndex, others: BTreeMap<NodeId, Member>) -> Option<Vec<Entry>> {
    for (node, member) in others {
        let asking = async {
            let connection = dialer.dial(node, &member.address, Purpose::Backfill { from }).await?;
            Conversation(connection).hear::<Vec<Entry>>().await
        };
        if let Some(entries) = asking.await.ok().filter(|entries| entries.first().is_some_and(|it| it.index == from)) {
            return Some(entries);
        }
    }
    None
}
