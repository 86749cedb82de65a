//! Headers that describe one connection and not the message, so each hop writes its own.

use http::header::{CONNECTION, CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, Method, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use super::error::{InvalidRequest, UpstreamError};

const MAX_CONNECTION_OPTIONS: usize = 64;

pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade" | "http2-settings"
    ) || matches!(name, "proxy-connection" | "proxy-authenticate" | "proxy-authorization")
}

/// The items of a comma-separated header, across repeated lines.
pub fn list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

/// The headers that `Connection` names. Too many are an error, since a list cut short would let
/// the rest through.
pub fn connection_options(headers: &HeaderMap) -> Result<Vec<HeaderName>, InvalidRequest> {
    let names =
        list_items(headers, CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let names = names.filter_map(|name| HeaderName::from_bytes(name).ok());
    Some(Vec::from_iter(names.take(MAX_CONNECTION_OPTIONS + 1)))
        .filter(|names| names.len() <= MAX_CONNECTION_OPTIONS)
        .ok_or(InvalidRequest::TooManyConnectionOptions)
}

/// Takes out what was meant for the app's connection alone. Returns its `Connection` options.
pub fn unframe(head: &mut ResponseHeader) -> Result<Vec<HeaderName>, UpstreamError> {
    let codings = head.headers.get_all(TRANSFER_ENCODING);
    let is_plain = |coding: &[u8]| {
        coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity")
    };
    if !codings.iter().all(|coding| is_plain(coding.as_bytes())) {
        return Err(UpstreamError::Broke("it used a transfer coding other than chunked"));
    }
    let is_about_upgrading =
        matches!(head.status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED);
    let named = connection_options(&head.headers)
        .map_err(|_| UpstreamError::Broke("its Connection header is over the limit of 64 names"))?;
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
    Ok(named)
}

/// How the client will know where a body ends.
#[derive(PartialEq)]
pub enum BodyEnd {
    Framed,
    ByClosing,
}

pub fn frame(head: &mut ResponseHeader, request: &RequestHeader) -> pingora::Result<BodyEnd> {
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return head.insert_header(CONNECTION, "Upgrade").map(|()| BodyEnd::ByClosing);
    }
    let sized = request.method == Method::HEAD
        || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        || head.headers.contains_key(CONTENT_LENGTH);
    if sized || request.version == Version::HTTP_2 {
        return Ok(BodyEnd::Framed);
    }
    // Trailers pass over HTTP/2 alone.
    head.remove_header(&TRAILER);
    if request.version == Version::HTTP_11 {
        return head.insert_header(TRANSFER_ENCODING, "chunked").map(|()| BodyEnd::Framed);
    }
    Ok(BodyEnd::ByClosing)
}
