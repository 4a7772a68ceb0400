//! Growing, shrinking and reforming a cluster.

use openraft::{EntryPayload, Membership};

use super::*;

fn remove(node: usize) -> Change {
    Change::Remove { name: node.to_string() }
}

fn ids(nodes: &[usize]) -> BTreeSet<NodeId> {
    nodes.iter().map(|&node| id(node)).collect()
}

#[tokio::test]
async fn a_learner_takes_part_but_does_not_vote() {
    let mut cluster = Cluster::start(2).await;
    let learner = cluster.add_port().await;
    let members = cluster.change(1, cluster.admission(learner)).await.unwrap();
    assert_eq!(members, cluster.members);
    assert_eq!(cluster.change(0, cluster.admission(learner)).await.unwrap(), members);

    cluster.launch(learner).await;
    cluster.agree(&[0, 1, learner], "learning").await;
    let status = until(&cluster.node(learner), |status| status.in_majority && status.members == members).await;
    assert_eq!(status.voters, ids(&[0, 1]));

    assert_eq!(cluster.change(learner, remove(learner)).await.unwrap().len(), 2);
    until(&cluster.node(learner), |status| !status.in_majority).await;
}

#[tokio::test]
async fn admissions_at_the_same_time_get_different_slots() {
    let cluster = Cluster::start(2).await;
    let admit = |node| Change::Admit {
        weight: 1,
        id: id(node),
        name: node.to_string(),
        address: format!("127.0.0.1:{}", "0".repeat(node)),
    };
    for outcome in join_all((2..7).map(|node| cluster.change(node % 2, admit(node)))).await {
        outcome.unwrap();
    }
    let status = until(&cluster.node(0), |status| status.members.len() == 7).await;
    assert_eq!(status.members.values().map(|member| member.slot).collect::<BTreeSet<_>>(), (0..7).collect());
}

#[tokio::test]
async fn a_wiped_node_replaces_its_old_self_from_a_snapshot() {
    let mut cluster = Cluster::start(3).await;
    let trimmed = cluster.agree(&[0, 1, 2], "before").await.last().unwrap().index;
    cluster.halt(2, Port::Closed).await;
    for node in [0, 1] {
        cluster.purge(node, trimmed).await;
    }

    let Member { name, address, .. } = cluster.members[&id(2)].clone();
    let reborn = cluster.add_port().await;
    cluster.ports.swap(2, reborn);
    cluster.launch(reborn).await;
    let members = cluster.change(1, Change::Admit { id: id(reborn), name, address, weight: 1 }).await.unwrap();
    assert_eq!(members.keys().copied().collect::<BTreeSet<_>>(), ids(&[0, 1, reborn]));
    assert_eq!(members[&id(reborn)].slot, 3);

    assert_eq!(timeout(PATIENCE, cluster.node(reborn).read(trimmed)).await.unwrap(), Err(ReadError::Trimmed));
    let resume = LogIndex(trimmed.0 + 1);
    commit(&cluster.node(reborn), resume, &["learner".into()]).await;
    cluster.change(reborn, Change::Promote(id(reborn))).await.unwrap();

    cluster.halt(0, Port::Closed).await;
    cluster.halt(reborn, Port::Closed).await;
    cluster.launch(reborn).await;
    commit(&cluster.node(reborn), resume, &["voter".into()]).await;
}

#[tokio::test]
async fn leaders_are_removed_down_to_the_last_voter() {
    let cluster = Cluster::start(3).await;
    let [leader, one, other] = cluster.roles().await;
    assert_eq!(cluster.change(leader, remove(leader)).await.unwrap().len(), 2);
    cluster.agree(&[one, other], "two").await;

    let leader = until(&cluster.node(one), |status| status.leader.is_some()).await.leader.unwrap().0 as usize;
    let last = one + other - leader;
    assert_eq!(cluster.change(last, remove(leader)).await.unwrap().len(), 1);
    cluster.agree(&[last], "one").await;

    assert!(matches!(cluster.change(last, remove(last)).await, Err(Refusal::LastVoter { .. })));
    assert!(matches!(cluster.change(last, remove(9)).await, Err(Refusal::UnknownName { .. })));
}

