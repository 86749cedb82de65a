//! What both directions of a relay share, over all its tries.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRANSFER_ENCODING, UPGRADE};
use http::{Method, Version};
use pingora::http::RequestHeader;

use super::hooks::Hooks;
use super::idle_timer::IdleTimer;
use crate::config::Upstream;
use crate::transport::request::Request;
use crate::transport::upstream::Protocol;

pub struct Plan<'a> {
    pub request: &'a Request<'a>,
    pub upstream: &'a Upstream,
    pub protocol: Protocol,
    pub websocket: bool,
    pub body: Option<Bytes>,
    pub hooks: &'a dyn Hooks,
    pub idle_timer: IdleTimer,
}

impl Plan<'_> {
    /// Adds the headers that say how the body is sent.
    pub fn frame(&self, head: &mut RequestHeader) -> pingora::Result<()> {
        let read = self.body.as_ref().map(|body| body.len() as u64);
        self.request.frame(head, read, self.protocol, self.websocket)
    }
}

impl Request<'_> {
    /// `read` is the body's length, if it has been read already.
    pub(in crate::transport) fn frame(
        &self,
        head: &mut RequestHeader,
        read: Option<u64>,
        protocol: Protocol,
        websocket: bool,
    ) -> pingora::Result<()> {
        let Self { head: from, has_body, .. } = self;
        // HTTP/2 needs no length for an empty POST, but many HTTP/1.1 servers do.
        let implied = from.version == Version::HTTP_2
            && !has_body
            && matches!(from.method, Method::POST | Method::PUT | Method::PATCH);
        match read.or(self.content_length()).or(implied.then_some(0)) {
            Some(length) => head.insert_header(CONTENT_LENGTH, length)?,
            None if *has_body && protocol == Protocol::Http1 => {
                head.insert_header(TRANSFER_ENCODING, "chunked")?
            }
            None => {}
        }
        if protocol == Protocol::Http2
            && from.headers.get(TE).is_some_and(|accepted| accepted == "trailers")
        {
            head.insert_header(TE, "trailers")?;
        }
        if websocket {
            head.insert_header(CONNECTION, "Upgrade")?;
            head.insert_header(UPGRADE, "websocket")?;
        }
        Ok(())
    }
}
