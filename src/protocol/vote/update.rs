//! When two write sets conflict, as voters see it.
//!
//! It is wider than what aborts a transaction. A request that is turned down is made again unless its origin finds a
//! true conflict, so a wider one only puts the two in the same order on every node.

use std::sync::Arc;

use super::rules::Update;
use crate::writeset::{Claim, Mode, Space, WriteSet};

impl Update for Arc<WriteSet> {
    fn conflicts(&self, other: &Self) -> bool {
        // DDL leaves traces of its order that no claim covers, such as the order of grants.
        let clashes = |ours: &Claim| other.claims.iter().any(|theirs| clash(ours, theirs));
        self.claims.iter().any(clashes) || holds_ddl(self) && holds_ddl(other)
    }

    fn size_bytes(&self) -> usize {
        WriteSet::size_bytes(self)
    }
}

fn holds_ddl(write_set: &WriteSet) -> bool {
    let spaces = [Space::rights(), Space::roles()];
    write_set.claims.iter().any(|claim| claim.mode != Mode::Read && spaces.contains(&claim.space))
}

/// A read is ordered against a later write too, since it may have to be repeated when it is applied.
pub fn modes_clash(ours: Mode, theirs: Mode) -> bool {
    ours != theirs || ours == Mode::Exclusive
}

fn clash(ours: &Claim, theirs: &Claim) -> bool {
    modes_clash(ours.mode, theirs.mode) && ours.overlaps(theirs)
}
