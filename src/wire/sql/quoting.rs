//! What strings and identifiers stand for, once quotes and escapes are resolved.

use std::{borrow::Cow, ops::Deref};

use memchr::memchr;

use super::{
    Encoding,
    lexer::{Class, Escapes, Token, resumption},
};

const NAME_BYTES_MAX: usize = 63;

/// An identifier as the server stores it. It lives on the stack because every statement needs a few.
pub struct Name {
    bytes: [u8; NAME_BYTES_MAX],
    length: usize,
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Token<'_> {
    /// Folded to lower case unless it was quoted, and cut to length between two characters.
    pub fn name(&self, encoding: Encoding) -> Name {
        let mut name = Name { bytes: [0; NAME_BYTES_MAX], length: 0 };
        for character in encoding.chars(&self.contents(encoding)) {
            let Some(room) = name.bytes.get_mut(name.length..name.length + character.len()) else { break };
            match character {
                [byte] if self.class == Class::Word => room[0] = byte.to_ascii_lowercase(),
                _ => room.copy_from_slice(character),
            }
            name.length += character.len();
        }
        name
    }

    /// What is between the quotes, or the token itself if it has none. Unicode escapes come out in UTF-8.
    pub fn contents(&self, encoding: Encoding) -> Cow<'_, [u8]> {
        match self.class {
            Class::String(escapes) => unquote(self.text, b'\'', escapes, encoding).into(),
            Class::QuotedName(escapes) => unquote(self.text, b'"', escapes, encoding).into(),
            Class::DollarString => {
                let delimiter = memchr(b'$', &self.text[1..]).map_or(0, |tag| tag + 2);
                self.text.get(delimiter..self.text.len() - delimiter).unwrap_or_default().into()
            }
            _ => self.text.into(),
        }
    }
}

fn unquote(text: &[u8], quote: u8, escapes: Escapes, encoding: Encoding) -> Vec<u8> {
    let mut rest = memchr(quote, text).map_or(text, |opening| &text[opening + 1..]);
    let mut contents = Vec::with_capacity(rest.len());
    while let [first, after @ ..] = rest {
        let used = if *first == quote {
            let skipped = if after.first() == Some(&quote) { Some(1) } else { resumption(after) };
            contents.extend((skipped == Some(1)).then_some(quote));
            skipped.map_or(rest.len(), |skipped| skipped + 1)
        } else if escapes == Escapes::Backslash && encoding.first_byte(rest) == Some(b'\\') {
            rest = &rest[encoding.char_bytes(rest)..];
            backslash_escape(rest, &mut contents).unwrap_or_else(|| copy_char(rest, encoding, &mut contents))
        } else {
            copy_char(rest, encoding, &mut contents)
        };
        rest = &rest[used..];
    }
    match escapes {
        Escapes::Unicode(escape) => resolve_unicode(&contents, escape, encoding),
        Escapes::None | Escapes::Backslash => contents,
    }
}

fn copy_char(text: &[u8], encoding: Encoding, contents: &mut Vec<u8>) -> usize {
    let length = encoding.char_bytes(text);
    contents.extend_from_slice(&text[..length]);
    length
}

/// Resolves what follows a backslash and returns its length, unless it stands for itself.
fn backslash_escape(text: &[u8], contents: &mut Vec<u8>) -> Option<usize> {
    let (value, length) = match text {
        [b'b', ..] => (0x08, 1),
        [b'f', ..] => (0x0c, 1),
        [b'n', ..] => (0x0a, 1),
        [b'r', ..] => (0x0d, 1),
        [b't', ..] => (0x09, 1),
        [b'x', rest @ ..] => number(rest, 16, 2).map(|(value, digits)| (value, digits + 1))?,
        [b'u', rest @ ..] => return code_point(rest, 4, contents).map(|digits| digits + 1),
        [b'U', rest @ ..] => return code_point(rest, 8, contents).map(|digits| digits + 1),
        _ => number(text, 8, 3)?,
    };
    contents.push(value as u8);
    Some(length)
}

fn resolve_unicode(mut rest: &[u8], escape: u8, encoding: Encoding) -> Vec<u8> {
    let mut contents = Vec::with_capacity(rest.len());
    while let [first, after @ ..] = rest {
        let used = match after {
            _ if *first != escape => copy_char(rest, encoding, &mut contents),
            [b'+', digits @ ..] => 2 + code_point(digits, 6, &mut contents).unwrap_or(0),
            _ => 1 + code_point(after, 4, &mut contents).unwrap_or_else(|| copy_char(after, encoding, &mut contents)),
        };
        rest = &rest[used..];
    }
    contents
}

/// Appends the character that these hexadecimal digits name, and returns how many there were.
fn code_point(text: &[u8], digits_max: usize, contents: &mut Vec<u8>) -> Option<usize> {
    let (mut value, digits) = number(text, 16, digits_max)?;
    match value {
        // The first half of a surrogate pair waits at the end of `contents` for the second.
        0xd800..0xdc00 => contents.extend((value as u16).to_be_bytes()),
        0xdc00..0xe000 => {
            let high = u32::from(u16::from_be_bytes(*contents.last_chunk()?));
            contents.truncate(contents.len() - 2);
            value = 0x10000 + ((high & 0x3ff) << 10) + (value & 0x3ff);
        }
        _ => {}
    }
    if let Some(character) = char::from_u32(value) {
        contents.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
    Some(digits)
}

/// The value and the count of the leading digits, if there are any.
fn number(text: &[u8], radix: u32, digits_max: usize) -> Option<(u32, usize)> {
    let digits = text.iter().take(digits_max).map_while(|&byte| char::from(byte).to_digit(radix));
    Some(digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1)))
        .filter(|&(_, count)| count > 0)
}

/// Quotes a string. It reads the same whatever `standard_conforming_strings` says.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}
