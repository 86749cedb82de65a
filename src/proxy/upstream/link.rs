//! One request to the app, in HTTP/1.1 or HTTP/2. Sending never waits, and both [`Outlet::room`]
//! and [`Inlet::next`] can be cancelled, so one loop can move both directions.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Uri};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession;

use super::AppError;
use super::server::Server;
use crate::config::Address;
use crate::proxy::additions::Additions;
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
    outlet: Outlet,
    inlet: Inlet,
    /// Counts this request on its HTTP/2 connection.
    _stream: Option<Arc<()>>,
}

/// The side that says when the app can take more.
pub enum Outlet {
    Http1(Wire),
    Http2Unsent(SendRequest<Bytes>),
    Http2(SendStream<Bytes>),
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
            outlet: Outlet::Http1(wire),
            _stream: None,
        }
    }

    pub(super) fn http2(
        server: Arc<Server>,
        sender: SendRequest<Bytes>,
        stream: Arc<()>,
        reused: bool,
    ) -> Self {
        Self {
            server,
            reused,
            outlet: Outlet::Http2Unsent(sender),
            inlet: Inlet::Http2Head(None),
            _stream: Some(stream),
        }
    }

    pub fn address(&self) -> &Address {
        &self.server.address
    }

    pub fn sides(&mut self) -> (&mut Outlet, &mut Inlet) {
        (&mut self.outlet, &mut self.inlet)
    }

    pub async fn send_head(
        &mut self,
        head: Box<RequestHeader>,
        additions: Additions,
        end: bool,
    ) -> Result<(), AppError> {
        match (&mut self.outlet, &mut self.inlet) {
            (Outlet::Http1(wire), Inlet::Http1(session)) => {
                wire.add_to_head(additions);
                session.write_request_header(head).await?;
            }
            (Outlet::Http2Unsent(sender), _) => {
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
                (self.outlet, self.inlet) = (Outlet::Http2(body), Inlet::Http2Head(Some(answer)));
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn send(&mut self, data: Bytes, end: bool) -> Result<(), AppError> {
        match (&mut self.outlet, &mut self.inlet) {
            (_, Inlet::Http1(session)) => {
                // An empty chunk would end a chunked body.
                if !data.is_empty() {
                    session.write_body(&data).await?;
                }
                if end {
                    session.finish_body().await?;
                }
            }
            (Outlet::Http2(body), _) => body.send_data(data, end)?,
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

    /// For a request and an answer that are both complete.
    pub async fn release(self, worker: usize) {
        if let (Outlet::Http1(wire), Inlet::Http1(mut session)) = (self.outlet, self.inlet) {
            session.respect_keepalive();
            if session.will_keepalive() && session.reuse().await.is_some() {
                self.server.keep(worker, wire, Instant::now());
            }
        }
    }
}

impl Outlet {
    /// Waits until the app can take more, or is gone.
    pub async fn room(&mut self) {
        match self {
            Self::Http1(wire) => wire.room().await,
            Self::Http2Unsent(_) => {}
            Self::Http2(body) => {
                body.reserve_capacity(1);
                poll_fn(|cx| {
                    while body.capacity() == 0
                        && matches!(ready!(body.poll_capacity(cx)), Some(Ok(_)))
                    {
                    }
                    Poll::Ready(())
                })
                .await;
            }
        }
    }
}

impl Inlet {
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
