//! Which of a client's headers and cookies may reach the app.

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::header_names::{describes_the_client, redirects_the_app};
use crate::authn::{COOKIE_PREFIX, Credential, CredentialKind, cookie_pairs, is_our_authorization};
use crate::config::Upstream;
use crate::token::SecretFinder;

pub struct Scrubber<'a> {
    pub secrets: SecretFinder<'a>,
    /// The credential that the request was let in by.
    pub credential: Option<Credential<'a>>,
    pub upstream: &'a Upstream,
    /// The canonical names of the headers that any upstream maps.
    pub mapped: &'a [String],
    /// Whether the peer is one of `server.trusted_proxies`.
    pub trusts_peer: bool,
    pub peer: &'a str,
}

impl Scrubber<'_> {
    /// `name` is the header's canonical name. For `Cookie`, use [`Self::cookies`].
    pub fn keeps(&self, header: &HeaderName, name: &str, value: &HeaderValue) -> bool {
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
        allowed
            && !redirects_the_app(name)
            && !self.mapped.iter().any(|mapped| mapped == name)
            && !self.secrets.finds(value.as_bytes())
    }

    /// The app's own JWT goes through, unless the upstream maps the header.
    fn keeps_authorization(&self, value: &HeaderValue) -> bool {
        let is_mapped = || self.upstream.headers.iter().any(|(name, _)| name == "authorization");
        match self.credential {
            Some(credential) => credential.kind == CredentialKind::Jwt && !is_mapped(),
            None => !is_our_authorization(self.secrets, value),
        }
    }

    /// One header, as HTTP/1.1 needs it. It is as it was sent if nothing has to be taken out.
    pub fn cookies(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let mut lines = headers.get_all(COOKIE).iter();
        let first = lines.next()?;
        let is_ours =
            |pair: &[u8]| pair.starts_with(COOKIE_PREFIX.as_bytes()) || self.secrets.finds(pair);
        if lines.next().is_none() && !cookie_pairs(headers).any(is_ours) {
            return Some(first.clone());
        }
        let kept = cookie_pairs(headers).filter(|pair| !pair.is_empty() && !is_ours(pair));
        let kept = Vec::from_iter(kept).join(&b"; "[..]);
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
