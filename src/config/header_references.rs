//! A reference may read only a header that reaches the app as the client sent it.

use super::{Config, KeyCarrier};
use crate::policy::Place;
use crate::string_types::{Invalid, canonical, invalid};

const NOT_PASSED_ON: [&str; 21] = [
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "destination",
    "expect",
    "forwarded",
    "host",
    "if",
    "keep-alive",
    "mcp-session-id",
    "proxy-",
    "sec-websocket-protocol",
    "te",
    "traceparent",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-",
    "x-request-id",
    "x-tollgate-",
];

pub(super) fn check(config: &Config) -> Result<(), Invalid> {
    let carriers = config.imports.iter().filter_map(|format| match &format.carrier {
        KeyCarrier::Header(name) => Some(name),
        KeyCarrier::Scheme(_) => None,
    });
    let mapped =
        config.upstreams.iter().flat_map(|upstream| &upstream.headers).map(|(name, _)| name);
    let ours = Vec::from_iter(
        carriers.chain(&config.token_headers).chain(mapped).map(|name| canonical(name.as_str())),
    );
    for route in config.router.routes() {
        for reference in route.references.iter().flat_map(|references| references.list()) {
            let Place::Header(header) = &reference.place else { continue };
            let name = canonical(header.as_str());
            let is_it = |known: &&str| {
                if known.ends_with('-') { name.starts_with(known) } else { name == *known }
            };
            if ours.contains(&name) || NOT_PASSED_ON.iter().any(is_it) {
                return Err(invalid!(
                    "the route {} reads the header {header}, which the gateway writes or removes, so the app would not get what was judged",
                    route.label
                ));
            }
        }
    }
    Ok(())
}
