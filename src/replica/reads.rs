//! Whether a query that looks like a read may skip the extraction.
//!
//! If it writes rows after all, the guard catches it. Nothing would catch a change to a large object, a role or a
//! sequence's position, so in a database where a view or its kin might lead to one, no query skips the extraction.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::{Error, Replica, lock};

#[derive(Default)]
pub(super) struct Findings(Mutex<State>);

#[derive(Default)]
struct State {
    /// Rises with each change of the schema, so that a finding about an older one is dropped.
    generation: u64,
    /// Whether reads are harmless. False while that is being looked into.
    databases: HashMap<String, bool>,
}

impl Findings {
    pub fn forget(&self) {
        let mut state = lock(&self.0);
        state.generation += 1;
        state.databases.clear();
    }
}

impl Replica {
    /// None until a [survey](Self::survey_reads) of the present schema has begun.
    pub fn reads_are_harmless(&self, database: &str) -> Option<bool> {
        lock(&self.reads.0).databases.get(database).copied()
    }

    pub fn survey_reads(self: &Arc<Self>, database: &str) {
        let mut state = lock(&self.reads.0);
        if state.databases.contains_key(database) {
            return;
        }
        state.databases.insert(database.to_owned(), false);
        let (replica, database, generation) = (Arc::clone(self), database.to_owned(), state.generation);
        tokio::spawn(async move {
            let found = replica.hides_writes(&database).await;
            let mut state = lock(&replica.reads.0);
            match found {
                _ if state.generation != generation => None,
                Ok(hides_writes) => state.databases.insert(database, !hides_writes),
                Err(_) => state.databases.remove(&database),
            }
        });
    }

    async fn hides_writes(&self, database: &str) -> Result<bool, Error> {
        let row = self.server.connect(database).await?.client.query_one("select pgchorus.hides_writes()", &[]).await?;
        Ok(row.get(0))
    }
}
