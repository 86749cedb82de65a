//! Moves a request's body to the app and its answer to the client, both at once and a chunk at a
//! time. Pingora's general proxy loop does this with two channels per request; this is cheaper.

use std::future::poll_fn;
use std::pin::pin;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use http::{StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::Trip;
use super::pace::Awaiting;
use super::response::{frame, unframe};
use super::tools::ToolFilter;
use crate::proxy::body::body_failure;
use crate::proxy::exchange::Failure;
use crate::proxy::upstream::{AppError, Link, Part, Protocol};
use crate::proxy::wire::Wire;

/// A body up to this size is kept, in case an HTTP/2 app turns the request away unread.
const MOST_KEPT: usize = 64 << 10;

pub enum Fault {
    App(AppError),
    Client(Failure),
}

impl From<AppError> for Fault {
    fn from(error: AppError) -> Self {
        Self::App(error)
    }
}

fn client_gone(_: Box<pingora::Error>) -> Fault {
    Fault::Client(Failure::ClientGone)
}

#[derive(Clone, Copy, PartialEq)]
enum Upload {
    Going,
    Done,
    /// The app stopped reading. It may still have answered.
    Refused,
}

enum Event {
    FromApp(Result<Part, AppError>),
    FromClient(pingora::Result<Option<Bytes>>),
}

/// How much of its body the client has sent.
#[derive(Clone, Copy, PartialEq)]
enum Received {
    Nothing,
    Part,
    All,
}

pub struct Relay<'a> {
    trip: &'a Trip<'a>,
    session: &'a mut ServerSession,
    upload: Upload,
    received: Received,
    /// All that was received, for as long as it can be sent again.
    kept: Option<Vec<u8>>,
    answered: bool,
    filter: Option<Box<ToolFilter<'a>>>,
    /// Held back until the filter has seen the whole body, which it may yet refuse.
    held_head: Option<Box<ResponseHeader>>,
}

impl<'a> Relay<'a> {
    pub(super) fn new(trip: &'a Trip<'a>, session: &'a mut ServerSession) -> Self {
        Self {
            trip,
            session,
            upload: Upload::Done,
            received: Received::Nothing,
            kept: (trip.protocol == Protocol::Http2 || !trip.exchange.has_body).then(Vec::new),
            answered: false,
            filter: None,
            held_head: None,
        }
    }

    /// Whether [`Self::run`] can be called again, with another link.
    pub fn can_start_over(&self) -> bool {
        !self.answered && self.kept.is_some()
    }

    /// Gives whether the link can carry another request.
    pub async fn run(&mut self, link: &mut Link) -> Result<bool, Fault> {
        let (trip, exchange) = (self.trip, self.trip.exchange);
        let (head, additions) = trip
            .request_head(link.address())
            .map_err(|_| AppError::Broke("the request cannot be written"))?;
        link.send_head(head, additions, !exchange.has_body).await?;
        match trip.access.and_then(|access| access.body.clone()) {
            Some(body) => link.send(body, true).await?,
            None if !exchange.has_body => {}
            None if self.received == Received::Nothing => {
                (self.upload, self.received) = (Upload::Going, Received::Part);
                exchange.invite_body(self.session).await.map_err(Fault::Client)?;
            }
            None => self.send_up(link, self.kept.clone().unwrap_or_default().into()).await,
        }
        let mut client_first = false;
        loop {
            let event = self.next_event(link, client_first).await;
            // While both sides talk they take turns, so that a flood from one starves no other.
            client_first = self.upload == Upload::Going && matches!(event, Event::FromApp(_));
            match event {
                Event::FromClient(chunk) => self.pass_up(link, chunk).await?,
                Event::FromApp(part) => {
                    if self.pass_down(link, part?).await? {
                        return Ok(self.upload == Upload::Done);
                    }
                    trip.pace.moved(Awaiting::App);
                }
            }
        }
    }

