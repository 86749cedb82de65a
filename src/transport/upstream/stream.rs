//! One request to the app, in HTTP/1.1 or HTTP/2. Sending never waits, and [`ResponseReader::next`] can be
//! cancelled, so one loop can move both directions.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::RecvStream;
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, StatusCode, Uri};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::client::HttpSession;

use crate::config::Address;
use crate::transport::error::UpstreamError;
use crate::transport::extra_headers::ExtraHeaders;
use crate::transport::sink::{Sink, StreamSink};
use crate::transport::stream::BufferedStream;
use crate::transport::workarounds;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

/// A piece of the app's answer. The flag says that it is the last.
pub enum ResponsePart {
    /// The reader keeps it, since a copy would be costly.
    Head(bool),
    Data(Bytes, bool),
    Trailers(HeaderMap),
}

/// Whether another head follows one with this status.
pub fn is_interim(status: StatusCode) -> bool {
    status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS
}

impl ResponsePart {
    pub const END: Self = Self::Data(Bytes::new(), true);
}

pub struct UpstreamStream {
    pub reused: bool,
    sink: Sink,
    reader: ResponseReader,
    slot: Option<Http2Slot>,
}

/// A request's place on an HTTP/2 connection.
pub(super) struct Http2Slot {
    pub sender: SendRequest<Bytes>,
    /// Counts the request on its connection.
    pub _stream: Arc<()>,
    /// Counts it while it waits for the app's window.
    pub blocked: Weak<()>,
}

/// The side that the answer comes in by.
#[expect(clippy::large_enum_variant, reason = "a box would cost every request an allocation")]
pub enum ResponseReader {
    Http1(HttpSession),
    Http2Head(Option<ResponseFuture>),
    Http2Body(Box<ResponseHeader>, RecvStream),
}

impl UpstreamStream {
    pub(super) fn http1(stream: BufferedStream, reused: bool) -> Self {
        Self {
            reused,
            reader: ResponseReader::Http1(HttpSession::new(stream.boxed())),
            sink: Sink::Http1(stream),
            slot: None,
        }
    }

    pub(super) fn http2(slot: Http2Slot, reused: bool) -> Self {
        let (sink, reader) = (Sink::Unopened, ResponseReader::Http2Head(None));
        Self { reused, sink, reader, slot: Some(slot) }
    }

    pub fn sides(&mut self) -> (&mut Sink, &mut ResponseReader) {
        (&mut self.sink, &mut self.reader)
    }

