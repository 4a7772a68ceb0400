//! Moves bytes between one client and its backend, and slips the proxy's own requests in among them.
//!
//! Each direction stops reading while the other side is not taking its output, so memory stays bounded.
//! ReadyForQuery never passes through: the session says when a request is over.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BufMut};

use super::amend::{Amendments, Failure, without_our_frames};
use super::problem::{Ending, Problem};
use super::questions::Question;
use super::registry::Calls;
use super::replies::{Audience, Replies};
use super::socket::Socket;
use super::transcript::Transcript;
use crate::metrics::Metrics;
use crate::replica::{Eviction, Tenancy};
use crate::wire::backend::{Report, Status};
use crate::wire::frame::{Frame, Header, take_string};
use crate::wire::frontend::{self, Target};
use crate::wire::sql::{Dialect, Encoding};

const BACKLOG_BYTES: usize = 64 << 10;
const PREPARE_GRACE: Duration = Duration::from_millis(200);

/// Our statements and portals. Having a name keeps them clear of the client's unnamed ones.
const NAME: &[u8] = b"pgchorus proxy";

pub enum Signal {
    Evict(Eviction),
    /// The client has sent a CancelRequest.
    Cancel,
}

/// The outcome of our own requests since it was last taken.
#[derive(Default)]
pub struct Answer {
    pub value: Option<Frame>,
    pub error: Option<Report>,
}

pub struct Relay {
    pub client: Socket,
    pub server: Socket,
    tenancy: Tenancy,
    pub calls: Calls,
    /// Where problems are counted, and under which database.
    tally: (Arc<Metrics>, Arc<str>),
    replies: Replies,
    /// What is left of a row that is passing through without being gathered.
    streaming_bytes: usize,
    pub transcript: Transcript,
    pub amendments: Amendments,
    /// As of the last ReadyForQuery.
    pub status: Status,
    pub dialect: Dialect,
    speaks_utf8: bool,
    /// The server is reading COPY data.
    pub copying: bool,
    /// The client has been given an error since this was last cleared.
    pub failure: Option<Failure>,
    /// How many of the client's Parse, Bind and Close messages have succeeded since this was last cleared.
    pub confirmed: usize,
    answer: Answer,
    /// What the running statement has asked of the proxy, and is waiting for.
    pub question: Option<Question>,
    /// The server's last words, kept until the client has been told the outcome of its commit.
    pub farewell: Option<Report>,
}

