//! What a running statement asks of the proxy through `pgchorus.ask_proxy`, and then waits for.

use crate::wire::backend::Report;

#[derive(Debug, PartialEq)]
pub struct Question {
    pub number: i64,
    pub topic: Topic,
}

#[derive(Debug, PartialEq)]
pub enum Topic {
    Fate {
        id: String,
    },
    Status,
    Tentative,
    Conflicts,
    Clients,
    Lock(LockRequest),
    /// It has given up an advisory lock, and waits for no answer.
    Unlock,
    /// The same, for one that it had only just asked for.
    Withdraw,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AdvisoryLock {
    pub key: i64,
    pub is_pair: bool,
    pub is_shared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LockRequest {
    /// That of the question.
    pub number: i64,
    pub lock: AdvisoryLock,
    pub waits: bool,
    pub is_for_transaction: bool,
    /// The transaction may have locked a row or a table already.
    pub follows_other_locks: bool,
}

impl LockRequest {
    /// From the name of the function, how many numbers it took, the key, and whether the transaction has an id.
    fn read(number: i64, argument: &str) -> Option<Self> {
        let [function, arity, key, has_id] = argument.split(' ').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            number,
            lock: AdvisoryLock {
                key: key.parse().ok()?,
                is_pair: arity == "2",
                is_shared: function.ends_with("_shared"),
            },
            waits: !function.contains("_try_"),
            is_for_transaction: function.contains("_xact_"),
            follows_other_locks: has_id != "f",
        })
    }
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
            b"clients" => Topic::Clients,
            b"lock" => Topic::Lock(LockRequest::read(number.parse().ok()?, argument)?),
            b"unlock" => Topic::Unlock,
            b"withdraw" => Topic::Withdraw,
            _ => return None,
        };
        Some(Self { number: number.parse().ok()?, topic })
    }
}
