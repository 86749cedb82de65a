//! `[forward_auth]`: the listener at which another proxy asks about its requests.

use std::net::SocketAddr;

use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use serde::Deserialize;
use toml::Spanned;

use super::server::listener;
use super::{Config, KeyCarrier, Source};
use crate::string_types::{Invalid, invalid, words};
use crate::token::Addresses;

words! {
    /// The proxy that asks. It is never guessed, since a client can send any other's headers.
    FrontProxy {
        Nginx = "nginx",
        Caddy = "caddy",
        Traefik = "traefik",
        Envoy = "envoy",
    }
}

impl FrontProxy {
    /// The `X-Forwarded-` headers that it writes itself, in place of the client's.
    pub fn writes(self, name: &str) -> bool {
        match name {
            "x-forwarded-for" | "x-forwarded-host" | "x-forwarded-proto" => true,
            "x-forwarded-port" | "x-forwarded-server" => self == Self::Traefik,
            _ => false,
        }
    }

    /// Those that load balancers often add, and that its recipe drops. Any other is refused.
    pub const DROPPED: [&str; 7] = [
        "x-forwarded-method",
        "x-forwarded-port",
        "x-forwarded-prefix",
        "x-forwarded-scheme",
        "x-forwarded-server",
        "x-forwarded-ssl",
        "x-forwarded-uri",
    ];
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    listen: Option<Spanned<String>>,
    proxy: FrontProxy,
}

pub struct ForwardAuth {
    pub listen: SocketAddr,
    pub proxy: FrontProxy,
    /// The peers that may ask.
    pub askers: Addresses,
    /// The headers that the upstream maps.
    pub mapped: Vec<HeaderName>,
    /// The other headers that can hold a credential.
    pub carriers: Vec<HeaderName>,
}

impl ForwardAuth {
    pub(super) fn check(
        table: Spanned<Table>,
        config: &Config,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let at = Spanned::new(table.span(), ());
        let Table { listen, proxy } = table.into_inner();
        let listen = source.optional(listen, |text| listener(&text))?;
        let listen = listen.unwrap_or(([127, 0, 0, 1], 9091).into());
        check_promises(config).map_err(|error| source.error(&at, error))?;
        warnings(config, listen).for_each(|warning| source.warn(&at, warning));

        let askers = match &config.server.trusted_proxies {
            none if none.is_empty() => "127.0.0.0/8 ::1".parse()?,
            trusted => trusted.clone(),
        };
        let mapped = config.upstreams.iter().flat_map(|upstream| &upstream.headers);
        let mapped = distinct(mapped.map(|(name, _)| name.clone()));
        let imported = config.imports.iter().filter_map(|format| match &format.carrier {
            KeyCarrier::Header(name) => Some(name),
            KeyCarrier::Scheme(_) => None,
        });
        let carriers = [AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL]
            .into_iter()
            .chain(config.token_headers.iter().chain(imported).cloned());
        let carriers = distinct(carriers.filter(|name| !mapped.contains(name)));
        Ok(Self { listen, proxy, askers, mapped, carriers })
    }

    /// The headers that the proxy takes from a pass in place of the client's, besides the identity.
    pub fn replaced(&self) -> impl Iterator<Item = &HeaderName> {
        self.mapped.iter().chain(&self.carriers)
    }
}

fn distinct(names: impl Iterator<Item = HeaderName>) -> Vec<HeaderName> {
    let mut names = Vec::from_iter(names);
    names.sort_by(|one, other| one.as_str().cmp(other.as_str()));
    names.dedup();
    names
}

/// Refuses the settings that only a proxy in the request's path can keep.
fn check_promises(config: &Config) -> Result<(), Invalid> {
    for route in config.router.routes() {
        let label = &route.label;
        if route.mcp.is_some() {
            return Err(invalid!(
                "[forward_auth] sees no bodies, so it cannot guard the MCP route {label}; give that route a gateway that proxies"
            ));
        }
        if route.references.as_deref().is_some_and(|it| it.needs_body() || it.changes_requests()) {
            return Err(invalid!(
                "[forward_auth] can neither see a body nor change a query, so {label} cannot have a body reference, a pointer in fields, fill or force; give that route a gateway that proxies"
            ));
        }
        if !route.mount.is_root() {
            return Err(invalid!(
                "[forward_auth] cannot change the path of {label}; remove strip_prefix, and any path in the upstream's url"
            ));
        }
    }
    if let Some(format) = config.imports.iter().find(|it| it.query.is_some() && !it.forward) {
        return Err(invalid!(
            "[forward_auth] cannot take a key out of a query, so imports.{}.query needs forward = true",
            format.name
        ));
    }
    let is_capped = config.router.routes().iter().any(|route| route.concurrent.is_some());
    if is_capped || config.rate_limit.concurrent.is_some() {
        return Err(invalid!(
            "[forward_auth] never learns when a request ends, so concurrent cannot hold; remove it, or cap requests in your proxy"
        ));
    }
    if config.upstreams.len() > 1 {
        return Err(invalid!(
            "with [forward_auth] your proxy chooses the app, so one upstream's headers could reach another; keep one upstream at most"
        ));
    }
    if config.cors.is_some() {
        return Err(invalid!(
            "[forward_auth] cannot add the headers of [cors] to the app's answers; leave CORS to the app or your proxy, and make OPTIONS public"
        ));
    }
    // `[sign_in.app]` switches it on by default, and has a warning of its own.
    if config.sign_in.app.is_none() && config.upstreams.iter().any(|to| to.drop_cookies) {
        return Err(invalid!(
            "[forward_auth] never sees the app's answers, so drop_cookies cannot hold; remove it"
        ));
    }
    Ok(())
}

fn warnings(config: &Config, listen: SocketAddr) -> impl Iterator<Item = &'static str> {
    let warnings = [
        (
            config.sign_in.app.is_some(),
            "[forward_auth] cannot drop the app's cookies: with [sign_in.app], a read-only token that gets a session from the app can sign in to the console and create a full one",
        ),
        (
            config.embed.as_ref().is_some_and(|embed| embed.frame_ancestors.is_some()),
            "[forward_auth] cannot add embed.frame_ancestors to the app's pages; have the app or your proxy send that Content-Security-Policy",
        ),
        (
            !listen.ip().is_loopback() && config.server.trusted_proxies.is_empty(),
            "only loopback may ask at forward_auth.listen, since server.trusted_proxies is empty",
        ),
    ];
    warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning))
}
