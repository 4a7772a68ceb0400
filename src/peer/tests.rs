use tokio::io::AsyncWriteExt;

use super::handshake::Formats;
use super::*;
use crate::format::Format;

fn greeting(cluster: u128, protocol: &str) -> Greeting {
    Greeting::new(cluster, protocol, PeerKey::derive(b"ours"))
}

fn refusal<T>(outcome: Result<T, Error>) -> Mismatch {
    match outcome {
        Err(Error::Refused(mismatch)) => mismatch,
        other => panic!("expected a refusal, got {:?}", other.err()),
    }
}

/// Runs `caller` against a listener of cluster 1, and returns its outcome with the listener's reason to refuse it.
async fn refused<T>(caller: impl AsyncFnOnce(String) -> T) -> (T, Mismatch) {
    let listener = Listener::bind("127.0.0.1:0", greeting(1, "certify")).await.unwrap();
    let called = async { admit(listener.socket.accept().await.unwrap().0, &listener.greeting).await };
    let (outcome, called) = tokio::join!(caller(listener.address()), called);
    (outcome, refusal(called))
}

async fn ungreeted(address: String) -> Connection {
    secure_call(TcpStream::connect(address).await.unwrap(), &PeerKey::derive(b"ours")).await.unwrap()
}

#[tokio::test]
async fn another_cluster_is_refused_on_both_sides() {
    let (caller, called) = refused(async |to| connect(&to, &greeting(2, "certify"), Service::Order).await).await;
    assert_eq!(refusal(caller), Mismatch::Cluster { ours: 2, theirs: 1 });
    assert_eq!(called, Mismatch::Cluster { ours: 1, theirs: 2 });
}

#[tokio::test]
async fn another_protocol_is_refused_on_both_sides() {
    let (caller, called) = refused(async |to| connect(&to, &greeting(1, "vote"), Service::Order).await).await;
    assert_eq!(refusal(caller), Mismatch::Protocol { ours: "vote".into(), theirs: "certify".into() });
    assert_eq!(called, Mismatch::Protocol { ours: "certify".into(), theirs: "vote".into() });
}

#[tokio::test]
async fn another_secret_or_none_is_refused_on_both_sides() {
    for secret in [&b"theirs"[..], b""] {
        let theirs = Greeting { key: PeerKey::derive(secret), ..greeting(1, "certify") };
        let (caller, called) = refused(async |to| connect(&to, &theirs, Service::Admission).await).await;
        assert_eq!([refusal(caller), called], [Mismatch::Secret, Mismatch::Secret]);
    }
}

/// Such a caller does not check the listener, so only the listener's own check stands in its way.
#[tokio::test]
async fn a_caller_that_accepts_the_listener_must_still_prove_itself() {
    let theirs = Greeting { key: PeerKey::mismatched(b"theirs", b"ours"), ..greeting(1, "certify") };
    let (caller, called) = refused(async |to| connect(&to, &theirs, Service::Operator).await).await;
    assert!(caller.is_err());
    assert_eq!(called, Mismatch::Secret);
}

fn pipe() -> [Connection; 2] {
    <[_; 2]>::from(tokio::io::duplex(1024))
        .map(tokio::io::split)
        .map(|(reader, writer)| Connection::new(reader, writer))
}

/// The format that the caller settles on, and the one that the called node does.
async fn settled(calling: Formats, answering: Formats) -> [Result<u16, Error>; 2] {
    let ([mut caller, mut called], greeting) = (pipe(), greeting(1, "certify"));
    let (call, answer) = tokio::join!(
        handshake::call(&mut caller, calling, &greeting, Service::Order),
        handshake::answer(&mut called, answering, &greeting)
    );
    [call.map(|()| caller.format().0), answer.map(|_| called.format().0)]
}

#[tokio::test]
async fn both_ends_settle_on_the_newest_format_that_they_share() {
    for (one, other, newest) in [(1..=1, 1..=2, 1), (1..=3, 2..=5, 3), (2..=3, 1..=9, 3), (4..=6, 6..=7, 6)] {
        assert_eq!(settled(one.clone(), other.clone()).await.map(Result::unwrap), [newest; 2]);
        assert_eq!(settled(other, one).await.map(Result::unwrap), [newest; 2]);
    }
}