#[tokio::test]
async fn a_removal_must_leave_a_reachable_majority() {
    let cluster = Cluster::start(3).await;
    let [leader, alive, dead] = cluster.roles().await;
    cluster.halt(dead, Port::Closed).await;
    let refusal = cluster.node(alive).change_members(remove(alive)).await.unwrap_err();
    assert_eq!(refusal, Refusal::NoMajority { silent: vec![dead.to_string()] });
    cluster.change(alive, remove(dead)).await.unwrap();
    cluster.agree(&[leader, alive], "after").await;
}

#[tokio::test]
async fn the_leader_hangs_up_on_the_proposals_of_a_removed_node() {
    let cluster = Cluster::start(2).await;
    let (dialer, purpose) = (Dialer::new(greeting()), message::Purpose::Proposals { from: id(1) });
    let mut connection = dialer.dial(id(0), &cluster.members[&id(0)].address, purpose).await.unwrap();
    cluster.change(0, remove(1)).await.unwrap();
    connection.send(&format::Batch::from(vec!["late".into()])).await.unwrap();
    assert!(timeout(PATIENCE, connection.receive::<()>()).await.unwrap().is_err());
    assert!(cluster.agree(&[0], "after").await.iter().flat_map(|entry| &entry.messages).all(|text| text != "late"));
}

#[tokio::test]
async fn a_joint_configuration_is_finished_under_the_next_leader() {
    let cluster = Cluster::start(3).await;
    let [leader, one, other] = cluster.roles().await;
    let joint = Membership::new(vec![ids(&[0, 1, 2]), ids(&[one, other])], cluster.members.clone()).unwrap();
    cluster.node(leader).0.raft.append_membership(joint, EntryPayload::Blank, []).await.unwrap();
    cluster.halt(leader, Port::Frozen).await;
    cluster.change(one, Change::Promote(id(one))).await.unwrap();
    until(&cluster.node(one), |status| status.voters == ids(&[one, other])).await;
}

#[tokio::test]
async fn a_reformed_survivor_commits_all_that_it_holds_and_grows_again() {
    let mut cluster = Cluster::start(3).await;
    let before = cluster.agree(&[0, 1, 2], "before").await;
    let [survivor, one, other] = cluster.roles().await;
    join_all([one, other].map(|node| cluster.halt(node, Port::Closed))).await;
    let raft = cluster.node(survivor).0.raft.clone();
    raft.client_write_ff(format::Batch::from(vec!["stranded".into()]), None).await.unwrap();
    raft.with_raft_state(|_| ()).await.unwrap();
    raft.wait(Some(PATIENCE)).metrics(|now| now.last_log_index > now.last_applied.index(), "").await.unwrap();
    cluster.halt(survivor, Port::Closed).await;

    let position = |node| Order::last_position(&cluster.settings(node).folder).unwrap();
    assert!(position(survivor) > position(one) && position(one).is_some());
    assert_eq!(position(9), None);
    assert!(Order::has_log(&cluster.settings(survivor).folder) && !Order::has_log(&cluster.settings(9).folder));
    let member = cluster.members[&id(survivor)].clone();
    assert!(matches!(Order::reform(&cluster.settings(9), member.clone()).await, Err(Error::Resume { .. })));

    Order::reform(&cluster.settings(survivor), member.clone()).await.unwrap();
    cluster.launch(survivor).await;
    assert_eq!(cluster.node(survivor).status().borrow().members, [(id(survivor), member)].into());
    let after = cluster.agree(&[survivor], "alone").await;
    assert!(after.starts_with(&before) && after.iter().any(|entry| entry.messages == ["stranded"]));

    let newcomer = cluster.grow(survivor).await;
    cluster.agree(&[survivor, newcomer], "again").await;
}
