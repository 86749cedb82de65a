//! Check 1: reading a request's head in the one way that the app will too, or refusing it.

use http::HeaderMap;
use http::header::{HOST, UPGRADE};

use crate::access::{Denial, Exposure, Matched, Route, Target, host_name};
use crate::config::{Config, Endpoint};

pub const OWN_PREFIX: &str = "/_tollgate";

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

/// A path that Tollgate answers itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Own<'a> {
    /// With what follows the endpoint's path.
    Endpoint(Endpoint, &'a str),
    /// With what follows `/_tollgate`.
    Reserved(&'a str),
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
        let destination = match own(config, target.path) {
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

    /// Where everyone may use every method, an app's own forms may go on naming one.
    pub(super) fn check_method_override(&self) -> Result<(), Denial> {
        match !self.target.query.is_empty() && self.target.overrides_method(self.method) {
            true => {
                Err(Denial::Ambiguous("the query names another method; send that method instead"))
            }
            false => Ok(()),
        }
    }

    fn read_destination(
        &self,
        config: &'a Config,
        from: &Route,
        host: &str,
    ) -> Result<Option<Matched<'a>>, Denial> {
        let mut values = self.headers.get_all("destination").iter();
        let Some(value) = values.next() else { return Ok(None) };
        let unclear =
            Denial::Ambiguous("the Destination must be one path or URL of this app, on a route");
        let text =
            value.to_str().ok().filter(|_| values.next().is_none()).ok_or(unclear.clone())?;
        let path = match text.strip_prefix("http://").or(text.strip_prefix("https://")) {
            Some(rest) => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                Some(path).filter(|_| host_name(authority).is_some_and(|named| named == host))
            }
            None => Some(text),
        };
        let target = Target::parse(path.ok_or(unclear.clone())?.as_bytes())?;
        let matched = config
            .router
            .find(host, &target)?
            .filter(|to| to.route.upstream == from.upstream && to.route.mcp.is_none());
        matched.map(Some).ok_or(unclear)
    }
}

fn own<'a>(config: &Config, path: &'a str) -> Option<Own<'a>> {
    let below = |base: &str| {
        path.strip_prefix(base).filter(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let endpoints = config.endpoints.iter().filter_map(|(endpoint, base)| {
        let rest = below(base).filter(|rest| rest.is_empty() || endpoint.is_collection())?;
        Some((*endpoint, rest))
    });
    let nearest = endpoints.min_by_key(|(_, rest)| rest.len());
    nearest
        .map(|(endpoint, rest)| Own::Endpoint(endpoint, rest))
        .or_else(|| below(OWN_PREFIX).map(Own::Reserved))
}
