//! What a client's request may not bring to the app.

use std::borrow::Cow;

use base64::Engine;
use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};

use crate::auth::COOKIE_PREFIX;
use crate::token::SecretFinder;

const MAX_CONNECTION_NAMES: usize = 64;

/// A lower-case header name as CGI-style servers see it: there `x_user` and `x.user` are `x-user`.
pub fn canonical(name: &str) -> Cow<'_, str> {
    match name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        true => name.into(),
        false => name.replace(|c: char| !c.is_ascii_alphanumeric(), "-").into(),
    }
}

pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// Nothing if there are too many: a list cut short would let the rest through.
pub fn named_in_connection(headers: &HeaderMap) -> Option<Vec<HeaderName>> {
    let names = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    let names =
        names.map(<[u8]>::trim_ascii).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let names = names.filter_map(|name| HeaderName::from_bytes(name).ok());
    Some(Vec::from_iter(names.take(MAX_CONNECTION_NAMES + 1)))
        .filter(|names| names.len() <= MAX_CONNECTION_NAMES)
}

/// Headers by which some framework lets a client name another method or target.
pub fn redirects_the_app(name: &str) -> bool {
    matches!(
        name,
        "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-method"
            | "x-forwarded-method" | "x-original-url" | "x-original-uri" | "x-original-path"
            | "x-rewrite-url" | "x-rewrite-uri" | "x-override-url" | "x-forwarded-uri"
            | "x-forwarded-url" | "x-forwarded-path" | "x-envoy-original-path" | "x-replaced-path"
            | "x-invoke-path" | "x-matched-path" | "x-middleware-subrequest" | "x-middleware-rewrite"
            | "x-waws-unencoded-url" | "unencoded-url" | "request-uri" | "script-name" | "path-info"
            // CGI turns this one into `HTTP_PROXY`.
            | "proxy"
    )
}

/// Headers in which a proxy states the client's address, host or scheme.
pub fn describes_the_client(name: &str) -> bool {
    name.starts_with("x-forwarded")
        || matches!(
            name,
            "forwarded"
                | "forwarded-for"
                | "x-real-ip"
                | "x-client-ip"
                | "client-ip"
                | "true-client-ip"
                | "x-true-client-ip"
                | "x-cluster-client-ip"
                | "x-originating-ip"
                | "x-remote-ip"
                | "x-remote-addr"
                | "remote-addr"
                | "x-proxyuser-ip"
                | "proxy-client-ip"
                | "wl-proxy-client-ip"
                | "cf-connecting-ip"
                | "cf-connecting-ipv6"
                | "cf-pseudo-ipv4"
                | "cf-visitor"
                | "fastly-client-ip"
                | "fastly-ssl"
                | "fly-client-ip"
                | "x-appengine-user-ip"
                | "x-azure-clientip"
                | "x-azure-socketip"
                | "x-envoy-external-address"
                | "x-vercel-forwarded-for"
                | "cloudfront-viewer-address"
                | "cloudfront-forwarded-proto"
                | "x-original-forwarded-for"
                | "x-original-for"
                | "x-original-host"
                | "x-original-proto"
                | "x-host"
                | "x-http-host-override"
                | "x-scheme"
                | "x-url-scheme"
                | "front-end-https"
                | "x-arr-ssl"
                | "x-script-name"
        )
}

/// Also looks inside `Basic`, where clients put a token as the password.
pub fn is_our_authorization(secrets: SecretFinder<'_>, value: &[u8]) -> bool {
    let basic = value.get(..6).filter(|scheme| scheme.eq_ignore_ascii_case(b"basic "));
    let decoded =
        basic.and_then(|_| base64::prelude::BASE64_STANDARD.decode(value[6..].trim_ascii()).ok());
    let last_word =
        value.rsplit(u8::is_ascii_whitespace).next().and_then(|word| str::from_utf8(word).ok());
    secrets.finds(value)
        || decoded.is_some_and(|pair| secrets.finds(&pair))
        || last_word.is_some_and(|word| secrets.prefix.starts(word))
}

pub fn is_our_cookie(secrets: SecretFinder<'_>, crumb: &[u8]) -> bool {
    crumb.starts_with(COOKIE_PREFIX.as_bytes()) || secrets.finds(crumb)
}
