//! The head that the client is sent: the app's, framed anew for this connection.

use http::header::{CONNECTION, CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, Method, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use super::scrub::{is_hop_by_hop, named_in_connection};
use crate::proxy::upstream::AppError;

/// Takes out what was meant for the app's connection alone. Gives whether that said `close`.
pub fn unframe(head: &mut ResponseHeader) -> Result<bool, AppError> {
    let codings = head.headers.get_all(TRANSFER_ENCODING);
    let is_plain = |coding: &[u8]| {
        coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity")
    };
    if !codings.iter().all(|coding| is_plain(coding.as_bytes())) {
        return Err(AppError::Broke("it used a transfer coding other than chunked"));
    }
    let is_about_upgrading =
        matches!(head.status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED);
    let named = named_in_connection(&head.headers)
        .ok_or(AppError::Broke("its Connection header is over the limit of 64 names"))?;
    let is_hop = |name: &&HeaderName| {
        (is_hop_by_hop(name.as_str()) || named.contains(name))
            && !(is_about_upgrading && *name == UPGRADE)
    };
    while let Some(name) = head.headers.keys().find(is_hop).cloned() {
        head.remove_header(&name);
    }
    if head.status.is_informational() || head.status == StatusCode::NO_CONTENT {
        head.remove_header(&CONTENT_LENGTH);
    }
    // Pingora has checked that repeated lengths agree, but HTTP/2 clients take only one.
    let mut lengths = head.headers.get_all(CONTENT_LENGTH).iter();
    if let Some(first) = lengths.next()
        && (lengths.next().is_some() || first.as_bytes().contains(&b','))
    {
        let one = first.as_bytes().split(|byte| *byte == b',').next().unwrap_or_default();
        head.insert_header(CONTENT_LENGTH, one.trim_ascii().to_vec())?;
    }
    Ok(named.iter().any(|name| name == "close"))
}

/// Gives whether only the end of the connection will tell the client where the body ends.
pub fn frame(head: &mut ResponseHeader, request: &RequestHeader) -> pingora::Result<bool> {
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return head.insert_header(CONNECTION, "Upgrade").map(|()| true);
    }
    let sized = request.method == Method::HEAD
        || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        || head.headers.contains_key(CONTENT_LENGTH);
    if sized || request.version == Version::HTTP_2 {
        return Ok(false);
    }
    // Trailers pass over HTTP/2 alone.
    head.remove_header(&TRAILER);
    if request.version == Version::HTTP_11 {
        return head.insert_header(TRANSFER_ENCODING, "chunked").map(|()| false);
    }
    Ok(true)
}
