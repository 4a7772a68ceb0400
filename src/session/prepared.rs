//! What the client's prepared statements and portals will do when executed.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use crate::wire::frontend::Target;
use crate::wire::sql::{self, Ddl, Dialect, Hints, Kind, Locking, Statement};

/// PostgreSQL tells names apart by this many bytes.
const NAME_BYTES: usize = 63;

#[derive(Clone, Debug)]
pub struct Plan {
    pub kind: Kind,
    pub hints: Hints,
    /// Kept only for the kinds of statement that the proxy may have to read, run or record itself.
    pub text: Vec<u8>,
    pub lockings: Vec<Locking>,
}

impl Plan {
    pub fn new(kind: Kind, hints: Hints, text: &[u8]) -> Self {
        let needs_text = match &kind {
            Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint | Kind::Database(_) => true,
            Kind::Routine { .. } | Kind::Maintenance(_) | Kind::Session => true,
            Kind::Ddl(ddl) => ddl.silent || ddl.concurrently.is_some(),
            _ => false,
        };
        Self { kind, hints, text: if needs_text { text.to_vec() } else { Vec::new() }, lockings: Vec::new() }
    }

    /// `text` is all that the statement was found in.
    pub fn of(Statement { range, kind, hints, locking }: Statement, text: &[u8]) -> Self {
        Self { lockings: Vec::from_iter(locking), ..Self::new(kind, hints, &text[range]) }
    }

    /// For what was made in SQL, or could not be read. Any statement can safely be taken for a write.
    pub fn unknown() -> Self {
        Self::new(Kind::Write, Hints::unknown(), b"")
    }

    /// What to send in place of the client's text, if that will not do.
    pub fn restated(&self, text: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
        matches!(self.kind, Kind::Ddl(Ddl { sets_unlogged: true, .. })).then(|| sql::as_logged(text, dialect))
    }

    pub fn ends_transaction(&self) -> bool {
        matches!(self.kind, Kind::Commit { .. } | Kind::Rollback { .. })
    }
}

type Name = Box<[u8]>;

/// A pipeline uses a statement before its Parse is answered, so changes are made at once, and undone if they fail.
#[derive(Default)]
pub struct Prepared {
    statements: HashMap<Name, Arc<Plan>>,
    portals: HashMap<Name, Arc<Plan>>,
    unconfirmed: VecDeque<Undo>,
}

/// What a name meant before an unanswered Parse, Bind or Close.
struct Undo {
    is_portal: bool,
    name: Name,
    before: Option<Arc<Plan>>,
}

fn significant(name: &[u8]) -> &[u8] {
    &name[..name.len().min(NAME_BYTES)]
}

impl Prepared {
    /// A Parse or a Bind, or with no plan a Close.
    pub fn set(&mut self, target: Target, plan: Option<Arc<Plan>>) {
        let (Target::Statement(name) | Target::Portal(name)) = target;
        let (is_portal, name) = (matches!(target, Target::Portal(_)), significant(name));
        let before = self.replace(is_portal, name, plan);
        self.unconfirmed.push_back(Undo { is_portal, name: name.into(), before });
    }

    fn replace(&mut self, is_portal: bool, name: &[u8], plan: Option<Arc<Plan>>) -> Option<Arc<Plan>> {
        let plans = if is_portal { &mut self.portals } else { &mut self.statements };
        match plan {
            Some(plan) => plans.insert(name.into(), plan),
            None => plans.remove(name),
        }
    }

    /// The oldest unanswered message has succeeded.
    pub fn confirm(&mut self) {
        self.unconfirmed.pop_front();
    }

    /// For when the backend has answered all that it will.
    pub fn undo_unconfirmed(&mut self) {
        while let Some(failed) = self.unconfirmed.pop_back() {
            self.replace(failed.is_portal, &failed.name, failed.before);
        }
    }

    /// `None` forgets all but the unnamed statement, as DEALLOCATE ALL does.
    pub fn forget(&mut self, name: Option<&[u8]>) {
        self.statements.retain(|kept, _| name.map_or(kept.is_empty(), |name| **kept != *name));
    }

    /// A simple Query replaces the unnamed statement and portal.
    pub fn drop_unnamed(&mut self) {
        self.statements.remove(&b""[..]);
        self.portals.remove(&b""[..]);
    }

    pub fn has_unnamed_statement(&self) -> bool {
        self.statements.contains_key(&b""[..])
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

    fn plan(kind: Kind) -> Option<Arc<Plan>> {
        Some(Arc::new(Plan::new(kind, Hints::default(), b"")))
    }

    #[test]
    fn a_parse_or_close_that_fails_leaves_the_statement_as_it_was() {
        let mut prepared = Prepared::default();
        prepared.set(Target::Statement(b"a"), plan(Kind::Commit { chain: false }));
        prepared.set(Target::Statement(b"a"), plan(Kind::Read));
        prepared.set(Target::Statement(b"a"), None);
        prepared.set(Target::Statement(b"b"), plan(Kind::Read));
        prepared.confirm();
        prepared.undo_unconfirmed();
        assert_eq!(prepared.statement(b"a").kind, Kind::Commit { chain: false });
        assert_eq!(prepared.statement(b"b").kind, Kind::Write);
    }
}
