//! What the client's prepared statements and portals will do when executed.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use crate::wire::sql::{Hints, Kind};

/// PostgreSQL tells names apart by this many bytes.
const NAME_BYTES: usize = 63;

#[derive(Debug)]
pub struct Plan {
    pub kind: Kind,
    pub hints: Hints,
    /// Kept only for the kinds of statement that the proxy may have to run or record itself.
    pub text: Vec<u8>,
}

impl Plan {
    pub fn new(kind: Kind, hints: Hints, text: &[u8]) -> Self {
        let needs_text = match &kind {
            Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint | Kind::Database(_) => true,
            Kind::Ddl(ddl) => ddl.silent,
            _ => false,
        };
        Self { kind, hints, text: if needs_text { text.to_vec() } else { Vec::new() } }
    }

    /// For what was made in SQL, or could not be read. Any statement can safely be taken for a write.
    pub fn unknown() -> Self {
        Self::new(Kind::Write, Hints::default(), b"")
    }
}

type Name = Box<[u8]>;

/// A pipeline uses a statement before its Parse is answered, so changes are made at once, and undone if they fail.
#[derive(Default)]
pub struct Prepared {
    statements: HashMap<Name, Arc<Plan>>,
    portals: HashMap<Name, Arc<Plan>>,
    /// For each unanswered Parse or Close, what the statement was before.
    unconfirmed: VecDeque<Option<(Name, Option<Arc<Plan>>)>>,
}

fn significant(name: &[u8]) -> &[u8] {
    &name[..name.len().min(NAME_BYTES)]
}

impl Prepared {
    /// A Parse, or with no plan a Close.
    pub fn set_statement(&mut self, name: &[u8], plan: Option<Plan>) {
        let name = significant(name);
        let before = match plan {
            Some(plan) => self.statements.insert(name.into(), Arc::new(plan)),
            None => self.statements.remove(name),
        };
        self.unconfirmed.push_back(Some((name.into(), before)));
    }

    pub fn close_portal(&mut self, name: &[u8]) {
        self.portals.remove(significant(name));
        self.unconfirmed.push_back(None);
    }

    /// The first `confirmed` messages have succeeded. If the server has answered all that it will, the rest have not.
    pub fn reconcile(&mut self, confirmed: usize, settled: bool) {
        self.unconfirmed.drain(..confirmed.min(self.unconfirmed.len()));
        while let Some(failed) = self.unconfirmed.pop_back_if(|_| settled) {
            match failed {
                Some((name, Some(before))) => drop(self.statements.insert(name, before)),
                Some((name, None)) => drop(self.statements.remove(&name)),
                None => {}
            }
        }
    }

    /// `None` forgets all but the unnamed statement, as DEALLOCATE ALL does.
    pub fn forget(&mut self, name: Option<&[u8]>) {
        self.statements.retain(|kept, _| name.map_or(kept.is_empty(), |name| **kept != *name));
    }

    pub fn bind(&mut self, portal: &[u8], plan: Arc<Plan>) {
        self.portals.insert(significant(portal).into(), plan);
    }

    /// A simple Query replaces the unnamed statement and portal.
    pub fn drop_unnamed(&mut self) {
        self.statements.remove(&b""[..]);
        self.portals.remove(&b""[..]);
    }

    pub fn close_portals(&mut self) {
        self.portals.clear();
    }

    pub fn statement(&self, name: &[u8]) -> Arc<Plan> {
        self.statements.get(significant(name)).cloned().unwrap_or_else(|| Arc::new(Plan::unknown()))
    }

    pub fn portal(&self, name: &[u8]) -> Arc<Plan> {
        self.portals.get(significant(name)).cloned().unwrap_or_else(|| Arc::new(Plan::unknown()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(kind: Kind) -> Option<Plan> {
        Some(Plan::new(kind, Hints::default(), b""))
    }

    #[test]
    fn a_parse_or_close_that_fails_leaves_the_statement_as_it_was() {
        let mut prepared = Prepared::default();
        prepared.set_statement(b"a", plan(Kind::Commit { chain: false }));
        prepared.set_statement(b"a", plan(Kind::Read));
        prepared.set_statement(b"a", None);
        prepared.set_statement(b"b", plan(Kind::Read));
        prepared.reconcile(1, true);
        assert_eq!(prepared.statement(b"a").kind, Kind::Commit { chain: false });
        assert_eq!(prepared.statement(b"b").kind, Kind::Write);
    }
}
