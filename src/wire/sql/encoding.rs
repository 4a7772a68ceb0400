//! Where characters end in each client encoding.

/// PostgreSQL's encodings, grouped by how the length of a character follows from its first bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Encoding {
    #[default]
    Utf8,
    SingleByte,
    DoubleByte,
    Euc,
    EucTaiwan,
    Gb18030,
    Mule,
    ShiftJis,
    ShiftJis2004,
}

impl Encoding {
    /// The encoding that ParameterStatus reports under this name.
    pub fn named(name: &[u8]) -> Self {
        match name {
            // The server reports the alias UNICODE as it was given, for the sake of old JDBC drivers.
            b"UTF8" | b"UNICODE" => Self::Utf8,
            b"BIG5" | b"GBK" | b"UHC" => Self::DoubleByte,
            b"EUC_CN" | b"EUC_JP" | b"EUC_JIS_2004" | b"EUC_KR" | b"JOHAB" => Self::Euc,
            b"EUC_TW" => Self::EucTaiwan,
            b"GB18030" => Self::Gb18030,
            b"MULE_INTERNAL" => Self::Mule,
            b"SJIS" => Self::ShiftJis,
            b"SHIFT_JIS_2004" => Self::ShiftJis2004,
            _ => Self::SingleByte,
        }
    }

    /// The number of characters, which is the unit of an error's position.
    pub fn count_chars(self, text: &[u8]) -> usize {
        self.chars(text).count()
    }

    pub(super) fn chars(self, mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || text.split_off(..self.char_bytes(text)).filter(|character| !character.is_empty()))
    }

    /// The first byte as the server's lexer will see it: conversion to UTF-8 turns two wide characters into ASCII.
    pub(super) fn first_byte(self, text: &[u8]) -> Option<u8> {
        match (self, text) {
            (Self::ShiftJis2004, [0x81, 0x5f, ..]) => Some(b'\\'),
            (Self::ShiftJis2004, [0x81, 0xb0, ..]) => Some(b'~'),
            _ => text.first().copied(),
        }
    }

    /// The length of the first character, never more than `text` holds.
    pub(super) fn char_bytes(self, text: &[u8]) -> usize {
        let Some(&lead) = text.first() else { return 0 };
        let bytes = match (self, lead) {
            (_, ..=0x7f) | (Self::SingleByte, _) | (Self::ShiftJis | Self::ShiftJis2004, 0xa1..=0xdf) => 1,
            (Self::Utf8, 0xc0..=0xdf) | (Self::Mule, 0x81..=0x8d) => 2,
            (Self::Utf8, 0xe0..=0xef) | (Self::Mule, 0x90..=0x9b) | (Self::Euc | Self::EucTaiwan, 0x8f) => 3,
            (Self::Utf8, 0xf0..=0xf7) | (Self::Mule, 0x9c..=0x9d) | (Self::EucTaiwan, 0x8e) => 4,
            (Self::Utf8 | Self::Mule, _) => 1,
            (Self::Gb18030, _) if text.get(1).is_some_and(u8::is_ascii_digit) => 4,
            _ => 2,
        };
        bytes.min(text.len())
    }
}
