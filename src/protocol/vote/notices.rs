//! What nodes ask of each other outside the rules: to keep off a table, to give way, to pause, or to slow down.
//!
//! These only spare a request from losing to busy writers. Voting alone keeps it safe, so a notice is not flushed, and
//! holds for as long as its link does.

use std::collections::BTreeMap;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::member::NodeId;
use crate::writeset::{Mode, Space, Version};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub fences: Vec<Space>,
    /// What its starving commits claim. Others that would overtake them should wait.
    pub wanted: Vec<(Space, Mode)>,
    /// It is moving a change of members, which conflicts with every other request.
    pub asks_for_quiet: bool,
    /// It is a learner, and has caught up.
    pub asks_to_vote: bool,
    pub is_recovering: bool,
    pub is_serving: bool,
    pub applied: Version,
}

#[derive(Default)]
pub struct Notices {
    theirs: BTreeMap<NodeId, Notice>,
    own_fences: BTreeMap<u64, Vec<Space>>,
    dropping: FuturesUnordered<BoxFuture<'static, u64>>,
    /// Dropping a sender wakes whoever waits behind that fence.
    waiting: Vec<(NodeId, Space, oneshot::Sender<()>)>,
}

impl Notices {
    pub fn all(&self) -> impl Iterator<Item = (NodeId, &Notice)> {
        self.theirs.iter().map(|(&node, notice)| (node, notice))
    }

    pub fn hear(&mut self, node: NodeId, notice: Notice) {
        self.theirs.insert(node, notice);
        self.wake_unfenced();
    }

    pub fn keep(&mut self, is_linked: impl Fn(NodeId) -> bool) {
        self.theirs.retain(|&node, _| is_linked(node));
        self.wake_unfenced();
    }

    fn wake_unfenced(&mut self) {
        let stands =
            |node: &NodeId, space: &Space| self.theirs.get(node).is_some_and(|notice| notice.fences.contains(space));
        let waiting = std::mem::take(&mut self.waiting).into_iter();
        self.waiting = waiting.filter(|(node, space, wake)| !wake.is_closed() && stands(node, space)).collect();
    }

    /// The first of `wanted` that one of the `heeded` nodes has fenced, and what fires when that is lifted.
    pub fn obstacle<'a>(
        &mut self,
        mut wanted: impl Iterator<Item = (&'a String, Space)>,
        is_heeded: impl Fn(NodeId) -> bool,
    ) -> Option<(String, NodeId, oneshot::Receiver<()>)> {
        let (subject, space, node) = wanted.find_map(|(subject, space)| {
            let (node, _) = self.all().find(|(node, notice)| is_heeded(*node) && notice.fences.contains(&space))?;
            Some((subject, space, node))
        })?;
        let (wake, lifted) = oneshot::channel();
        self.waiting.push((node, space, wake));
        Some((subject.clone(), node, lifted))
    }

    pub fn raise(&mut self, number: u64, tables: Vec<Space>, dropped: oneshot::Receiver<()>) {
        self.own_fences.insert(number, tables);
        self.dropping.push(Box::pin(async move {
            let _ = dropped.await;
            number
        }));
    }

    pub fn lift(&mut self, number: u64) {
        self.own_fences.remove(&number);
    }

    /// Lifts the next fence of this node whose transaction has ended. Cancel-safe.
    pub async fn lift_dropped(&mut self) -> Option<()> {
        let number = self.dropping.next().await?;
        self.lift(number);
        Some(())
    }

    pub fn own_fences(&self) -> Vec<Space> {
        self.own_fences.values().flatten().copied().collect()
    }
}
