//! A client that misbehaves harms only itself.

use crate::support::message::{Message, PROTOCOL_3_0, greeting, query};
use crate::support::{Client, Cluster, shared};

const TABLE: &str = "create table t (id int primary key, v int); insert into t values (1, 0), (2, 0)";
/// Far more than the sockets on the way can hold.
const FLOOD: &str = "select repeat('x', 100000) from generate_series(1, 100000)";

fn header(tag: u8, length: u32) -> Vec<u8> {
    [&[tag][..], &length.to_be_bytes()].concat()
}

#[track_caller]
fn assert_dismissed(mut client: Client, bytes: &[u8]) {
    client.write(bytes).unwrap();
    let replies = client.last_words();
    assert!(replies.last().is_some_and(|reply| reply.tag == b'E'), "{} got {replies:?}", bytes.escape_ascii());
}

/// Row 1 can be written through every node, and nothing else has changed it.
#[track_caller]
fn assert_unharmed(cluster: &Cluster) {
    for node in cluster.numbers() {
        cluster.client(node).run("update t set v = v + 1 where id = 1");
        cluster.settle();
    }
    cluster.all_see("select v from t where id = 1", "3");
}

#[test]
fn a_malformed_greeting_gets_an_error() {
    let cluster = shared(TABLE);
    let mut bystander = cluster.client(1);
    for bytes in [
        b"HELO example.org\r\n".to_vec(),
        vec![0; 8],
        vec![0xff; 8],
        [100_000, PROTOCOL_3_0].map(u32::to_be_bytes).concat(),
        greeting(9 << 16, b"user\0postgres\0\0"),
        greeting(PROTOCOL_3_0, b"user\0postgres"),
        greeting(PROTOCOL_3_0, b"\0"),
    ] {
        assert_dismissed(Client::open(cluster.node(1).port()).unwrap(), &bytes);
    }
    bystander.sees("select 1", "1");
    assert_unharmed(&cluster);
}

#[test]
fn a_malformed_frame_ends_its_connection_and_its_transaction() {
    let cluster = shared(TABLE);
    let mut bystander = cluster.client(1);
    for bytes in [header(b'Q', 0), header(b'Q', 3), header(b'Q', u32::MAX), header(b'B', 1 << 30), header(b'?', 4)] {
        let mut client = cluster.client(1);
        client.run("begin; update t set v = 100");
        assert_dismissed(client, &bytes);
    }
    bystander.sees("select 1", "1");
    assert_unharmed(&cluster);
}

#[test]
fn a_malformed_body_gets_an_error_and_commits_nothing() {
    let cluster = shared(TABLE);
    for message in [
        Message::new(b'Q'),
        Message::new(b'Q').bytes("commit"),
        query("commit").bytes("trailing"),
        Message::new(b'P').string("name"),
        Message::new(b'P').string("").string("commit").int16(9),
        Message::new(b'B').bytes("portal"),
        Message::new(b'E').string(""),
        Message::new(b'D'),
        Message::new(b'C').bytes("?").string(""),
        Message::new(b'F').int16(0),
    ] {
        let mut client = cluster.client(1);
        client.run("begin; update t set v = 100");
        client.write(&[message.encode(), Message::new(b'S').encode()].concat()).unwrap();
        let outcome = client.finish();
        assert!(outcome.as_ref().is_err_and(|error| error.is("08P01")), "{message:?} got {outcome:?}");
    }
    assert_unharmed(&cluster);
}

#[cfg(target_os = "linux")]
#[test]
fn a_length_field_alone_reserves_no_memory() {
    const CLAIM_BYTES: u32 = 900 << 20;
    let cluster = shared(TABLE);
    let peak_address_space_bytes = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.node(1).pid)).unwrap();
        status.split_whitespace().skip_while(|&word| word != "VmPeak:").nth(1).unwrap().parse::<u64>().unwrap() << 10
    };
    let mut clients = cluster.clients([1; 9]);
    let before = peak_address_space_bytes();
    for (client, &tag) in clients.iter_mut().zip(b"QPB".iter().cycle()) {
        client.write(&[header(tag, CLAIM_BYTES), b"select".to_vec()].concat()).unwrap();
    }
    assert_unharmed(&cluster);
    // The allocator reserves some address space for each new thread, but nothing like this much.
    assert!(peak_address_space_bytes() - before < 2 * u64::from(CLAIM_BYTES));
}

#[test]
fn a_client_that_vanishes_gives_up_its_locks() {
    let cluster = shared(TABLE);
    let commit = query("commit").encode();
    for (last_query, last_bytes) in [("", &[][..]), ("", &commit[..7]), ("copy t from stdin", &[]), (FLOOD, &[])] {
        let mut client = cluster.client(1);
        client.run("begin; update t set v = 100");
        client.start(last_query);
        client.receive().unwrap();
        client.write(last_bytes).unwrap();
    }
    assert_unharmed(&cluster);
}

#[test]
fn clients_that_vanish_as_they_commit_leave_identical_replicas() {
    let cluster = shared(TABLE);
    for id in 10..40 {
        let mut client = cluster.client(1);
        client.run(&format!("begin; insert into t values ({id})"));
        client.start("commit");
    }
    assert_unharmed(&cluster);
}

#[test]
fn a_client_that_stops_reading_cannot_keep_a_lock_from_a_remote_commit() {
    let cluster = shared(TABLE);
    let mut deaf = cluster.client(1);
    deaf.run("begin; update t set v = 100");
    cluster.start_until(1, &mut deaf, FLOOD, "ClientWrite");
    cluster.client(2).run("update t set v = 7 where id = 2");
    cluster.all_see("select v from t order by id", "0;7");
    assert_unharmed(&cluster);
}

#[test]
fn a_client_that_stops_reading_after_its_commit_holds_up_no_later_one() {
    let cluster = shared(TABLE);
    let mut deaf = cluster.client(1);
    cluster.start_until(
        1,
        &mut deaf,
        &format!("begin; update t set v = 7 where id = 2; commit; {FLOOD}"),
        "ClientWrite",
    );
    assert_unharmed(&cluster);
    cluster.all_see("select v from t where id = 2", "7");
}
