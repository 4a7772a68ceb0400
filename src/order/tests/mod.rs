//! Whole nodes in one process, over loopback TCP.

mod members;

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::time::timeout;

use super::*;
use crate::peer::Listener;

/// Only there so that a test fails instead of hanging.
const PATIENCE: Duration = Duration::from_secs(60);

fn greeting() -> Greeting {
    Greeting::new(1, "test", crate::tls::PeerKey::derive(b""))
}

fn id(node: usize) -> NodeId {
    NodeId(node as u64)
}

/// What happens to a connection that reaches a node's port.
#[derive(Clone)]
enum Port {
    Closed,
    /// It is accepted and never read.
    Frozen,
    Open(Order),
}

struct Cluster {
    folder: TempDir,
    members: Members,
    ports: Vec<watch::Sender<Port>>,
}

impl Cluster {
    /// Node 0 founds it, and the others join in turn.
    async fn start(size: usize) -> Self {
        let mut cluster = Self { folder: TempDir::new().unwrap(), members: Members::new(), ports: Vec::new() };
        let founder = cluster.add_port().await;
        cluster.launch(founder).await;
        for node in 1..size {
            cluster.grow(node - 1).await;
        }
        cluster
    }

    async fn add_port(&mut self) -> usize {
        let node = self.ports.len();
        let listener = Listener::bind("127.0.0.1:0", greeting()).await.unwrap();
        self.members.insert(id(node), Member { name: node.to_string(), address: listener.address(), slot: node as u8 });
        let (port, state) = watch::channel(Port::Closed);
        self.ports.push(port);
        tokio::spawn(listener.serve(move |_, connection| match &*state.borrow() {
            Port::Closed => {}
            Port::Frozen => std::mem::forget(connection),
            Port::Open(order) => order.accept(connection),
        }));
        node
    }

    /// Adds a voter by way of the member `sponsor`.
    async fn grow(&mut self, sponsor: usize) -> usize {
        let node = self.add_port().await;
        self.launch(node).await;
        self.change(sponsor, self.admission(node)).await.unwrap();
        self.change(node, Change::Promote(id(node))).await.unwrap();
        node
    }

    fn admission(&self, node: usize) -> Change {
        let Member { name, address, .. } = self.members[&id(node)].clone();
        Change::Admit { id: id(node), name, address, weight: 1 }
    }

    async fn change(&self, node: usize, change: Change) -> Result<Members, Refusal> {
        self.node(node).change_members(change).await
    }

    fn settings(&self, node: usize) -> Settings {
        let founder = (node == 0).then(|| self.members[&id(0)].clone());
        Settings { id: id(node), folder: self.folder.path().join(node.to_string()), greeting: greeting(), founder }
    }

    async fn launch(&self, node: usize) {
        self.ports[node].send_replace(Port::Open(Order::start(self.settings(node)).await.unwrap()));
    }

    /// Trims, and waits until the entries are gone.
    async fn purge(&self, node: usize, upto: LogIndex) {
        let order = self.node(node);
        order.trim(upto).await;
        order.0.raft.wait(Some(PATIENCE)).metrics(|now| now.purged.index() == Some(upto.0), "").await.unwrap();
    }

    fn node(&self, node: usize) -> Order {
        let Port::Open(order) = self.ports[node].borrow().clone() else { panic!("node {node} is down") };
        order
    }

    /// Stops a node without a hand-over.
    async fn halt(&self, node: usize, port: Port) {
        self.node(node).halt().await;
        self.ports[node].send_replace(port);
    }

