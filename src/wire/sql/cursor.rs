//! Reads tokens one by one. Looking ahead is cloning, so no statement is ever held as a list of tokens.

use std::ops::Range;

use super::{
    Dialect, Encoding,
    lexer::{Class, Escapes, Lexer, Token},
    quoting::Name,
};

/// The tokens of a text, without its comments.
#[derive(Clone)]
pub struct Cursor<'a> {
    lexer: Lexer<'a>,
    upcoming: Option<Token<'a>>,
}

impl<'a> Iterator for Cursor<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let mut token = self.upcoming?;
        self.advance();
        if let Class::QuotedName(Escapes::Unicode(escape)) | Class::String(Escapes::Unicode(escape)) = &mut token.class
            && self.peek().is("uescape")
            && let Some(chosen) = self.lexer.clone().find(is_code)
            && let [chosen] = *chosen.contents(self.encoding())
        {
            *escape = chosen;
        }
        Some(token)
    }
}

fn is_code(token: &Token) -> bool {
    token.class != Class::Comment
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a [u8], dialect: Dialect) -> Self {
        Self::within(text, 0..text.len(), dialect)
    }

    pub fn within(text: &'a [u8], range: Range<usize>, dialect: Dialect) -> Self {
        let mut cursor = Self { lexer: Lexer::new(&text[..range.end], range.start, dialect), upcoming: None };
        cursor.advance();
        cursor
    }

    fn advance(&mut self) {
        self.upcoming = self.lexer.find(is_code);
    }

    pub fn dialect(&self) -> Dialect {
        self.lexer.dialect
    }

    pub fn encoding(&self) -> Encoding {
        self.lexer.dialect.encoding
    }

    pub fn peek(&self) -> Token<'a> {
        self.upcoming.unwrap_or(Token::NOTHING)
    }

    pub fn is_finished(&self) -> bool {
        self.upcoming.is_none()
    }

    /// Consumes the whole phrase or nothing. Spaces separate its tokens and bars their alternatives, as in
    /// `"create|drop event trigger"`.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let mut ahead = self.clone();
        for alternatives in phrase.as_bytes().split(|&byte| byte == b' ') {
            let text = ahead.peek().text;
            if !alternatives.split(|&byte| byte == b'|').any(|spelling| text.eq_ignore_ascii_case(spelling)) {
                return false;
            }
            ahead.advance();
        }
        *self = ahead;
        true
    }

    /// Whether [`Self::eat`] would succeed.
    pub fn at(&self, phrase: &str) -> bool {
        self.clone().eat(phrase)
    }

    /// Consumes everything up to and including a keyword outside parentheses, and says whether there was one.
    pub fn skip_past(&mut self, keyword: &str) -> bool {
        let mut depth = Depth::default();
        self.any(|token| depth.follow(&token) == 0 && token.is(keyword))
    }

    pub fn identifier(&mut self) -> Option<Token<'a>> {
        let token = self.peek().is_name().then(|| self.next())??;
        if self.eat("uescape") {
            self.advance();
        }
        Some(token)
    }

    pub fn name(&mut self) -> Option<Name> {
        Some(self.identifier()?.name(self.encoding()))
    }

    /// The schema, if one is given, and the last part of a dotted name.
    pub fn qualified_name(&mut self) -> Option<(Option<Name>, Name)> {
        let (mut schema, mut name) = (None, self.name()?);
        while self.eat(".") {
            (schema, name) = (Some(name), self.name()?);
        }
        Some((schema, name))
    }
}

/// How many parentheses are open.
#[derive(Default)]
pub struct Depth(pub usize);

impl Depth {
    /// The depth just after this token.
    pub fn follow(&mut self, token: &Token) -> usize {
        match token.text {
            b"(" => self.0 += 1,
            b")" => self.0 = self.0.saturating_sub(1),
            _ => {}
        }
        self.0
    }
}
