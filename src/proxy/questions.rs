//! Answers what a statement asks of the proxy through `pgchorus.ask`.

use super::Proxy;
use crate::protocol::Fate;
use crate::wire::backend::Report;

pub struct Question {
    number: i64,
    topic: Topic,
}

enum Topic {
    Fate { id: String },
    Status,
    Conflicts,
}

impl Question {
    /// The question in a notice, if it is one.
    pub fn read(notice: &Report) -> Option<Self> {
        let detail = String::from_utf8_lossy(notice.get(Report::DETAIL));
        let (number, argument) = detail.split_once(' ').filter(|_| notice.code() == b"CH001")?;
        let topic = match notice.get(Report::MESSAGE) {
            b"fate" => Topic::Fate { id: argument.to_owned() },
            b"status" => Topic::Status,
            b"conflicts" => Topic::Conflicts,
            _ => return None,
        };
        Some(Self { number: number.parse().ok()?, topic })
    }
}

impl Proxy {
    pub(super) async fn answer(&self, database: &str, Question { number, topic }: Question) {
        let answer = match topic {
            Topic::Fate { id } => match self.protocol.fate(&id).await {
                Fate::Committed => "committed",
                Fate::Aborted => "aborted",
                Fate::Unknown => "unknown",
            }
            .to_owned(),
            Topic::Status => (self.survey)().await,
            Topic::Conflicts => self.metrics.conflicts_as_json(database),
        };
        if let Err(error) = self.replica.reply(database, number, &answer).await {
            tracing::debug!(%error, "could not answer a statement's question");
        }
    }
}
