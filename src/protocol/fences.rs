//! The tables that nodes have asked each other to keep off, where there is no log to put that in.
//!
//! A fence only spares DDL from losing to busy writers. Safety does not rest on it, so it is not flushed, and holds for
//! as long as its link does.

use std::collections::BTreeMap;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;

use super::{Source, Verdict};
use crate::member::NodeId;
use crate::writeset::Space;

#[derive(Default)]
pub struct Fences {
    theirs: BTreeMap<NodeId, Vec<Space>>,
    own: BTreeMap<u64, Vec<Space>>,
    dropping: FuturesUnordered<BoxFuture<'static, u64>>,
    /// Dropping a sender wakes whoever waits behind that fence.
    waiting: Vec<(NodeId, Space, oneshot::Sender<()>)>,
}

impl Fences {
    pub fn hear(&mut self, node: NodeId, tables: Vec<Space>) {
        self.theirs.insert(node, tables);
        self.wake_unfenced();
    }

    pub fn keep(&mut self, is_linked: impl Fn(NodeId) -> bool) {
        self.theirs.retain(|&node, _| is_linked(node));
        self.wake_unfenced();
    }

    fn wake_unfenced(&mut self) {
        let stands = |node: &NodeId, space: &Space| self.theirs.get(node).is_some_and(|tables| tables.contains(space));
        self.waiting.retain(|(node, space, wake)| !wake.is_closed() && stands(node, space));
    }

    /// The verdict for the first of `wanted` that one of the `heeded` nodes has fenced.
    pub fn obstacle<'a>(
        &mut self,
        wanted: impl IntoIterator<Item = (&'a String, &'a Space)>,
        is_heeded: impl Fn(NodeId) -> bool,
        source: impl Fn(NodeId) -> Source,
    ) -> Option<Verdict> {
        let (subject, space, node) = wanted.into_iter().find_map(|(subject, space)| {
            let (&node, _) = self.theirs.iter().find(|(node, tables)| is_heeded(**node) && tables.contains(space))?;
            Some((subject, *space, node))
        })?;
        let (wake, lifted) = oneshot::channel();
        self.waiting.push((node, space, wake));
        Some(Verdict::Fenced { subject: subject.clone(), node: source(node), lifted })
    }

    pub fn raise(&mut self, number: u64, tables: Vec<Space>, dropped: oneshot::Receiver<()>) {
        self.own.insert(number, tables);
        self.dropping.push(Box::pin(async move {
            let _ = dropped.await;
            number
        }));
    }

    pub fn lift(&mut self, number: u64) {
        self.own.remove(&number);
    }

    /// Lifts the next fence of this node whose transaction has ended. Cancel-safe.
    pub async fn lift_dropped(&mut self) -> Option<()> {
        let number = self.dropping.next().await?;
        self.lift(number);
        Some(())
    }

    pub fn own(&self) -> Vec<Space> {
        self.own.values().flatten().copied().collect()
    }
}
