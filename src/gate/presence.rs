//! Check 2: which credential a request is judged by, if any.

use http::header::{AUTHORIZATION, ORIGIN, REFERER};

use super::{Destination, Gate, Own, Reading};
use crate::access::{Denial, Exposure, Route};
use crate::auth::{Credential, Form, SIGN_IN_COOKIE};
use crate::config::{Config, Endpoint};

impl Gate {
    /// Nothing for a request that is forwarded without identity.
    pub fn credential<'a>(
        &self,
        config: &Config,
        reading: &Reading<'a>,
    ) -> Result<Option<Credential<'a>>, Denial> {
        if let Destination::Own(Own::Endpoint(Endpoint::Embed, _)) = reading.destination {
            let link = reading.target.query.split('&').find_map(|pair| pair.strip_prefix("token="));
            let secret = link.ok_or(Denial::NoCredential)?;
            return Ok(Some(Credential { form: Form::Embed, secret, by_cookie: false }));
        }
        let board = reading.matched().and_then(|matched| matched.board());
        let anonymous = match reading.route().map(|route| route.exposure) {
            Some(Exposure::Public) => true,
            Some(Exposure::Optional) => !self.carries_ours(config, reading, board)?,
            _ => false,
        };
        if anonymous {
            return match &reading.second {
                Some(to) if to.route.exposure == Exposure::Protected => {
                    Err(Denial::NeverReaches("the Destination is on a protected route"))
                }
                _ => Ok(None),
            };
        }
        if reading.route().is_some_and(|route| route.exposure == Exposure::Optional) {
            reading.check_method_override()?;
        }
        let signed_in = match reading.destination {
            Destination::Own(Own::Reserved(_)) if !reading.headers.contains_key(AUTHORIZATION) => {
                Credential::cookie(reading.headers, SIGN_IN_COOKIE, Form::SignIn)?
            }
            _ => None,
        };
        let credential =
            signed_in.map_or_else(|| Credential::find(config, reading.headers, board), Ok)?;
        let acts = !Route::reads(reading.method) || reading.wants_websocket();
        if credential.by_cookie && acts && !comes_from_us(config, reading) {
            return Err(Denial::CrossSite);
        }
        Ok(Some(credential))
    }

    fn carries_ours(
        &self,
        config: &Config,
        reading: &Reading<'_>,
        board: Option<&str>,
    ) -> Result<bool, Denial> {
        let our_jwt = |credential: &Credential<'_>| credential.claims_issuer(config.jwt.as_ref());
        let jwt_cookie = config.jwt.as_ref().and_then(|jwt| jwt.cookie.as_deref());
        let mut jwt_cookies = crate::auth::cookies(reading.headers)
            .filter(|(name, _)| Some(*name) == jwt_cookie)
            .map(|(_, secret)| Credential { form: Form::Jwt, secret, by_cookie: true });
        let is_ours = |bearer: Credential<'_>| match bearer.form {
            Form::Token => true,
            Form::Embed => self.auth.keyring.session_digest(bearer.secret).is_some(),
            _ => our_jwt(&bearer),
        };
        Ok(bearers(config, reading).any(is_ours)
            || jwt_cookies.any(|cookie| our_jwt(&cookie))
            || Credential::embed_cookie(config, reading.headers, board)?.is_some())
    }
}

/// Every word that follows `Bearer`, in every header, however malformed the whole may be.
fn bearers<'a>(config: &Config, reading: &Reading<'a>) -> impl Iterator<Item = Credential<'a>> {
    let values =
        reading.headers.get_all(AUTHORIZATION).iter().filter_map(|value| value.to_str().ok());
    let words = values.map(str::split_ascii_whitespace).filter_map(|mut words| {
        words.next().is_some_and(|scheme| scheme.eq_ignore_ascii_case("bearer")).then_some(words)
    });
    words.flatten().map(move |secret| Credential::from_bearer(config, secret))
}

/// Whether the browser says that the request is from our own origin, or one that `[cors]` names.
pub fn comes_from_us(config: &Config, reading: &Reading<'_>) -> bool {
    let trusted = |origin: &str| {
        config.server.public_url.as_ref().is_some_and(|own| own.as_str() == origin)
            || config.cors.as_ref().is_some_and(|cors| cors.names(origin))
    };
    match (reading.headers.get(ORIGIN), reading.header(REFERER)) {
        // A page with a strict referrer policy hides its origin even from itself.
        (Some(origin), _) if origin == "null" => {
            reading.header("sec-fetch-site") == Some("same-origin")
        }
        (Some(origin), _) => origin.to_str().is_ok_and(trusted),
        (None, Some(page)) => {
            url::Url::parse(page).is_ok_and(|page| trusted(&page.origin().ascii_serialization()))
        }
        (None, None) => reading.header("sec-fetch-site") == Some("same-origin"),
    }
}
