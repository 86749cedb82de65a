//! What MCP needs on the way through: sessions tied to their principal, and which answers to filter.

use base64::Engine;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use pingora::http::ResponseHeader;
use subtle::ConstantTimeEq;

use super::Trip;
use super::tools::ToolFilter;
use crate::access::Denial;
use crate::proxy::upstream::AppError;

const SESSION: &str = "mcp-session-id";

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
        Ok(Some(ToolFilter::new(access.admitted, rules, is_stream).into()))
    }
}
