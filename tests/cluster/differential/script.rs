//! A notation for what a client sends, one message to a line.
//!
//! | Line | Notes |
//! | --- | --- |
//! | `Query SQL` | |
//! | `Parse STATEMENT SQL` | `-` is the unnamed statement or portal |
//! | `Bind PORTAL STATEMENT VALUE…` | `BindBinary` asks for binary results |
//! | `Describe S\|P NAME`, `Close S\|P NAME` | |
//! | `Execute PORTAL [ROWS]` | |
//! | `Run SQL` | Parse, Bind, Describe and Execute, all unnamed |
//! | `CopyData LINE`, `CopyDone`, `CopyFail REASON` | |
//! | `Call OID VALUE…` | FunctionCall |
//! | `Flush`, `Sync` | |
//!
//! `%5c` is a byte in hexadecimal. A client that takes turns waits for ReadyForQuery after Query, Call and Sync. A line
//! that ends in `=> G` waits for a message with that tag instead, and one that ends in `=> nothing` does not wait.

use std::io;

use super::transcript::Transcript;
use crate::support::Client;
use crate::support::message::{Message, query};

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    InTurns,
    AllAtOnce,
    ByteByByte,
}

impl Pace {
    pub const ALL: [Self; 3] = [Self::InTurns, Self::AllAtOnce, Self::ByteByByte];
}

#[derive(Clone)]
struct Step {
    bytes: Vec<u8>,
    awaited_tag: Option<u8>,
}

pub struct Script(Vec<Step>);

impl Script {
    pub fn parse(text: &str) -> Self {
        let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        Self(lines.map(Step::parse).collect())
    }

    /// With a Sync before each Query or Call that would break into a pipeline.
    pub fn with_pipelines_closed(&self) -> Self {
        let (mut steps, mut is_open) = (Vec::new(), false);
        for step in &self.0 {
            let tag = step.bytes[0];
            if is_open && b"QF".contains(&tag) {
                steps.push(Step::parse("Sync"));
            }
            is_open = b"PBE".contains(&tag) || is_open && !b"QFS".contains(&tag);
            steps.push(step.clone());
        }
        Self(steps)
    }

    /// Ends with Terminate and reads until the server hangs up, so that a reply too many is noticed as well.
    pub fn play(&self, mut client: Client, pace: Pace) -> Transcript {
        let mut replies = Vec::new();
        let outcome = self
            .send(&mut client, pace, &mut replies)
            .and_then(|()| client.send(&Message::new(b'X')))
            .and_then(|()| client.receive_until(None, &mut replies));
        Transcript::new(replies, outcome)
    }

    /// Plays part of a conversation in turns. Returns the tag of each reply, with a row's values, an error's SQLSTATE
    /// and the transaction's status.
    #[track_caller]
    pub fn outline(text: &str, client: &mut Client) -> String {
        let mut replies = Vec::new();
        Self::parse(text).send(client, Pace::InTurns, &mut replies).unwrap();
        let word = |reply: &Message| match reply.tag {
            b'D' => format!("D({})", reply.row()),
            b'E' => format!("E({})", reply.field(b'C')),
            b'Z' => format!("Z({})", char::from(reply.body[0])),
            tag => char::from(tag).into(),
        };
        replies.iter().map(word).collect()
    }

    fn send(&self, client: &mut Client, pace: Pace, replies: &mut Vec<Message>) -> io::Result<()> {
        let mut bytes = self.0.iter().flat_map(|step| step.bytes.iter().copied());
        match pace {
            Pace::InTurns => self.0.iter().try_for_each(|step| {
                client.write(&step.bytes)?;
                step.awaited_tag.map_or(Ok(()), |tag| client.receive_until(Some(tag), replies))
            }),
            Pace::AllAtOnce => client.write(&bytes.collect::<Vec<_>>()),
            Pace::ByteByByte => bytes.try_for_each(|byte| client.write(&[byte])),
        }
    }
}

impl Step {
    fn parse(line: &str) -> Self {
        let (line, awaited) = line.rsplit_once(" => ").map_or((line, None), |(line, tag)| (line, Some(tag)));
        let (verb, rest) = first_word(line);
        let awaited_tag = match awaited {
            Some("nothing") => None,
            Some(tag) => tag.bytes().next(),
            None => matches!(verb, "Query" | "Call" | "Sync").then_some(b'Z'),
        };
        let messages = match verb {
            "Run" => [("Parse", &*format!("- {rest}")), ("Bind", "- -"), ("Describe", "P -"), ("Execute", "-")]
                .map(|(verb, rest)| message(verb, rest))
                .into(),
            _ => vec![message(verb, rest)],
        };
        Self { bytes: messages.iter().flat_map(Message::encode).collect(), awaited_tag }
    }
}

fn message(verb: &str, arguments: &str) -> Message {
    let (first, rest) = first_word(arguments);
    let values = |words: &str| words.split_whitespace().map(unescape).collect::<Vec<_>>();
    match verb {
        "Query" => query(unescape(arguments)),
        "Parse" => Message::new(b'P').string(name(first)).string(unescape(rest)).int16(0),
        "Bind" | "BindBinary" => {
            let (statement, rest) = first_word(rest);
            let bind = Message::new(b'B').string(name(first)).string(name(statement)).int16(0).values(&values(rest));
            bind.int16(1).int16(u16::from(verb == "BindBinary"))
        }
        "Describe" => Message::new(b'D').bytes(first).string(name(rest)),
        "Close" => Message::new(b'C').bytes(first).string(name(rest)),
        "Execute" => Message::new(b'E').string(name(first)).int32(rest.parse().unwrap_or(0)),
        "CopyData" => Message::new(b'd').bytes(unescape(arguments)).bytes("\n"),
        "CopyDone" => Message::new(b'c'),
        "CopyFail" => Message::new(b'f').string(arguments),
        "Call" => Message::new(b'F').int32(first.parse().unwrap()).int16(0).values(&values(rest)).int16(0),
        "Flush" => Message::new(b'H'),
        "Sync" => Message::new(b'S'),
        _ => panic!("{verb} is not in the notation"),
    }
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}

fn name(word: &str) -> &str {
    if word == "-" { "" } else { word }
}

fn unescape(text: &str) -> Vec<u8> {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap().as_bytes().to_vec();
    for piece in pieces {
        bytes.push(u8::from_str_radix(&piece[..2], 16).unwrap());
        bytes.extend(piece[2..].bytes());
    }
    bytes
}
