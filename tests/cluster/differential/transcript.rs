//! A server's replies, less what may rightly differ between two servers.

use std::{fmt, io};

use crate::support::message::Message;

pub struct Transcript {
    replies: Vec<Message>,
    /// Why the conversation did not reach its end.
    breakdown: Option<io::ErrorKind>,
}

impl Transcript {
    pub fn new(replies: Vec<Message>, outcome: io::Result<()>) -> Self {
        Self { replies: replies.into_iter().map(normalize).collect(), breakdown: outcome.err().map(|e| e.kind()) }
    }

    pub fn is_whole(&self) -> bool {
        self.breakdown.is_none()
    }

    /// Shows the replies around the first difference.
    pub fn compare(&self, proxy: &Self) -> Result<(), String> {
        if self.replies == proxy.replies && self.breakdown == proxy.breakdown {
            return Ok(());
        }
        let common = self.replies.iter().zip(&proxy.replies).take_while(|(ours, theirs)| ours == theirs).count();
        let excerpt = |label: &str, replies: &[Message]| -> String {
            replies.iter().take(8).map(|reply| format!("  {label:10} {reply:?}\n")).collect()
        };
        let both = excerpt("both", &self.replies[common.saturating_sub(8)..common]);
        let (ours, theirs) =
            (excerpt("PostgreSQL", &self.replies[common..]), excerpt("proxy", &proxy.replies[common..]));
        let ending = proxy.breakdown.map(|kind| format!("  then the connection to the proxy failed: {kind}\n"));
        Err(format!("{both}{ours}{theirs}{}", ending.unwrap_or_default()))
    }
}

impl fmt::Display for Transcript {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.replies.iter().try_for_each(|reply| writeln!(f, "  {reply:?}"))
    }
}

fn normalize(mut reply: Message) -> Message {
    match reply.tag {
        // The process id and the cancel key.
        b'K' => reply.body.fill(0),
        b'A' => reply.body[..4].fill(0),
        b'T' => hide_table_oids(&mut reply.body[2..]),
        // The file, line and routine in PostgreSQL's source.
        b'E' | b'N' => {
            let kept = reply.fields().filter(|(name, _)| !b"FLR".contains(name));
            return kept.fold(Message::new(reply.tag), |message, (name, text)| message.bytes([name]).string(text));
        }
        _ => {}
    }
    reply
}

/// Each column of a RowDescription is a name, then 18 bytes that start with its table's OID.
fn hide_table_oids(mut columns: &mut [u8]) {
    while let Some(name_bytes) = columns.iter().position(|&byte| byte == 0) {
        let (column, rest) = columns[name_bytes + 1..].split_at_mut(18);
        let has_table = column[..4] != [0; 4];
        column[..4].fill(has_table.into());
        columns = rest;
    }
}
