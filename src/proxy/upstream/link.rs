//! One request to the app, in HTTP/1.1 or HTTP/2. Sending never waits, and [`Inlet::next`] can be
//! cancelled, so one loop can move both directions.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use h2::RecvStream;
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, Uri};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession;

use super::AppError;
use super::server::Server;
use crate::config::Address;
use crate::proxy::additions::Additions;
use crate::proxy::sink::{Sink, StreamSink};
use crate::proxy::wire::Wire;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

/// A piece of the app's answer. The flag says that it is the last.
pub enum Part {
    Head(Box<ResponseHeader>, bool),
    Data(Bytes, bool),
    Trailers(HeaderMap),
}

pub struct Link {
    server: Arc<Server>,
    pub reused: bool,
    outlet: Sink,
    inlet: Inlet,
    seat: Option<Seat>,
}

/// A request's place on an HTTP/2 connection.
pub(super) struct Seat {
    pub sender: SendRequest<Bytes>,
    /// Counts the request on its connection.
    pub _stream: Arc<()>,
    /// Counts it while it waits for the app's window.
    pub blocked: Weak<()>,
}

/// The side that the answer comes in by.
#[expect(clippy::large_enum_variant, reason = "a box would cost every request an allocation")]
pub enum Inlet {
    Http1(HttpSession),
    Http2Head(Option<ResponseFuture>),
    Http2Body(RecvStream),
}

impl Link {
    pub(super) fn http1(server: Arc<Server>, wire: Wire, reused: bool) -> Self {
        Self {
            server,
            reused,
            inlet: Inlet::Http1(HttpSession::new(wire.stream())),
            outlet: Sink::Http1(wire),
            seat: None,
        }
    }

    pub(super) fn http2(server: Arc<Server>, seat: Seat, reused: bool) -> Self {
        let (outlet, inlet) = (Sink::Unopened, Inlet::Http2Head(None));
        Self { server, reused, outlet, inlet, seat: Some(seat) }
    }

    pub fn address(&self) -> &Address {
        &self.server.address
    }

    pub fn sides(&mut self) -> (&mut Sink, &mut Inlet) {
        (&mut self.outlet, &mut self.inlet)
    }

    pub async fn send_head(
        &mut self,
        head: Box<RequestHeader>,
        additions: Additions,
        end: bool,
    ) -> Result<(), AppError> {
        match (&mut self.outlet, &mut self.inlet, &mut self.seat) {
            (Sink::Http1(wire), Inlet::Http1(session), _) => {
                wire.add_to_head(additions);
                session.write_request_header(head).await?;
            }
            (_, _, Some(Seat { sender, blocked, .. })) => {
                let mut parts = http::request::Parts::from(*head);
                parts.headers.extend(additions.into_map());
                let host = parts.headers.remove(http::header::HOST);
                parts.version = http::Version::HTTP_2;
                parts.uri = Uri::builder()
                    .scheme(if self.server.address.tls { "https" } else { "http" })
                    .authority(host.as_ref().map_or(&[][..], |host| host.as_bytes()))
                    .path_and_query(
                        parts.uri.path_and_query().map_or("/", |target| target.as_str()),
                    )
                    .build()
                    .map_err(|_| AppError::Broke("the target cannot be written in HTTP/2"))?;
                let (answer, body) =
                    sender.send_request(http::Request::from_parts(parts, ()), end)?;
                self.outlet = Sink::Http2(StreamSink::new(body, std::mem::take(blocked)));
                self.inlet = Inlet::Http2Head(Some(answer));
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn send(&mut self, data: Bytes, end: bool) -> Result<(), AppError> {
        match (&mut self.outlet, &mut self.inlet) {
            (Sink::Http1(wire), Inlet::Http1(session)) => {
                // An empty chunk would end a chunked body.
                if !data.is_empty() {
                    session.write_body(&data).await?;
                }
                if end && session.was_upgraded() {
                    // Told of a WebSocket's end, Pingora would stop reading the other direction.
                    wire.end_sending();
                } else if end {
                    session.finish_body().await?;
                }
            }
            (Sink::Http2(body), _) => body.write(data, end),
            _ => {}
        }
        Ok(())
    }

    /// After a 101, makes the request's side a stream as well. False if the app did not upgrade.
    pub fn upgrade(&mut self) -> bool {
        let Inlet::Http1(session) = &mut self.inlet else { return false };
        session.maybe_upgrade_body_writer();
        session.was_upgraded()
    }

    pub fn is_upgraded(&self) -> bool {
        matches!(&self.inlet, Inlet::Http1(session) if session.was_upgraded())
    }

    /// For a request and an answer that are both complete.
    pub async fn release(self, worker: usize) {
        if let (Sink::Http1(wire), Inlet::Http1(mut session)) = (self.outlet, self.inlet) {
            session.respect_keepalive();
            if session.will_keepalive() && session.reuse().await.is_some() {
                self.server.keep(worker, wire, Instant::now());
            }
        }
    }
}

impl Inlet {
    /// After the answer's end. Gives whether the app closed its connection in good order.
    pub fn poll_closed(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let Self::Http1(session) = self else { return Poll::Pending };
        Wire::of(session.stream()).map_or(Poll::Pending, |wire| wire.poll_closed(cx))
    }

    pub async fn next(&mut self) -> Result<Part, AppError> {
        match self {
            Self::Http1(session) => Ok(match session.read_response_task().await? {
                HttpTask::Header(head, end) => Part::Head(head, end),
                HttpTask::Body(data, end) | HttpTask::UpgradedBody(data, end) => {
                    Part::Data(data.unwrap_or_default(), end)
                }
                HttpTask::Trailer(_) | HttpTask::Done => Part::Data(Bytes::new(), true),
                HttpTask::Failed(error) => return Err(error.into()),
            }),
            Self::Http2Head(answer) => {
                let answer = answer.as_mut().ok_or(AppError::Broke("no request was sent"))?;
                let (head, body) = answer.await?.into_parts();
                let end = body.is_end_stream();
                *self = Self::Http2Body(body);
                Ok(Part::Head(ResponseHeader::from(head).into(), end))
            }
            Self::Http2Body(body) => match body.data().await.transpose()? {
                Some(data) => {
                    body.flow_control().release_capacity(data.len())?;
                    Ok(Part::Data(data, false))
                }
                None => Ok(body
                    .trailers()
                    .await?
                    .map_or(Part::Data(Bytes::new(), true), Part::Trailers)),
            },
        }
    }
}
