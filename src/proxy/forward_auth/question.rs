//! Reads a proxy's question, and rebuilds the request that it is about.

use std::net::IpAddr;

use http::header::{CONTENT_TYPE, HOST, SEC_WEBSOCKET_KEY, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use pingora::http::RequestHeader;

use crate::config::{ForwardAuth, FrontProxy};
use crate::endpoints::Problem;
use crate::gate::Body;
use crate::proxy::client_address;
use crate::transport::{Request, list_items};

const METHOD: &str = "X-Forwarded-Method";
const TARGET: &str = "X-Forwarded-Uri";

pub struct Question<'a> {
    /// As the proxy sent it.
    pub asked: &'a Request<'a>,
    /// Nothing where the question is the request itself, as Envoy's is.
    rebuilt: Option<Request<'a>>,
    /// Byte for byte, since parsing it as a URI would drop a fragment.
    pub target: &'a [u8],
    pub client: Option<IpAddr>,
}

impl<'a> Question<'a> {
    pub fn read(settings: &ForwardAuth, asked: &'a Request<'a>) -> Result<Self, Problem> {
        let Request { connection, head: sent, arrived, .. } = asked;
        if !settings.askers.contains(connection.peer) {
            let why = "Only a proxy in server.trusted_proxies may ask here";
            return Err(Problem::new(StatusCode::FORBIDDEN, why));
        }
        let is_described = settings.proxy != FrontProxy::Envoy;
        let method = is_described.then(|| described_method(&sent.headers)).transpose()?;
        let target =
            if is_described { only(&sent.headers, TARGET)?.as_bytes() } else { sent.raw_path() };
        if !target.starts_with(b"/") {
            return Err(not_a_path());
        }
        let needs_rebuilding = is_described || sent.headers.contains_key(SEC_WEBSOCKET_KEY);
        let head = needs_rebuilding.then(|| rebuild(sent, target, method)).transpose()?;
        let rebuilt = head.map(|head| Request::new(connection, head, false, *arrived));
        rebuilt.as_ref().unwrap_or(asked).check_limits()?;
        // The proxy's own address must not stand in for that of a client it did not name.
        let client = list_items(&sent.headers, HeaderName::from_static("x-forwarded-for"))
            .any(|hop| !hop.is_empty())
            .then(|| client_address(connection.peer, &settings.askers, &sent.headers))
            .flatten();
        Ok(Self { asked, rebuilt, target, client })
    }

    /// Proxies do not say whether there is a body, so anything that points to one counts.
    pub fn body(&self) -> Body {
        let (method, headers) = (&self.about().head.method, &self.asked.head.headers);
        let is_bodiless =
            matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS | Method::DELETE);
        let is_typed = headers.contains_key(CONTENT_TYPE);
        if is_bodiless && !is_typed && !self.asked.has_body { Body::Absent } else { Body::Unseen }
    }

    /// The request that the proxy holds.
    pub fn about(&self) -> &Request<'a> {
        self.rebuilt.as_ref().unwrap_or(self.asked)
    }
}

fn described_method(headers: &HeaderMap) -> Result<Method, Problem> {
    Method::from_bytes(only(headers, METHOD)?.as_bytes())
        .map_err(|_| Problem::bad_request("X-Forwarded-Method is not a method"))
}

/// There is a `method` where `X-Forwarded-` headers describe the request.
fn rebuild(
    sent: &RequestHeader,
    target: &[u8],
    method: Option<Method>,
) -> Result<RequestHeader, Problem> {
    let mut parts = sent.as_owned_parts();
    if let Some(method) = method {
        parts.method = method;
        parts.headers.insert(HOST, only(&sent.headers, "X-Forwarded-Host")?.clone());
        parts.headers.remove(METHOD);
        parts.headers.remove(TARGET);
    }
    // Traefik keeps `Upgrade` from us. A socket must not pass for a plain read.
    if parts.method == Method::GET && parts.headers.contains_key(SEC_WEBSOCKET_KEY) {
        parts.headers.entry(UPGRADE).or_insert(HeaderValue::from_static("websocket"));
    }
    let mut head = RequestHeader::from(parts);
    if head.raw_path() != target {
        head.set_raw_path(target).map_err(|_| not_a_path())?;
    }
    Ok(head)
}

fn not_a_path() -> Problem {
    Problem::bad_request("The target is not a path with an optional query")
}

/// Of two values, one could be the client's.
fn only<'h>(headers: &'h HeaderMap, name: &str) -> Result<&'h HeaderValue, Problem> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (Some(value), None) => Ok(value),
        _ => Err(Problem::bad_request(format!(
            "A question needs exactly one {name}; `tollgate recipe` prints the proxy's configuration"
        ))),
    }
}
