//! Moves a request's body to the app and its answer to the client, both at once and a chunk at a
//! time. Pingora's general proxy loop does this with two channels per request; this is cheaper.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use super::Trip;
use super::mcp::ToolFilter;
use super::scrub::{is_hop_by_hop, named_in_connection};
use crate::proxy::answer::body_failure;
use crate::proxy::exchange::Failure;
use crate::proxy::upstream::{AppError, Link, Part};
use crate::proxy::watch::Awaiting;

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

pub struct Relay<'a> {
    trip: &'a Trip<'a>,
    session: &'a mut ServerSession,
    upload: Upload,
    answered: bool,
    filter: Option<Box<ToolFilter<'a>>>,
}

impl<'a> Relay<'a> {
    pub(super) fn new(trip: &'a Trip<'a>, session: &'a mut ServerSession) -> Self {
        Self { trip, session, upload: Upload::Done, answered: false, filter: None }
    }

    pub fn has_answered(&self) -> bool {
        self.answered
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
            None if exchange.has_body => {
                self.upload = Upload::Going;
                exchange.invite_body(self.session).await.map_err(Fault::Client)?;
            }
            None => {}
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
        let from_app = pin!(async { Event::FromApp(inlet.next().await) });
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
        let chunk = chunk.map_err(|error| Fault::Client(body_failure(&error)))?;
        if self.upload == Upload::Going {
            let end = chunk.is_none() || self.session.is_body_done();
            self.upload = match link.send(chunk.unwrap_or_default(), end).await {
                Ok(()) if end => Upload::Done,
                Ok(()) => Upload::Going,
                Err(_) => Upload::Refused,
            };
            self.trip.pace.moved(Awaiting::App);
        }
        Ok(())
    }

    /// Gives whether that was the end of the answer.
    async fn pass_down(&mut self, link: &mut Link, part: Part) -> Result<bool, Fault> {
        match part {
            Part::Head(head, _) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                if !self.trip.websocket || !link.upgrade() {
                    return Err(AppError::Broke("it switched protocols unasked").into());
                }
                self.send_head(head, false).await?;
                self.upload = Upload::Going;
                Ok(false)
            }
            Part::Head(mut head, _) if head.status.is_informational() => {
                // We sent the 100 ourselves, and older clients know no other.
                if head.status != StatusCode::CONTINUE
                    && self.trip.exchange.head.version == Version::HTTP_11
                {
                    remove_hop_by_hop(&mut head);
                    self.session.write_response_header(head).await.map_err(client_gone)?;
                }
                Ok(false)
            }
            Part::Head(head, end) => self.send_head(head, end).await.map(|()| end),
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

    async fn send_head(&mut self, mut head: Box<ResponseHeader>, end: bool) -> Result<(), Fault> {
        let (trip, request) = (self.trip, self.trip.exchange.head);
        let upgrade = head
            .headers
            .get(UPGRADE)
            .filter(|_| head.status == StatusCode::SWITCHING_PROTOCOLS)
            .cloned();
        remove_hop_by_hop(&mut head);
        if trip.route.mcp.is_some() {
            self.filter = trip.adapt_mcp_answer(&mut head, end)?;
        }
        let bodiless =
            request.method == Method::HEAD || matches!(head.status.as_u16(), 101 | 204 | 304);
        let framed = match upgrade {
            Some(upgrade) => head
                .insert_header(UPGRADE, upgrade)
                .and_then(|()| head.insert_header(CONNECTION, "Upgrade")),
            // An HTTP/1.0 client reads until we close, and HTTP/2 has frames of its own.
            None if bodiless
                || request.version != Version::HTTP_11
                || head.headers.contains_key(CONTENT_LENGTH) =>
            {
                Ok(())
            }
            None => head.insert_header(TRANSFER_ENCODING, "chunked"),
        };
        framed.map_err(client_gone)?;
        self.answered = true;
        trip.pace.allow(trip.upstream.idle_timeout);
        trip.exchange.send_head(self.session, head, end).await.map_err(client_gone)
    }

    async fn send_data(&mut self, mut data: Bytes, end: bool) -> Result<(), Fault> {
        if let Some(filter) = &mut self.filter {
            data = filter.pass(&data, end)?;
        }
        self.session.write_response_body(data, end).await.map_err(client_gone)
    }
}

fn remove_hop_by_hop(head: &mut ResponseHeader) {
    let named = named_in_connection(&head.headers);
    let is_hop = |name: &&HeaderName| is_hop_by_hop(name.as_str()) || named.contains(name);
    while let Some(name) = head.headers.keys().find(is_hop).cloned() {
        head.remove_header(&name);
    }
}
