//! Hands each of the backend's messages to the client, or keeps it as the answer to a request of ours.

use bytes::Buf;

use super::context::Context;
use super::interface::Action;
use super::question::Question;
use super::replies::Audience;
use super::rewrite;
use super::routine::Handover;
use crate::wire::backend::{self, Report};
use crate::wire::frame::{Frame, Header, Malformed};

/// Takes all that has arrived.
pub fn route(cx: &mut Context) -> Result<(), Malformed> {
    loop {
        let input = &mut cx.backend.buffers.input;
        if cx.backend.streaming_bytes > 0 {
            let piece_bytes = cx.backend.streaming_bytes.min(input.len());
            cx.client.append(&input[..piece_bytes]);
            input.advance(piece_bytes);
            cx.backend.streaming_bytes -= piece_bytes;
        }
        let Some(header) = Header::peek(input)? else { return Ok(()) };
        let audience = cx.backend.replies.audience();
        if audience == Audience::Client && matches!(header.tag, backend::DATA_ROW | backend::COPY_DATA) {
            cx.client.settle_completion();
            cx.backend.streaming_bytes = header.size_bytes;
            continue;
        }
        let Some(message) = header.take(input) else { return Ok(()) };
        if cx.backend.replies.receive(header.tag) {
            cx.backend.sync(Audience::Proxy);
        }
        receive(cx, message, audience);
    }
}

fn receive(cx: &mut Context, message: Frame, audience: Audience) {
    match (message.tag(), audience) {
        (backend::READY_FOR_QUERY, _) => cx.backend.status = backend::transaction_status(message.body()),
        (backend::NOTIFICATION, _) => cx.client.notify(&message),
        (backend::PARAMETER_STATUS, _) => cx.client.set_parameter(&message),
        (backend::ERROR, _) => receive_error(cx, Report::read(message.body()), audience),
        (backend::NOTICE, _) => receive_notice(cx, Report::read(message.body()), audience),
        (backend::PARSE_COMPLETE | backend::BIND_COMPLETE | backend::CLOSE_COMPLETE, Audience::Client) => {
            cx.client.say(&message);
            cx.prepared.confirm();
        }
        (backend::COPY_IN, Audience::Client) => {
            cx.client.say(&message);
            cx.client.release();
            cx.backend.is_copying = true;
        }
        (_, Audience::Client) => cx.client.say(&message),
        (backend::FUNCTION_RESULT | backend::DATA_ROW, _) => {
            let answer = &mut cx.backend.answer;
            answer.earlier_result = answer.result.replace(message);
        }
        _ => {}
    }
}

fn receive_error(cx: &mut Context, report: Report, audience: Audience) {
    cx.backend.is_copying = false;
    match audience {
        _ if report.is_fatal() => cx.backend.fatal_error = Some(report),
        Audience::Client if cx.transaction.is_escorted => cx.backend.answer.error = Some(report),
        Audience::Client => cx.pass_on(report),
        Audience::Both => {
            cx.client.withdraw_completion();
            if !cx.has_failed() {
                cx.pass_on(report);
            }
        }
        Audience::Proxy | Audience::ProxyWithNotices => drop(cx.backend.answer.error.get_or_insert(report)),
    }
}

fn receive_notice(cx: &mut Context, report: Report, audience: Audience) {
    if let Some(question) = Question::read(&report) {
        return cx.ask(question);
    } else if let Some(handover) = Handover::read(&report) {
        return cx.act(Action::HandOver(handover));
    }
    if audience == Audience::Proxy {
        return;
    }
    let Some(report) = rewrite::notice(report, audience, cx.transaction.block, cx.request.position_offset) else {
        return;
    };
    if audience == Audience::Client {
        cx.client.settle_completion();
    }
    cx.client.append(report.frame().bytes());
    // A notice may be a sign of progress, so it is never held back.
    cx.client.release();
}
