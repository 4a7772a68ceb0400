use tokio::io::AsyncWriteExt;

use super::handshake::{MAGIC, Opening};
use super::*;

fn greeting(cluster: u128, protocol: &str) -> Greeting {
    Greeting { cluster, protocol: protocol.into(), key: PeerKey::derive(b"ours") }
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

#[tokio::test]
async fn a_future_version_is_refused() {
    let (_, called) = refused(async |to| {
        let mut connection = ungreeted(to).await;
        connection.send(&Opening { magic: MAGIC, versions: 7..=9 }).await.unwrap();
        connection
    })
    .await;
    assert_eq!(called, Mismatch::Version { theirs: 7..=9 });
}

#[tokio::test]
async fn an_unknown_service_is_refused() {
    let (_, called) = refused(async |to| {
        let mut connection = ungreeted(to).await;
        handshake::introduce(&mut connection, &greeting(1, "certify")).unwrap();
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
