//! Effects that no trigger reports, guessed from the words that a statement mentions.

use std::ops::{BitOr, BitOrAssign};

use memchr::memchr2_iter;

use super::cursor::Cursor;

/// Strings and bodies count as mentions, so a hint errs on the side of being set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Hints {
    /// Mentions `setval`.
    pub sets_sequence: bool,
    /// Mentions `nextval`.
    pub draws_sequence: bool,
    /// May change a `pgchorus.*` setting.
    pub changes_setting: bool,
    /// May change a catalog unseen: it is a DO block, or declares a cursor whose query runs at the commit.
    pub may_hide_ddl: bool,
    /// Event triggers should report it, but they may have been off since before the transaction. The session sets this.
    pub is_ddl: bool,
    /// May turn `event_triggers` off or on.
    pub sets_event_triggers: bool,
    /// May lock rows or a table.
    pub locks: bool,
    /// Mentions NOTIFY or `pg_notify`.
    pub notifies: bool,
    /// Mentions LISTEN or UNLISTEN.
    pub listens: bool,
    /// ANALYZE, or a VACUUM or DO block that mentions it.
    pub analyzes: bool,
    /// Mentions `pg_temp`.
    pub names_temporary_schema: bool,
    /// May do more than read and change rows with PostgreSQL's own harmless functions, even in a database without
    /// code of users.
    pub is_opaque: bool,
}

impl Hints {
    /// For a statement whose text is not known.
    pub fn unknown() -> Self {
        Self { is_opaque: true, ..Self::default() }
    }

    /// The classifier clears `is_opaque`, and the splitter sets `locks`.
    pub(super) fn of(text: &[u8], statement: &Cursor) -> Self {
        let mentions = |word: &[u8], rare| occurrences(text, word, rare).next().is_some();
        let ends_word = |word: &[u8], rare| {
            occurrences(text, word, rare).any(|end| !text.get(end).is_some_and(u8::is_ascii_alphabetic))
        };
        // Covers SET, RESET and set_config, but not current_setting.
        let sets = || ends_word(b"set", 0);
        Self {
            sets_sequence: mentions(b"setval", 3),
            // What a session has drawn by default is found through `currval`.
            draws_sequence: mentions(b"nextval", 2) || statement.at("discard sequences"),
            changes_setting: (mentions(b"pgchorus", 1) && sets()) || statement.at("reset|discard all"),
            may_hide_ddl: statement.at("do") || statement.at("declare") && mentions(b"hold", 0),
            sets_event_triggers: occurrences(text, b"event_triggers", 1)
                .any(|end| statement.at("set|reset") || ends_in_setting(&text[..end - "event_triggers".len()])),
            locks: false,
            notifies: ends_word(b"notify", 5),
            listens: ends_word(b"listen", 0),
            analyzes: statement.at("analyze|analyse|vacuum|do") && mentions(b"analy", 4),
            names_temporary_schema: mentions(b"pg_temp", 1),
            is_ddl: false,
            is_opaque: true,
        }
    }

    /// Whether the extraction has to look for what no trigger has reported.
    pub fn calls_for_thorough_look(self) -> bool {
        let may_define = self.may_hide_ddl || self.is_ddl || self.sets_event_triggers;
        self.sets_sequence || self.draws_sequence || self.locks || may_define
    }
}

/// Whether the name of a setting comes next.
fn ends_in_setting(text: &[u8]) -> bool {
    let text = &text[..text.iter().rposition(u8::is_ascii_alphabetic).map_or(0, |last| last + 1)];
    let ends_with =
        |word: &str| text.len() >= word.len() && text[text.len() - word.len()..].eq_ignore_ascii_case(word.as_bytes());
    ["set", "local", "session", "set_config"].into_iter().any(ends_with)
}

/// Where `word` ends, each time that it occurs in any case. The search jumps between copies of its letter at `rare`.
pub(super) fn occurrences(text: &[u8], word: &[u8], rare: usize) -> impl Iterator<Item = usize> {
    memchr2_iter(word[rare], word[rare].to_ascii_uppercase(), text).filter_map(move |found| {
        let start = found.checked_sub(rare)?;
        let end = start + word.len();
        text.get(start..end)?.eq_ignore_ascii_case(word).then_some(end)
    })
}

impl BitOr for Hints {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            sets_sequence: self.sets_sequence | other.sets_sequence,
            draws_sequence: self.draws_sequence | other.draws_sequence,
            changes_setting: self.changes_setting | other.changes_setting,
            may_hide_ddl: self.may_hide_ddl | other.may_hide_ddl,
            is_ddl: self.is_ddl | other.is_ddl,
            sets_event_triggers: self.sets_event_triggers | other.sets_event_triggers,
            locks: self.locks | other.locks,
            notifies: self.notifies | other.notifies,
            listens: self.listens | other.listens,
            analyzes: self.analyzes | other.analyzes,
            names_temporary_schema: self.names_temporary_schema | other.names_temporary_schema,
            is_opaque: self.is_opaque | other.is_opaque,
        }
    }
}

impl BitOrAssign for Hints {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}
