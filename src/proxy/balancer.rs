//! The PROXY protocol, in both its versions, by which a balancer says whose connection it passes on.

use std::net::{IpAddr, SocketAddr};

use bytes::Buf;
use tokio::io::{AsyncRead, AsyncReadExt};

const TEXT_SIGNATURE: &[u8] = b"PROXY";
const TEXT_BYTES_MAX: usize = 107;
const BINARY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[derive(Debug, PartialEq)]
pub enum Caller {
    Client(SocketAddr),
    /// The balancer's own check, or a client whose address is not of the internet.
    Unknown,
}

/// None if there is no valid header. It reads nothing beyond one.
pub async fn read_header(stream: &mut (impl AsyncRead + Unpin)) -> Option<Caller> {
    let mut header = Vec::new();
    read_more(stream, &mut header, TEXT_SIGNATURE.len()).await?;
    if header == TEXT_SIGNATURE {
        while !header.ends_with(b"\r\n") && header.len() < TEXT_BYTES_MAX {
            read_more(stream, &mut header, 1).await?;
        }
        return from_text(str::from_utf8(header.strip_suffix(b"\r\n")?).ok()?);
    }
    BINARY_SIGNATURE.starts_with(&header).then_some(())?;
    read_more(stream, &mut header, BINARY_SIGNATURE.len() + 4 - TEXT_SIGNATURE.len()).await?;
    let [command, family, high, low] = header.strip_prefix(BINARY_SIGNATURE)?.try_into().ok()?;
    let mut addresses = Vec::new();
    read_more(stream, &mut addresses, u16::from_be_bytes([high, low]).into()).await?;
    from_binary(command, family, &addresses)
}

async fn read_more(stream: &mut (impl AsyncRead + Unpin), bytes: &mut Vec<u8>, count: usize) -> Option<()> {
    (stream.take(count as u64).read_to_end(bytes).await.ok()? == count).then_some(())
}

fn from_text(line: &str) -> Option<Caller> {
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["PROXY", "UNKNOWN", ..] => Some(Caller::Unknown),
        ["PROXY", "TCP4" | "TCP6", source, _, port, _] => {
            Some(Caller::Client(SocketAddr::new(source.parse().ok()?, port.parse().ok()?)))
        }
        _ => None,
    }
}

/// After the source's address comes the destination's, and then their ports.
fn from_binary(command: u8, family: u8, mut rest: &[u8]) -> Option<Caller> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    const TCP4: u8 = 0x11;
    const TCP6: u8 = 0x21;
    let source: IpAddr = match (command, family) {
        (PROXY, TCP4) => rest.try_get_u32().and_then(|it| rest.try_get_u32().and(Ok(it))).ok()?.to_be_bytes().into(),
        (PROXY, TCP6) => rest.try_get_u128().and_then(|it| rest.try_get_u128().and(Ok(it))).ok()?.to_be_bytes().into(),
        (LOCAL | PROXY, _) => return Some(Caller::Unknown),
        _ => return None,
    };
    Some(Caller::Client(SocketAddr::new(source, rest.try_get_u16().ok()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Also checks that what follows a header is left unread.
    async fn read(header: &[u8]) -> Option<Caller> {
        let input = [header, b"next"].concat();
        let mut stream = &input[..];
        read_header(&mut stream).await.inspect(|_| assert_eq!(stream, b"next"))
    }

    #[tokio::test]
    async fn both_versions_are_read_and_nothing_else() {
        let client = |address: &str| Some(Caller::Client(address.parse().unwrap()));
        assert_eq!(read(b"PROXY TCP4 10.0.0.9 10.0.0.1 5000 6401\r\n").await, client("10.0.0.9:5000"));
        assert_eq!(read(b"PROXY TCP6 fe80::9 ::1 5000 6401\r\n").await, client("[fe80::9]:5000"));
        assert_eq!(read(b"PROXY UNKNOWN\r\n").await, Some(Caller::Unknown));
        let binary = |rest: &[u8]| [BINARY_SIGNATURE, rest].concat();
        let with_extension = binary(b"\x21\x11\0\x0f\x0a\0\0\x09\x0a\0\0\x01\x13\x88\x19\x01\x04\0\0");
        assert_eq!(read(&with_extension).await, client("10.0.0.9:5000"));
        assert_eq!(read(&binary(b"\x20\0\0\0")).await, Some(Caller::Unknown));

        let endless = [&b"PROXY "[..], &[b'x'; 200]].concat();
        for wrong in
            [&b"\0\0\0\x08\x04\xd2\x16\x2f"[..], b"PROXY TCP4 nowhere\r\n", &endless, &binary(b"\x21\x11\0\x02ab")]
        {
            assert_eq!(read(wrong).await, None);
        }
    }
}