    /// The leader and the two followers.
    async fn roles(&self) -> [usize; 3] {
        let leader = until(&self.node(0), |status| status.leader.is_some()).await.leader.unwrap().0 as usize;
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    /// Has each of `nodes` commit messages at the same time as the others, and checks that all read the same log.
    async fn agree(&self, nodes: &[usize], round: &str) -> Vec<Entry> {
        let ends = join_all(nodes.iter().map(async |&node| {
            let messages: Vec<Bytes> = (0..50).map(|number| format!("{round} {node} {number}").into()).collect();
            commit(&self.node(node), LogIndex(0), &messages).await
        }));
        let last = ends.await.into_iter().max().unwrap();
        let log = read_through(&self.node(nodes[0]), last).await;
        for &node in nodes {
            assert_eq!(read_through(&self.node(node), last).await, log);
        }
        log
    }
}

async fn until(order: &Order, condition: impl FnMut(&Status) -> bool) -> Status {
    timeout(PATIENCE, order.status().wait_for(condition)).await.unwrap().unwrap().clone()
}

/// Proposes as a real consumer does, again in each new epoch, until `messages` have appeared in their order.
async fn commit(order: &Order, mut from: LogIndex, mut messages: &[Bytes]) -> LogIndex {
    let mut status = order.status();
    let mut proposed_in = None;
    while !messages.is_empty() {
        let epoch = status.borrow_and_update().epoch;
        if proposed_in.replace(epoch) != Some(epoch) {
            for message in messages {
                order.propose(message.clone()).await;
            }
        }
        tokio::select! {
            changed = status.changed() => changed.unwrap(),
            entries = timeout(PATIENCE, order.read(from)) => for entry in entries.unwrap().unwrap() {
                assert_eq!(entry.index, from);
                from.0 += 1;
                for message in &entry.messages {
                    messages = messages.strip_prefix(std::slice::from_ref(message)).unwrap_or(messages);
                }
            },
        }
    }
    LogIndex(from.0 - 1)
}

async fn read_through(order: &Order, last: LogIndex) -> Vec<Entry> {
    let mut log = Vec::new();
    while log.len() as u64 <= last.0 {
        log.extend(timeout(PATIENCE, order.read(LogIndex(log.len() as u64))).await.unwrap().unwrap());
    }
    log.truncate(last.0 as usize + 1);
    log
}

#[tokio::test]
async fn three_nodes_agree_across_the_loss_of_the_leader_and_restarts() {
    let cluster = Cluster::start(3).await;
    let first = cluster.agree(&[0, 1, 2], "first").await;

    let [leader, one, other] = cluster.roles().await;
    cluster.halt(leader, Port::Frozen).await;
    let second = cluster.agree(&[one, other], "second").await;
    assert!(second.starts_with(&first));

    cluster.launch(leader).await;
    let third = cluster.agree(&[0, 1, 2], "third").await;
    assert!(third.starts_with(&second));

    join_all((0..3).map(|node| cluster.halt(node, Port::Closed))).await;
    join_all((0..3).map(|node| cluster.launch(node))).await;
    assert!(cluster.agree(&[0, 1, 2], "fourth").await.starts_with(&third));
}

#[tokio::test]
async fn a_leader_that_shuts_down_leaves_a_successor() {
    let cluster = Cluster::start(3).await;
    cluster.agree(&[0, 1, 2], "before").await;
    let [leader, one, other] = cluster.roles().await;
    // With their timers off, only a hand-over can elect one of the followers.
    for follower in [one, other] {
        cluster.node(follower).0.raft.runtime_config().elect(false);
    }
    cluster.node(leader).shutdown().await;
    cluster.agree(&[one, other], "after").await;
    assert!(matches!(cluster.node(leader).read(LogIndex(u64::MAX)).await, Err(ReadError::Stopped(_))));
}

#[tokio::test]
async fn a_node_that_is_left_alone_knows_it() {
    join_all([0, 1].map(async |survivor_role| {
        let cluster = Cluster::start(3).await;
        cluster.agree(&[0, 1, 2], "before").await;
        let survivor = cluster.roles().await[survivor_role];
        let others = [(survivor + 1) % 3, (survivor + 2) % 3];
        join_all(others.map(|node| cluster.halt(node, Port::Frozen))).await;
        let alone = until(&cluster.node(survivor), |status| !status.in_majority).await;
        assert_eq!((alone.leader, alone.voters.len()), (None, 3));

        cluster.launch(others[0]).await;
        until(&cluster.node(survivor), |status| status.in_majority && status.epoch > alone.epoch).await;
        cluster.agree(&[survivor, others[0]], "after").await;
    }))
    .await;
}

#[tokio::test]
async fn a_single_founder_trims_only_what_it_is_told_to() {
    let cluster = Cluster::start(1).await;
    let order = cluster.node(0);
    let large: Vec<Bytes> = (0..40).map(|byte| vec![byte; 512 << 10].into()).collect();
    let trimmed = commit(&order, LogIndex(0), &large).await;
    let kept = LogIndex(trimmed.0 + 1);
    commit(&order, kept, &["kept".into()]).await;
    assert!(order.read(LogIndex(0)).await.unwrap().len() < 10);

    let bytes_before = order.log_bytes();
    order.trim(trimmed).await;
    assert!(order.log_bytes() < bytes_before / 2);
    assert_eq!(order.read(trimmed).await, Err(ReadError::Trimmed));
    let entry = order.read(kept).await.unwrap().remove(0);

    order.shutdown().await;
    cluster.launch(0).await;
    let order = cluster.node(0);
    assert_eq!(order.status().borrow().members, cluster.members);
    assert_eq!(order.read(LogIndex(0)).await, Err(ReadError::Trimmed));
    assert_eq!(order.read(kept).await.unwrap()[0], entry);
    commit(&order, kept, &["later".into()]).await;
}

#[tokio::test]
async fn a_follower_behind_the_trimmed_log_is_told_so_and_follows_on() {
    let cluster = Cluster::start(3).await;
    cluster.agree(&[0, 1, 2], "seen").await;
    let [leader, one, behind] = cluster.roles().await;
    cluster.halt(behind, Port::Frozen).await;
    let missed = cluster.agree(&[leader, one], "missed").await.last().unwrap().index;
    for node in [leader, one] {
        cluster.purge(node, missed).await;
    }

    cluster.launch(behind).await;
    assert_eq!(timeout(PATIENCE, cluster.node(behind).read(missed)).await.unwrap(), Err(ReadError::Trimmed));
    let resume = LogIndex(cluster.node(behind).0.raft.metrics().borrow_watched().snapshot.next_index());
    commit(&cluster.node(behind), resume.max(LogIndex(missed.0 + 1)), &["back".into()]).await;
}

#[tokio::test]
async fn a_follower_that_the_trimmed_log_still_reaches_misses_nothing() {
    let cluster = Cluster::start(3).await;
    let seen = cluster.agree(&[0, 1, 2], "seen").await.last().unwrap().index;
    let [leader, one, behind] = cluster.roles().await;
    cluster.halt(behind, Port::Closed).await;
    let log = cluster.agree(&[leader, one], "missed").await;
    // The snapshots reach further than the trim. After a restart, no leader knows what the follower holds.
    for node in [leader, one] {
        cluster.purge(node, seen).await;
        cluster.halt(node, Port::Closed).await;
    }
    join_all((0..3).map(|node| cluster.launch(node))).await;
    assert_eq!(read_through(&cluster.node(behind), log.last().unwrap().index).await, log);
    commit(&cluster.node(leader), LogIndex(seen.0 + 1), &["resumed".into()]).await;
}

#[tokio::test]
async fn a_snapshot_takes_nothing_from_a_log_that_reaches_it() {
    let cluster = Cluster::start(2).await;
    let log = cluster.agree(&[0, 1], "held").await;
    let last = log.last().unwrap().index;
    cluster.purge(0, last).await;
    let raft = cluster.node(0).0.raft.clone();
    let summary = raft.get_snapshot().await.unwrap().unwrap().meta.into();
    let ballot = raft.metrics().borrow_watched().vote.into();
    // A restart makes the follower forget what is committed.
    join_all([0, 1].map(|node| cluster.halt(node, Port::Closed))).await;
    cluster.launch(1).await;

    let address = &cluster.members[&id(1)].address;
    let mut connection = Dialer::new(greeting()).dial(id(1), address, message::Purpose::Raft).await.unwrap();
    connection.send(&message::Request::Snapshot { ballot, summary }).await.unwrap();
    connection.receive::<message::Reply>().await.unwrap();
    assert_eq!(read_through(&cluster.node(1), last).await, log);
}