#[tokio::test]
async fn ends_that_share_no_format_both_say_so() {
    for (one, other) in [(1..=1, 2..=3), (7..=9, 1..=6), (1..=3, Formats::new(3, 2))] {
        let [caller, called] = settled(one.clone(), other.clone()).await.map(refusal);
        assert_eq!(caller, Mismatch::Format { ours: one.clone(), theirs: other.clone() });
        assert_eq!(called, Mismatch::Format { ours: other, theirs: one });
    }
}

#[tokio::test]
async fn a_listener_refuses_an_old_release_from_the_switch_on() {
    let listener = Listener::bind("127.0.0.1:0", greeting(1, "certify")).await.unwrap();
    let (address, in_force) = (listener.address(), listener.greeting.format.clone());
    tokio::spawn(listener.serve(|_, _| {}));
    let call = async || {
        handshake::call(&mut ungreeted(address.clone()).await, 1..=1, &greeting(1, "certify"), Service::Order).await
    };
    call().await.unwrap();
    in_force.raise(Format::TWO);
    assert!(
        refusal(call().await).to_string().ends_with("format 2, and this node knows none past 1; upgrade pgchorus here")
    );
}

/// The bytes are spelled out, since every release to come has to be able to send them.
#[tokio::test]
async fn a_later_release_may_add_fields_to_its_handshake() {
    let later = b"\0\0\0\x0dpgchorus\x01\x09new\0\0\0\x0c\x01\x07certifynew\0\0\0\x04\x01new";
    let mut connection = Connection::new(&later[..], tokio::io::sink());
    let service = handshake::answer(&mut connection, 1..=2, &greeting(1, "certify")).await.unwrap();
    assert_eq!((service, connection.format()), (Service::Operator, Format(2)));
}

#[tokio::test]
async fn an_unknown_service_is_refused() {
    let (_, called) = refused(async |to| {
        let mut connection = ungreeted(to).await;
        handshake::introduce(&mut connection, 1..=2, &greeting(1, "certify")).unwrap();
        connection.send(&99_u32).await.unwrap();
        connection
    })
    .await;
    assert_eq!(called, Mismatch::Service);
}

#[tokio::test]
async fn a_stranger_is_refused() {
    let (_, called) = refused(async |to| {
        let mut socket = TcpStream::connect(to).await.unwrap();
        socket.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        socket
    })
    .await;
    assert_eq!(called, Mismatch::Stranger);
}

#[tokio::test]
async fn bad_connections_cost_only_themselves() {
    let listener = Listener::bind("127.0.0.1:0", greeting(1, "certify")).await.unwrap();
    let address = listener.address();
    tokio::spawn(listener.serve(|service, mut connection| {
        tokio::spawn(async move { connection.send(&service).await.unwrap() });
    }));
    let _silent = TcpStream::connect(&address).await.unwrap();
    refusal(connect(&address, &greeting(2, "certify"), Service::Order).await);

    let mut connection = connect(&address, &greeting(1, "certify"), Service::Order).await.unwrap();
    assert_eq!(connection.receive::<Service>().await.unwrap(), Service::Order);
}

#[tokio::test]
async fn only_admission_is_open_to_another_cluster_and_a_dropped_listener_frees_its_port() {
    let mut address = "127.0.0.1:0".to_owned();
    let mut connections = Vec::new();
    for (ours, theirs) in [(0, 1), (1, 0)] {
        let listener = Listener::bind(&address, greeting(ours, "certify")).await.unwrap();
        address = listener.address();
        let call = async |protocol, service| connect(&address, &greeting(theirs, protocol), service).await;
        let calls = async {
            assert!(matches!(call("certify", Service::Operator).await, Err(Error::Refused(Mismatch::Unseated))));
            assert!(matches!(refusal(call("vote", Service::Admission).await), Mismatch::Protocol { .. }));
            call("certify", Service::Admission).await.unwrap()
        };
        tokio::select! {
            () = listener.serve(|_, connection| std::mem::forget(connection)) => unreachable!(),
            connection = calls => connections.push(connection),
        }
    }
}
