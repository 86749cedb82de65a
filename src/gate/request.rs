//! The target check: reading a request's head in the one way that the app will too, or refusing it.

use std::net::IpAddr;
use std::time::Instant;

use http::HeaderMap;
use http::header::{
    ACCEPT, ACCESS_CONTROL_REQUEST_METHOD, HOST, ORIGIN, UPGRADE, UPGRADE_INSECURE_REQUESTS,
};

use super::endpoint::{BuiltinEndpoint, EndpointMatch, ErrorFormat};
use super::webdav;

use crate::config::Config;
use crate::directory::RecordId;
use crate::policy::{Denial, Exposure, Route, RouteMatch, Target, host_name};
use crate::room::Seat;
use crate::time::Timestamp;
use crate::token::SecretFinder;

/// A request as it is put to the gate.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a str,
    pub target: &'a [u8],
    /// It stands in for a missing `Host` header, as in HTTP/2.
    pub authority: Option<&'a str>,
    pub headers: &'a HeaderMap,
    pub body: Body,
    pub client: Option<IpAddr>,
    pub arrived: Instant,
    pub now: Timestamp,
    /// For `explain`: a stored token, which stands in for any credential in the headers.
    pub token_id: Option<&'a RecordId>,
    /// Only a request on a listener has one.
    pub seat: Option<&'a Seat<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Body {
    Absent,
    Readable,
    /// Another proxy holds it, or it has gone to the app.
    Unseen,
}

impl<'a> Request<'a> {
    /// A request that arrives now, from an unknown client.
    pub fn new(method: &'a str, host: &'a str, target: &'a [u8], headers: &'a HeaderMap) -> Self {
        let (authority, arrived, now) = (Some(host), Instant::now(), Timestamp::now());
        Self {
            method,
            target,
            authority,
            headers,
            body: Body::Absent,
            client: None,
            arrived,
            now,
            token_id: None,
            seat: None,
        }
    }

    /// The same request, as if it arrived now.
    pub fn again(self) -> Self {
        Self { arrived: Instant::now(), now: Timestamp::now(), ..self }
    }
}

pub struct ParsedRequest<'a> {
    pub method: &'a str,
    /// The `Host` as it was sent.
    pub authority: &'a str,
    pub headers: &'a HeaderMap,
    pub target: Target<'a>,
    pub destination: Destination<'a>,
    /// Where a WebDAV COPY or MOVE writes.
    pub transfer_to: Option<RouteMatch<'a>>,
    /// No other upgrade is passed on: a tunnel such as `h2c` would carry requests past the checks.
    /// So would a WebSocket to an MCP server.
    pub wants_websocket: bool,
}

pub enum Destination<'a> {
    Endpoint(EndpointMatch<'a>),
    Route(RouteMatch<'a>),
    Unmatched,
}

impl<'a> ParsedRequest<'a> {
    pub fn parse(
        config: &'a Config,
        endpoints: &'static [BuiltinEndpoint],
        &Request { method, target, authority, headers, .. }: &Request<'a>,
    ) -> Result<Self, Denial> {
        // Some apps take `delete` for `DELETE`, which may have a rule of its own.
        if method.bytes().any(|byte| byte.is_ascii_lowercase()) || method == "CONNECT" {
            let why = "the method must be in upper case, and cannot be CONNECT";
            return Err(Denial::Ambiguous(why));
        }
        let authority = headers.get(HOST).map_or(authority, |host| host.to_str().ok());
        let no_host = Denial::Ambiguous("the request needs one valid Host header");
        let (authority, host) =
            authority.and_then(|text| Some((text, host_name(text)?))).ok_or(no_host)?;
        let (target, router) = (Target::parse(target)?, &config.router);
        let destination = match EndpointMatch::find(config, endpoints, target.path) {
            Some(endpoint) => {
                target.check_for_endpoint().map(|()| Destination::Endpoint(endpoint))?
            }
            None => router.find(&host, &target)?.map_or(Destination::Unmatched, Destination::Route),
        };
        let mut transfer_to = None;
        if let Destination::Route(matched) = &destination {
            if matched.route.exposure == Exposure::Protected {
                target.check_method_override(method)?;
            }
            let references = webdav::References { config, host: &host, headers, from: matched };
            if matches!(method, "COPY" | "MOVE") {
                transfer_to = references.destination()?;
            }
            if matched.route.exposure != Exposure::Public || !matched.route.mount.is_root() {
                references.check_conditions(transfer_to.as_ref())?;
            }
        }
        let upgrade = || headers.get(UPGRADE).map(|to| to.as_bytes().trim_ascii());
        let wants_websocket = method == "GET"
            && !matches!(&destination, Destination::Route(to) if to.route.mcp.is_some())
            && upgrade().is_some_and(|to| to.eq_ignore_ascii_case(b"websocket"));
        Ok(Self { method, authority, headers, target, destination, transfer_to, wants_websocket })
    }

    pub fn matched(&self) -> Option<&RouteMatch<'a>> {
        let Destination::Route(matched) = &self.destination else { return None };
        Some(matched)
    }

    pub fn route(&self) -> Option<&'a Route> {
        self.matched().map(|matched| matched.route)
    }

    /// Of its route for its method. Anything else counts as protected.
    pub fn exposure(&self) -> Exposure {
        let exposure = |route: &Route| match route.public_methods.is_empty() {
            true => route.exposure,
            false => route.exposure_for(self.method, self.wants_websocket),
        };
        self.route().map_or(Exposure::Protected, exposure)
    }

    /// Whether any site's script may call it, whatever `[cors]` says.
    pub fn has_open_cors(&self) -> bool {
        matches!(&self.destination, Destination::Endpoint(to) if to.endpoint.errors == ErrorFormat::OAuth)
    }

    pub fn speaks_mcp(&self) -> bool {
        self.route().is_some_and(|route| route.mcp.is_some())
    }

    /// Whether a person is opening a page, as opposed to a script or a program asking for one.
    pub fn is_navigation(&self) -> bool {
        let wants_html = || {
            self.headers
                .get(ACCEPT)
                .and_then(|types| types.to_str().ok())
                .is_some_and(|types| types.contains("text/html"))
        };
        self.method == "GET"
            && self.headers.get("sec-fetch-mode").map_or_else(wants_html, |mode| mode == "navigate")
    }

    pub fn is_preflight(&self) -> bool {
        self.method == "OPTIONS"
            && self.headers.contains_key(ORIGIN)
            && self.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
    }

    /// A secret cannot be taken out of a URL as it can out of a header, so the request is refused.
    pub(super) fn check_url(&self, query: &str, secrets: SecretFinder<'_>) -> Result<(), Denial> {
        let parts = [self.target.path, query, self.authority];
        match parts.iter().any(|part| secrets.finds(part.as_bytes())) {
            true => Err(Denial::Ambiguous(
                "a token belongs in the Authorization header, never in a URL",
            )),
            false => Ok(()),
        }
    }
}

/// Whether a browser will show the answer as a page. `Accept` alone does not tell: Java's own client
/// asks for HTML first. Over plain HTTP a browser sends no `Sec-Fetch-Mode`, but asks for an upgrade.
pub fn opens_page(headers: &HeaderMap) -> bool {
    let is_navigation = match headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => headers.contains_key(UPGRADE_INSECURE_REQUESTS),
    };
    is_navigation
        && headers.get(ACCEPT).is_some_and(|types| types.as_bytes().starts_with(b"text/html"))
}
