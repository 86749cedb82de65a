//! The client's side of one request: reading its body, and writing its answer.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use http::{HeaderMap, Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::batching::after_other_requests;
use super::error::{ClientError, InvalidRequest};
use super::extra_headers::ExtraHeaders;
use super::request::Request;
use super::sink::StreamSink;
use super::timer::Timer;
use super::workarounds;
use crate::room::LIMITS;

/// These bound a whole body, the first for each 4 MiB of its limit. The relay times pauses instead, since a stream may last.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// An unread body up to this size is read and dropped, which keeps the connection.
const MAX_DISCARDED: u64 = 64 << 10;
const MAX_UNWAITED: usize = 1 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Completion {
    /// The client has a whole answer, so its connection may go on.
    Whole,
    CutShort,
}

pub struct Downstream<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) session: &'a mut ServerSession,
    pub(super) timer: &'a Timer,
    stopping: &'a AtomicBool,
    /// The HTTP/2 stream of an answer that the relay began, once the relay is over.
    pub(super) unfinished: Option<StreamSink>,
    /// The start of a body that was too large to read whole, in case it is forwarded all the same.
    pub(super) read_ahead: Option<Bytes>,
}

impl<'a> Downstream<'a> {
    pub fn new(
        request: &'a Request<'a>,
        session: &'a mut ServerSession,
        timer: &'a Timer,
        stopping: &'a AtomicBool,
    ) -> Self {
        Self { request, session, timer, stopping, unfinished: None, read_ahead: None }
    }

    /// Reads a body whole, and stops as soon as it is known to be longer than `limit`.
    pub async fn read_body(&mut self, limit: usize) -> Result<Bytes, ClientError> {
        let (timer, too_large) = (self.timer, InvalidRequest::BodyTooLarge { limit });
        if self.request.content_length().is_some_and(|length| length > limit as u64) {
            return Err(too_large.into());
        }
        let seat = &self.request.seat;
        let read = async {
            self.send_continue().await?;
            let (mut body, declared) =
                (Vec::new(), self.request.content_length().map(|length| length as usize));
            while self.request.has_body {
                let chunk = self.session.read_request_body().await;
                let Some(chunk) =
                    chunk.map_err(|error| workarounds::body_error(self.session, &error))?
                else {
                    break;
                };
                if chunk.len() > body.capacity() - body.len() {
                    let needed = body.len() + chunk.len();
                    let capacity =
                        LIMITS.buffer_for(grown(body.capacity(), needed, declared, limit));
                    seat.hold(capacity - body.capacity())?;
                    body.reserve_exact(capacity - body.len());
                }
                body.extend_from_slice(&chunk);
                if body.len() > limit {
                    self.read_ahead = Some(body.into());
                    return Err(too_large.into());
                }
            }
            Ok(body.into())
        };
        let read = async {
            tokio::select! { biased; read = read => read, full = seat.shed() => Err(full.into()) }
        };
        let time = READ_TIMEOUT * (limit >> 22).max(1) as u32;
        timer.within(time, pin!(read)).await.unwrap_or(Err(InvalidRequest::BodyTooSlow.into()))
    }

    /// Tells a client that is waiting for permission to send its body that it may.
    pub async fn send_continue(&mut self) -> Result<(), ClientError> {
        let Request { head, has_body, .. } = self.request;
        let expect = head.headers.get(EXPECT).map(|value| value.as_bytes());
        let expects = expect.is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue"));
        if *has_body && expects && head.version == Version::HTTP_11 {
            let head = ResponseHeader::build(StatusCode::CONTINUE, Some(0));
            let head = head.map_err(|_| ClientError::Gone)?;
            workarounds::write_informational(self.session, head.into()).await?;
        }
        Ok(())
    }

    /// Writes an answer of our own.
    pub async fn respond(
        &mut self,
        mut head: Box<ResponseHeader>,
        extra: ExtraHeaders,
        body: Bytes,
    ) -> Result<(), ClientError> {
        let (request, timer) = (self.request, self.timer);
        let write = async {
            let sized =
                head.status == StatusCode::NO_CONTENT || head.headers.contains_key(CONTENT_LENGTH);
            if !sized && !request.is_grpc() {
                head.insert_header(CONTENT_LENGTH, body.len())?;
            }
            let short = request.content_length().is_some_and(|length| length <= MAX_DISCARDED);
            self.session.set_close_on_response_before_downstream_finish(
                !short || request.head.headers.contains_key(EXPECT),
            );
            after_other_requests().await;
            let bodiless = body.is_empty() || request.head.method == Method::HEAD;
            self.send_head(head, extra, bodiless).await?;
            match self.session {
                _ if bodiless => Ok(()),
                // Queued, or a client that gives no window could keep a task for each refusal.
                ServerSession::H2(stream) if body.len() <= MAX_UNWAITED => {
                    stream
                        .take_response_body_writer()
                        .map(|mut writer| writer.send_data(body, true));
                    Ok(())
                }
                _ => self.session.write_response_body(body, true).await,
            }
        };
        timer.within(WRITE_TIMEOUT, pin!(write)).await.and_then(Result::ok).ok_or(ClientError::Gone)
    }

    /// Every final answer's head leaves through here, the app's and our own.
    pub(super) async fn send_head(
        &mut self,
        mut head: Box<ResponseHeader>,
        extra: ExtraHeaders,
        end: bool,
    ) -> pingora::Result<()> {
        head.set_version(Version::HTTP_11);
        if self.stopping.load(Relaxed) || self.request.connection.is_past_cap() {
            self.session.set_keepalive(None);
        }
        if let ServerSession::H2(stream) = self.session {
            extra.insert_into(&mut head)?;
            return stream.write_response_header(head, end);
        }
        match self.session.stream().and_then(workarounds::buffered_stream) {
            Some(stream) => stream.add_to_head(extra),
            None => extra.insert_into(&mut head)?,
        }
        self.session.write_response_header(head).await
    }

    /// Has an HTTP/1 connection close after its answer.
    pub fn send_away(&mut self) {
        self.session.set_keepalive(None);
    }

    /// The status of the last head that was sent, unless that was a `100 Continue`.
    pub fn status_sent(&self) -> Option<u16> {
        self.session.response_written().map(|head| head.status.as_u16()).filter(|it| *it > 100)
    }

    /// Ends an answer before its time. It is whole only if `trailers` could go out to say why.
    pub fn abort(&mut self, trailers: Option<HeaderMap>) -> Completion {
        match self.unfinished.take().is_some_and(|stream| stream.cut(trailers)) {
            true => Completion::Whole,
            false => Completion::CutShort,
        }
    }
}

/// A body's buffer grows with what has come, since a length that is only declared must take no room.
/// An eighth of it earns the whole, because the buffers that it outgrows are freed only later.
fn grown(capacity: usize, needed: usize, declared: Option<usize>, limit: usize) -> usize {
    match declared {
        Some(length) if needed >= length / 8 => length.max(needed),
        _ => (2 * capacity).min(limit).max(needed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_takes_under_twice_its_length_and_only_as_it_comes() {
        for length in (1..200).map(|step| step * 77_777) {
            let (mut capacity, mut allocated) = (0, 0);
            for needed in (1000..length).step_by(64 << 10).chain([length]) {
                if needed > capacity {
                    capacity = grown(capacity, needed, Some(length), 64 << 20);
                    allocated += capacity;
                    assert!(capacity / 8 <= needed, "{capacity} for {needed} of {length}");
                }
            }
            assert!(capacity == length && allocated < 2 * length, "{allocated} for {length}");
        }
    }
}
