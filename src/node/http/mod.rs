//! The HTTP port: health checks, metrics and a status page. It is read-only, and asks for no login.

mod gauges;
mod page;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Node;
use crate::metrics::Metrics;
use crate::peer::Acceptor;
use crate::proxy::Proxy;

const MOST_CONNECTIONS: usize = 64;
const REQUEST_BYTES: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The node, once it has a seat.
pub type Subject = Option<(Arc<Node>, Arc<Proxy>)>;

/// Each connection gets one answer.
pub async fn serve(listener: TcpListener, metrics: Arc<Metrics>, subject: watch::Receiver<Subject>) -> Infallible {
    let acceptor = Acceptor::new(&listener, "an HTTP client", MOST_CONNECTIONS);
    loop {
        let (stream, _, turn) = acceptor.next().await;
        let (metrics, subject) = (Arc::clone(&metrics), subject.borrow().clone());
        tokio::spawn(async move {
            let service = service_fn(|request| {
                std::future::ready(respond(request.method(), request.uri().path(), &metrics, &subject))
            });
            let mut options = http1::Builder::new();
            options.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(REQUEST_BYTES);
            let _ = timeout(TIMEOUT, options.serve_connection(TokioIo::new(stream), service)).await;
            drop(turn);
        });
    }
}

fn respond(method: &Method, path: &str, metrics: &Metrics, subject: &Subject) -> hyper::http::Result<Response<String>> {
    let is_read = [Method::GET, Method::HEAD].contains(method);
    let (status, kind, body) =
        if is_read { route(path, metrics, subject) } else { (StatusCode::METHOD_NOT_ALLOWED, TEXT, String::new()) };
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, kind)
        .header(ALLOW, "GET, HEAD")
        .header(CACHE_CONTROL, "no-store")
        .header(CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .body(body)
}

fn route(path: &str, metrics: &Metrics, subject: &Subject) -> (StatusCode, &'static str, String) {
    let check = |passes, line: &str| {
        (if passes { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, TEXT, format!("{line}\n"))
    };
    match path {
        "/" => (StatusCode::OK, HTML, page::render(subject)),
        "/metrics" => (StatusCode::OK, OPEN_METRICS, metrics.expose(&gauges::read(subject))),
        "/live" => check(true, "alive"),
        "/ready" => unreadiness(subject).map_or_else(|| check(true, "takes writes"), |reason| check(false, reason)),
        "/writer" => match subject.as_ref().and_then(|(node, proxy)| Some((node, proxy, proxy.writer()?))) {
            Some((node, proxy, writer)) => check(proxy.is_writer(), &node.protocol.name_of(writer)),
            None => check(false, ""),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "there are /, /metrics, /live, /ready and /writer\n".into()),
    }
}

fn unreadiness(subject: &Subject) -> Option<&'static str> {
    subject.as_ref().map_or(Some("looking for its cluster"), |(node, proxy)| node.unreadiness(proxy))
}
