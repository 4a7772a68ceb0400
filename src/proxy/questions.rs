//! Answers what a statement asks of the proxy through `pgchorus.ask_proxy`.

use std::net::SocketAddr;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::timeout;

use super::Proxy;
use super::registry::Route;
use crate::protocol::Fate;
use crate::session::{Question, Topic};

const APPLY_TIMEOUT: Duration = Duration::from_secs(2);

impl Proxy {
    async fn fate(&self, id: &str) -> &'static str {
        let fate = self.protocol.fate(id).await;
        // What has been visible is not called aborted before it is gone.
        let shows =
            async { timeout(APPLY_TIMEOUT, self.replica.reach(self.protocol.levels().decided)).await == Ok(true) };
        match fate {
            Fate::Unknown => "unknown",
            Fate::Undecided => "undecided",
            _ if self.protocol.is_optimistic() && !shows.await => "undecided",
            Fate::Committed => "committed",
            Fate::Aborted => "aborted",
        }
    }

    fn clients_as_json(&self) -> String {
        let describe = |(pid, route, address): (_, _, SocketAddr)| {
            let node = if let Route::Writer { via } = route { via } else { self.protocol.this_node() };
            json!({"pid": pid, "client_addr": address.ip(), "client_port": address.port(), "node": *self.protocol.name_of(node)})
        };
        self.sessions.backends().into_iter().map(describe).collect::<Value>().to_string()
    }

    pub(super) async fn answer_statement(&self, database: &str, Question { number, topic }: Question) {
        let answer = match topic {
            Topic::Fate { id } => self.fate(&id).await.to_owned(),
            Topic::Tentative => {
                serde_json::to_string(&self.protocol.list_tentative(database).await).expect("it is plain data")
            }
            Topic::Status => (self.survey)().await,
            Topic::Lock(_) | Topic::Unlock | Topic::Withdraw => {
                unreachable!("the session has actions of their own for these")
            }
            Topic::Clients => self.clients_as_json(),
            Topic::Conflicts => self.metrics.conflicts_as_json(database),
        };
        if let Err(error) = self.replica.reply(database, number, &answer).await {
            tracing::debug!(%error, "could not answer a statement's question");
        }
    }
}
