//! Workarounds for Pingora's server sessions.

use bytes::BytesMut;
use http::header::{CONNECTION, UPGRADE};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::ServerSession;

use crate::transport::error::{ClientError, InvalidRequest};
use crate::transport::framing::list_items;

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

/// Pingora reads only the first `Connection` line.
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

/// Puts extra lines after the first of an HTTP/1 head, which Pingora hands to its stream whole and
/// in one write.
pub fn splice_head(head: &[u8], lines: &[u8], into: &mut BytesMut) -> std::io::Result<()> {
    let end = memchr::memchr(b'\n', head).filter(|_| head.ends_with(b"\r\n\r\n"));
    let (first, rest) = head.split_at(end.ok_or(std::io::ErrorKind::InvalidInput)? + 1);
    [first, lines, rest].iter().for_each(|part| into.extend_from_slice(part));
    Ok(())
}
