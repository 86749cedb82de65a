//! Check 1: reading a request's head in the one way that the app will too, or refusing it.

use http::HeaderMap;
use http::header::{HOST, UPGRADE};

use super::Own;
use crate::access::{Denial, Exposure, Matched, Route, Target, host_name};
use crate::config::Config;
use crate::token::SecretFinder;

pub struct Reading<'a> {
    pub method: &'a str,
    /// The `Host` as it was sent.
    pub authority: &'a str,
    pub headers: &'a HeaderMap,
    pub target: Target<'a>,
    pub destination: Destination<'a>,
    /// Where a WebDAV COPY or MOVE writes.
    pub second: Option<Matched<'a>>,
}

pub enum Destination<'a> {
    Own(Own<'a>),
    Route(Matched<'a>),
    Nowhere,
}

impl<'a> Reading<'a> {
    /// `authority` is HTTP/2's, which stands in for a `Host` header.
    pub fn of(
        config: &'a Config,
        method: &'a str,
        target: &'a [u8],
        authority: Option<&'a str>,
        headers: &'a HeaderMap,
    ) -> Result<Self, Denial> {
        // Some apps take `delete` for `DELETE`, which may have a rule of its own.
        if method.bytes().any(|byte| byte.is_ascii_lowercase()) || method == "CONNECT" {
            return Err(Denial::Ambiguous(
                "the method must be in upper case, and cannot be CONNECT",
            ));
        }
        let authority = headers.get(HOST).map_or(authority, |host| host.to_str().ok());
        let no_host = Denial::Ambiguous("the request needs one valid Host header");
        let (authority, host) =
            authority.and_then(|text| Some((text, host_name(text)?))).ok_or(no_host)?;
        let target = Target::parse(target)?;
        let destination = match Own::at(config, target.path) {
            Some(own) => Destination::Own(own),
            None => {
                config.router.find(&host, &target)?.map_or(Destination::Nowhere, Destination::Route)
            }
        };
        let mut reading = Self { method, authority, headers, target, destination, second: None };
        if let Some(route) = reading.route() {
            if route.exposure == Exposure::Protected {
                reading.check_method_override()?;
            }
            if matches!(method, "COPY" | "MOVE") {
                reading.second = reading.read_destination(config, route, &host)?;
            }
            if route.exposure != Exposure::Public {
                reading.check_conditions(config, route, &host)?;
            }
        }
        Ok(reading)
    }

    pub fn matched(&self) -> Option<&Matched<'a>> {
        match &self.destination {
            Destination::Route(matched) => Some(matched),
            _ => None,
        }
    }

    pub fn route(&self) -> Option<&'a Route> {
        self.matched().map(|matched| matched.route)
    }

    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&'a str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// No other upgrade is passed on: a tunnel such as `h2c` would carry requests past the checks.
    /// So would a WebSocket to an MCP server.
    pub fn wants_websocket(&self) -> bool {
        let speaks_mcp = self.route().is_some_and(|route| route.mcp.is_some());
        self.method == "GET"
            && !speaks_mcp
            && self.header(UPGRADE).is_some_and(|to| to.trim().eq_ignore_ascii_case("websocket"))
    }

    /// The last check before forwarding: a secret cannot be taken out of a URL as out of a header.
    pub fn check_url(&self, secrets: SecretFinder<'_>) -> Result<(), Denial> {
        let parts = [self.target.path, self.target.query, self.authority];
        match parts.iter().any(|part| secrets.finds(part.as_bytes())) {
            true => Err(Denial::Ambiguous(
                "a token belongs in the Authorization header, never in a URL",
            )),
            false => Ok(()),
        }
    }

    /// Where everyone may use every method, an app's own forms may go on naming one.
    pub(super) fn check_method_override(&self) -> Result<(), Denial> {
        match !self.target.query.is_empty() && self.target.overrides_method(self.method) {
            true => {
                Err(Denial::Ambiguous("the query names another method; send that method instead"))
            }
            false => Ok(()),
        }
    }
}
