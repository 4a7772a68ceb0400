//! Tells the log what an operator wants to know after an outage: each change once, and nothing while all is well.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Node;
use crate::disk;
use crate::member::NodeId;
use crate::proxy::Proxy;
use crate::replica::Health;

/// What comes and goes between two looks is not worth a line.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A copy's progress is told in this many steps.
const COPY_STEPS: u64 = 10;
/// Flow control comes and goes many times a second while it lasts.
const THROTTLE_REMEMBERED_FOR: Duration = Duration::from_secs(5);

/// Nodes go by their names.
#[derive(Clone, Default)]
struct Picture {
    members: BTreeSet<String>,
    addresses: BTreeMap<String, String>,
    linked: BTreeSet<String>,
    leader: Option<String>,
    writer: Option<String>,
    in_majority: bool,
    is_throttled: bool,
    is_disk_full: bool,
    is_drained: bool,
    phase: Option<Phase>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Starting,
    CatchingUp,
    Witnessing,
    Copying { step: u64 },
    Serving,
    Stopped,
}

#[derive(Debug, PartialEq)]
enum News {
    Plain(String),
    Bad(String),
}

impl Node {
    pub(super) async fn narrate(&self, proxy: &Proxy) -> Infallible {
        let (mut before, mut throttled_until) = (Picture::default(), Instant::now());
        loop {
            if self.protocol.levels().is_throttled {
                throttled_until = Instant::now() + THROTTLE_REMEMBERED_FOR;
            }
            let after = Picture { is_throttled: Instant::now() < throttled_until, ..self.picture(proxy, before.phase) };
            for news in news(&before, &after) {
                match news {
                    News::Plain(text) => tracing::info!("{text}"),
                    News::Bad(text) => tracing::warn!("{text}"),
                }
            }
            before = after;
            sleep(LOOK_EVERY).await;
        }
    }

    fn picture(&self, proxy: &Proxy, last_phase: Option<Phase>) -> Picture {
        let view = self.protocol.view().borrow().clone();
        let name = |node: NodeId| view.members.get(&node).map(|member| member.name.clone());
        Picture {
            members: view.members.keys().copied().filter_map(name).collect(),
            addresses: self.members().into_values().map(|member| (member.name, member.address)).collect(),
            linked: proxy.linked().into_iter().filter_map(name).collect(),
            leader: view.leader.and_then(name),
            writer: proxy.writer().and_then(name),
            in_majority: view.in_majority,
            is_throttled: false,
            is_disk_full: disk::is_full(),
            is_drained: proxy.is_drained(),
            phase: Some(match self.replica.health() {
                Health::Witness => Phase::Witnessing,
                Health::Starting
                    if last_phase == Some(Phase::CatchingUp) || self.replica.is_catching_up(&self.protocol) =>
                {
                    Phase::CatchingUp
                }
                Health::Starting => Phase::Starting,
                Health::Copying { rows, total_rows } => Phase::Copying { step: rows * COPY_STEPS / total_rows.max(1) },
                Health::Serving => Phase::Serving,
                Health::Stopped(_) => Phase::Stopped,
            }),
        }
    }
}

pub(super) fn tell_start(name: &str) {
    tracing::info!("node {name} is starting, with release {}", env!("CARGO_PKG_VERSION"));
}

pub(super) fn tell_stop() {
    tracing::info!("this node is shutting down");
}

/// Whether it holds, and what is said when it begins and when it ends.
type Trouble = (fn(&Picture) -> bool, &'static str, &'static str);

fn news(before: &Picture, after: &Picture) -> Vec<News> {
    use News::{Bad, Plain};
    let mut news = Vec::new();
    if !before.members.is_empty() {
        news.extend(after.members.difference(&before.members).map(|name| Plain(format!("node {name} has joined"))));
        news.extend(before.members.difference(&after.members).map(|name| Plain(format!("node {name} has left"))));
    }
    let lost = before.linked.difference(&after.linked).filter(|name| after.members.contains(*name));
    news.extend(lost.map(|name| Bad(format!("node {name} is out of reach"))));
    news.extend(after.linked.difference(&before.linked).map(|name| Plain(format!("node {name} is in touch"))));
    let moved =
        after.addresses.iter().filter(|&(name, now)| before.addresses.get(name).is_some_and(|then| then != now));
    news.extend(moved.map(|(name, address)| Plain(format!("node {name} is now at {address}"))));
    let troubles: [Trouble; 4] = [
        (|it| !it.in_majority, "this node has lost its majority", "this node is in a majority"),
        (|it| it.is_throttled, "flow control is slowing commits, since a member lags", "flow control has ended"),
        (
            |it| it.is_disk_full,
            "this node is not ready: it waits for room on the disk of its state_dir",
            "the disk has room again",
        ),
        (|it| it.is_drained, "this node is not ready: it has been drained", "this node is no longer drained"),
    ];
    for (holds, begins, ends) in troubles.into_iter().filter(|(holds, ..)| holds(before) != holds(after)) {
        news.push(if holds(after) { Bad(begins.into()) } else { Plain(ends.into()) });
    }
    for (role, before, after) in [("leader", &before.leader, &after.leader), ("writer", &before.writer, &after.writer)]
    {
        news.extend(after.as_ref().filter(|_| after != before).map(|name| Plain(format!("node {name} is the {role}"))));
    }
    news.extend(after.phase.filter(|_| after.phase != before.phase).map(|phase| match phase {
        Phase::Starting => Plain("this node is not ready: it waits for PostgreSQL or a majority".into()),
        Phase::CatchingUp => Plain("this node is not ready: it is catching up".into()),
        Phase::Witnessing => Plain("this node is a witness".into()),
        Phase::Copying { step } => Plain(format!("this node is taking a full copy: {}%", step * 100 / COPY_STEPS)),
        Phase::Serving => Plain("this node is serving".into()),
        Phase::Stopped => Bad("this node is not ready: it cannot apply a commit".into()),
    }));
    news
}

#[cfg(test)]
mod tests {
    use super::News::{Bad, Plain};
    use super::*;

    fn names(names: &str) -> BTreeSet<String> {
        names.split_whitespace().map(String::from).collect()
    }

    fn healthy() -> Picture {
        let (members, linked, first) = (names("n1 n2 n3"), names("n2 n3"), Some("n2".to_owned()));
        Picture {
            members,
            linked,
            leader: first.clone(),
            writer: first,
            in_majority: true,
            phase: Some(Phase::Serving),
            ..Picture::default()
        }
    }

    #[test]
    fn a_change_is_told_once() {
        let outage = Picture { linked: names("n3"), leader: Some("n3".into()), writer: None, ..healthy() };
        let expected = [Bad("node n2 is out of reach".into()), Plain("node n3 is the leader".into())];
        assert_eq!(news(&healthy(), &outage), expected);
        assert_eq!(news(&outage, &outage), []);
    }

    #[test]
    fn a_node_that_was_removed_is_not_missed() {
        let smaller = Picture { members: names("n1 n2"), linked: names("n2"), ..healthy() };
        assert_eq!(news(&healthy(), &smaller), [Plain("node n3 has left".into())]);
    }
}
