//! Passes an MCP server's answers through [`Visible`], in JSON or in a stream of events.

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use pingora::http::ResponseHeader;

use super::visible::Visible;
use crate::policy::{Mcp, Principal, Rules};
use crate::transport::{BodyFilter, UpstreamError};

/// Of a list of tools, or of one event on a stream that is filtered.
const MAX_BUFFERED: usize = 16 << 20;

pub struct AnswerFilter<'a> {
    visible: Visible<'a>,
    is_stream: bool,
    /// The JSON so far, or the present line of a stream.
    held: BytesMut,
    /// The earlier lines of the present event, each with its line feed.
    event: Vec<u8>,
    after_cr: bool,
}

impl BodyFilter for AnswerFilter<'_> {
    fn needs_whole_body(&self) -> bool {
        !self.is_stream
    }

    fn bytes_needed(&self) -> usize {
        // The message, and the copies that rewriting it makes.
        4 * (self.held.len() + self.event.len())
    }

    fn filter(&mut self, chunk: &[u8], end: bool) -> Result<Bytes, UpstreamError> {
        if self.held.len() + self.event.len() + chunk.len() > MAX_BUFFERED {
            return Err(UpstreamError::Broke("an MCP message of its own is larger than 16 MiB"));
        }
        if !self.is_stream {
            self.held.extend_from_slice(chunk);
            let whole = if end { self.held.split().freeze() } else { Bytes::new() };
            return Ok(self.filtered(&whole)?.map_or(whole, Bytes::from));
        }
        let mut ready = Vec::new();
        for &byte in chunk {
            match (byte, std::mem::replace(&mut self.after_cr, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => self.end_line(&mut ready)?,
                _ => self.held.extend_from_slice(&[byte]),
            }
        }
        Ok(ready.into())
    }
}

impl<'a> AnswerFilter<'a> {
    /// Takes the headers that describe the unfiltered body out of `head`.
    pub fn new(
        rules: &'a Rules,
        principal: &'a Principal,
        mcp: &'a Mcp,
        head: &mut ResponseHeader,
    ) -> Result<Self, UpstreamError> {
        if head.headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(UpstreamError::Broke("it compressed a list of tools unasked"));
        }
        head.remove_header(&CONTENT_LENGTH);
        head.remove_header(&ETAG);
        let content_type =
            head.headers.get(CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
        let is_stream = content_type.is_some_and(|value| value.starts_with(b"text/event-stream"));
        let (held, event, after_cr) = Default::default();
        Ok(Self { visible: Visible { rules, principal, mcp }, is_stream, held, event, after_cr })
    }

    fn end_line(&mut self, ready: &mut Vec<u8>) -> Result<(), UpstreamError> {
        let line = self.held.split();
        // A comment between events is a keep-alive, and must not wait.
        if line.starts_with(b":") && self.event.is_empty() {
            ready.extend(line.iter().chain(b"\n"));
            return Ok(());
        }
        if !line.is_empty() {
            self.event.extend(line.iter().chain(b"\n"));
            return Ok(());
        }
        let event = std::mem::take(&mut self.event);
        let unmarked = event.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&event);
        let lines = || unmarked.split_inclusive(|byte| *byte == b'\n');
        let data =
            lines().filter_map(|line| line.strip_prefix(b"data:")).collect::<Vec<_>>().concat();
        match self.filtered(&data)? {
            Some(json) => {
                ready.extend(lines().filter(|line| !line.starts_with(b"data:")).flatten());
                ready.extend([b"data: ", json.replace('\n', " ").as_bytes(), b"\n"].concat());
            }
            None => ready.extend(&event),
        }
        ready.push(b'\n');
        Ok(())
    }

    /// It is `None` for a message that is no list of tools. One that cannot be read might be.
    fn filtered(&self, json: &[u8]) -> Result<Option<String>, UpstreamError> {
        let text = String::from_utf8_lossy(json);
        match self.visible.rewrite(text.trim_start_matches('\u{feff}')) {
            Err(_) if text.contains("\"tools\"") => {
                Err(UpstreamError::Broke("its list of tools is not one JSON-RPC message"))
            }
            rewritten => Ok(rewritten.ok().flatten()),
        }
    }
}
