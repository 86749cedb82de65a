//! The relay's direction from the app to the client.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Weak;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::Trip;
use super::pace::Awaiting;
use super::relay::Fault;
use super::response::{frame, unframe};
use super::tools::ToolFilter;
use super::upload::Outlook;
use crate::proxy::sink::{Closed, Sink, StreamSink};
use crate::proxy::upstream::{AppError, Inlet, Part};
use crate::proxy::wire::Wire;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Going,
    /// The last chunk is written, but the client has not taken it.
    Ending,
    Done,
}

pub enum Event {
    Part(Result<Part, AppError>),
    Delivered,
    /// After its answer, while the upload goes on.
    AppClosed {
        cleanly: bool,
    },
    ClientGone,
}

pub struct Download<'a> {
    trip: &'a Trip<'a>,
    client: Sink,
    stage: Stage,
    /// The final answer's, once it has come.
    status: Option<StatusCode>,
    /// The app has said that it will close its connection.
    app_closes: bool,
    app_closed: bool,
    /// Only the end of the connection tells the client where the answer ends.
    ends_by_closing: bool,
    filter: Option<Box<ToolFilter<'a>>>,
    /// Held back until the filter has seen the whole body, which it may yet refuse.
    held_head: Option<Box<ResponseHeader>>,
}

fn client_gone(_: Box<pingora::Error>) -> Fault {
    Fault::CLIENT_GONE
}

