//! Answers what a statement asks of the proxy through `pgchorus.ask_proxy`.

use std::time::Duration;

use tokio::time::timeout;

use super::Proxy;
use crate::protocol::Fate;
use crate::wire::backend::Report;

const APPLY_PATIENCE: Duration = Duration::from_secs(2);

pub struct Question {
    number: i64,
    topic: Topic,
}

enum Topic {
    Fate { id: String },
    Status,
    Tentative,
    Conflicts,
}

impl Question {
    /// The question in a notice, if it is one.
    pub fn read(notice: &Report) -> Option<Self> {
        let detail = String::from_utf8_lossy(notice.get(Report::DETAIL));
        let (number, argument) = detail.split_once(' ').filter(|_| notice.code() == b"CH001")?;
        let topic = match notice.get(Report::MESSAGE) {
            b"fate" => Topic::Fate { id: argument.to_owned() },
            b"tentative" => Topic::Tentative,
            b"status" => Topic::Status,
            b"conflicts" => Topic::Conflicts,
            _ => return None,
        };
        Some(Self { number: number.parse().ok()?, topic })
    }
}

impl Proxy {
    async fn fate(&self, id: &str) -> &'static str {
        let fate = self.protocol.fate(id).await;
        // What has been visible is not called aborted before it is gone.
        let shows =
            async { timeout(APPLY_PATIENCE, self.replica.reach(self.protocol.levels().decided)).await == Ok(true) };
        match fate {
            Fate::Unknown => "unknown",
            Fate::Undecided => "undecided",
            _ if self.protocol.is_optimistic() && !shows.await => "undecided",
            Fate::Committed => "committed",
            Fate::Aborted => "aborted",
        }
    }

    pub(super) async fn answer(&self, database: &str, Question { number, topic }: Question) {
        let answer = match topic {
            Topic::Fate { id } => self.fate(&id).await.to_owned(),
            Topic::Tentative => {
                serde_json::to_string(&self.protocol.list_tentative(database).await).expect("it is plain data")
            }
            Topic::Status => (self.survey)().await,
            Topic::Conflicts => self.metrics.conflicts_as_json(database),
        };
        if let Err(error) = self.replica.reply(database, number, &answer).await {
            tracing::debug!(%error, "could not answer a statement's question");
        }
    }
}
