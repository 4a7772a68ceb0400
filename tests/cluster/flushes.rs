//! A commit is acknowledged only once it is on disk. Killing a process cannot show that, since the kernel keeps what was
//! never flushed, so these proxies run under strace.

#![cfg(target_os = "linux")]

use std::collections::BTreeSet;
use std::process::{Child, Command};

use crate::support::Cluster;

/// Slows every flush, so that an acknowledgement that does not wait for one overtakes it.
const SLOW_FLUSHES: &str = "--inject=fsync,fdatasync:delay_enter=100ms";

fn trace_name(node: usize) -> String {
    format!("n{node}.trace")
}

/// A call is in the trace, whole and with its file's path, after it has succeeded and before the proxy hears so.
fn restart_traced(cluster: &Cluster, node: usize) -> Child {
    cluster.stop_proxy(node);
    let (proxy, mut strace) = (cluster.command(node, &["run"]), Command::new("strace"));
    strace.args(["--follow-forks", "--seccomp-bpf", "--successful-only", "--decode-fds=path", "--string-limit=65536"]);
    strace.args(["--trace=write,writev,pwrite64,pwritev,fsync,fdatasync", SLOW_FLUSHES, "--output", &trace_name(node)]);
    cluster.sandbox.spawn(strace.arg(proxy.get_program()).args(proxy.get_args()), format!("demo/n{node}/pgchorus.log"))
}

/// Whether the node has written `text` to a file of its log, and then flushed that file.
fn has_flushed(cluster: &Cluster, node: usize, text: &str) -> bool {
    let folder = cluster.log_folder(node).canonicalize().unwrap();
    let (trace, mut written) = (cluster.sandbox.read(trace_name(node)), BTreeSet::new());
    trace.lines().any(|line| {
        let Some((call, rest)) = line.split_once('<') else { return false };
        let Some((file, data)) = rest.split_once('>') else { return false };
        if file.starts_with(folder.to_str().unwrap()) && data.contains(text) {
            written.insert(file);
        }
        call.contains("sync(") && written.contains(file)
    })
}

#[test]
fn a_commit_is_acknowledged_only_after_enough_nodes_have_flushed_it() {
    let cluster = Cluster::start("create table t (note text)");
    let _tracers: Vec<_> = cluster.numbers().map(|node| restart_traced(&cluster, node)).collect();
    cluster.await_voters();

    let needed = if cluster.protocol == "elect" { 3 } else { 2 };
    for origin in cluster.numbers() {
        let note = format!("stable from {origin}");
        cluster.insist(origin, &format!("insert into t values ('{note}')"));
        let flushed: Vec<_> = cluster.numbers().filter(|&node| has_flushed(&cluster, node, &note)).collect();
        assert!(flushed.len() >= needed, "{note:?} was acknowledged when only nodes {flushed:?} had flushed it");
    }
    if cluster.protocol == "elect" {
        cluster.client(1).run("set pgchorus.commit = 'tentative'; insert into t values ('tentative from 1')");
        assert!(has_flushed(&cluster, 1, "tentative from 1"), "it was acknowledged before its own site had flushed it");
    }
}
