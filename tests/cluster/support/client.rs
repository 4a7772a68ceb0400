//! A blocking PostgreSQL client that hides nothing of the wire.
//!
//! Rows are written as text, with `|` between columns and `;` between rows.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};

use super::message::{self, Message, PROTOCOL_3_0};
use super::{PATIENCE, eventually};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{sqlstate} {text}{}{detail}", if detail.is_empty() { "" } else { "\nDETAIL: " })]
    Server { sqlstate: String, text: String, detail: String },
    #[error("the connection failed: {0}")]
    Connection(#[from] io::Error),
}

impl Error {
    pub fn is(&self, wanted: &str) -> bool {
        matches!(self, Self::Server { sqlstate, .. } if sqlstate == wanted)
    }
}

impl From<Message> for Error {
    fn from(response: Message) -> Self {
        Self::Server { sqlstate: response.field(b'C'), text: response.field(b'M'), detail: response.field(b'D') }
    }
}

pub struct Client {
    stream: BufReader<TcpStream>,
    /// The code of each authentication request during the login.
    pub challenges: Vec<u32>,
    /// What a CancelRequest must carry.
    pub cancel_key: Vec<u8>,
    /// The notices and notifications that have come with the replies to simple queries.
    pub asides: Vec<Message>,
}

/// Connecting, and single messages.
impl Client {
    /// A connection on which nothing has been said yet.
    pub fn open(port: u16) -> io::Result<Self> {
        Self::over(TcpStream::connect((Ipv4Addr::LOCALHOST, port))?)
    }

    pub fn over(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream), challenges: Vec::new(), cancel_key: Vec::new(), asides: Vec::new() })
    }

    pub fn superuser(port: u16, schema: &str) -> Result<Self, Error> {
        Self::login(port, "postgres", "", schema)
    }

    pub fn login(port: u16, user: &str, password: &str, schema: &str) -> Result<Self, Error> {
        Self::login_to("postgres", port, user, password, schema)
    }

    pub fn login_to(database: &str, port: u16, user: &str, password: &str, schema: &str) -> Result<Self, Error> {
        Self::login_with(port, user, password, &[("database", database), ("search_path", schema)])
    }

    pub fn login_with(port: u16, user: &str, password: &str, parameters: &[(&str, &str)]) -> Result<Self, Error> {
        Self::open(port)?.log_in(user, password, parameters)
    }

    pub fn log_in(self, user: &str, password: &str, parameters: &[(&str, &str)]) -> Result<Self, Error> {
        let mut client = self;
        client.write(&message::startup(PROTOCOL_3_0, &[&[("user", user)], parameters].concat()))?;
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        loop {
            let reply = client.receive()?;
            match reply.tag {
                b'R' => client.authenticate(&reply.body, user, password, &mut scram)?,
                b'K' => client.cancel_key = reply.body,
                b'E' => return Err(reply.into()),
                b'Z' => return Ok(client),
                _ => {}
            }
        }
    }

    fn authenticate(&mut self, request: &[u8], user: &str, password: &str, scram: &mut ScramSha256) -> io::Result<()> {
        let (code, data) = request.split_first_chunk().unwrap();
        let code = u32::from_be_bytes(*code);
        self.challenges.push(code);
        let answer = Message::new(b'p');
        match code {
            0 => Ok(()),
            5 => self.send(&answer.string(md5_hash(user.as_bytes(), password.as_bytes(), data.try_into().unwrap()))),
            10 => self.send(&answer.string(SCRAM_SHA_256).int32(scram.message().len() as u32).bytes(scram.message())),
            11 => scram.update(data).and_then(|()| self.send(&answer.bytes(scram.message()))),
            12 => scram.finish(data),
            _ => panic!("unexpected authentication request {code}"),
        }
    }

    pub fn own_port(&self) -> u16 {
        self.stream.get_ref().local_addr().unwrap().port()
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    pub fn send(&mut self, message: &Message) -> io::Result<()> {
        self.write(&message.encode())
    }

    pub fn read<const BYTES: usize>(&mut self) -> io::Result<[u8; BYTES]> {
        let mut bytes = [0; BYTES];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        let [tag, length @ ..] = self.read::<5>()?;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body)?;
        Ok(Message { tag, body })
    }

    /// Adds to `replies` until one has the tag `last`, or, given none, until the server hangs up.
    pub fn receive_until(&mut self, last: Option<u8>, replies: &mut Vec<Message>) -> io::Result<()> {
        let is_hang_up = |kind| matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset);
        loop {
            match self.receive() {
                Ok(reply) => replies.push(reply),
                Err(error) if last.is_none() && is_hang_up(error.kind()) => return Ok(()),
                Err(error) => return Err(error),
            }
            if replies.last().map(|reply| reply.tag) == last {
                return Ok(());
            }
        }
    }

    #[track_caller]
    pub fn last_words(mut self) -> Vec<Message> {
        let mut replies = Vec::new();
        self.receive_until(None, &mut replies).expect("the server should hang up");
        replies
    }
}

/// Simple queries.
impl Client {
    /// Sends a query without waiting for its outcome, which [`Self::finish`] collects.
    #[track_caller]
    pub fn start(&mut self, sql: &str) {
        self.send(&message::query(sql)).unwrap();
    }

    pub fn finish(&mut self) -> Result<String, Error> {
        let mut replies = Vec::new();
        let received = self.receive_until(Some(b'Z'), &mut replies);
        self.asides.extend(replies.iter().filter(|reply| matches!(reply.tag, b'N' | b'A')).cloned());
        if let Some(error) = replies.iter().find(|reply| reply.tag == b'E') {
            return Err(error.clone().into());
        }
        received?;
        Ok(replies.iter().filter(|reply| reply.tag == b'D').map(Message::row).collect::<Vec<_>>().join(";"))
    }

    pub fn attempt(&mut self, sql: &str) -> Result<String, Error> {
        self.send(&message::query(sql))?;
        self.finish()
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        match self.attempt(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}: {error}"),
        }
    }

    #[track_caller]
    pub fn sees(&mut self, sql: &str, rows: &str) {
        assert_eq!(self.run(sql), rows, "{sql}");
    }

    #[track_caller]
    pub fn comes_to_see(&mut self, sql: &str, rows: &str) {
        eventually(|| match self.run(sql) {
            seen if seen == rows => Ok(()),
            seen => Err(format!("{sql} gives {seen:?}, not {rows:?}")),
        });
    }

    #[track_caller]
    pub fn fails(&mut self, sql: &str, sqlstate: &str) {
        let outcome = self.attempt(sql);
        assert!(outcome.as_ref().is_err_and(|error| error.is(sqlstate)), "{sql}: wanted {sqlstate}, got {outcome:?}");
    }

    /// Like [`Self::fails`], for a query that was started earlier.
    #[track_caller]
    pub fn has_failed(&mut self, sqlstate: &str) {
        let outcome = self.finish();
        assert!(outcome.as_ref().is_err_and(|error| error.is(sqlstate)), "wanted {sqlstate}, got {outcome:?}");
    }
}
