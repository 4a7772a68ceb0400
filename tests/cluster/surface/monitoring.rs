//! What programs read: HTTP routes, metrics and JSON.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::Deserialize;
use serde_json::Value;

use crate::support::{Cluster, Ports, eventually};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Http {
    routes: BTreeMap<String, u16>,
    metrics: Vec<String>,
    gauges: Vec<String>,
}

/// The type of each field, by its JSON pointer.
type Fields = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Json {
    status: Fields,
    status_watch_without_node: Fields,
    log: Fields,
    demo_manifest: Fields,
}

impl Http {
    /// Runs the node anew with `http_listen`, and leaves it stopped.
    pub fn assert_present(&self, cluster: &Cluster) {
        let ports = Ports::reserve();
        cluster.stop_proxy(1);
        cluster.edit_config(1, |config| format!("http_listen = '127.0.0.1:{}'\n{config}", ports.first));
        let mut proxy = cluster.sandbox.spawn(&mut cluster.command(1, &["run"]), "http.log");
        cluster.await_serving(1);

        for (path, code) in &self.routes {
            let response = get(ports.first, path).unwrap();
            assert!(response.starts_with(&format!("HTTP/1.1 {code} ")), "{path}: {response}");
        }
        let response = get(ports.first, "/metrics").unwrap();
        let lines: Vec<_> = response.lines().map(without_value).collect();
        let gauges = self.gauges.iter().flat_map(|name| [format!("# TYPE {name} gauge"), name.clone()]);
        let missing: Vec<_> = self.metrics.iter().cloned().chain(gauges).filter(|it| !lines.contains(&&**it)).collect();
        assert!(missing.is_empty(), "{missing:#?} are not in {response}");

        kill(Pid::from_raw(proxy.id().cast_signed()), Signal::SIGTERM).unwrap();
        assert_eq!(proxy.wait().unwrap().code(), Some(0), "a node that is stopped on request");
        cluster.await_exit(1);
    }
}

impl Json {
    pub fn assert_present_while_running(&self, cluster: &Cluster) {
        assert_fields(&cluster.operate(1, &["status", "--json"]), &self.status);
        assert_fields(&cluster.sandbox.run(&mut cluster.command(1, &["run", "--log-format", "json"])).1, &self.log);
        assert_fields(&cluster.sandbox.read("demo/cluster.json"), &self.demo_manifest);
    }

    pub fn assert_present_while_stopped(&self, cluster: &Cluster) {
        let mut watch = cluster.sandbox.spawn(&mut cluster.command(1, &["status", "--json", "--watch"]), "watch.log");
        let first_line = eventually(|| {
            let output = cluster.sandbox.read("watch.log");
            output.split_once('\n').map(|(line, _)| line.to_owned()).ok_or("`status --watch` has printed nothing")
        });
        watch.kill().and_then(|()| watch.wait()).unwrap();
        assert_fields(&first_line, &self.status_watch_without_node);
    }
}

#[track_caller]
fn assert_fields(text: &str, fields: &Fields) {
    let document: Value = serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"));
    for (pointer, wanted) in fields {
        let found = match document.pointer(pointer) {
            None => "missing",
            Some(Value::Null) => "null",
            Some(Value::Bool(_)) => "boolean",
            Some(Value::Number(_)) => "number",
            Some(Value::String(_)) => "string",
            Some(Value::Array(_)) => "array",
            Some(Value::Object(_)) => "object",
        };
        assert_eq!(found, wanted, "{pointer} in {text}");
    }
}

fn without_value(line: &str) -> &str {
    line.rsplit_once(' ').filter(|_| !line.starts_with('#')).map_or(line, |(series, _)| series)
}

fn get(port: u16, path: &str) -> io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect((Ipv4Addr::LOCALHOST, port))?, String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    stream.read_to_string(&mut response).map(|_| response)
}
