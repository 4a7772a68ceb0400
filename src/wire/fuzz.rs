//! What must hold of the framing, and of the readers of messages, for any bytes.

use bytes::{BufMut, BytesMut};
use pgwire::messages::extendedquery::{Bind, Execute, Sync};

use super::backend::{self, Report, TransactionStatus};
use super::frame::{Frame, Header, Malformed, encode, startup_packet};
use super::frontend::{self, Startup, Target};

pub fn check(bytes: &[u8]) {
    for logged_in in [false, true] {
        for frame in cut(bytes, |input| Frame::from_client(input, logged_in), Frame::bytes) {
            assert_eq!(frame.tag() == b'p', !logged_in && frame.tag() != b'X');
        }
    }
    cut(bytes, any_frame, Frame::bytes).iter().for_each(read_message);
    cut(bytes, startup_packet, |packet| &packet[..]).iter().for_each(|packet| read_startup(packet));
    if let Some((&tag, body)) = bytes.split_first() {
        read_message(&Frame::build(tag, |output| output.put_slice(body)));
    }
}

pub fn examples() -> Vec<Vec<u8>> {
    let mut extended = BytesMut::new();
    frontend::parse(&mut extended, b"s", b"select 1");
    encode(&mut extended, &Bind::new(Some("s".into()), Some("s".into()), vec![], vec![], vec![]));
    encode(&mut extended, &Execute::new(Some("s".into()), 0));
    frontend::close(&mut extended, Target::Portal(b"s"));
    frontend::function_call(&mut extended, 715, &[b"1"]);
    let report = Report::default().with(Report::SEVERITY, "FATAL").with(Report::CODE, "40001").frame();
    let login = b"\0\0\0\x20\0\x03\0\0user\0a\0replication\0off\0\0";
    let row = b"D\0\0\0\x0b\0\x01\0\0\0\x011";
    [&extended[..], report.bytes(), login, row, frontend::TLS_REQUEST, Frame::of(&Sync::new()).bytes()]
        .map(Vec::from)
        .into()
}

fn any_frame(input: &mut BytesMut) -> Result<Option<Frame>, Malformed> {
    Ok(Header::peek(input)?.and_then(|header| header.take(input)))
}

/// The messages are a prefix of the input. Neither they nor the error after them depend on how the bytes arrive.
fn cut<T: PartialEq + std::fmt::Debug>(
    bytes: &[u8],
    next: impl Fn(&mut BytesMut) -> Result<Option<T>, Malformed>,
    spelling: impl Fn(&T) -> &[u8],
) -> Vec<T> {
    let [whole, dribbled] = [usize::MAX, 1].map(|piece_bytes| {
        let (mut input, mut messages) = (BytesMut::new(), Vec::new());
        let ending = bytes.chunks(piece_bytes).try_for_each(|piece| {
            input.put_slice(piece);
            while let Some(message) = next(&mut input)? {
                messages.push(message);
            }
            assert!(input.capacity() <= 64 + 4 * bytes.len(), "a length was allocated for");
            Ok::<_, Malformed>(())
        });
        (messages, ending)
    });
    assert_eq!(whole, dribbled);
    assert!(bytes.starts_with(&whole.0.iter().map(spelling).collect::<Vec<_>>().concat()));
    whole.0
}

fn read_startup(packet: &[u8]) {
    match Startup::read(packet) {
        Startup::Tls => assert_eq!(packet[4..8], frontend::TLS_REQUEST[4..]),
        Startup::Cancel { key_data } => assert_eq!(key_data, &packet[8..]),
        Startup::Login(parameters) if !parameters.user().is_empty() => {
            let user = parameters.user();
            assert!(memchr::memmem::find(packet, &[b"user\0", user, b"\0"].concat()).is_some());
        }
        Startup::Login(_) | Startup::Gssapi => {}
    }
}

/// Every reader meets every message, and what it finds is written back as it was.
fn read_message(frame: &Frame) {
    let body = frame.body();
    assert_eq!(Frame::build(frame.tag(), |output| output.put_slice(body)), *frame);
    let written = |write: &dyn Fn(&mut BytesMut)| {
        let mut output = BytesMut::new();
        write(&mut output);
        any_frame(&mut output).unwrap().unwrap()
    };

    match frontend::first_string(frame) {
        Some(text) => assert!(body.starts_with(frontend::query(text).body())),
        None => assert!(!body.contains(&0)),
    }
    if let Some((name, text)) = frontend::two_strings(frame) {
        let parse = written(&|output| frontend::parse(output, name, text));
        assert!(body.starts_with(parse.body().strip_suffix(b"\0\0").unwrap()));
    }
    if let Some(target) = frontend::target(frame) {
        assert!(body.starts_with(written(&|output| frontend::close(output, target)).body()));
    }
    assert_eq!(frontend::redirect(frame.clone(), Some).body(), body);

    if let Some(value) = backend::first_value(frame) {
        let field = [&(value.len() as u32).to_be_bytes(), value].concat();
        assert!(body[if frame.tag() == b'D' { 2 } else { 0 }..].starts_with(&field));
    }
    let status = backend::transaction_status(body);
    assert!(status == TransactionStatus::Idle || body[0] == status as u8);
    let report = Report::read(body);
    assert_eq!(Report::read(report.frame().body()), report);
    let amended = report.clone().with(Report::POSITION, "1");
    assert_eq!((amended.get(Report::POSITION), amended.code()), (&b"1"[..], report.code()));
}
