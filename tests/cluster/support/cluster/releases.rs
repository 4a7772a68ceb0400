//! Clusters whose nodes change their release.

use serde_json::{Value, json};

use super::Cluster;
use crate::support::{Release, eventually};

impl Cluster {
    /// Its nodes log at the level `info`, which names the donor of a full copy.
    pub fn of_release(release: Release, protocol: &str, nodes: usize, setup: &str) -> Self {
        Self::launch(release, Some("info"), protocol, nodes, setup)
    }

    /// Takes effect for the node's next process, and for the commands that are run beside it.
    pub fn replace_binary(&mut self, node: usize, release: Release) {
        self.nodes[node - 1].release = release;
    }

    /// As docs/operations.md says to.
    #[track_caller]
    pub fn upgrade(&mut self, node: usize) {
        let copies = self.full_copies();
        self.stop_proxy(node);
        self.replace_binary(node, Release::Current);
        self.restart_proxy(node);
        self.await_serving(node);
        assert_eq!(self.full_copies(), copies, "an upgrade needs no full copy");
    }

    #[track_caller]
    pub fn upgrade_all(&mut self) {
        self.numbers().for_each(|node| self.upgrade(node));
        self.await_switch();
    }

    /// Waits until `status --json` beside the node has these top-level fields, and returns all of it.
    #[track_caller]
    pub fn await_status(&self, node: usize, wanted: &Value) -> Value {
        eventually(|| {
            let (code, output) = self.sandbox.run(&mut self.command(node, &["status", "--json"]));
            let status = serde_json::from_str::<Value>(&output).unwrap_or_default();
            let matches = wanted.as_object().unwrap().iter().all(|(field, value)| status[field] == *value);
            if code == Some(0) && matches { Ok(status) } else { Err(format!("n{node} lacks {wanted}: {output}")) }
        })
    }

    /// The format that the node's state folder is marked with.
    pub fn stored_format(&self, node: usize) -> Option<u64> {
        let identity = self.sandbox.read(self.state_dir(node).join("node.json"));
        serde_json::from_str::<Value>(&identity).ok()?["format"].as_u64()
    }

    /// Waits until every node serves in format 2, and has stored that.
    #[track_caller]
    pub fn await_switch(&self) {
        for node in self.numbers() {
            self.await_status(node, &json!({ "format": 2, "switch_waits_for": [] }));
            eventually(|| match self.stored_format(node) {
                Some(2) => Ok(()),
                format => Err(format!("the state folder of n{node} has the format {format:?}")),
            });
        }
    }

    /// How many each node has logged. A copy puts right whatever an upgrade got wrong, and so would hide it.
    pub fn full_copies(&self) -> Vec<usize> {
        self.numbers().map(|node| self.log(node).matches("took a full copy").count()).collect()
    }

    /// Runs the node's own release of `verify`. That may give up on a busy machine, but must find no difference.
    #[track_caller]
    pub fn verify(&self, node: usize) {
        let verdict = format!("are identical (members: {},", self.nodes.len());
        eventually(|| {
            let (code, output) = self.sandbox.run(&mut self.command(node, &["verify"]));
            assert!(!output.contains("DIFFER"), "beside n{node}: {output}");
            if code == Some(0) && output.contains(&verdict) { Ok(()) } else { Err(output) }
        });
    }
}
