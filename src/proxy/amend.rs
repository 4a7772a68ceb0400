//! Rewrites the server's errors and notices where the proxy's own doing would show in them.

use std::sync::Arc;
use std::time::Instant;

use super::problem::{COMMIT_IN_ROUTINE, HIDDEN_WRITE, Problem};
use super::replies::Audience;
use crate::replica::Cause;
use crate::wire::backend::Report;

/// Why the client's request failed, as far as that decides whether to run it again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// It lost to another transaction.
    Conflict,
    /// It passed for a read, and the database's guard found that it wrote.
    Unmanaged,
    Other,
}

#[derive(Default)]
pub struct Amendments {
    /// How many characters of the client's Query come before the part that is running.
    pub position_offset: usize,
    /// The client's BEGIN is taking over a block that we opened, which PostgreSQL warns about.
    pub adopts_block: bool,
    /// A procedure that is called outside any block of the client's would have been free to commit.
    pub routine_in_our_block: bool,
    /// The transaction is being ended for the applier's sake.
    pub eviction: Option<Evicted>,
}

pub struct Evicted {
    pub cause: Arc<Cause>,
    pub since: Instant,
    pub rolled_back: bool,
    pub reported: bool,
}

impl Amendments {
    /// Returns the error to show, and whether it is one of our own making.
    pub fn error(&mut self, report: Report) -> (Result<Report, Problem>, Failure) {
        if let Some(evicted) = &mut self.eviction {
            // What our cancel and our rollback lead to. A savepoint is missed even after the client has been told.
            let is_symptom = evicted.rolled_back || matches!(report.code(), b"57014" | b"40P01");
            if is_symptom && !evicted.reported || report.code() == b"3B001" && evicted.rolled_back {
                evicted.reported = true;
                return (Err(Problem::Evicted(Arc::clone(&evicted.cause))), Failure::Conflict);
            }
        }
        match report.code() {
            b"0A000" if report.get(Report::SCHEMA) == b"pgchorus" && report.get(Report::CONSTRAINT) == b"guard" => {
                (Err(Problem::Refused(HIDDEN_WRITE)), Failure::Unmanaged)
            }
            b"2D000" if self.routine_in_our_block => (Err(Problem::Refused(COMMIT_IN_ROUTINE)), Failure::Other),
            b"40001" if report.get(Report::ROUTINE) != b"exec_stmt_raise" => {
                (Ok(self.shift(report)), Failure::Conflict)
            }
            _ => (Ok(self.shift(report)), Failure::Other),
        }
    }

    pub fn notice(&self, report: Report, audience: Audience) -> Option<Report> {
        match report.code() {
            b"25001" if self.adopts_block => None,
            b"25001" if audience == Audience::Both => {
                Some(report.with(Report::CODE, "25P01").with(Report::MESSAGE, "there is no transaction in progress"))
            }
            _ => Some(self.shift(report)),
        }
    }

    fn shift(&self, report: Report) -> Report {
        let position =
            std::str::from_utf8(report.get(Report::POSITION)).ok().and_then(|text| text.parse::<usize>().ok());
        match position {
            Some(position) => report.with(Report::POSITION, (position + self.position_offset).to_string()),
            None => report,
        }
    }
}

/// Deferred triggers fire inside one of our functions, whose frames end the context of what they report.
pub fn without_our_frames(report: Report) -> Report {
    let context = report.get(Report::CONTEXT);
    let lines: Vec<&[u8]> = context.split(|&byte| byte == b'\n').collect();
    let has = |line: &[u8], text: &[u8]| memchr::memmem::find(line, text).is_some();
    let ours = lines.iter().position(|line| has(line, b"set constraints all immediate") || has(line, b" pgchorus."));
    match ours {
        Some(ours) => {
            let theirs = lines[..ours].join(&b'\n');
            report.with(Report::CONTEXT, theirs)
        }
        None => report,
    }
}
