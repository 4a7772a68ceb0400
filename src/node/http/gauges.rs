//! The metrics that are read when they are asked for. `docs/monitoring.md` describes each.

use std::sync::atomic::AtomicU64;
use std::time::UNIX_EPOCH;

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::{Subject, unreadiness};
use crate::node::Node;
use crate::node::overview::Line;
use crate::replica::Health;
use crate::{disk, metrics};

pub fn read(subject: &Subject) -> Registry {
    let mut registry = Registry::with_prefix(metrics::PREFIX);
    let mut gauge = |name, meaning, value: u64| registry.register(name, meaning, ConstGauge::new(value.cast_signed()));
    gauge("ready", "Whether this node takes writes", unreadiness(subject).is_none().into());
    let Some((node, proxy)) = subject else { return registry };

    let (view, levels, applied) =
        (node.protocol.view().borrow().clone(), node.protocol.levels(), node.replica.applied());
    let health = node.replica.health();
    gauge("in_majority", "Whether this node reaches a majority", view.in_majority.into());
    gauge("leader", "Whether this node is the leader", (view.leader == Some(node.protocol.this_node())).into());
    gauge("writer", "Whether this node is the writer", proxy.is_writer().into());
    gauge("witness", "Whether this node is a witness", (health == Health::Witness).into());
    gauge("drained", "Whether this node has been drained", proxy.is_drained().into());
    gauge("members", "Members of the cluster", view.members.len() as u64);
    gauge("clients", "Open sessions", proxy.clients() as u64);
    gauge("version", "The latest version that is visible here", applied.0);
    gauge("lag_versions", "Versions decided here and not yet visible", levels.decided.0.saturating_sub(applied.0));
    gauge("undecided", "Transactions that this site knows of and that await a decision", levels.undecided);
    gauge("flow_control", "Whether commits are being held back for a slow member", levels.is_throttled.into());
    gauge("log_bytes", "The size of the log on disk", levels.log_bytes);
    gauge("disk_full", "Whether this node is waiting for room on its disk", disk::is_full().into());
    if let Some(free_bytes) = disk::free_bytes(&node.state_dir) {
        gauge("disk_free_bytes", "The room that is left for the log", free_bytes);
    }
    let (rows, total_rows) =
        if let Health::Copying { rows, total_rows } = health { (rows, total_rows) } else { (0, 0) };
    gauge("copy_rows", "Rows received in the full copy that is under way", rows);
    gauge("copy_expected_rows", "The donor's estimate of all rows in that copy", total_rows);
    let expiry = proxy.rules().certificate.as_ref().and_then(|certificate| certificate.current().expiry);
    if let Some(expiry) = expiry.and_then(|expiry| expiry.duration_since(UNIX_EPOCH).ok()) {
        gauge("certificate_expiry_timestamp_seconds", "When the certificate for clients expires", expiry.as_secs());
    }
    add_peers(&mut registry, node);
    registry
}

fn add_peers(registry: &mut Registry, node: &Node) {
    let (observations, own_name) = (node.observations(), node.protocol.name_of(node.protocol.this_node()));
    let mut for_each_peer = |name, meaning, value: &dyn Fn(&Line) -> Option<f64>| {
        let family = Family::<[(&str, String); 1], Gauge<f64, AtomicU64>>::default();
        for line in observations.overview.members.iter().filter(|line| line.name != *own_name) {
            value(line).map(|value| family.get_or_create(&[("peer", line.name.clone())]).set(value));
        }
        registry.register(name, meaning, family);
    };
    for_each_peer("peer_reachable", "Whether that member answers", &|line| Some(line.version.is_some().into()));
    for_each_peer("peer_lag_versions", "How far it is behind the furthest member", &|line| Some(line.lag? as f64));
    for_each_peer("peer_round_trip_seconds", "How long its last answer took", &|line| {
        Some(observations.round_trips.get(&line.name)?.as_secs_f64())
    });
}
