//! One try at an OIDC sign-in. Nothing is stored, so any gateway can finish it, a stranger can fill
//! no table, and two tabs do not disturb each other.
//!
//! The `state` holds the page to return to, sealed to a random cookie of the browser's. The nonce
//! and the PKCE verifier are derived from both.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use http::HeaderMap;
use subtle::ConstantTimeEq;

use crate::authn::cookies;
use crate::authn::oidc::Attempt;
use crate::time::Timestamp;
use crate::token::{Keyring, Secret};

pub const LIFETIME: Duration = Duration::from_secs(900);
/// A random ending follows, so that two tabs which start together do not overwrite each other's.
const COOKIE_START: &str = "tollgate_oidc_";

pub struct Attempts<'a> {
    pub keyring: &'a Keyring,
    pub headers: &'a HeaderMap,
    pub redirect_uri: String,
}

impl Attempts<'_> {
    /// Also returns the name and the value of the cookie that the browser must keep.
    pub fn begin(&self, return_to: &str) -> Option<(Attempt, String, String)> {
        let random = || Secret::random().expose().to_owned();
        let (name, browser) = match self.browser_cookies().next() {
            Some((name, value)) => (name.to_owned(), value.to_owned()),
            None => (format!("{COOKIE_START}{}", &random()[..6]), random()),
        };
        let end = Timestamp::now().plus(LIFETIME).millis();
        let payload = BASE64.encode(format!(
            "{end} {}{} {return_to}",
            &random()[..16],
            host_mark(self.headers)
        ));
        let attempt = self.under_each_key(&browser, &payload).next()?;
        Some((attempt, name, browser))
    }

    /// The attempt that this browser began with `state`, and the page to return to.
    pub fn resume(&self, state: &str) -> Option<(Attempt, String)> {
        let (payload, _) = state.split_once('.')?;
        let mut possible =
            self.browser_cookies().flat_map(|(_, browser)| self.under_each_key(browser, payload));
        let attempt =
            possible.find(|attempt| attempt.state.as_bytes().ct_eq(state.as_bytes()).into())?;
        let text = String::from_utf8(BASE64.decode(payload).ok()?).ok()?;
        let [end, _, return_to] = Vec::from_iter(text.splitn(3, ' '))[..] else { return None };
        (Timestamp::now() < Timestamp::from_millis(end.parse().ok()?))
            .then(|| (attempt, return_to.into()))
    }

    /// What a `state` says of itself, which anyone could have written: the page to return to, and
    /// whether it began on another name of the host, where its cookie stayed.
    pub fn unverified(&self, state: &str) -> Option<(String, bool)> {
        let text = String::from_utf8(BASE64.decode(state.split('.').next()?).ok()?).ok()?;
        let [_, random, return_to] = Vec::from_iter(text.splitn(3, ' '))[..] else { return None };
        Some((return_to.into(), !random.ends_with(&host_mark(self.headers))))
    }

    fn browser_cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        let is_plain =
            |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        cookies(self.headers)
            .filter(move |(name, value)| {
                name.starts_with(COOKIE_START)
                    && value.len() == 32
                    && is_plain(name)
                    && is_plain(value)
            })
            .take(64)
    }

    fn under_each_key(&self, browser: &str, payload: &str) -> std::vec::IntoIter<Attempt> {
        let input = format!("{browser} {payload}");
        let derive =
            |purpose| self.keyring.derive(purpose, &input).map(|bytes| BASE64.encode(bytes));
        let secrets = derive("oidc-state").zip(derive("oidc-nonce")).zip(derive("oidc-verifier"));
        let attempt = |((seal, nonce), verifier)| Attempt {
            state: format!("{payload}.{seal}"),
            nonce,
            verifier,
            redirect_uri: self.redirect_uri.clone(),
        };
        Vec::from_iter(secrets.map(attempt)).into_iter()
    }
}

fn host_mark(headers: &HeaderMap) -> String {
    let host = headers.get(http::header::HOST).map(|host| host.as_bytes().to_ascii_lowercase());
    format!("@{:x}", crc32fast::hash(&host.unwrap_or_default()))
}
