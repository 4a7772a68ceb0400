//! What happens before the first query.

use super::Pair;
use super::transcript::Transcript;
use crate::support::Client;
use crate::support::message::{GSS_REQUEST, Message, PROTOCOL_3_0, SSL_REQUEST, greeting, query, startup};

const LOGIN: [(&str, &str); 2] = [("user", "postgres"), ("database", "postgres")];

/// Asks for each kind of encryption in `requests`, sends `packet`, and runs one query if the login succeeds.
fn converse(port: u16, requests: &[u32], packet: &[u8]) -> Transcript {
    let mut client = Client::open(port).unwrap();
    for &request in requests {
        client.write(&greeting(request, &[])).unwrap();
        let answer = client.read().unwrap();
        if request == GSS_REQUEST && answer == *b"G" {
            // A server built with GSSAPI accepts, and then there is no way back to plain text.
            client = Client::open(port).unwrap();
        } else {
            assert_eq!(answer, *b"N");
        }
    }
    let mut replies = Vec::new();
    let outcome = client.write(packet).and_then(|()| client.receive_until(Some(b'Z'), &mut replies)).and_then(|()| {
        client.send(&query("select current_setting('work_mem'), current_setting('search_path'), chr(233), user"))?;
        client.send(&Message::new(b'X'))?;
        client.receive_until(None, &mut replies)
    });
    Transcript::new(replies, outcome)
}

#[test]
fn logins_go_as_they_would_directly() {
    let pair = Pair::new();
    let with = |extra: &[(&str, &str)]| startup(PROTOCOL_3_0, &[&LOGIN, extra].concat());
    let extension = [LOGIN[0], LOGIN[1], ("_pq_.unheard_of", "on")];
    let cases: [(&str, &[u32], Vec<u8>); _] = [
        ("plain", &[], with(&[])),
        ("after SSLRequest", &[SSL_REQUEST], with(&[])),
        ("after both requests", &[GSS_REQUEST, SSL_REQUEST], with(&[])),
        ("database named after the user", &[], startup(PROTOCOL_3_0, &LOGIN[..1])),
        ("settings", &[], with(&[("application_name", "a b"), ("DateStyle", "German"), ("work_mem", "7MB")])),
        ("options", &[], with(&[("options", r"-c work_mem=9MB --search_path=a,\ b")])),
        ("LATIN1", &[], with(&[("client_encoding", "LATIN1")])),
        ("read only", &[], with(&[("default_transaction_read_only", "on")])),
        ("protocol 3.2", &[], startup(PROTOCOL_3_0 + 2, &LOGIN)),
        ("protocol 3.2 with an extension", &[], startup(PROTOCOL_3_0 + 2, &extension)),
        ("protocol 3.0 with an extension", &[], startup(PROTOCOL_3_0, &extension)),
        ("unknown setting", &[], with(&[("no_such_setting", "1")])),
        ("unknown role", &[], startup(PROTOCOL_3_0, &[("user", "stranger"), LOGIN[1]])),
        ("unknown database", &[], startup(PROTOCOL_3_0, &[LOGIN[0], ("database", "nowhere")])),
    ];
    let failures = cases.iter().filter_map(|(title, requests, packet)| {
        let expected = converse(pair.plain.port(), requests, packet);
        let actual = converse(pair.cluster.node(1).port(), requests, packet);
        expected.compare(&actual).err().map(|difference| format!("== {title}\n{difference}"))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "\n{failures}");
}
