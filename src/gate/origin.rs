//! The origin check, which keeps another site from acting with a visitor's cookies.

use http::HeaderMap;
use http::header::{ORIGIN, REFERER};

use crate::config::Config;

/// Whether the browser says that the request is from our own origin, or one that `[cors]` names.
pub fn is_same_origin(config: &Config, headers: &HeaderMap) -> bool {
    comes_from(headers, |origin| {
        is_ours(config, origin) || config.cors.as_ref().is_some_and(|cors| cors.names(origin))
    })
}

/// Whether it says that the request is from `public_url` itself.
pub fn is_own_origin(config: &Config, headers: &HeaderMap) -> bool {
    comes_from(headers, |origin| is_ours(config, origin))
}

fn is_ours(config: &Config, origin: &str) -> bool {
    config.server.public_url.as_ref().is_some_and(|own| own.as_str() == origin)
}

fn comes_from(headers: &HeaderMap, trusted: impl Fn(&str) -> bool) -> bool {
    let referer = headers.get(REFERER).and_then(|page| page.to_str().ok());
    match (headers.get(ORIGIN), referer) {
        (Some(origin), _) if origin != "null" => origin.to_str().is_ok_and(trusted),
        (None, Some(page)) => {
            url::Url::parse(page).is_ok_and(|page| trusted(&page.origin().ascii_serialization()))
        }
        // A page with a strict referrer policy hides its origin even from itself.
        _ => headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin"),
    }
}