    /// With no body left to read, the client's side only reports that it has left.
    async fn next_event(&mut self, link: &mut Link, client_first: bool) -> Event {
        let (outlet, inlet) = link.sides();
        let (upload, session, pace) = (self.upload, &mut *self.session, &self.trip.pace);
        let client = session.stream().filter(|_| self.answered).and_then(Wire::of).cloned();
        let mut next_part = pin!(inlet.next());
        let from_app = poll_fn(|cx| {
            let part = next_part.poll_unpin(cx).map(Event::FromApp);
            // Reading would send what has gathered, but Pingora stops at a pipelined request.
            if let Some(client) = client.as_ref().filter(|_| part.is_pending()) {
                client.send_gathered(cx);
            }
            part
        });
        let from_client = pin!(async {
            if upload == Upload::Going {
                outlet.room().await;
                pace.moved(Awaiting::Client);
            }
            Event::FromClient(session.read_body_or_idle(upload == Upload::Done).await)
        });
        let (Either::Left((event, _)) | Either::Right((event, _))) = match client_first {
            true => select(Either::Left(from_client), Either::Right(from_app)).await,
            false => select(Either::Right(from_app), Either::Left(from_client)).await,
        };
        event
    }

    async fn pass_up(
        &mut self,
        link: &mut Link,
        chunk: pingora::Result<Option<Bytes>>,
    ) -> Result<(), Fault> {
        let chunk = chunk.map_err(|error| Fault::Client(body_failure(self.session, &error)))?;
        let end = chunk.is_none() || self.session.is_body_done();
        self.received = if end { Received::All } else { Received::Part };
        let chunk = chunk.unwrap_or_default();
        self.kept.take_if(|kept| self.answered || kept.len() + chunk.len() > MOST_KEPT);
        if let Some(kept) = &mut self.kept {
            kept.extend_from_slice(&chunk);
        }
        if self.upload == Upload::Going {
            self.send_up(link, chunk).await;
        }
        Ok(())
    }

    async fn send_up(&mut self, link: &mut Link, chunk: Bytes) {
        let end = self.received == Received::All;
        self.upload = match link.send(chunk, end).await {
            Ok(()) if end => Upload::Done,
            Ok(()) => Upload::Going,
            Err(_) => Upload::Refused,
        };
        self.trip.pace.moved(Awaiting::App);
    }

    /// Gives whether that was the end of the answer.
    async fn pass_down(&mut self, link: &mut Link, part: Part) -> Result<bool, Fault> {
        match part {
            Part::Head(head, _) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                if !self.trip.websocket || !link.upgrade() {
                    return Err(AppError::Broke("it switched protocols unasked").into());
                }
                self.begin_answer(head, false).await?;
                self.upload = Upload::Going;
                Ok(false)
            }
            Part::Head(mut head, _) if head.status.is_informational() => {
                // We sent the 100 ourselves, and older clients know no other.
                if head.status != StatusCode::CONTINUE
                    && self.trip.exchange.head.version == Version::HTTP_11
                {
                    unframe(&mut head)?;
                    self.session.write_response_header(head).await.map_err(client_gone)?;
                }
                Ok(false)
            }
            Part::Head(head, end) => self.begin_answer(head, end).await.map(|()| end),
            Part::Data(data, end) => self.send_data(data, end).await.map(|()| end),
            Part::Trailers(trailers) => {
                if self.filter.is_some() {
                    return self.send_data(Bytes::new(), true).await.map(|()| true);
                }
                self.session
                    .write_response_trailers(trailers)
                    .await
                    .map_err(client_gone)
                    .map(|()| true)
            }
        }
    }

    async fn begin_answer(
        &mut self,
        mut head: Box<ResponseHeader>,
        end: bool,
    ) -> Result<(), Fault> {
        let trip = self.trip;
        self.answered = true;
        unframe(&mut head)?;
        if trip.route.mcp.is_some() {
            self.filter = trip.adapt_mcp_answer(&mut head, end)?;
        }
        trip.pace.allow(trip.upstream.idle_timeout);
        if self.filter.as_ref().is_some_and(|filter| filter.needs_whole_body()) {
            self.held_head = Some(head);
            return Ok(());
        }
        self.send_head(head, end).await
    }

    async fn send_head(&mut self, mut head: Box<ResponseHeader>, end: bool) -> Result<(), Fault> {
        let exchange = self.trip.exchange;
        if frame(&mut head, exchange.head).map_err(client_gone)? {
            self.session.set_keepalive(None);
        }
        exchange.send_head(self.session, head, end).await.map_err(client_gone)
    }

    async fn send_data(&mut self, mut data: Bytes, end: bool) -> Result<(), Fault> {
        if let Some(filter) = &mut self.filter {
            data = filter.pass(&data, end)?;
        }
        if let Some(head) = self.held_head.take_if(|_| end) {
            Box::pin(self.send_head(head, false)).await?;
        }
        if self.held_head.is_some() {
            return Ok(());
        }
        self.session.write_response_body(data, end).await.map_err(client_gone)
    }
}
