//! PostgreSQL's messages as plain bytes, written apart from the proxy's own framing so that each checks the other.

use std::fmt;

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;
pub const SSL_REQUEST: u32 = 1234 << 16 | 5679;
pub const GSS_REQUEST: u32 = 1234 << 16 | 5680;

#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(tag: u8) -> Self {
        Self { tag, body: Vec::new() }
    }

    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.body.extend(bytes.as_ref());
        self
    }

    pub fn string(self, text: impl AsRef<[u8]>) -> Self {
        self.bytes(text).bytes([0])
    }

    pub fn int16(self, number: u16) -> Self {
        self.bytes(number.to_be_bytes())
    }

    pub fn int32(self, number: u32) -> Self {
        self.bytes(number.to_be_bytes())
    }

    /// A count, then each value behind its length.
    pub fn values(self, values: &[Vec<u8>]) -> Self {
        let counted = self.int16(values.len() as u16);
        values.iter().fold(counted, |message, value| message.int32(value.len() as u32).bytes(value))
    }

    pub fn encode(&self) -> Vec<u8> {
        [&[self.tag][..], &with_length(&self.body)].concat()
    }

    /// The fields of an ErrorResponse or a NoticeResponse, each with its one-letter name.
    pub fn fields(&self) -> impl Iterator<Item = (u8, &[u8])> {
        self.body.split(|&byte| byte == 0).filter_map(|field| field.split_first().map(|(&name, text)| (name, text)))
    }

    pub fn field(&self, wanted: u8) -> String {
        let text = self.fields().find(|&(name, _)| name == wanted).map(|(_, text)| text);
        String::from_utf8_lossy(text.unwrap_or_default()).into_owned()
    }

    /// The columns of a DataRow, as `psql --no-align` shows them.
    pub fn row(&self) -> String {
        let mut rest = &self.body[2..];
        let mut columns = Vec::new();
        while let Some((length, tail)) = rest.split_first_chunk() {
            let (column, tail) = tail.split_at(i32::from_be_bytes(*length).max(0) as usize);
            columns.push(String::from_utf8_lossy(column));
            rest = tail;
        }
        columns.join("|")
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.body[..self.body.len().min(300)].escape_ascii().to_string();
        write!(f, "{} {}", char::from(self.tag), shown.replace("\\x00", "·"))
    }
}

pub fn query(sql: impl AsRef<[u8]>) -> Message {
    Message::new(b'Q').string(sql)
}

/// One of the packets without a tag that open a connection.
pub fn greeting(code: u32, body: &[u8]) -> Vec<u8> {
    with_length(&[&code.to_be_bytes(), body].concat())
}

pub fn startup(protocol: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let pairs: String = parameters.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
    greeting(protocol, format!("{pairs}\0").as_bytes())
}

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}
