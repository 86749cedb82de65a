//! The relay's direction from the app to the client.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Weak;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{HeaderName, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::buffers::Buffers;
use super::hooks::BodyFilter;
use super::idle_timer::Awaiting;
use super::plan::Plan;
use super::upload::Outlook;
use crate::transport::batching::after_other_requests;
use crate::transport::downstream::Downstream;
use crate::transport::error::{RelayError, UpstreamError};
use crate::transport::framing::{BodyEnd, Keeping, Unframed, frame, unframe};
use crate::transport::sink::{Closed, Sink, StreamSink};
use crate::transport::upstream::{ResponsePart, ResponseReader, is_interim};
use crate::transport::workarounds;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Going,
    /// The last chunk is written, but the client has not taken it.
    Ending,
    Done,
}

pub enum Event {
    Part(Result<ResponsePart, UpstreamError>),
    Delivered,
    /// After its answer, while the upload goes on.
    AppClosed {
        cleanly: bool,
    },
    ClientGone,
}

pub enum Next<'r> {
    Event(Event),
    /// A piece of a long body, which is passed on from where it was read.
    Lent(&'r [u8]),
}

pub struct Download<'a> {
    plan: &'a Plan<'a>,
    sink: Sink,
    stage: Stage,
    /// The final answer's, once it has come.
    status: Option<StatusCode>,
    /// The app has said that it will close its connection.
    app_closes: bool,
    app_closed: bool,
    /// Only the end of the connection tells the client where the answer ends.
    ends_by_closing: bool,
    /// A long body is not worth copying. A short one is, to leave in a burst with other answers.
    is_long: bool,
    filter: Option<Box<dyn BodyFilter + 'a>>,
    /// Held back until the filter has seen the whole body, which it may yet refuse.
    held_head: Option<Unframed>,
    buffers: Buffers<'a>,
}

fn client_gone(_: Box<pingora::Error>) -> RelayError {
    RelayError::CLIENT_GONE
}

impl<'a> Download<'a> {
    pub fn new(plan: &'a Plan<'a>, session: &ServerSession) -> Self {
        let stream = session.stream().and_then(workarounds::buffered_stream);
        stream.inspect(|stream| stream.set_waiting(false));
        Self {
            plan,
            sink: stream.cloned().map_or(Sink::Unopened, Sink::Http1),
            stage: Stage::Going,
            status: None,
            app_closes: false,
            app_closed: false,
            ends_by_closing: false,
            is_long: false,
            filter: None,
            held_head: None,
            buffers: Buffers::new(plan),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.status.is_some()
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    pub fn is_refusal(&self) -> bool {
        self.status.is_some_and(|status| status.as_u16() >= 400)
    }

    pub fn leaves_app_open(&self) -> bool {
        !self.app_closes && !self.app_closed
    }

    /// An HTTP/1 client's leaving shows only to a read. But a WebSocket's half-close is no leaving,
    /// and neither is one that comes when the whole answer is on its way.
    pub fn outlook(&self) -> Outlook {
        let upgraded = self.status == Some(StatusCode::SWITCHING_PROTOCOLS);
        match self.sink {
            Sink::Unopened => Outlook::Watch,
            Sink::Http1(_) if self.stage == Stage::Going && !upgraded => Outlook::Watch,
            _ => Outlook::Ignore,
        }
    }

    /// Can be cancelled.
    pub async fn next<'r>(&mut self, reader: &'r mut ResponseReader) -> Next<'r> {
        let (sink, stage, idle_timer) = (&mut self.sink, self.stage, &self.plan.idle_timer);
        if stage == Stage::Done {
            return poll_fn(|cx| match sink.poll_closed(cx) {
                Poll::Ready(Closed) => Poll::Ready(Event::ClientGone),
                Poll::Pending if self.app_closed => Poll::Pending,
                Poll::Pending => {
                    reader.poll_closed(cx).map(|end| Event::AppClosed { cleanly: end.is_ok() })
                }
            })
            .map(Next::Event)
            .await;
        }
        let mut waited = false;
        let taken = poll_fn(|cx| {
            let taken =
                if stage == Stage::Ending { sink.poll_flush(cx) } else { sink.poll_room(cx) };
            if taken.is_pending() {
                waited = true;
                idle_timer.wait_for(Awaiting::Reader);
            }
            if waited && sink.has_moved() {
                idle_timer.moved();
            }
            taken
        });
        match taken.await {
            Err(Closed) => return Next::Event(Event::ClientGone),
            Ok(()) if stage == Stage::Ending => return Next::Event(Event::Delivered),
            Ok(()) if waited => idle_timer.wait_for(Awaiting::App),
            Ok(()) => {}
        }
        let borrows =
            self.is_long && self.filter.is_none() && sink.stream().is_some() && reader.can_lend();
        let failed = |error| Next::Event(Event::Part(Err(error)));
        let mut next = pin!(match borrows {
            true => reader.lend().map(|piece| piece.map_or_else(failed, Next::Lent)).left_future(),
            false => reader.next().map(|part| Next::Event(Event::Part(part))).right_future(),
        });
        poll_fn(|cx| match next.poll_unpin(cx) {
            Poll::Pending => sink.poll_closed(cx).map(|Closed| Next::Event(Event::ClientGone)),
            next => next,
        })
        .await
    }