impl<'a> Download<'a> {
    pub(super) fn new(trip: &'a Trip<'a>, session: &ServerSession) -> Self {
        let wire = session.stream().and_then(Wire::of).inspect(|wire| wire.set_waiting(false));
        Self {
            trip,
            client: wire.cloned().map_or(Sink::Unopened, Sink::Http1),
            stage: Stage::Going,
            status: None,
            app_closes: false,
            app_closed: false,
            ends_by_closing: false,
            filter: None,
            held_head: None,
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
        match self.client {
            Sink::Unopened => Outlook::Watch,
            Sink::Http1(_) if self.stage == Stage::Going && !upgraded => Outlook::Watch,
            _ => Outlook::Ignore,
        }
    }

    /// Can be cancelled.
    pub async fn next(&mut self, inlet: &mut Inlet) -> Event {
        let (client, stage, pace) = (&mut self.client, self.stage, &self.trip.pace);
        if stage == Stage::Done {
            return poll_fn(|cx| match client.poll_closed(cx) {
                Poll::Ready(Closed) => Poll::Ready(Event::ClientGone),
                Poll::Pending if self.app_closed => Poll::Pending,
                Poll::Pending => inlet.poll_closed(cx).map(|cleanly| Event::AppClosed { cleanly }),
            })
            .await;
        }
        let mut waited = false;
        let taken = poll_fn(|cx| {
            let taken =
                if stage == Stage::Ending { client.poll_flush(cx) } else { client.poll_room(cx) };
            if taken.is_pending() {
                waited = true;
                pace.wait_for(Awaiting::Reader);
            }
            if waited && client.has_moved() {
                pace.moved();
            }
            taken
        });
        match taken.await {
            Err(Closed) => return Event::ClientGone,
            Ok(()) if stage == Stage::Ending => return Event::Delivered,
            Ok(()) if waited => pace.wait_for(Awaiting::App),
            Ok(()) => {}
        }
        let mut part = pin!(inlet.next());
        poll_fn(|cx| match part.poll_unpin(cx) {
            Poll::Pending => client.poll_closed(cx).map(|Closed| Event::ClientGone),
            part => part.map(Event::Part),
        })
        .await
    }

    /// Most answers leave as they are written, and need no further turn of the relay.
    pub fn finish_at_once(&mut self, upload_is_over: bool) -> Result<(), Fault> {
        // A flush that has to wait is polled again at once, with the task's own waker.
        let mut cx = Context::from_waker(Waker::noop());
        if self.stage == Stage::Ending
            && let Poll::Ready(flushed) = self.client.poll_flush(&mut cx)
        {
            flushed.map_err(|Closed| Fault::CLIENT_GONE)?;
            self.delivered(upload_is_over);
        }
        Ok(())
    }

    pub fn delivered(&mut self, upload_is_over: bool) {
        self.stage = Stage::Done;
        if self.ends_by_closing && !upload_is_over {
            self.client.wire().inspect(|wire| wire.end_sending());
        }
    }

    /// Shows the client what it would see of the app: a connection closed in one direction.
    pub fn pass_on_close(&mut self, session: &mut ServerSession) {
        self.app_closed = true;
        session.set_keepalive(None);
        self.client.wire().inspect(|wire| wire.end_sending());
    }

    pub async fn pass(&mut self, part: Part, session: &mut ServerSession) -> Result<(), Fault> {
        let end = match part {
            Part::Head(mut head, _) if head.status.is_informational() && head.status != 101 => {
                // We sent the 100 ourselves, and older clients know no other.
                if head.status != StatusCode::CONTINUE
                    && self.trip.exchange.head.version == Version::HTTP_11
                {
                    unframe(&mut head)?;
                    session.set_close_on_response_before_downstream_finish(false);
                    let sent = session.write_response_header(head).await;
                    session.set_close_on_response_before_downstream_finish(true);
                    sent.map_err(client_gone)?;
                }
                false
            }
            Part::Head(head, end) => self.begin(head, end, session).await.map(|()| end)?,
            Part::Data(data, end) => self.send_data(data, end, session).await.map(|()| end)?,
            Part::Trailers(trailers) => {
                match &mut self.client {
                    Sink::Http2(stream) if self.filter.is_none() => stream.write_trailers(trailers),
                    _ => self.send_data(Bytes::new(), true, session).await?,
                }
                true
            }
        };
        if end {
            self.stage = Stage::Ending;
        }
        Ok(())
    }

    async fn begin(
        &mut self,
        mut head: Box<ResponseHeader>,
        end: bool,
        session: &mut ServerSession,
    ) -> Result<(), Fault> {
        let trip = self.trip;
        self.status = Some(head.status);
        self.app_closes = unframe(&mut head)?;
        if trip.route.mcp.is_some() {
            self.filter = trip.adapt_mcp_answer(&mut head, end)?;
        }
        trip.pace.allow(trip.upstream.idle_timeout);
        if self.filter.as_ref().is_some_and(|filter| filter.needs_whole_body()) {
            self.held_head = Some(head);
            return Ok(());
        }
        self.send_head(head, end, session).await
    }

    async fn send_head(
        &mut self,
        mut head: Box<ResponseHeader>,
        end: bool,
        session: &mut ServerSession,
    ) -> Result<(), Fault> {
        let exchange = self.trip.exchange;
        self.ends_by_closing = frame(&mut head, exchange.head).map_err(client_gone)?;
        if self.ends_by_closing {
            session.set_keepalive(None);
        }
        // Many clients stop sending when an early answer says `Connection: close`.
        session
            .set_close_on_response_before_downstream_finish(self.app_closes || self.is_refusal());
        exchange.send_head(session, head, end).await.map_err(client_gone)?;
        match session {
            // Pingora's own write holds the session while it waits, and cannot be cancelled.
            ServerSession::H2(stream) => {
                let body = stream.take_response_body_writer().ok_or(Fault::CLIENT_GONE)?;
                self.client = Sink::Http2(StreamSink::new(body, Weak::new()));
            }
            _ if end => session.finish_body().await.map_err(client_gone)?,
            _ => {}
        }
        Ok(())
    }

    async fn send_data(
        &mut self,
        mut data: Bytes,
        end: bool,
        session: &mut ServerSession,
    ) -> Result<(), Fault> {
        if let Some(filter) = &mut self.filter {
            data = filter.pass(&data, end)?;
        }
        if let Some(head) = self.held_head.take_if(|_| end) {
            Box::pin(self.send_head(head, false, session)).await?;
        }
        match &mut self.client {
            _ if self.held_head.is_some() => {}
            Sink::Http2(stream) => stream.write(data, end),
            // Told of a WebSocket's end, Pingora would stop reading the other direction.
            _ => {
                let end = end && !self.ends_by_closing;
                session.write_response_body(data, end).await.map_err(client_gone)?
            }
        }
        Ok(())
    }
}

/// A revocation drops the relay. Whoever concludes the exchange takes over from here.
impl Drop for Download<'_> {
    fn drop(&mut self) {
        match std::mem::replace(&mut self.client, Sink::Unopened) {
            Sink::Unopened => {}
            Sink::Http1(wire) => wire.set_waiting(true),
            Sink::Http2(stream) => *self.trip.exchange.answer_stream.lock() = Some(stream),
        }
    }
}
