//! Whether a query that looks like a read may skip the take.
//!
//! If it writes rows after all, the guard catches it. Nothing would catch a change to a large object, a role or a
//! sequence's position, so in a database where a view or its kin might lead to one, no query skips the take.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::{Error, Replica, lock};

#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    Harmless,
    Suspect,
    /// The schema has changed, and is being looked at.
    Unknown,
}

#[derive(Default)]
pub(super) struct Findings(Mutex<State>);

#[derive(Default)]
struct State {
    /// Rises with each change of the schema, so that a finding about an older one is dropped.
    generation: u64,
    databases: HashMap<String, Reads>,
}

impl Findings {
    pub fn forget(&self) {
        let mut state = lock(&self.0);
        state.generation += 1;
        state.databases.clear();
    }
}

impl Replica {
    pub fn reads(self: &Arc<Self>, database: &str) -> Reads {
        let mut state = lock(&self.reads.0);
        if let Some(&reads) = state.databases.get(database) {
            return reads;
        }
        state.databases.insert(database.to_owned(), Reads::Unknown);
        let (replica, database, generation) = (Arc::clone(self), database.to_owned(), state.generation);
        tokio::spawn(async move {
            let found = replica.examine(&database).await;
            let mut state = lock(&replica.reads.0);
            match found {
                _ if state.generation != generation => None,
                Ok(reads) => state.databases.insert(database, reads),
                Err(_) => state.databases.remove(&database),
            }
        });
        Reads::Unknown
    }

    async fn examine(&self, database: &str) -> Result<Reads, Error> {
        let row = self.server.connect(database).await?.client.query_one("select pgchorus.hides_writes()", &[]).await?;
        Ok(if row.get(0) { Reads::Suspect } else { Reads::Harmless })
    }
}