    /// Most answers leave as they are written, and need no further turn of the relay.
    pub fn finish_at_once(&mut self, upload_is_over: bool) -> Result<(), RelayError> {
        // A flush that has to wait is polled again at once, with the task's own waker.
        let mut cx = Context::from_waker(Waker::noop());
        if self.stage == Stage::Ending
            && let Poll::Ready(flushed) = self.sink.poll_flush(&mut cx)
        {
            flushed.map_err(|Closed| RelayError::CLIENT_GONE)?;
            self.delivered(upload_is_over);
        }
        Ok(())
    }

    pub fn delivered(&mut self, upload_is_over: bool) {
        self.stage = Stage::Done;
        if self.ends_by_closing && !upload_is_over {
            self.sink.stream().inspect(|stream| stream.end_sending());
        }
    }

    /// Shows the client what it would see of the app: a connection closed in one direction.
    pub fn pass_on_close(&mut self, session: &mut ServerSession) {
        self.app_closed = true;
        session.set_keepalive(None);
        self.sink.stream().inspect(|stream| stream.end_sending());
    }

    pub async fn pass(
        &mut self,
        part: ResponsePart,
        reader: &ResponseReader,
        client: &mut Downstream<'_>,
    ) -> Result<(), RelayError> {
        let end = match part {
            ResponsePart::Head(_) if is_interim(reader.head()?.status) => {
                let head = reader.head()?;
                // We sent the 100 ourselves, and older clients know no other.
                if head.status != StatusCode::CONTINUE
                    && self.plan.request.head.version == Version::HTTP_11
                {
                    let head = unframe(head, Keeping::Spelled)?.head;
                    Box::pin(workarounds::write_informational(client.session, head)).await?;
                }
                false
            }
            ResponsePart::Head(end) => {
                self.begin(reader.head()?, end, client).await.map(|()| end)?
            }
            ResponsePart::Data(data, end) => {
                self.send_data(data, end, client).await.map(|()| end)?
            }
            ResponsePart::Trailers(trailers) => {
                match &mut self.sink {
                    Sink::Http2(stream) if self.filter.is_none() => stream.write_trailers(trailers),
                    _ => self.send_data(Bytes::new(), true, client).await?,
                }
                true
            }
        };
        if end {
            self.stage = Stage::Ending;
        }
        Ok(())
    }

    pub async fn pass_lent(
        &mut self,
        piece: &[u8],
        client: &mut Downstream<'_>,
    ) -> Result<(), RelayError> {
        self.buffers.count_chunk(piece.len(), false)?;
        // An empty chunk would end a chunked body.
        if let (ServerSession::H1(session), [_, ..]) = (&mut *client.session, piece) {
            session.write_body(piece).await.map_err(client_gone)?;
        }
        Ok(())
    }

