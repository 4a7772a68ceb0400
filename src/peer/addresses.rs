//! Where members are now. The cluster's record keeps the address at which each was admitted.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::member::{Members, NodeId};

/// Each entry is what that member has last said of itself.
#[derive(Clone, Debug, Default)]
pub struct AddressBook(Arc<Mutex<BTreeMap<NodeId, String>>>);

impl AddressBook {
    fn entries(&self) -> MutexGuard<'_, BTreeMap<NodeId, String>> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn note(&self, node: NodeId, address: &str) {
        self.entries().insert(node, address.to_owned());
    }

    pub fn locate(&self, node: NodeId, recorded: &str) -> String {
        self.entries().get(&node).map_or(recorded, String::as_str).to_owned()
    }

    pub fn locate_all(&self, mut members: Members) -> Members {
        members.iter_mut().for_each(|(&node, member)| member.address = self.locate(node, &member.address));
        members
    }
}
