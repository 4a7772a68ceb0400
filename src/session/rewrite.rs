//! Rewrites the backend's errors and notices where the proxy's own doing would show in them.

use super::error::{COMMIT_IN_ROUTINE, ClientError, RetryClass};
use super::replies::Audience;
use super::transaction::{Block, Transaction};
use crate::wire::backend::Report;

pub enum Rewritten {
    Kept(Report, RetryClass),
    Replaced(ClientError),
}

/// `position_offset` is how many characters of the client's Query come before the part that is running.
pub fn error(report: Report, transaction: &Transaction, position_offset: usize) -> Rewritten {
    if let Some(evicted) = &transaction.eviction {
        // What our cancel and our rollback lead to.
        let is_symptom = evicted.is_rolled_back || matches!(report.code(), b"57014" | b"40P01");
        // A savepoint is missed even after the client has been told.
        let misses_savepoint = evicted.is_rolled_back && report.code() == b"3B001";
        if (is_symptom && !evicted.is_reported) || misses_savepoint {
            return Rewritten::Replaced(evicted.error());
        }
    }
    let class = match report.code() {
        _ if is_guards(&report) => return Rewritten::Replaced(ClientError::HiddenWrite),
        b"2D000" if transaction.is_lone_routine => return Rewritten::Replaced(ClientError::Refused(COMMIT_IN_ROUTINE)),
        b"40001" if report.get(Report::ROUTINE) != b"exec_stmt_raise" => RetryClass::Conflict,
        _ => RetryClass::Final,
    };
    Rewritten::Kept(shift(without_our_frames(report), position_offset), class)
}

/// Whether the database's guard has stopped a commit.
pub fn is_guards(error: &Report) -> bool {
    (error.code(), error.get(Report::SCHEMA), error.get(Report::CONSTRAINT)) == (b"0A000", b"pgchorus", b"guard")
}

/// None if the client is not to see it.
pub fn notice(report: Report, audience: Audience, block: Block, position_offset: usize) -> Option<Report> {
    let is_second_begin = report.code() == b"25001" && report.get(Report::ROUTINE) == b"BeginTransactionBlock";
    let report = match audience {
        // The client's BEGIN takes over a block that we opened.
        Audience::Client if is_second_begin && block == Block::Ours => return None,
        Audience::Client => return Some(shift(report, position_offset)),
        _ if matches!(report.get(Report::SEVERITY), b"DEBUG" | b"LOG") => return None,
        // We have sent a BEGIN just to get this warning, which a COMMIT outside any block of the client's deserves.
        Audience::Both if is_second_begin => {
            report.with(Report::CODE, "25P01").with(Report::MESSAGE, "there is no transaction in progress")
        }
        _ => shift(report, position_offset),
    };
    Some(without_our_frames(report))
}

fn shift(report: Report, position_offset: usize) -> Report {
    match str::from_utf8(report.get(Report::POSITION)).ok().and_then(|text| text.parse::<usize>().ok()) {
        Some(position) => report.with(Report::POSITION, (position + position_offset).to_string()),
        None => report,
    }
}

/// Deferred triggers fire inside one of our functions, whose frames end the context of what they report.
fn without_our_frames(report: Report) -> Report {
    let context = report.get(Report::CONTEXT);
    let lines: Vec<&[u8]> = context.split(|&byte| byte == b'\n').collect();
    let marks: [&[u8]; 3] = [b"set constraints all immediate", b" pgchorus.", b" \"pgchorus\"."];
    let ours = lines.iter().position(|line| marks.iter().any(|mark| memchr::memmem::find(line, mark).is_some()));
    match ours {
        Some(ours) => {
            let theirs = lines[..ours].join(&b'\n');
            report.with(Report::CONTEXT, theirs)
        }
        None => report,
    }
}
