//! Cuts an MCP server's lists of tools down to what the caller may call, in JSON or in a stream.

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use pingora::http::ResponseHeader;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::policy::{Mcp, Principal, Rules, could_hold};
use crate::transport::{BodyFilter, UpstreamError};

/// Of a list of tools, or of one event on a stream that is filtered.
const MAX_BUFFERED: usize = 16 << 20;

/// Its values stay text, so a message costs about its own size in memory.
type Object<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Deserialize)]
struct Named {
    name: String,
}

pub struct ToolFilter<'a> {
    rules: &'a Rules,
    principal: &'a Principal,
    mcp: &'a Mcp,
    is_stream: bool,
    /// The JSON so far, or the present line of a stream.
    held: BytesMut,
    /// The earlier lines of the present event, each with its line feed.
    event: Vec<u8>,
    after_cr: bool,
}

impl BodyFilter for ToolFilter<'_> {
    fn needs_whole_body(&self) -> bool {
        !self.is_stream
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

impl<'a> ToolFilter<'a> {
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
        Ok(Self { rules, principal, mcp, is_stream, held, event, after_cr })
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
        match self.rewrite(text.trim_start_matches('\u{feff}')) {
            Err(_) if text.contains("\"tools\"") => {
                Err(UpstreamError::Broke("its list of tools is not one JSON-RPC message"))
            }
            rewritten => Ok(rewritten.ok().flatten()),
        }
    }

    fn rewrite(&self, json: &str) -> serde_json::Result<Option<String>> {
        let message: Object<'_> = serde_json::from_str(json)?;
        let Some(result) = message.get("result") else { return Ok(None) };
        let result: Object<'_> = serde_json::from_str(result.get())?;
        let Some(tools) = result.get("tools").filter(|tools| tools.get() != "null") else {
            return Ok(None);
        };
        let mut tools: Vec<&RawValue> = serde_json::from_str(tools.get())?;
        tools.retain(|tool| {
            let name = serde_json::from_str(tool.get()).ok();
            let rule = name.and_then(|Named { name }| self.mcp.tools.get(&name));
            rule.is_some_and(|rule| {
                could_hold(self.rules, self.principal, rule.kind(), &rule.scopes)
            })
        });
        let (tools, private) = (to_raw_value(&tools)?, to_raw_value("private")?);
        let mut result = result;
        result.insert("tools".into(), &tools);
        // The list now depends on who asked, so no shared cache may keep it.
        result.entry("cacheScope".into()).and_modify(|scope| *scope = &private);
        let (result, mut message) = (to_raw_value(&result)?, message);
        message.insert("result".into(), &result);
        serde_json::to_string(&message).map(Some)
    }
}
