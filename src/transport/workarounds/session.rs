//! Workarounds for Pingora's server sessions.

use http::header::{CONNECTION, UPGRADE};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;

use crate::transport::error::{ClientError, InvalidRequest};
use crate::transport::framing::list_items;
use crate::transport::stream::BufferedStream;

/// Our own stream, from under one of Pingora's sessions.
pub fn buffered_stream(stream: &Stream) -> Option<&BufferedStream> {
    (**stream).as_any().downcast_ref()
}

/// Moves the head out, so that it can be read while the session is in use. The session keeps what
/// it needs to frame an answer.
pub fn take_head(session: &mut ServerSession) -> Option<RequestHeader> {
    let head = session.req_header();
    let mut stub = RequestHeader::from(http::Request::new(()).into_parts().0);
    stub.set_method(head.method.clone());
    stub.set_version(head.version);
    if let Some(upgrade) = head.headers.get(UPGRADE) {
        stub.insert_header(UPGRADE, upgrade).ok()?;
    }
    Some(std::mem::replace(session.req_header_mut(), stub))
}

/// Pingora reads only the start of the first `Connection` line.
pub fn asks_to_close(head: &RequestHeader) -> bool {
    list_items(&head.headers, CONNECTION).any(|option| option.eq_ignore_ascii_case(b"close"))
}

/// Only the message tells this from any other head that Pingora cannot parse.
pub fn has_too_many_headers(error: &pingora::Error) -> bool {
    error.root_cause().to_string() == "too many headers"
}

/// Pingora would take any head that is written before the body's end as a reason to close.
pub async fn write_informational(
    session: &mut ServerSession,
    head: Box<ResponseHeader>,
) -> Result<(), ClientError> {
    session.set_close_on_response_before_downstream_finish(false);
    let sent = session.write_response_header(head).await;
    session.set_close_on_response_before_downstream_finish(true);
    sent.map_err(|_| ClientError::Gone)
}

/// Tells a malformed body from a client that broke off, by the type of Pingora's error.
pub fn body_error(session: &mut ServerSession, error: &pingora::Error) -> ClientError {
    // Pingora now counts the body as read, and would take the rest of it for a new request.
    session.set_keepalive(None);
    match error.etype() {
        pingora::ErrorType::Custom(_) => InvalidRequest::MalformedBody.into(),
        _ => ClientError::Gone,
    }
}
