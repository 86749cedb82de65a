//! Which of a client's headers and cookies may reach the app.

use http::header::{COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::header_names::{describes_the_client, redirects_the_app};
use crate::authn::{
    COOKIE_PREFIX, Carrier, Credential, CredentialKind, Extractor, SUBPROTOCOL_PREFIX,
    cookie_pairs, is_our_authorization,
};
use crate::config::Upstream;
use crate::gate::ImportedKey;
use crate::token::SecretFinder;
use crate::transport::list_items;

pub struct Scrubber<'a> {
    pub secrets: SecretFinder<'a>,
    /// The credential that the request was let in by.
    pub credential: Option<&'a Credential<'a>>,
    pub extractor: Extractor<'a, 'a>,
    pub imported_key: Option<&'a ImportedKey<'a>>,
    pub invalid_cookies: &'a [&'a str],
    pub upstream: &'a Upstream,
    /// The canonical names of the headers that any upstream maps.
    pub mapped: &'a [String],
    /// Whether the peer is one of `server.trusted_proxies`.
    pub trusts_peer: bool,
    pub peer: &'a str,
}

impl Scrubber<'_> {
    /// `name` is the header's canonical name. `Cookie` and `Sec-WebSocket-Protocol` are lists,
    /// and have a method each.
    pub fn keeps(&self, header: &HeaderName, name: &str, value: &HeaderValue) -> bool {
        let has_imports = !self.extractor.config.imports.is_empty();
        if has_imports && self.extractor.keys_in_header(header, value).next().is_some() {
            let is_mapped = self.credential.is_some()
                && self.upstream.headers.iter().any(|(mapped, _)| mapped == header);
            let is_forwarded = |key: &str| {
                self.imported_key.is_some_and(|judged| judged.is_forwarded && judged.secret == key)
            };
            return !is_mapped
                && self.extractor.keys_in_header(header, value).all(|key| is_forwarded(&key));
        }
        if self
            .extractor
            .config
            .imports
            .iter()
            .any(|format| self.extractor.hides_key(format, name, value))
        {
            return false;
        }
        if name == "authorization" {
            return self.keeps_authorization(value);
        }
        let allowed = match describes_the_client(name) {
            true if self.trusts_peer => name == header.as_str(),
            true => {
                self.warn_of_untrusted_proxy();
                false
            }
            false => !name.starts_with("x-tollgate-"),
        };
        let carries_a_token = || {
            self.extractor.config.token_headers.contains(header)
                && value.to_str().is_ok_and(|text| self.secrets.prefix.starts(text.trim_ascii()))
        };
        allowed
            && !carries_a_token()
            && !redirects_the_app(name)
            && !self.mapped.iter().any(|mapped| mapped == name)
            && !self.secrets.finds(value.as_bytes())
    }

    /// The app's own JWT goes through, and so does a credential of the app's, unless the upstream maps the header.
    fn keeps_authorization(&self, value: &HeaderValue) -> bool {
        let is_mapped = || self.upstream.headers.iter().any(|(name, _)| name == "authorization");
        match self.credential {
            Some(Credential { carrier: Carrier::Authorization | Carrier::Basic, kind, .. }) => {
                *kind == CredentialKind::Jwt && !is_mapped()
            }
            Some(_) => !is_mapped() && !is_our_authorization(self.secrets, value),
            None => !is_our_authorization(self.secrets, value),
        }
    }

    /// One header, as HTTP/1.1 needs it. It is as it was sent if nothing has to be taken out.
    pub fn cookies(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let mut lines = headers.get_all(COOKIE).iter();
        let first = lines.next()?;
        let is_ours = |pair: &[u8]| {
            let name = || pair.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
            pair.starts_with(COOKIE_PREFIX.as_bytes())
                || self.invalid_cookies.iter().any(|invalid| invalid.as_bytes() == name())
                || self.secrets.finds(pair)
        };
        if lines.next().is_none() && !cookie_pairs(headers).any(is_ours) {
            return Some(first.clone());
        }
        let kept = cookie_pairs(headers).filter(|pair| !pair.is_empty() && !is_ours(pair));
        let kept = Vec::from_iter(kept).join(&b"; "[..]);
        (!kept.is_empty()).then(|| pingora::http::header_value_from_raw(kept))
    }

    /// The app's own subprotocols. It never sees ours, and so cannot echo it.
    pub fn subprotocols(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let mut lines = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter();
        let first = lines.next()?;
        let is_ours = |item: &&[u8]| {
            item.starts_with(SUBPROTOCOL_PREFIX.as_bytes()) || self.secrets.finds(item)
        };
        let items = || list_items(headers, SEC_WEBSOCKET_PROTOCOL);
        if lines.next().is_none() && !items().any(|item| is_ours(&item)) {
            return Some(first.clone());
        }
        let kept = Vec::from_iter(items().filter(|item| !item.is_empty() && !is_ours(item)))
            .join(&b", "[..]);
        (!kept.is_empty()).then(|| pingora::http::header_value_from_raw(kept))
    }

    fn warn_of_untrusted_proxy(&self) {
        static WARNED: std::sync::Once = std::sync::Once::new();
        WARNED.call_once(|| {
            tracing::warn!(
                peer = self.peer,
                "removed forwarding headers such as X-Forwarded-For from a peer outside server.trusted_proxies; add it there if it is your proxy"
            );
        });
    }
}
