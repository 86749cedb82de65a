//! CORS. With `[cors]` set, the gateway alone speaks for it.

use bytes::Bytes;
use http::header::*;
use http::{Method, Response, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::config::{Config, Cors};
use crate::endpoints::Problem;

const EXPOSED: &str = "X-Request-Id, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, \
    X-Quota-Limit, X-Quota-Remaining, X-Quota-Reset, RateLimit, RateLimit-Policy, \
    X-Token-Expires-At, Retry-After, WWW-Authenticate, Mcp-Session-Id";

fn allowed_origin<'a>(rules: &Cors, request: &'a RequestHeader) -> Option<&'a HeaderValue> {
    let origin = request.headers.get(ORIGIN)?;
    rules.allows(origin.to_str().ok()?).then_some(origin)
}

fn preflight_method(request: &RequestHeader) -> Option<&HeaderValue> {
    let asks = request.method == Method::OPTIONS && request.headers.contains_key(ORIGIN);
    asks.then(|| request.headers.get(ACCESS_CONTROL_REQUEST_METHOD))?
}

/// The answer to a preflight. [`decorate`] adds its headers.
pub fn preflight(config: &Config, request: &RequestHeader) -> Result<Response<Bytes>, Problem> {
    let allowed = config.cors.as_ref().and_then(|rules| allowed_origin(rules, request));
    allowed.ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "This origin is not allowed"))?;
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = StatusCode::NO_CONTENT;
    Ok(response)
}

pub fn decorate(
    rules: &Cors,
    request: &RequestHeader,
    response: &mut ResponseHeader,
) -> pingora::Result<()> {
    // What the app chose to expose stays exposed; its other CORS headers give way to ours.
    let exposed = response.headers.get_all(ACCESS_CONTROL_EXPOSE_HEADERS).iter();
    let exposed = exposed.filter_map(|value| value.to_str().ok());
    let exposed = exposed.chain([EXPOSED]).collect::<Vec<_>>().join(", ");
    let theirs =
        response.headers.keys().filter(|name| name.as_str().starts_with("access-control-"));
    for name in theirs.cloned().collect::<Vec<_>>() {
        response.remove_header(&name);
    }
    let varies = response.headers.get_all(VARY).iter().filter_map(|value| value.to_str().ok());
    let mut varies: Vec<&str> = varies.flat_map(|names| names.split(',')).map(str::trim).collect();
    if !varies.iter().any(|name| name.eq_ignore_ascii_case("origin")) {
        varies.push("Origin");
    }
    if preflight_method(request).is_some() {
        varies.extend(["Access-Control-Request-Method", "Access-Control-Request-Headers"]);
    }
    let varies = varies.join(", ");
    response.insert_header(VARY, varies)?;

    let Some(origin) = allowed_origin(rules, request) else { return Ok(()) };
    response.insert_header(ACCESS_CONTROL_ALLOW_ORIGIN, origin)?;
    if rules.credentials {
        response.insert_header(ACCESS_CONTROL_ALLOW_CREDENTIALS, "true")?;
    }
    let Some(method) = preflight_method(request) else {
        return response.insert_header(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    };
    response.insert_header(ACCESS_CONTROL_ALLOW_METHODS, method)?;
    for names in request.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
        response.append_header(ACCESS_CONTROL_ALLOW_HEADERS, names)?;
    }
    response.insert_header(ACCESS_CONTROL_MAX_AGE, rules.max_age_seconds())
}
