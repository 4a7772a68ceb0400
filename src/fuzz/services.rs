//! What nodes say to each other after the handshake. The first byte chooses the kind of message.

use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::member::{Members, NodeId, Refusal};
use crate::node::operator;
use crate::order::fuzzed as order;
use crate::postgres::Platform;
use crate::protocol::certify::fuzzed::{Checkpoint, Message, Outcome, Proposal, Ticket};
use crate::protocol::vote::fuzzed as vote;
use crate::replica::Question;
use crate::writeset::{Basis, Change, Changes, Claim, Mode, Row, Run, Space, Step, TableChanges, Version, WriteSet};

const KINDS: &[fn(&[u8])] = &[
    history,
    write_set,
    log_message,
    checkpoint,
    raft_request,
    stable::<order::Intent>,
    stable::<order::Reply>,
    stable::<order::Batch>,
    stable::<order::Petition>,
    stable::<Result<Members, Refusal>>,
    stable::<Vec<vote::Packet>>,
    stable::<vote::Ledger>,
    stable::<operator::Request>,
    stable::<operator::Status>,
    stable::<Question>,
    stable::<Platform>,
    stable::<Vec<crate::protocol::elect::Packet>>,
];

pub fn check(bytes: &[u8]) {
    if let Some((&kind, message)) = bytes.split_first() {
        KINDS[usize::from(kind) % KINDS.len()](message);
    }
}

pub fn examples() -> Vec<Vec<u8>> {
    let changes = vec![Change::Insert(Row { key: Some(1), image: "(1,a)" })];
    let steps = vec![Step::Rows(vec![TableChanges { table: "t", changes }])];
    let changes = Changes { steps, sequences: vec![("s", 12)] }.encode();
    let claims = vec![Claim::whole("t".into(), Space::rows("d", "t"), Mode::Exclusive, Basis::Snapshot, Version(0))];
    let write_set = Arc::new(WriteSet { database: "d".into(), claims, changes, spool: vec![7; 8].into() });
    let commit = |node| (Ticket { node: NodeId(node), run: 1, number: 1 }, 0_u64, Proposal::Commit(write_set.clone()));

    let bodies = [encode(&vec![commit(1), commit(2)]), encode(&write_set), vec![0; 64], vec![1; 64]];
    (0..KINDS.len() as u8).flat_map(|kind| bodies.iter().map(move |body| [&[kind], &body[..]].concat())).collect()
}

fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).unwrap()
}

/// A message that a node passes on or stores means the same to its next reader.
fn stable<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    if let Ok(message) = postcard::from_bytes::<T>(bytes) {
        let encoded = encode(&message);
        assert_eq!(encode(&postcard::from_bytes::<T>(&encoded).unwrap()), encoded);
    }
}

/// Only entries that a leader could have sent get as far as openraft.
fn raft_request(bytes: &[u8]) {
    stable::<order::Request>(bytes);
    if let Ok(order::Request::Append(append)) = postcard::from_bytes(bytes)
        && let Some(request) = append.into_request()
    {
        let ids: Vec<_> = request.prev_log_id.iter().chain(request.entries.iter().map(|entry| &entry.log_id)).collect();
        assert!(ids.is_sorted_by(|earlier, later| earlier < later && earlier.index + 1 == later.index));
        assert!(ids.iter().all(|id| id.leader_id.term <= request.vote.leader_id.term));
    }
}

fn write_set(bytes: &[u8]) {
    let Ok(write_set) = postcard::from_bytes::<WriteSet>(bytes) else { return };
    let proposal = Proposal::Commit(Arc::new(write_set.clone()));
    assert_eq!(Proposal::decode(proposal.encode()).unwrap(), proposal);

    let Ok(changes) = Changes::decode(&write_set.changes) else { return };
    assert_eq!(Changes::decode(&changes.encode()).unwrap(), changes);
    for step in &changes.steps {
        let Step::Bulk(bulk) = step else { continue };
        for run in bulk.runs.iter().filter_map(|&extent| Run::read(&write_set.spool, extent).ok()) {
            let (changes, mut again) = (run.changes().unwrap_or_default(), Run::default());
            changes.iter().for_each(|change| again.push(change));
            assert_eq!(again.changes().unwrap(), changes);
        }
    }
}

/// A message of another format is never taken for one of this.
fn log_message(bytes: &[u8]) {
    if let Ok(message) = Message::decode(bytes) {
        let encoded = message.encode();
        assert_eq!((encoded[0], &Message::decode(&encoded).unwrap()), (bytes[0], &message));
        let _ = Checkpoint::beginning().certifier.deliver(&message, Path::new(""));
    }
}

fn checkpoint(bytes: &[u8]) {
    if let Ok(checkpoint) = postcard::from_bytes::<Checkpoint>(bytes) {
        assert_eq!(Checkpoint::decode(&checkpoint.encode()).unwrap(), Some(checkpoint));
    }
}

/// Whatever the log holds, a node that restarts at every message decides as one that never does, versions have no
/// gaps, and no proposal commits twice.
fn history(bytes: &[u8]) {
    let Ok(proposals) = postcard::from_bytes::<Vec<(Ticket, u64, Proposal)>>(bytes) else { return };
    let (mut steady, mut restarted, mut committed) = (Checkpoint::beginning(), Checkpoint::beginning(), Vec::new());
    for (ticket, settled_below, proposal) in proposals {
        let before = steady.certifier.version();
        // Running out of versions is a reason to stop the node.
        if before == Version(u64::MAX) {
            return;
        }
        for encoded in Message::carrying(&proposal.encode(), ticket, settled_below).map(Result::unwrap) {
            let message = Message::decode(&encoded).unwrap();
            restarted = Checkpoint::decode(&restarted.encode()).unwrap().unwrap();
            let [outcome, other] =
                [&mut steady, &mut restarted].map(|node| node.certifier.deliver(&message, Path::new("")).ok());
            assert_eq!(outcome, other);
            if let Some(Some(Outcome::Committed(version, write_set))) = outcome {
                assert_eq!((version, &Proposal::Commit(write_set)), (before.next(), &proposal));
                assert!(!committed.contains(&ticket));
                committed.push(ticket);
            }
        }
    }
}