impl Relay {
    pub fn new(
        client: Socket,
        server: Socket,
        tenancy: Tenancy,
        calls: Calls,
        tally: (Arc<Metrics>, Arc<str>),
    ) -> Self {
        Self {
            client,
            server,
            tenancy,
            calls,
            tally,
            replies: Replies::default(),
            streaming_bytes: 0,
            transcript: Transcript::default(),
            amendments: Amendments::default(),
            status: Status::Idle,
            dialect: Dialect::default(),
            speaks_utf8: true,
            copying: false,
            failure: None,
            confirmed: 0,
            answer: Answer::default(),
            question: None,
            farewell: None,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.replies.is_empty()
    }

    pub fn is_executing(&self) -> bool {
        self.replies.includes_execution()
    }

    pub fn is_backlogged(&self) -> bool {
        self.server.output.len() > BACKLOG_BYTES
            || self.client.output.len() > BACKLOG_BYTES
            || self.replies.len() > BACKLOG_BYTES
    }

    /// A statement that is only being prepared will be done in a moment, unless it waits for the applier itself.
    pub fn is_worth_cancelling(&self) -> bool {
        let is_overdue =
            self.amendments.eviction.as_ref().is_some_and(|evicted| evicted.since.elapsed() > PREPARE_GRACE);
        self.is_executing() || is_overdue && !self.is_settled()
    }

    pub fn is_mid_message(&self) -> bool {
        self.streaming_bytes > 0
    }

    pub fn forward(&mut self, frame: &Frame) {
        self.server.output.put_slice(frame.bytes());
        match frame.tag() {
            b'H' | b'd' => {}
            // The server has ignored every Flush during the COPY.
            b'c' | b'f' => self.server.output.put_slice(frontend::FLUSH),
            request => self.replies.expect(request, Audience::Client),
        }
    }

    /// Runs a statement without ending the implicit transaction that it may be in.
    pub fn run(&mut self, statement: &[u8], audience: Audience) {
        // A failure of the last one would have left it behind.
        self.close(Target::Portal(NAME));
        self.parse(statement, audience);
        frontend::bind(&mut self.server.output, NAME);
        frontend::execute(&mut self.server.output, NAME);
        self.replies.expect(b'B', if audience == Audience::Client { Audience::Both } else { audience });
        self.replies.expect(b'E', audience);
        self.close(Target::Portal(NAME));
        self.close(Target::Statement(NAME));
    }

    /// Has the server parse a statement, and no more.
    pub fn check(&mut self, statement: &[u8], audience: Audience) {
        self.parse(statement, audience);
        self.close(Target::Statement(NAME));
    }

    fn parse(&mut self, statement: &[u8], audience: Audience) {
        self.close(Target::Statement(NAME));
        frontend::parse(&mut self.server.output, NAME, statement);
        self.replies.expect(b'P', if audience == Audience::Client { Audience::Both } else { audience });
    }

    pub fn close(&mut self, target: Target) {
        frontend::close(&mut self.server.output, target);
        self.replies.expect(b'C', Audience::Proxy);
    }

    pub fn sync(&mut self, audience: Audience) {
        self.server.output.put_slice(frontend::SYNC);
        self.replies.expect(b'S', audience);
    }

    pub fn flush(&mut self) {
        if self.replies.take_need_for_flush() {
            self.server.output.put_slice(frontend::FLUSH);
        }
    }

    /// Outside a block, this also commits.
    pub fn call(&mut self, function: u32, arguments: &[&[u8]], audience: Audience) {
        frontend::function_call(&mut self.server.output, function, arguments);
        self.replies.expect(b'F', audience);
    }

    pub fn take_answer(&mut self) -> Answer {
        std::mem::take(&mut self.answer)
    }

    pub fn say(&mut self, frame: &Frame) {
        self.transcript.say(frame.bytes(), &mut self.client.output);
    }

    pub fn release(&mut self) {
        self.transcript.release(&mut self.client.output);
    }

    pub fn raise(&mut self, problem: &Problem, failure: Failure) {
        problem.count(&self.tally.0, &self.tally.1);
        let report = if self.speaks_utf8 { problem.report() } else { problem.report().into_ascii() };
        if let (Problem::Evicted(_), Some(evicted)) = (problem, &mut self.amendments.eviction) {
            evicted.reported = true;
        }
        self.show_error(&report, failure);
    }

    /// Shows an error of one of our requests as the client's own.
    pub fn pass_on(&mut self, report: Report) {
        match self.amendments.error(without_our_frames(report)) {
            (Ok(report), failure) => self.show_error(&report, failure),
            (Err(problem), failure) => self.raise(&problem, failure),
        }
    }

    fn show_error(&mut self, report: &Report, failure: Failure) {
        self.say(&report.frame());
        self.failure = Some(failure);
        if failure == Failure::Other {
            self.release();
        }
    }

    /// Passes on the next replies, or else waits until a socket has moved. Reads the client up to `wanted_bytes`.
    pub async fn pump(&mut self, wanted_bytes: usize) -> Result<Option<Signal>, Ending> {
        let signal = std::future::poll_fn(|context| self.poll_sockets(context, wanted_bytes)).await?;
        self.route()?;
        if self.server.ended && signal.is_none() { Err(Ending::Closed) } else { Ok(signal) }
    }

    fn poll_sockets(&mut self, context: &mut Context, wanted_bytes: usize) -> Poll<Result<Option<Signal>, Ending>> {
        // First, so that a cancel is spent before any statement that the client sent after it reaches the server.
        if let Poll::Ready(signal) = self.poll_signal(context) {
            return Poll::Ready(Ok(Some(signal)));
        }
        let mut moved = self.server.ended || self.calls.poll_closing(context).is_ready();
        if let Poll::Ready(sent) = self.server.poll_drain(context) {
            // If the server has gone, its reason is still to be read.
            sent.unwrap_or_else(|_| self.server.output.clear());
            moved = true;
        }
        // A commit goes through whether or not its client is reading, or is there at all.
        let is_ours = matches!(self.replies.audience(), Audience::Proxy | Audience::Both);
        match self.client.poll_drain(context) {
            Poll::Ready(Err(error)) if !is_ours => return Poll::Ready(Err(error.into())),
            drained => moved |= matches!(drained, Poll::Ready(Ok(()))),
        }
        if is_ours || self.client.output.len() <= BACKLOG_BYTES {
            moved |= self.server.poll_fill(context).is_ready();
        }
        if self.client.input.len() < wanted_bytes {
            moved |= self.client.poll_fill(context).is_ready();
        }
        if moved { Poll::Ready(Ok(None)) } else { Poll::Pending }
    }

    fn poll_signal(&mut self, context: &mut Context) -> Poll<Signal> {
        if let Poll::Ready(Some(eviction)) = self.tenancy.evictions.poll_recv(context) {
            return Poll::Ready(Signal::Evict(eviction));
        }
        match self.calls.cancels.poll_recv(context) {
            Poll::Ready(Some(())) => Poll::Ready(Signal::Cancel),
            _ => Poll::Pending,
        }
    }

    /// For while the session waits on the cluster, and leaves the sockets alone. Cancel-safe.
    pub async fn signal(&mut self) -> Signal {
        std::future::poll_fn(|context| self.poll_signal(context)).await
    }

    fn route(&mut self) -> Result<(), Ending> {
        loop {
            if self.streaming_bytes > 0 {
                let piece = self.streaming_bytes.min(self.server.input.len());
                self.transcript.append(&self.server.input[..piece], &mut self.client.output);
                self.server.input.advance(piece);
                self.streaming_bytes -= piece;
            }
            let Some(header) = Header::peek(&self.server.input).map_err(|_| Ending::Closed)? else { return Ok(()) };
            let audience = self.replies.audience();
            if audience == Audience::Client && matches!(header.tag, b'D' | b'd') {
                self.transcript.settle_completion(&mut self.client.output);
                self.streaming_bytes = header.size_bytes;
                continue;
            }
            let Some(frame) = header.take(&mut self.server.input) else { return Ok(()) };
            if self.replies.receive(header.tag) {
                self.sync(Audience::Proxy);
            }
            self.receive(frame, audience);
        }
    }

    fn receive(&mut self, frame: Frame, audience: Audience) {
        match (frame.tag(), audience) {
            (b'Z', _) => self.status = Status::read(frame.body()),
            (b'A', _) => self.transcript.notify(&frame, &mut self.client.output),
            (b'S', _) => self.note_parameter(&frame),
            (b'E', _) => self.receive_error(Report::read(frame.body()), audience),
            (b'N', Audience::Proxy) => {}
            (b'N', _) => self.receive_notice(Report::read(frame.body()), audience),
            (tag, Audience::Client) => {
                self.say(&frame);
                self.confirmed += usize::from(matches!(tag, b'1' | b'2' | b'3'));
                if tag == b'G' {
                    self.copying = true;
                    self.release();
                }
            }
            (b'V' | b'D', _) => self.answer.value = Some(frame),
            _ => {}
        }
    }

    fn receive_error(&mut self, report: Report, audience: Audience) {
        self.copying = false;
        if report.is_fatal() {
            self.farewell = Some(report);
        } else if audience == Audience::Client {
            self.pass_on(report);
        } else if audience == Audience::Both {
            self.transcript.withdraw_completion();
            if self.failure.is_none() {
                self.pass_on(report);
            }
        } else {
            self.answer.error.get_or_insert(report);
        }
    }

    /// A notice may be a sign of progress, so it is never held back.
    fn receive_notice(&mut self, report: Report, audience: Audience) {
        if let Some(question) = Question::read(&report) {
            self.question = Some(question);
            return;
        }
        let is_debugging = matches!(report.get(Report::SEVERITY), b"DEBUG" | b"LOG");
        let Some(report) = self.amendments.notice(report, audience) else { return };
        if audience == Audience::Client {
            self.say(&report.frame());
        } else if is_debugging {
            return;
        } else {
            self.transcript.append(without_our_frames(report).frame().bytes(), &mut self.client.output);
        }
        self.release();
    }

    pub fn note_parameter(&mut self, frame: &Frame) {
        self.transcript.set_parameter(frame);
        let mut body = frame.body();
        match (take_string(&mut body), take_string(&mut body)) {
            (Some(b"client_encoding"), Some(name)) => {
                self.dialect.encoding = Encoding::named(name);
                self.speaks_utf8 = name == b"UTF8";
            }
            (Some(b"standard_conforming_strings"), Some(value)) => self.dialect.backslash_escapes = value == b"off",
            _ => {}
        }
    }

    /// The cause of an eviction that the client has not heard of.
    pub fn unreported_eviction(&self) -> Option<Problem> {
        let evicted = self.amendments.eviction.as_ref().filter(|evicted| !evicted.reported)?;
        Some(Problem::Evicted(Arc::clone(&evicted.cause)))
    }
}
