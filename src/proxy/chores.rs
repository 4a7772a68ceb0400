//! Has every node that is in touch do a [`Chore`] for a client, and stop if that goes away. One that misses a chore has
//! another way to the same end: autovacuum analyzes, and the applier builds an index.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{join_all, try_join, try_join_all};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Proxy;
use crate::member::NodeId;
use crate::mesh::{Party, Wait};
use crate::peer::{self, Conversation, Service};
use crate::replica::{self, Chore, Settings, Worker};
use crate::session::ClientError;

/// How long the client of a failed build waits for all nodes to have tidied up.
const TIDYING_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
struct Request {
    client: Party,
    database: String,
    chore: Chore,
    settings: Settings,
}

/// PostgreSQL's code, message, detail and hint.
type Failure = [String; 4];

/// Which clients wait for which workers of this node.
#[derive(Default)]
pub struct ChoreWaits(Mutex<BTreeSet<Wait>>);

impl ChoreWaits {
    pub fn all(&self) -> BTreeSet<Wait> {
        self.0.lock().expect("a panic ends the process").clone()
    }
}

struct Waiting<'a>(&'a ChoreWaits, Wait);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().expect("a panic ends the process").remove(&self.1);
    }
}

impl Proxy {
    /// Fails as soon as one node does.
    pub(super) async fn do_everywhere(
        self: &Arc<Self>,
        database: &str,
        pid: i32,
        chore: Chore,
        settings: Settings,
    ) -> Result<(), ClientError> {
        let client = Party { node: self.protocol.this_node(), pid };
        let request = Request { client, database: database.to_owned(), chore, settings };
        let (succeeded, tidying) = self.abandon_unless_built(&request);
        let elsewhere = try_join_all(self.linked().into_iter().map(|node| self.ask_for_chore(node, &request)));
        let outcome = tokio::select! {
            done = try_join(self.do_chore(&request), elsewhere) => done.map(drop).map_err(|[code, message, detail, hint]| {
                ClientError::Postgres { code, message: without_build_suffix(&message), detail, hint }
            }),
            () = self.find_deadlock(pid) => Err(ClientError::postgres("40P01", "deadlock detected")),
        };
        let _ = succeeded.send(outcome.is_ok());
        let _ = timeout(TIDYING_TIMEOUT, tidying).await;
        outcome
    }

    /// That goes on even if the client does not.
    fn abandon_unless_built(self: &Arc<Self>, request: &Request) -> (oneshot::Sender<bool>, impl Future + use<>) {
        let ((succeeded, outcome), proxy, request) = (oneshot::channel(), Arc::clone(self), request.clone());
        let tidying = tokio::spawn(async move {
            if let (Chore::Build(indexes), Ok(false) | Err(_)) = (request.chore.clone(), outcome.await) {
                let request = Request { chore: Chore::Abandon(indexes), settings: Settings::new(), ..request };
                let elsewhere = join_all(proxy.linked().into_iter().map(|node| proxy.ask_for_chore(node, &request)));
                let _ = tokio::join!(proxy.do_chore(&request), elsewhere);
            }
        });
        (succeeded, tidying)
    }

    /// Has the other nodes analyze what this one has within `age`.
    pub(super) async fn relay_analysis(&self, database: &str, pid: i32, age: Duration) {
        let tables = self.replica.lately_analyzed(database, age).await.unwrap_or_default();
        if !tables.is_empty() {
            let (client, database) = (Party { node: self.protocol.this_node(), pid }, database.to_owned());
            let request = Request { client, database, chore: Chore::Analyze(tables), settings: Settings::new() };
            let elsewhere = join_all(self.linked().into_iter().map(|node| self.ask_for_chore(node, &request)));
            tokio::select! {
                _ = elsewhere => {}
                () = self.find_deadlock(pid) => {}
            }
        }
    }

    async fn ask_for_chore(&self, node: NodeId, request: &Request) -> Result<(), Failure> {
        let Some(address) = self.protocol.view().borrow().members.get(&node).map(|member| member.address.clone())
        else {
            return Ok(());
        };
        let answer = async {
            Conversation(peer::call(node, &address, self.mesh.greeting(), Service::Chore).await?).ask(request).await
        };
        answer.await.unwrap_or(Ok(()))
    }

    pub async fn answer_chore(self: Arc<Self>, mut caller: Conversation) -> Result<(), peer::Error> {
        let request: Request = caller.hear().await?;
        let outcome = caller.busy(self.do_chore(&request)).await?;
        caller.say(&outcome).await
    }

    /// Only what PostgreSQL has against the chore itself is a failure.
    async fn do_chore(&self, Request { client, database, chore, settings }: &Request) -> Result<(), Failure> {
        let work = async {
            let _ = self.catch_up().await;
            let mut worker = Worker::new(&self.replica, database, settings).await?;
            let blocker = Party { node: self.protocol.this_node(), pid: worker.pid() };
            let waiting = Waiting(&self.chore_waits, Wait { waiter: *client, blocker, ticket: None });
            self.chore_waits.0.lock().expect("a panic ends the process").insert(waiting.1);
            worker.run(chore).await
        };
        let Err(error) = work.await else { return Ok(()) };
        tracing::info!(database, ?chore, %error, "a chore has failed");
        let replica::Error::Postgres(error) = error else { return Ok(()) };
        match error
            .as_db_error()
            .filter(|error| error.parsed_severity() == Some(tokio_postgres::error::Severity::Error))
        {
            Some(error) => {
                let (detail, hint) = (error.detail().unwrap_or_default(), error.hint().unwrap_or_default());
                Err([error.code().code(), error.message(), detail, hint].map(String::from))
            }
            None => Ok(()),
        }
    }
}

/// REINDEX CONCURRENTLY builds a twin of the index, whose name the client has never heard of.
fn without_build_suffix(message: &str) -> String {
    message.replace("_ccnew\"", "\"")
}