    pub async fn send_head(
        &mut self,
        head: Box<RequestHeader>,
        extra: ExtraHeaders,
        to: &Address,
        end: bool,
    ) -> Result<(), UpstreamError> {
        match (&mut self.sink, &mut self.reader, &mut self.slot) {
            (Sink::Http1(stream), ResponseReader::Http1(session), _) => {
                stream.add_to_head(extra);
                session.write_request_header(head).await?;
            }
            (_, _, Some(Http2Slot { sender, blocked, .. })) => {
                let mut parts = http::request::Parts::from(*head);
                parts.headers.extend(extra.into_map());
                let host = parts.headers.remove(http::header::HOST);
                parts.version = http::Version::HTTP_2;
                let target = parts.uri.path_and_query().map_or("/", |target| target.as_str());
                let uri = Uri::builder().scheme(if to.tls { "https" } else { "http" });
                let uri = uri.authority(host.as_ref().map_or(&[][..], |host| host.as_bytes()));
                let unfit = |_| UpstreamError::Broke("the target cannot be written in HTTP/2");
                parts.uri = uri.path_and_query(target).build().map_err(unfit)?;
                let (answer, body) =
                    sender.send_request(http::Request::from_parts(parts, ()), end)?;
                self.sink = Sink::Http2(StreamSink::new(body, std::mem::take(blocked)));
                self.reader = ResponseReader::Http2Head(Some(answer));
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn send(&mut self, data: Bytes, end: bool) -> Result<(), UpstreamError> {
        match (&mut self.sink, &mut self.reader) {
            (Sink::Http1(stream), ResponseReader::Http1(session)) => {
                // An empty chunk would end a chunked body.
                if !data.is_empty() {
                    session.write_body(&data).await?;
                }
                if end && session.was_upgraded() {
                    // Told of a WebSocket's end, Pingora would stop reading the other direction.
                    stream.end_sending();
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
        let ResponseReader::Http1(session) = &mut self.reader else { return false };
        session.maybe_upgrade_body_writer();
        session.was_upgraded()
    }

    pub fn is_upgraded(&self) -> bool {
        matches!(&self.reader, ResponseReader::Http1(session) if session.was_upgraded())
    }

    /// For a request and an answer that are both complete. Returns the HTTP/1 connection, if it can
    /// carry another request.
    pub fn into_idle(self) -> Option<BufferedStream> {
        let (Sink::Http1(stream), ResponseReader::Http1(mut session)) = (self.sink, self.reader)
        else {
            return None;
        };
        session.respect_keepalive();
        // It would wait only to close a connection, which dropping it does too.
        session.will_keepalive().then(|| session.reuse().now_or_never())???;
        Some(stream)
    }
}

impl ResponseReader {
    /// After the answer's end, waits for the app to close its connection. A reset is an error.
    pub fn poll_closed(&self, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        let Self::Http1(session) = self else { return Poll::Pending };
        workarounds::buffered_stream(session.stream())
            .map_or(Poll::Pending, |stream| stream.poll_closed(cx))
    }

    /// The last that [`Self::next`] has announced.
    pub fn head(&self) -> Result<&ResponseHeader, UpstreamError> {
        let head = match self {
            Self::Http1(session) => session.resp_header(),
            Self::Http2Head(_) => None,
            Self::Http2Body(head, _) => Some(&**head),
        };
        head.ok_or(UpstreamError::Broke("its answer has no head"))
    }

    /// Whether [`Self::lend`] can be called in place of [`Self::next`], once the final head has come.
    pub fn can_lend(&mut self) -> bool {
        if let Self::Http1(session) = self { !session.is_body_done() } else { false }
    }

    /// The next piece of the body, left in Pingora's buffer. It does not say whether it is the last.
    pub async fn lend(&mut self) -> Result<&[u8], UpstreamError> {
        let Self::Http1(session) = self else { return Ok(&[]) };
        Ok(session.read_body_ref().await?.unwrap_or_default())
    }

    pub async fn next(&mut self) -> Result<ResponsePart, UpstreamError> {
        match self {
            Self::Http1(session) if session.get_status().is_none_or(is_interim) => {
                session.read_response().await?;
                Ok(ResponsePart::Head(session.is_body_done()))
            }
            Self::Http1(session) => Ok(match session.read_response_task().await? {
                HttpTask::Header(_, end) => ResponsePart::Head(end),
                HttpTask::Body(data, end) | HttpTask::UpgradedBody(data, end) => {
                    ResponsePart::Data(data.unwrap_or_default(), end)
                }
                HttpTask::Trailer(_) | HttpTask::Done => ResponsePart::END,
                HttpTask::Failed(error) => return Err(error.into()),
            }),
            Self::Http2Head(answer) => {
                let answer = answer.as_mut().ok_or(UpstreamError::Broke("no request was sent"))?;
                let (head, body) = answer.await?.into_parts();
                let end = body.is_end_stream();
                *self = Self::Http2Body(ResponseHeader::from(head).into(), body);
                Ok(ResponsePart::Head(end))
            }
            Self::Http2Body(_, body) => match body.data().await.transpose()? {
                Some(data) => {
                    body.flow_control().release_capacity(data.len())?;
                    Ok(ResponsePart::Data(data, false))
                }
                None => {
                    Ok(body.trailers().await?.map_or(ResponsePart::END, ResponsePart::Trailers))
                }
            },
        }
    }
}
