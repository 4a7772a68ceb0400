//! What a client has heard, as a decoder that is not ours reads it.

use bytes::BytesMut;
use pgwire::messages::{DecodeContext, PgWireBackendMessage as Message};

use super::postgres::Row;
use crate::wire::backend::{FUNCTION_RESULT, Report};
use crate::wire::frame::Header;

/// One word or two for each message, such as `ERROR 40001` and `ready I`.
#[derive(Debug, PartialEq)]
pub struct Transcript(pub Vec<String>);

impl Transcript {
    pub fn read(bytes: &[u8]) -> Self {
        let (mut input, mut lines) = (BytesMut::from(bytes), Vec::new());
        while let Some(message) = Header::peek(&input).unwrap().and_then(|header| header.take(&mut input)) {
            if message.tag() == FUNCTION_RESULT {
                lines.push("result".into());
                continue;
            }
            let describe = |fields: Vec<(u8, String)>| {
                let get = |wanted| fields.iter().find(|(field, _)| *field == wanted).unwrap().1.as_str();
                format!("{} {}", get(Report::SEVERITY), get(Report::CODE))
            };
            lines.push(
                match Message::decode(&mut message.bytes().into(), &DecodeContext::default()).unwrap().unwrap() {
                    Message::CommandComplete(complete) => complete.tag,
                    Message::ErrorResponse(error) => describe(error.fields),
                    Message::NoticeResponse(notice) => describe(notice.fields),
                    Message::ReadyForQuery(ready) => format!("ready {}", char::from(ready.status as u8)),
                    _ => char::from(message.tag()).into(),
                },
            );
        }
        Self(lines)
    }

    /// The rows that the client has been told are committed, in order.
    pub fn acknowledged(&self) -> Vec<Row> {
        let (mut acknowledged, mut written, mut savepoints) = (Vec::new(), Vec::new(), Vec::new());
        let mut has_failed = false;
        for line in &self.0 {
            match line.split_once(' ').unwrap_or((line, "")) {
                ("WRITE", row) => written.push(row.parse().unwrap()),
                ("BATCH", rows) => {
                    let (first, second) = rows.split_once(' ').unwrap();
                    acknowledged.push(first.parse().unwrap());
                    written.push(second.parse().unwrap());
                }
                ("SAVEPOINT", _) => savepoints.push(written.len()),
                ("RELEASE", _) => drop(savepoints.pop()),
                ("ROLLBACK", "TO") => written.truncate(*savepoints.last().unwrap()),
                ("ERROR", _) => has_failed = true,
                ("ready", "I") | ("COMMIT" | "ROLLBACK", _) => {
                    if !std::mem::take(&mut has_failed) && line != "ROLLBACK" {
                        acknowledged.append(&mut written);
                    }
                    (written, savepoints) = (Vec::new(), Vec::new());
                }
                ("ready", _) => has_failed = false,
                _ => {}
            }
        }
        acknowledged
    }
}
