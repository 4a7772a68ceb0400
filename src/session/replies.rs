//! The replies that the backend owes: the only place that knows whose reply comes next.

use std::collections::VecDeque;

use crate::wire::backend;
use crate::wire::frontend::{BIND, CLOSE, DESCRIBE, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC};

/// Who sees the replies to a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    Client,
    /// A step of ours in the client's name, such as the COMMIT of its transaction. It sees notices and errors only.
    Both,
    /// The client sees notices, which come from its own deferred triggers.
    ProxyWithNotices,
    Proxy,
}

#[derive(Debug, Default)]
pub struct Replies {
    /// The tag of each request, oldest first.
    owed: VecDeque<(u8, Audience)>,
    /// The backend will not send the last replies unasked.
    needs_flush: bool,
    /// The last request does not end in a ReadyForQuery.
    needs_sync: bool,
}

impl Replies {
    pub fn expect(&mut self, request: u8, audience: Audience) {
        self.owed.push_back((request, audience));
        (self.needs_flush, self.needs_sync) = (is_extended(request), is_extended(request));
    }

    /// Whether the backend's last word was ReadyForQuery, and nothing has been asked of it since.
    pub fn is_synced(&self) -> bool {
        self.owed.is_empty() && !self.needs_sync
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    pub fn len(&self) -> usize {
        self.owed.len()
    }

    pub fn includes_execution(&self) -> bool {
        self.owed.iter().any(|(request, _)| matches!(*request, EXECUTE | QUERY | FUNCTION_CALL))
    }

    pub fn includes_clients_statement(&self) -> bool {
        self.owed.iter().any(|owed| matches!(owed, (EXECUTE | QUERY, Audience::Client)))
    }

    /// Whose reply comes next. What nobody asked for is the client's.
    pub fn audience(&self) -> Audience {
        self.owed.front().map_or(Audience::Client, |&(_, audience)| audience)
    }

    /// The backend holds back its replies until a request that ends with ReadyForQuery, or a Flush.
    pub fn take_need_for_flush(&mut self) -> bool {
        std::mem::take(&mut self.needs_flush) && !self.is_empty()
    }

    /// Takes note of a reply. Returns true if the backend is now skipping to a Sync that nobody has sent.
    #[must_use]
    pub fn receive(&mut self, reply: u8) -> bool {
        let Some(&(request, _)) = self.owed.front() else { return false };
        if reply == backend::ERROR && is_extended(request) {
            let sync = self.owed.iter().position(|&(request, _)| request == SYNC);
            self.owed.drain(..sync.unwrap_or(self.owed.len()));
            return sync.is_none();
        }
        let last_replies: &[u8] = match request {
            PARSE => &[backend::PARSE_COMPLETE],
            BIND => &[backend::BIND_COMPLETE],
            CLOSE => &[backend::CLOSE_COMPLETE],
            DESCRIBE => &[backend::ROW_DESCRIPTION, backend::NO_DATA],
            EXECUTE => &[backend::COMMAND_COMPLETE, backend::EMPTY_QUERY, backend::PORTAL_SUSPENDED],
            _ => &[backend::READY_FOR_QUERY],
        };
        if last_replies.contains(&reply) {
            self.owed.pop_front();
        }
        false
    }
}

fn is_extended(request: u8) -> bool {
    matches!(request, PARSE | BIND | CLOSE | DESCRIBE | EXECUTE)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lower-case requests are ours. Returns the replies that the client sees, with `!` where a Sync is called for.
    fn seen(requests: &str, replies: &str) -> String {
        let mut queue = Replies::default();
        for request in requests.bytes() {
            let audience = if request.is_ascii_lowercase() { Audience::Proxy } else { Audience::Client };
            queue.expect(request.to_ascii_uppercase(), audience);
        }
        let mut seen = String::new();
        for reply in replies.chars() {
            seen.extend((queue.audience() == Audience::Client).then_some(reply));
            seen.extend(queue.receive(reply as u8).then_some('!'));
        }
        assert!(queue.is_empty(), "{queue:?}");
        seen
    }

    #[test]
    fn our_statements_between_the_clients_stay_hidden() {
        assert_eq!(seen("PBDpbecEf", "12T12C3DDCVZ"), "12TDDC");
    }

    #[test]
    fn an_error_in_the_extended_protocol_skips_everything_up_to_a_sync() {
        assert_eq!(seen("PBEfQSq", "1EZCZ"), "1EZ");
        assert_eq!(seen("PBEf", "12E"), "12E!");
    }

    #[test]
    fn an_error_in_a_simple_query_skips_nothing() {
        assert_eq!(seen("Qf", "TEZEZ"), "TEZ");
    }
}
