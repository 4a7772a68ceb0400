//! What a statement can set off in each database without showing it in its text.
//!
//! The guard catches any row that is written unseen. Nothing would catch a change to a large object, a role or a
//! sequence's position. So a session takes its shorter paths only where a survey of the schema has ruled those out.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Error, Replica, lock};

/// A survey waits this long, so that a migration does not start one after each of its commands.
const QUIET_PERIOD: Duration = Duration::from_millis(100);

/// The default promises nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Finding {
    /// A query that looks like a read may run with no extraction after it.
    pub reads_are_harmless: bool,
    /// Since this moment no statement could have run any code of users, nor deferred a trigger of theirs.
    pub plain_since: Option<Instant>,
    pub defers_no_trigger: bool,
    pub routines_never_notify: bool,
    pub routines_never_listen: bool,
    pub routines_never_commit: bool,
}

#[derive(Default)]
pub(super) struct Findings(Mutex<State>);

#[derive(Default)]
struct State {
    /// Rises with each change of the schema, so that a finding about an older one is dropped.
    generation: u64,
    is_changing: bool,
    databases: HashMap<String, Finding>,
}

pub(super) struct SchemaChange<'a>(&'a Findings);

impl Drop for SchemaChange<'_> {
    fn drop(&mut self) {
        self.0.forget();
    }
}

impl Findings {
    /// Nothing is known, or looked into, for as long as the result lives.
    pub fn expect_change(&self) -> SchemaChange<'_> {
        self.reset(true);
        SchemaChange(self)
    }

    pub fn forget(&self) {
        self.reset(false);
    }

    fn reset(&self, is_changing: bool) {
        let mut state = lock(&self.0);
        *state = State { generation: state.generation + 1, is_changing, databases: HashMap::default() };
    }
}

impl Replica {
    /// None until a [survey](Self::survey_schema) of the present schema has begun.
    pub fn finding(&self, database: &str) -> Option<Finding> {
        lock(&self.findings.0).databases.get(database).copied()
    }

    pub fn survey_schema(self: &Arc<Self>, database: &str) {
        let mut state = lock(&self.findings.0);
        if state.is_changing || state.databases.contains_key(database) {
            return;
        }
        state.databases.insert(database.to_owned(), Finding::default());
        let (replica, database, generation) = (Arc::clone(self), database.to_owned(), state.generation);
        tokio::spawn(async move {
            let began_at = Instant::now();
            tokio::time::sleep(QUIET_PERIOD).await;
            if lock(&replica.findings.0).generation != generation {
                return;
            }
            let found = replica.examine(&database, began_at).await;
            let mut state = lock(&replica.findings.0);
            match found {
                _ if state.generation != generation => None,
                Ok(finding) => state.databases.insert(database, finding),
                Err(_) => state.databases.remove(&database),
            };
        });
    }

    async fn examine(&self, database: &str, unchanged_since: Instant) -> Result<Finding, Error> {
        let query = "select not pgchorus.hides_writes(), pgchorus.is_plain_database(),
                         not pgchorus.routines_mention('notify'), not pgchorus.routines_mention('listen'),
                         not pgchorus.has_deferrable_triggers(), not pgchorus.has_committing_procedures()";
        let row = self.server.connect(database).await?.client.query_one(query, &[]).await?;
        Ok(Finding {
            reads_are_harmless: row.get(0),
            plain_since: row.get::<_, bool>(1).then_some(unchanged_since),
            routines_never_notify: row.get(2),
            routines_never_listen: row.get(3),
            defers_no_trigger: row.get(4),
            routines_never_commit: row.get(5),
        })
    }
}
