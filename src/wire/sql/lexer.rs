//! Cuts text into tokens, by the rules of the server's `scan.l`.
//!
//! The server lexes after converting the text, whereas here the later bytes of a character can look like ASCII. In no
//! encoding are they below `0`, so quotes, dollars and comment marks can be searched for bytewise. Only words and
//! strings with backslash escapes are walked a character at a time.

use memchr::{memchr, memchr2, memmem};

use super::Dialect;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// A keyword or a bare identifier.
    Word,
    QuotedName(Escapes),
    String(Escapes),
    DollarString,
    /// A number, or a parameter such as `$1`.
    Number,
    /// `::` or any one character. Operators are left in pieces, so none can swallow the start of a comment.
    Symbol,
    Comment,
    /// The rest of the text, from a quote or comment that is never closed.
    Unterminated,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Escapes {
    None,
    Backslash,
    /// `U&`, with its escape character.
    Unicode(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub start: usize,
    pub text: &'a [u8],
}

impl Token<'_> {
    /// Stands for what lies before the first token and after the last. It matches nothing.
    pub const NOTHING: Self = Token { class: Class::Symbol, start: 0, text: b"" };

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is the given keyword or symbol.
    pub fn is(&self, spelling: &str) -> bool {
        self.text.eq_ignore_ascii_case(spelling.as_bytes())
    }

    pub fn is_any(&self, spellings: &[&str]) -> bool {
        spellings.iter().any(|spelling| self.is(spelling))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.class, Class::Word | Class::QuotedName(_))
    }

    pub fn is_string(&self) -> bool {
        matches!(self.class, Class::String(_) | Class::DollarString)
    }
}

#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a [u8],
    position: usize,
    pub dialect: Dialect,
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let start = self.position + run(&self.text[self.position..], is_space);
        let rest = &self.text[start..];
        let encoding = self.dialect.encoding;
        let plain = if self.dialect.backslash_escapes { Escapes::Backslash } else { Escapes::None };
        let unicode = Escapes::Unicode(b'\\');
        let string = |opening, escapes| (Class::String(escapes), self.string_end(rest, opening, escapes));
        let (class, length) = match rest {
            [] => return None,
            [b'-', b'-', ..] => (Class::Comment, Some(line_end(rest))),
            [b'/', b'*', ..] => (Class::Comment, block_comment_end(rest)),
            [b'\'', ..] => string(1, plain),
            [b'n' | b'N', b'\'', ..] => string(2, plain),
            [b'e' | b'E', b'\'', ..] => string(2, Escapes::Backslash),
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => string(2, Escapes::None),
            [b'u' | b'U', b'&', b'\'', ..] => string(3, unicode),
            [b'u' | b'U', b'&', b'"', ..] => (Class::QuotedName(unicode), quoted_name_end(rest, 3)),
            [b'"', ..] => (Class::QuotedName(Escapes::None), quoted_name_end(rest, 1)),
            [b'$', b'0'..=b'9', ..] => (Class::Number, Some(digits_end(rest, 1))),
            [b'$', ..] => self.dollar(rest),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Class::Number, Some(number_end(rest))),
            [b':', b':', ..] => (Class::Symbol, Some(2)),
            _ if encoding.first_byte(rest).is_some_and(is_word_byte) => (Class::Word, Some(self.word_end(rest))),
            _ => (Class::Symbol, Some(encoding.char_bytes(rest))),
        };
        let (class, length) = length.map_or((Class::Unterminated, rest.len()), |length| (class, length));
        self.position = start + length;
        Some(Token { class, start, text: &rest[..length] })
    }
}

impl<'a> Lexer<'a> {
    /// Starts at `position`, so that tokens carry their place in the whole of `text`.
    pub fn new(text: &'a [u8], position: usize, dialect: Dialect) -> Self {
        Self { text, position, dialect }
    }

    fn word_end(&self, text: &[u8]) -> usize {
        let mut end = 0;
        while let Some(byte) = self.dialect.encoding.first_byte(&text[end..]).filter(|&byte| is_word_byte(byte)) {
            end += if byte.is_ascii() { 1 } else { self.dialect.encoding.char_bytes(&text[end..]) };
        }
        end
    }

    fn dollar(&self, text: &[u8]) -> (Class, Option<usize>) {
        let tag_bytes = self.dialect.encoding.chars(&text[1..]).take_while(|character| is_tag_byte(character[0]));
        let opening = tag_bytes.map(<[u8]>::len).sum::<usize>() + 2;
        match text.split_at_checked(opening) {
            Some((delimiter @ [.., b'$'], body)) => {
                (Class::DollarString, memmem::find(body, delimiter).map(|length| length + 2 * opening))
            }
            _ => (Class::Symbol, Some(1)),
        }
    }

    fn string_end(&self, text: &[u8], mut end: usize, escapes: Escapes) -> Option<usize> {
        let char_bytes = |at: usize| self.dialect.encoding.char_bytes(&text[at..]);
        loop {
            if escapes == Escapes::Backslash {
                while *text.get(end)? != b'\'' {
                    if self.dialect.encoding.first_byte(&text[end..]) == Some(b'\\') {
                        end += char_bytes(end);
                    }
                    end += char_bytes(end);
                }
            } else {
                end += memchr(b'\'', &text[end..])?;
            }
            end += 1;
            match resumption(&text[end..]) {
                Some(skipped) => end += skipped,
                None => return Some(end),
            }
        }
    }
}

/// Given what follows a quote within a string, how many bytes later the string goes on, if it does: the quote may be
/// doubled, or the string reopened on a later line.
pub fn resumption(text: &[u8]) -> Option<usize> {
    let (mut end, mut new_line) = (0, false);
    loop {
        match &text[end..] {
            [b'\'', ..] if end == 0 || new_line => return Some(end + 1),
            comment @ [b'-', b'-', ..] => end += line_end(comment),
            [byte, ..] if is_space(*byte) => {
                new_line |= matches!(byte, b'\n' | b'\r');
                end += 1;
            }
            _ => return None,
        }
    }
}

fn quoted_name_end(text: &[u8], mut end: usize) -> Option<usize> {
    loop {
        end += memchr(b'"', &text[end..])? + 1;
        if text.get(end) != Some(&b'"') {
            return Some(end);
        }
        end += 1;
    }
}

fn block_comment_end(text: &[u8]) -> Option<usize> {
    let (mut end, mut depth) = (2, 1_usize);
    while depth > 0 {
        end += memchr2(b'/', b'*', &text[end..])?;
        (end, depth) = match text[end..] {
            [b'/', b'*', ..] => (end + 2, depth + 1),
            [b'*', b'/', ..] => (end + 2, depth - 1),
            _ => (end + 1, depth),
        };
    }
    Some(end)
}

fn line_end(text: &[u8]) -> usize {
    memchr2(b'\n', b'\r', text).unwrap_or(text.len())
}

fn number_end(text: &[u8]) -> usize {
    let mut end = digits_end(text, 0);
    if text.get(end) == Some(&b'.') {
        end = digits_end(text, end + 1);
    }
    match text[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits_end(text, end + 2),
        _ => end,
    }
}

fn digits_end(text: &[u8], start: usize) -> usize {
    start + run(&text[start..], |byte| byte.is_ascii_digit())
}

fn run(text: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| belongs(byte)).count()
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn is_tag_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

pub fn is_word_byte(byte: u8) -> bool {
    is_tag_byte(byte) || byte == b'$'
}
