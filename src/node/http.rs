//! Metrics and health checks over HTTP. Each connection gets one answer.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

use super::Node;
use crate::metrics::Metrics;
use crate::peer::Acceptor;
use crate::proxy::Proxy;
use crate::replica::Health;

const MOST_CONNECTIONS: usize = 64;
const REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The node, once it has a seat.
pub type Subject = Option<(Arc<Node>, Arc<Proxy>)>;

pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, subject: watch::Receiver<Subject>) -> Infallible {
    let acceptor = Acceptor::new(&listener, "an HTTP client", MOST_CONNECTIONS);
    loop {
        let (stream, _, turn) = acceptor.next().await;
        let (metrics, subject) = (Arc::clone(&metrics), subject.borrow().clone());
        tokio::spawn(async move {
            let _ = timeout(TIMEOUT, answer(stream, &metrics, &subject)).await;
            drop(turn);
        });
    }
}

async fn answer(mut stream: TcpStream, metrics: &Metrics, subject: &Subject) -> std::io::Result<()> {
    let mut request = Vec::with_capacity(REQUEST_BYTES);
    let is_whole = |request: &[u8]| request.ends_with(b"\r\n\r\n") || request.ends_with(b"\n\n");
    while !is_whole(&request) && request.len() < REQUEST_BYTES && stream.read_buf(&mut request).await? > 0 {}
    let request = String::from_utf8_lossy(&request);
    let mut words = request.split_ascii_whitespace();
    let (method, path) = (words.next().unwrap_or_default(), words.next().and_then(|it| it.split('?').next()));

    let (status, kind, body) = match (method, path) {
        ("GET" | "HEAD", Some("/metrics")) => ("200 OK", OPEN_METRICS, metrics.expose(&gauges(subject))),
        ("GET" | "HEAD", Some("/live")) => ("200 OK", TEXT, "alive\n".into()),
        ("GET" | "HEAD", Some("/ready")) => match unreadiness(subject) {
            None => ("200 OK", TEXT, "takes writes\n".into()),
            Some(reason) => ("503 Service Unavailable", TEXT, format!("{reason}\n")),
        },
        ("GET" | "HEAD", Some("/writer")) => {
            match subject.as_ref().and_then(|(node, proxy)| Some((node, proxy, proxy.writer()?))) {
                Some((node, proxy, writer)) => {
                    let status = if proxy.is_writer() { "200 OK" } else { "503 Service Unavailable" };
                    (status, TEXT, format!("{}\n", node.protocol.name_of(writer)))
                }
                None => ("503 Service Unavailable", TEXT, "\n".into()),
            }
        }
        ("GET" | "HEAD", _) => ("404 Not Found", TEXT, "there are /metrics, /live, /ready and /writer\n".into()),
        _ => ("405 Method Not Allowed\r\nAllow: GET, HEAD", TEXT, String::new()),
    };
    let (length, body) = (body.len(), if method == "HEAD" { "" } else { &body });
    let head = format!("HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?;
    stream.shutdown().await
}

fn unreadiness(subject: &Subject) -> Option<&'static str> {
    let Some((node, proxy)) = subject else { return Some("looking for its cluster") };
    match node.replica.health() {
        _ if proxy.is_draining() => Some("shutting down"),
        Health::Starting => Some("starting"),
        Health::Copying { .. } => Some("taking a full copy"),
        Health::Stopped(_) => Some("stopped"),
        Health::Serving => (!node.protocol.view().borrow().in_majority).then_some("cannot reach a majority"),
    }
}

fn gauges(subject: &Subject) -> Vec<(&'static str, &'static str, u64)> {
    let ready = ("ready", "Whether this node takes writes", unreadiness(subject).is_none().into());
    let Some((node, proxy)) = subject else { return vec![ready] };
    let (view, levels, applied) =
        (node.protocol.view().borrow().clone(), node.protocol.levels(), node.replica.applied());
    vec![
        ready,
        ("in_majority", "Whether this node reaches a majority", view.in_majority.into()),
        ("leader", "Whether this node is the leader", (view.leader == Some(node.protocol.this_node())).into()),
        ("writer", "Whether this node is the writer", proxy.is_writer().into()),
        ("members", "Members of the cluster", view.members.len() as u64),
        ("clients", "Open sessions", proxy.clients() as u64),
        ("version", "The latest version that is visible here", applied.0),
        ("lag_versions", "Versions decided here and not yet visible", levels.decided.0.saturating_sub(applied.0)),
        ("undecided", "Transactions that this site knows of and that await a decision", levels.undecided),
        ("log_bytes", "The size of the log on disk", levels.log_bytes),
    ]
}
