//! Headers that describe one connection and not the message, so each hop writes its own.

use std::borrow::Cow;

use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use pingora::http::{IntoCaseHeaderName, RequestHeader, ResponseHeader, header_value_from_raw};

use super::error::{InvalidRequest, UpstreamError};
use super::extra_headers::ExtraHeaders;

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
    let mut lines = headers.get_all(CONNECTION).iter();
    if lines.all(|line| line.as_bytes().eq_ignore_ascii_case(b"keep-alive")) {
        return Ok(Vec::new());
    }
    let names =
        list_items(headers, CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let names = names.filter_map(|name| HeaderName::from_bytes(name).ok());
    Some(Vec::from_iter(names.take(MAX_CONNECTION_OPTIONS + 1)))
        .filter(|names| names.len() <= MAX_CONNECTION_OPTIONS)
        .ok_or(InvalidRequest::TooManyConnectionOptions)
}

/// Where an answer's headers are put for the client. Pingora's maps are costly to fill and to empty.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeping {
    /// In the head, as they are spelled.
    Spelled,
    /// In the head, in lower case, for HTTP/2.
    Folded,
    /// As finished lines, which nothing can read or change any more. The head has only the length.
    Lines,
}

/// An answer's head without what was meant for the app's connection alone.
pub struct Unframed {
    pub head: Box<ResponseHeader>,
    pub lines: ExtraHeaders,
    pub app_closes: bool,
}

pub fn unframe(from: &ResponseHeader, keeping: Keeping) -> Result<Unframed, UpstreamError> {
    let named = connection_options(&from.headers)
        .map_err(|_| UpstreamError::Broke("its Connection header is over the limit of 64 names"))?;
    let is_about_upgrading =
        matches!(from.status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED);
    let has_length = !from.status.is_informational() && from.status != StatusCode::NO_CONTENT;
    let mut lines = ExtraHeaders::with_capacity(512);
    // With room for what we and Pingora add.
    let room = Some(if keeping == Keeping::Lines { 3 } else { from.headers.len() + 4 });
    let mut head = Box::new(match keeping {
        Keeping::Spelled => ResponseHeader::build(from.status, room)?,
        Keeping::Folded | Keeping::Lines => ResponseHeader::build_no_case(from.status, room)?,
    });
    head.set_reason_phrase(from.get_reason_phrase())?;
    let mut spellings = from.case_header_iter().map(|(spelling, _)| spelling);
    for (name, value) in &from.headers {
        let (spelling, text) = (spellings.next(), name.as_str());
        if name == TRANSFER_ENCODING && !is_plain_coding(value.as_bytes()) {
            return Err(UpstreamError::Broke("it used a transfer coding other than chunked"));
        }
        let is_hop = is_hop_by_hop(text) || named.contains(name);
        // Pingora writes its own date into a final answer.
        if (is_hop && !(is_about_upgrading && name == UPGRADE))
            || (name == DATE && !from.status.is_informational())
        {
            continue;
        }
        let spelling =
            spelling.map_or_else(|| Cow::Owned(name.into_case_header_name()), Cow::Borrowed);
        match keeping {
            _ if name == CONTENT_LENGTH && !has_length => {}
            _ if name == CONTENT_LENGTH => head.insert_header(CONTENT_LENGTH, one_length(value))?,
            Keeping::Spelled | Keeping::Folded => {
                head.append_header(spelling.into_owned(), value)?;
            }
            Keeping::Lines => lines.pass_on(spelling.as_slice(), value),
        }
    }
    Ok(Unframed { head, lines, app_closes: named.iter().any(|option| option == "close") })
}

fn is_plain_coding(coding: &[u8]) -> bool {
    coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity")
}

/// Pingora has checked that repeated lengths agree, but HTTP/2 clients take only one.
fn one_length(lengths: &HeaderValue) -> HeaderValue {
    match lengths.as_bytes().iter().position(|byte| *byte == b',') {
        Some(end) => header_value_from_raw(lengths.as_bytes()[..end].trim_ascii().to_vec()),
        None => lengths.clone(),
    }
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
