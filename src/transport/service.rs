//! What the listeners need from whoever answers their requests.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::ServerSession;

use super::connection::{Connection, ListenerKind};
use super::downstream::{Completion, Downstream};
use super::error::InvalidRequest;
use super::request::Request;
use super::timer::Timer;
use crate::room::Room;

pub struct ListenerOptions {
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub h2c: bool,
    pub header_timeout: Duration,
}

pub trait Service: Send + Sync + 'static {
    /// Asked each time, since a reload can change them.
    fn options(&self) -> ListenerOptions;

    fn room(&self, listener: ListenerKind) -> &Arc<Room>;
    /// Whether a connection to the main listener from this peer starts with a PROXY header.
    fn expects_proxy_header(&self, peer: std::net::IpAddr) -> bool;

    /// While it is set, each answer asks its client to close the connection.
    fn stopping(&self) -> &AtomicBool;

    fn serve(
        &self,
        request: &Request<'_>,
        client: &mut Downstream<'_>,
    ) -> impl Future<Output = Completion> + Send;

    /// The answer to an HTTP/1 head that cannot be accepted. `request` is as much as was parsed.
    fn refuse_head(
        &self,
        connection: &Connection,
        error: InvalidRequest,
        request: Option<&RequestHeader>,
    ) -> (ResponseHeader, Bytes);
}

/// Serves the request whose head `session` has read. `bytes` are what it holds beyond an ordinary one.
pub async fn serve_request(
    service: &impl Service,
    connection: &Connection,
    session: &mut ServerSession,
    timer: &Timer,
    bytes: usize,
) -> Completion {
    let Some(mut request) = Request::take(connection, session) else { return Completion::CutShort };
    request.has_room = bytes == 0 || request.seat.hold(bytes).is_ok();
    service
        .serve(&request, &mut Downstream::new(&request, session, timer, service.stopping()))
        .await
}
