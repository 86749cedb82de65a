//! Ties an MCP session to the principal who opened it.
//!
//! The client's session id is the app's, plus a seal that says whose it is. That takes no table,
//! so it holds across a fleet and a restart.

use std::sync::Arc;

use base64::Engine;
use http::HeaderMap;
use subtle::ConstantTimeEq;

use crate::policy::{Denial, Principal};
use crate::token::Keyring;

pub const SESSION_HEADER: &str = "mcp-session-id";

pub struct SessionSeal<'a> {
    keyring: &'a Keyring,
    owner: Arc<str>,
}

impl<'a> SessionSeal<'a> {
    pub fn new(keyring: &'a Keyring, principal: Option<&Principal>) -> Self {
        Self { keyring, owner: principal.map(Principal::budget_key).unwrap_or_default() }
    }

    /// The id that the client is given for the app's session.
    pub fn seal(&self, session: &str) -> String {
        format!("{session}.{}", self.seals(session).into_iter().next().unwrap_or_default())
    }

    /// The app's own id for the session that the request names.
    pub fn open<'h>(&self, headers: &'h HeaderMap) -> Result<Option<&'h str>, Denial> {
        let Some(given) = headers.get(SESSION_HEADER) else { return Ok(None) };
        let is_theirs = |(session, seal): &(&str, &str)| {
            self.seals(session).iter().any(|own| own.as_bytes().ct_eq(seal.as_bytes()).into())
        };
        let opened = given.to_str().ok().and_then(|given| given.rsplit_once('.')).filter(is_theirs);
        // This is a 404, which is also how MCP tells a client to start a new session.
        opened.map(|(session, _)| Some(session)).ok_or(Denial::ForeignSession)
    }

    /// One for each master key, the current one first.
    fn seals(&self, session: &str) -> Vec<String> {
        let sealed = format!("{}\0{session}", self.owner);
        let seals = self.keyring.derive("mcp-session", &sealed);
        seals.map(|seal| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(&seal[..18])).collect()
    }
}