    fn keeping(&self, head: &ResponseHeader) -> Keeping {
        let is_read = |name: &HeaderName| name == TRAILER || self.plan.hooks.reads(name.as_str());
        match self.sink {
            Sink::Unopened | Sink::Http2(_) => Keeping::Folded,
            _ if head.status.is_informational() || head.headers.keys().any(is_read) => {
                Keeping::Spelled
            }
            Sink::Http1(_) => Keeping::Lines,
        }
    }

    async fn begin(
        &mut self,
        from: &ResponseHeader,
        end: bool,
        client: &mut Downstream<'_>,
    ) -> Result<(), RelayError> {
        let plan = self.plan;
        self.status = Some(from.status);
        let mut answer = unframe(from, self.keeping(from))?;
        self.app_closes = answer.app_closes;
        if !end {
            let length = answer.head.headers.get(CONTENT_LENGTH).filter(|digits| digits.len() > 4);
            if let Some(length) = length.and_then(|digits| digits.to_str().ok()?.parse().ok()) {
                self.buffers.count_body(length)?;
                self.is_long = true;
            }
            self.filter = plan.hooks.body_filter(&mut answer.head)?;
        }
        plan.idle_timer.allow(plan.upstream.idle_timeout);
        if self.filter.as_ref().is_some_and(|filter| filter.needs_whole_body()) {
            self.held_head = Some(answer);
            return Ok(());
        }
        self.send_head(answer, end, client).await
    }

    async fn send_head(
        &mut self,
        Unframed { mut head, lines: mut extra, .. }: Unframed,
        end: bool,
        client: &mut Downstream<'_>,
    ) -> Result<(), RelayError> {
        self.plan
            .hooks
            .response_head(&mut head, &mut extra)
            .map_err(|_| UpstreamError::Broke("a header of its answer cannot be passed on"))?;
        self.ends_by_closing =
            frame(&mut head, &self.plan.request.head).map_err(client_gone)? == BodyEnd::ByClosing;
        if self.ends_by_closing {
            client.session.set_keepalive(None);
        }
        // Many clients stop sending when an early answer says `Connection: close`.
        client
            .session
            .set_close_on_response_before_downstream_finish(self.app_closes || self.is_refusal());
        client.send_head(head, extra, end).await.map_err(client_gone)?;
        match client.session {
            // Pingora's own write holds the session while it waits, and cannot be cancelled.
            ServerSession::H2(stream) => {
                let body = stream.take_response_body_writer().ok_or(RelayError::CLIENT_GONE)?;
                self.sink = Sink::Http2(StreamSink::new(body, Weak::new()));
            }
            _ if end => client.session.finish_body().await.map_err(client_gone)?,
            _ => {}
        }
        Ok(())
    }

    async fn send_data(
        &mut self,
        mut data: Bytes,
        end: bool,
        client: &mut Downstream<'_>,
    ) -> Result<(), RelayError> {
        self.buffers.count_chunk(data.len(), end)?;
        if let Some(needed) = self.filter.as_ref().map(|filter| filter.bytes_needed()) {
            self.buffers.count(needed)?;
        }
        if let Some(filter) = &mut self.filter {
            data = filter.filter(&data, end)?;
        }
        if let Some(head) = self.held_head.take_if(|_| end) {
            Box::pin(self.send_head(head, false, client)).await?;
        }
        match &mut self.sink {
            _ if self.held_head.is_some() => {}
            Sink::Http2(stream) => stream.write(data, end),
            // Told of a WebSocket's end, Pingora would stop reading the other direction.
            _ => {
                let end = end && !self.ends_by_closing;
                if end {
                    after_other_requests().await;
                }
                if end && !client.request.has_body && client.session.get_keepalive().is_none() {
                    self.sink.stream().inspect(|stream| stream.hold_for_close(data.len()));
                }
                client.session.write_response_body(data, end).await.map_err(client_gone)?
            }
        }
        Ok(())
    }

    /// Leaves the client's side as it was found, and returns the stream of an HTTP/2 answer.
    pub fn release(&mut self) -> Option<StreamSink> {
        self.sink.stream().inspect(|stream| stream.set_waiting(true));
        let Sink::Http2(stream) = std::mem::replace(&mut self.sink, Sink::Unopened) else {
            return None;
        };
        Some(stream)
    }
}
