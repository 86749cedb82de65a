//! What MCP needs on the way through: sessions tied to their principal, and lists of tools cut
//! down to what the caller may call.

use base64::Engine;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use pingora::http::ResponseHeader;
use serde_json::Value;
use subtle::ConstantTimeEq;

use super::Trip;
use crate::access::{Admitted, Denial, Mcp};
use crate::proxy::upstream::AppError;

const SESSION: &str = "mcp-session-id";
/// Of a list of tools, or of one event on a stream that is filtered.
const MOST_BUFFERED: usize = 16 << 20;

impl<'a> Trip<'a> {
    /// The client's session id is the app's plus a seal of whose it is. That takes no table, so it
    /// holds across a fleet and a restart.
    fn seals(&self, session: &str) -> Vec<String> {
        let owner =
            self.access.map(|access| access.pass.principal().budget_key()).unwrap_or_default();
        let sealed = format!("{owner}\0{session}");
        let seals = self.exchange.settings.manager.keyring.derive("mcp-session", &sealed);
        seals.map(|seal| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(&seal[..18])).collect()
    }

    pub(super) fn open_mcp_session(&self) -> Result<Option<&'a str>, Denial> {
        let Some(given) = self.reading.headers.get(SESSION) else { return Ok(None) };
        let is_theirs = |(session, seal): &(&str, &str)| {
            self.seals(session).iter().any(|own| own.as_bytes().ct_eq(seal.as_bytes()).into())
        };
        // A 404 is also how MCP tells a client to start a new session.
        let opened = given.to_str().ok().and_then(|given| given.rsplit_once('.')).filter(is_theirs);
        opened
            .map(|(session, _)| Some(session))
            .ok_or(Denial::OutOfReach("the MCP session is another principal's"))
    }

    /// A stream that is resumed by GET can replay the answer to an earlier `tools/list`.
    pub(super) fn filters_tools(&self) -> bool {
        let lists = |message: Option<&crate::gate::McpMessage>| {
            message.is_none_or(|message| message.lists_tools())
        };
        self.route.mcp.is_some() && self.access.is_some_and(|access| lists(access.message))
    }

    pub(super) fn adapt_mcp_answer(
        &self,
        head: &mut ResponseHeader,
        end: bool,
    ) -> Result<Option<Box<ToolFilter<'a>>>, AppError> {
        if let Some(session) = head.remove_header(SESSION) {
            let session = String::from_utf8_lossy(session.as_bytes());
            let seal = self.seals(&session).into_iter().next().unwrap_or_default();
            head.insert_header(SESSION, format!("{session}.{seal}"))?;
        }
        let (Some(access), Some(rules)) = (self.access, &self.route.mcp) else { return Ok(None) };
        if end || !self.filters_tools() || !head.status.is_success() {
            return Ok(None);
        }
        if head.headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(AppError::Broke("it compressed a list of tools unasked"));
        }
        head.remove_header(&CONTENT_LENGTH);
        head.remove_header(&ETAG);
        let content_type =
            head.headers.get(CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
        let is_stream = content_type.is_some_and(|value| value.starts_with(b"text/event-stream"));
        Ok(Some(
            ToolFilter {
                admitted: access.admitted,
                rules,
                is_stream,
                held: BytesMut::new(),
                event: Vec::new(),
                after_cr: false,
            }
            .into(),
        ))
    }
}

pub struct ToolFilter<'a> {
    admitted: Admitted<'a>,
    rules: &'a Mcp,
    is_stream: bool,
    /// The JSON so far, or the present line of a stream.
    held: BytesMut,
    /// The earlier lines of the present event, each with its line feed.
    event: Vec<u8>,
    after_cr: bool,
}

impl ToolFilter<'_> {
    /// Takes a chunk of the answer, and gives what may be sent on by now.
    pub fn pass(&mut self, chunk: &[u8], end: bool) -> Result<Bytes, AppError> {
        if self.held.len() + self.event.len() > MOST_BUFFERED {
            return Err(AppError::Broke("an MCP message of its own is larger than 16 MiB"));
        }
        if !self.is_stream {
            self.held.extend_from_slice(chunk);
            let whole = if end { self.held.split().freeze() } else { Bytes::new() };
            return Ok(self.filtered(&whole).map_or(whole, Bytes::from));
        }
        let mut ready = Vec::new();
        for &byte in chunk {
            match (byte, std::mem::replace(&mut self.after_cr, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => self.end_line(&mut ready),
                _ => self.held.extend_from_slice(&[byte]),
            }
        }
        Ok(ready.into())
    }

    fn end_line(&mut self, ready: &mut Vec<u8>) {
        let line = self.held.split();
        // A comment between events is a keep-alive, and must not wait.
        if line.starts_with(b":") && self.event.is_empty() {
            return ready.extend(line.iter().chain(b"\n"));
        }
        if !line.is_empty() {
            return self.event.extend(line.iter().chain(b"\n"));
        }
        let event = std::mem::take(&mut self.event);
        let lines = || {
            event
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(&event)
                .split_inclusive(|byte| *byte == b'\n')
        };
        let data =
            lines().filter_map(|line| line.strip_prefix(b"data:")).collect::<Vec<_>>().concat();
        match self.filtered(&data) {
            Some(json) => {
                ready.extend(lines().filter(|line| !line.starts_with(b"data:")).flatten());
                ready.extend([b"data: ", json.as_bytes(), b"\n"].concat());
            }
            None => ready.extend(&event),
        }
        ready.push(b'\n');
    }

    /// Nothing for a message that is no list of tools.
    fn filtered(&self, json: &[u8]) -> Option<String> {
        let mut message: Value = serde_json::from_slice(json).ok()?;
        let result = message.get_mut("result")?;
        result.get_mut("tools")?.as_array_mut()?.retain(|tool| {
            let rule = tool["name"].as_str().and_then(|name| self.rules.tools.get(name));
            rule.is_some_and(|rule| self.admitted.could(rule.kind(), &rule.scopes))
        });
        // The list now depends on who asked, so no shared cache may keep it.
        if let Some(scope) = result.get_mut("cacheScope") {
            *scope = "private".into();
        }
        Some(message.to_string())
    }
}
