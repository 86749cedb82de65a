//! Maps a `Location` that names the app's inner address back to the public one.

use url::Url;

use super::exchange::Exchange;
use crate::config::{Address, Upstream};
use crate::policy::Route;

/// Returns `None` for a location that needs no change. `authority` is the request's own.
pub fn public_location(
    exchange: &Exchange<'_>,
    authority: &str,
    route: &Route,
    upstream: &Upstream,
    location: &str,
) -> Option<String> {
    let after_scheme = match location.find("//") {
        Some(at)
            if at == 0
                || (location[..at].ends_with(':') && !location[..at].contains(['/', '?', '#'])) =>
        {
            at + 2
        }
        _ if location.starts_with('/') && !route.mount.is_root() => {
            return Some(route.mount.to_public(location).into());
        }
        _ => return None,
    };
    let end = location[after_scheme..]
        .find(['/', '?', '#'])
        .map_or(location.len(), |at| after_scheme + at);
    let (origin, path) = location.split_at(end);
    let named = Url::parse("http://relative").ok()?.join(origin).ok()?;
    let is_named = |address: &Address| {
        named.host_str().is_some_and(|host| host.trim_matches(['[', ']']) == address.host)
            // An app that is told of https often puts it before its own authority.
            && (named.port_or_known_default() == Some(address.port) || named.authority() == address.authority)
    };
    if origin[after_scheme..].eq_ignore_ascii_case(authority) {
        return (!route.mount.is_root()).then(|| [origin, &route.mount.to_public(path)].concat());
    }
    let path = if route.mount.is_root() { path.into() } else { route.mount.to_public(path) };
    upstream
        .addresses
        .iter()
        .any(is_named)
        .then(|| public_origin(exchange, authority, route) + &path)
}

/// A route with a host of its own is not at `public_url`.
fn public_origin(exchange: &Exchange<'_>, authority: &str, route: &Route) -> String {
    let server = &exchange.config().server;
    if let Some(url) =
        server.public_url.as_ref().filter(|_| server.public_url_is_set && route.host.is_none())
    {
        return url.to_string();
    }
    let claimed = |name| {
        let value = exchange
            .request
            .head
            .headers
            .get_all(name)
            .iter()
            .next_back()
            .filter(|_| exchange.trusts_peer)?;
        value.to_str().ok()?.split(',').next().map(str::trim)
    };
    let secure = claimed("x-forwarded-proto")
        .map_or(exchange.request.connection.secure, |scheme| scheme == "https");
    let host = claimed("x-forwarded-host").filter(|host| crate::policy::host_name(host).is_some());
    format!("{}://{}", if secure { "https" } else { "http" }, host.unwrap_or(authority))
}
