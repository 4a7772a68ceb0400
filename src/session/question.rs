//! What a running statement asks of the proxy through `pgchorus.ask_proxy`, and then waits for.

use crate::wire::backend::Report;

#[derive(Debug, PartialEq)]
pub struct Question {
    pub number: i64,
    pub topic: Topic,
}

#[derive(Debug, PartialEq)]
pub enum Topic {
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
