//! What must hold after any work: no node has stopped, all hold the same, and one of them can be rebuilt.

use super::dump::Dump;
use crate::support::{Cluster, Plain};

const REBUILT_NODE: usize = 3;

pub fn start_cluster() -> Cluster {
    Cluster::start("")
}

pub fn all_serve(cluster: &Cluster) {
    cluster.numbers().for_each(|node| cluster.catch_up(node));
    cluster.check_no_repairs();
}

pub fn conclude(cluster: &Cluster, plain: Option<&Plain>) {
    all_serve(cluster);
    // Before the rebuild, which would hide what its node had got wrong.
    cluster.operate(1, &["verify"]);
    let dump = |node| Dump::take(cluster, cluster.node(node).backend_port());
    let first = dump(1);
    for node in cluster.numbers().skip(1) {
        first.equals(&dump(node), &format!("node {node}"));
    }
    if let Some(plain) = plain {
        first.without_draws().equals(&Dump::take(cluster, plain.port()).without_draws(), "the plain server");
    }

    cluster.operate(REBUILT_NODE, &["rebuild"]);
    all_serve(cluster);
    cluster.operate(1, &["verify"]);
    first.as_restored().equals(&dump(REBUILT_NODE).as_restored(), "the rebuilt node");
}
