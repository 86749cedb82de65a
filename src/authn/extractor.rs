//! Finding the credential in a request's head, whichever carrier it came in.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::authorization::Authorization;
use super::cookies::{
    COOKIE_PREFIX, SESSION_COOKIE, SIGN_IN_COOKIE, cookie_pairs, cookies, embed_cookie,
    is_embed_cookie,
};
use super::credential::{Carrier, Credential, CredentialKind};
use super::jwt::unverified_claims;
use super::query_keys::keys_in;
use crate::config::{Config, ImportFormat, KeyCarrier};
use crate::policy::Denial;
use crate::policy::References;
use crate::string_types::canonical;
use crate::token::{Keyring, looks_like_session};

/// A browser can set no header on a WebSocket, but it can offer subprotocols.
pub const SUBPROTOCOL_PREFIX: &str = "tollgate.bearer.";

/// Which sign-ins count for a request.
#[derive(Clone, Copy, PartialEq)]
pub enum SignIns {
    None,
    Oidc,
    All,
}

/// A cookie that claims to be a credential of ours, with its name if the app could get it.
pub type OurCookie<'a> = (Option<&'a str>, Result<Credential<'a>, Denial>);

pub struct Extractor<'a, 'c> {
    pub config: &'a Config,
    pub keyring: &'c Keyring,
    pub headers: &'a HeaderMap,
    pub query: &'a str,
    pub embed: EmbedCookie<'c>,
}

/// Which embed session's cookie counts.
#[derive(Clone, Copy)]
pub enum EmbedCookie<'c> {
    None,
    Of(&'c str),
    /// The board is not known until the request has been read. So it is the cookie of a board that
    /// the head seems to name, or else the first. The request is judged in full afterwards.
    Likely(Option<&'c str>, &'c References),
}

impl<'a> Extractor<'a, '_> {
    /// A header wins, then a sign-in's cookie if it counts here, a JWT cookie, and the embed cookie.
    pub fn credential(&self, sign_ins: SignIns) -> Result<Credential<'a>, Denial> {
        if let Some(credential) = self.header_credential()? {
            return Ok(credential);
        }
        let jwt =
            || self.config.jwt_cookies().find_map(|name| self.cookie(name, CredentialKind::Jwt));
        let cookie =
            self.sign_in_cookies(sign_ins).next().or_else(jwt).or_else(|| self.embed_cookie());
        cookie.unwrap_or_else(|| Err(self.missing()))
    }

    /// The refusal of a request with no credential.
    pub fn missing(&self) -> Denial {
        if self.headers.contains_key(AUTHORIZATION) {
            Denial::OtherScheme
        } else {
            Denial::NoCredential
        }
    }

    /// Any `Bearer` counts as an attempt, unless another carrier holds a credential of ours.
    pub fn header_credential(&self) -> Result<Option<Credential<'a>>, Denial> {
        let authorization = Authorization::of(self.headers)?;
        let mut others = self.in_other_carriers(authorization);
        let Some(first) = others.next() else {
            return match authorization.filter(|it| it.after("bearer").is_some()) {
                Some(bearer) => Ok(Some(self.presented(bearer.bearer()?, Carrier::Authorization))),
                None => Ok(None),
            };
        };
        if others.any(|other| other.secret != first.secret)
            || self.our_bearers().any(|other| other != first.secret)
        {
            return Err(Denial::MalformedCredential(
                "the request holds two different credentials; send one",
            ));
        }
        Ok(Some(first))
    }

    /// Whether a header claims to hold a credential of ours, however malformed it is.
    pub fn finds_ours_in_headers(&self) -> bool {
        let mut authorizations =
            self.headers.get_all(AUTHORIZATION).iter().map(Authorization::parse);
        self.our_bearers().next().is_some()
            || self.in_other_carriers(None).next().is_some()
            || authorizations.any(|it| self.in_authorization(it).is_some())
    }

    /// In order of precedence. The app's own session comes last, since it costs a request.
    pub fn our_cookies(&self, sign_ins: SignIns) -> Vec<OurCookie<'a>> {
        let is_ours = |name: &&str| {
            cookies(self.headers).any(|(found, value)| found == *name && self.is_our_jwt(value))
        };
        let jwts = self.config.jwt_cookies().filter(is_ours);
        let jwts =
            jwts.filter_map(|name| Some((Some(name), self.cookie(name, CredentialKind::Jwt)?)));
        let app = (sign_ins == SignIns::All).then(|| self.app_session()).flatten().map(Ok);
        let unnamed = |found| (None, found);
        self.sign_in_cookies(sign_ins)
            .map(unnamed)
            .chain(jwts)
            .chain(self.embed_cookie().into_iter().chain(app).map(unnamed))
            .collect()
    }

    /// Each value that has the shape of an imported key, in one of that shape's own carriers.
    pub fn imported_keys(&self) -> impl Iterator<Item = Credential<'a>> {
        self.config.imports.iter().flat_map(move |format| {
            let (header, carrier) = match &format.carrier {
                KeyCarrier::Scheme(_) => (AUTHORIZATION, Carrier::Authorization),
                KeyCarrier::Header(name) => (name.clone(), Carrier::NamedHeader),
            };
            let values = self.headers.get_all(&header).into_iter();
            let own = values.filter_map(move |value| {
                Some((self.key_in(format, &header, value)?.into(), carrier))
            });
            let basics =
                format.basic.then(|| self.headers.get_all(AUTHORIZATION)).into_iter().flatten();
            let basic = basics
                .flat_map(move |value| self.keys_in_basic(format, value))
                .map(|key| (key.into(), Carrier::Basic));
            let in_query = keys_in(format, self.query)
                .filter(|key| !self.is_native(key))
                .map(|key| (key, Carrier::Query));
            own.chain(basic).chain(in_query).map(move |(key, carrier): (Cow<'a, str>, _)| {
                // Formats of one shape must all say so, since the key could be of any of them.
                let agrees = |other: &ImportFormat| {
                    let shares_carrier = other.carrier == format.carrier
                        || matches!(carrier, Carrier::Basic | Carrier::Query);
                    other.forward || !shares_carrier || !other.matches(&key)
                };
                let is_forwarded = format.forward && self.config.imports.iter().all(agrees);
                Credential {
                    is_forwarded,
                    ..Credential::new(CredentialKind::Imported, key, carrier)
                }
            })
        })
    }

    /// The keys in this header, of any format that it is a carrier of.
    pub fn keys_in_header<'v>(
        &self,
        header: &HeaderName,
        value: &'v HeaderValue,
    ) -> impl Iterator<Item = Cow<'v, str>> {
        self.config.imports.iter().flat_map(move |format| {
            let basic = (format.basic && header == AUTHORIZATION)
                .then(|| self.keys_in_basic(format, value));
            self.key_in(format, header, value)
                .map(Cow::from)
                .into_iter()
                .chain(basic.into_iter().flatten().map(Cow::from))
        })
    }

    fn keys_in_basic(&self, format: &ImportFormat, value: &HeaderValue) -> Vec<String> {
        let parts = Authorization::parse(value).basic_parts().into_iter().flatten();
        parts.filter(|part| format.matches(part) && !self.is_native(part)).collect()
    }

    /// The key in this header, if it has the shape and the main carrier of `format`.
    fn key_in<'v>(
        &self,
        format: &ImportFormat,
        header: &HeaderName,
        value: &'v HeaderValue,
    ) -> Option<&'v str> {
        let key = match &format.carrier {
            KeyCarrier::Scheme(scheme) if header == AUTHORIZATION => {
                Authorization::parse(value).after(scheme)?
            }
            KeyCarrier::Header(name) if header == name => {
                str::from_utf8(value.as_bytes()).ok()?.trim_ascii()
            }
            _ => return None,
        };
        (format.matches(key) && !self.is_native(key)).then_some(key)
    }

    /// Whether a lax app could find a key of `format` in this header, though [`Self::key_in`] does
    /// not: under another spelling of its name, or with more around it. `name` is canonical.
    pub fn hides_key(&self, format: &ImportFormat, name: &str, value: &HeaderValue) -> bool {
        let words =
            || value.as_bytes().split(|byte| !byte.is_ascii_graphic() || b",;\"'".contains(byte));
        // Some apps skip what is not Base64, and so find a key where we find no text at all.
        if format.basic
            && name == "authorization"
            && words().any(|word| word.get(..5).is_some_and(|it| it.eq_ignore_ascii_case(b"basic")))
        {
            return Authorization::parse(value).basic_parts().is_none();
        }
        let is_carrier = match &format.carrier {
            KeyCarrier::Scheme(scheme) => {
                name == "authorization"
                    && words().any(|word| word.eq_ignore_ascii_case(scheme.as_bytes()))
            }
            KeyCarrier::Header(header) => {
                header.as_str().len() == name.len() && name == canonical(header.as_str())
            }
        };
        is_carrier
            && words()
                .flat_map(str::from_utf8)
                .any(|word| format.matches(word) && !self.is_native(word))
    }

    fn sign_in_cookies(
        &self,
        sign_ins: SignIns,
    ) -> impl Iterator<Item = Result<Credential<'a>, Denial>> {
        let by_link = (sign_ins == SignIns::All)
            .then(|| self.cookie(SIGN_IN_COOKIE, CredentialKind::SignInLink))
            .flatten();
        let oidc = self.config.sign_in.oidc.as_ref().filter(|_| sign_ins != SignIns::None);
        let by_oidc = oidc.and_then(|_| self.cookie(SESSION_COOKIE, CredentialKind::OidcSignIn));
        by_link.into_iter().chain(by_oidc)
    }

    fn app_session(&self) -> Option<Credential<'a>> {
        self.config.sign_in.app.as_ref()?;
        let pairs = cookie_pairs(self.headers).filter_map(|pair| str::from_utf8(pair).ok());
        let theirs = Vec::from_iter(
            pairs.filter(|pair| !pair.is_empty() && !pair.starts_with(COOKIE_PREFIX)),
        )
        .join("; ");
        (!theirs.is_empty())
            .then(|| Credential::new(CredentialKind::AppSignIn, theirs, Carrier::Cookie))
    }

    fn in_other_carriers(
        &self,
        authorization: Option<Authorization<'a>>,
    ) -> impl Iterator<Item = Credential<'a>> {
        let values = |name| {
            self.headers
                .get_all(name)
                .into_iter()
                .filter_map(|value| str::from_utf8(value.as_bytes()).ok())
        };
        let named = self.config.token_headers.iter().flat_map(values).map(str::trim_ascii);
        let named = named.filter(|text| self.config.prefix.starts(text));
        let offered = values(&SEC_WEBSOCKET_PROTOCOL).flat_map(|line| line.split(','));
        let offered =
            offered.filter_map(|protocol| protocol.trim_ascii().strip_prefix(SUBPROTOCOL_PREFIX));
        (authorization.and_then(|it| self.in_authorization(it)).into_iter())
            .chain(named.map(|token| self.presented(token, Carrier::NamedHeader)))
            .chain(offered.map(|secret| self.presented(secret, Carrier::Subprotocol)))
            .chain(self.imported_keys())
    }

    /// With any other value than a token of ours, these schemes are the app's own.
    fn in_authorization(&self, authorization: Authorization<'a>) -> Option<Credential<'a>> {
        let found = match authorization.after("token") {
            Some(token) => Credential::new(CredentialKind::Token, token, Carrier::Authorization),
            None => Credential::new(
                CredentialKind::Token,
                authorization.basic_secret()?,
                Carrier::Basic,
            ),
        };
        self.config
            .prefix
            .starts(&found.secret)
            .then(|| Credential { kind: self.kind_of(&found.secret), ..found })
    }

    fn our_bearers(&self) -> impl Iterator<Item = &'a str> {
        let values = self.headers.get_all(AUTHORIZATION).into_iter().map(Authorization::parse);
        let words =
            values.filter_map(|value| value.after("bearer")).flat_map(str::split_ascii_whitespace);
        words.filter(|secret| self.is_native(secret))
    }

    /// Whether it is a token, an embed session or a JWT of ours, rightly or not.
    fn is_native(&self, secret: &str) -> bool {
        match self.kind_of(secret) {
            CredentialKind::Token | CredentialKind::AccessToken => true,
            CredentialKind::Embed => self.keyring.session_digest(secret).is_some(),
            CredentialKind::Jwt => self.is_our_jwt(secret),
            _ => false,
        }
    }

    fn is_our_jwt(&self, text: &str) -> bool {
        let named = |claims| self.config.jwts.iter().any(|jwt| jwt.issuer.is_named_in(&claims));
        !self.config.jwts.is_empty() && unverified_claims(text).is_some_and(named)
    }

    fn presented(&self, secret: &'a str, carrier: Carrier) -> Credential<'a> {
        Credential::new(self.kind_of(secret), secret, carrier)
    }

    fn kind_of(&self, secret: &str) -> CredentialKind {
        if self.config.oauth.is_some() && self.config.prefix.starts_access_token(secret) {
            CredentialKind::AccessToken
        } else if self.config.prefix.starts(secret) {
            CredentialKind::Token
        } else if self.config.embed.is_some() && looks_like_session(secret) {
            CredentialKind::Embed
        } else if !self.config.jwts.is_empty() && secret.contains('.') {
            CredentialKind::Jwt
        } else {
            CredentialKind::Foreign
        }
    }

    fn embed_cookie(&self) -> Option<Result<Credential<'a>, Denial>> {
        self.config.embed.as_ref().filter(|_| self.headers.contains_key(COOKIE))?;
        let name = match self.embed {
            EmbedCookie::None => return None,
            EmbedCookie::Of(board) => embed_cookie(board),
            EmbedCookie::Likely(in_path, references) => {
                let sent = || cookies(self.headers).map(|it| it.0).filter(|it| is_embed_cookie(it));
                let first = sent().next()?;
                let named = references.apparent_boards(self.query, self.headers);
                let mut names =
                    in_path.into_iter().chain(named.iter().map(|it| &**it)).map(embed_cookie);
                names.find(|name| sent().any(|it| it == name)).unwrap_or_else(|| first.into())
            }
        };
        self.cookie(&name, CredentialKind::Embed)
    }

    fn cookie(&self, name: &str, kind: CredentialKind) -> Option<Result<Credential<'a>, Denial>> {
        let mut values =
            cookies(self.headers).filter(|(found, value)| *found == name && !value.is_empty());
        let (_, secret) = values.next()?;
        // The app might read the other one.
        Some(match values.any(|(_, other)| other != secret) {
            true => Err(Denial::MalformedCredential("the cookie was sent twice, with two values")),
            false => Ok(Credential::new(kind, secret, Carrier::Cookie)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::config;

    const SETTINGS: &str = r#"
        server.public_url = "https://gate.example"
        tokens = { prefix = "tg", headers = ["X-Api-Key"] }
        jwt = { issuer = "app", audience = "a", secret = "0123456789abcdef0123456789abcdef", cookie = "jwt" }
        imports.old = { pattern = "k[0-9]{20}", header = "X-Old", forward = true }
        routes = [{ path = "/**", read = [] }]"#;
    const KEY: &str = "k01234567890123456789";

    fn found(pairs: &[(&str, &str)]) -> Result<(CredentialKind, Carrier, bool), Denial> {
        let (config, keyring) =
            (config(SETTINGS), Keyring::new(&"k".repeat(40).into(), &[]).unwrap());
        let headers =
            pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let headers = &HeaderMap::from_iter(headers);
        let extractor = Extractor {
            config: &config,
            keyring: &keyring,
            headers,
            query: "",
            embed: EmbedCookie::None,
        };
        extractor.credential(SignIns::None).map(|it| (it.kind, it.carrier, it.is_forwarded))
    }

    #[test]
    fn a_credential_is_known_by_its_shape_and_its_carrier() {
        use CredentialKind::{Foreign, Imported, Jwt, Token};
        for (header, expected) in [
            (("authorization", "Bearer tg_pat_x"), (Token, Carrier::Authorization, false)),
            (("authorization", "Bearer a.b.c"), (Jwt, Carrier::Authorization, false)),
            (("authorization", "Bearer other"), (Foreign, Carrier::Authorization, false)),
            (("x-api-key", "tg_pat_x"), (Token, Carrier::NamedHeader, false)),
            (("x-old", KEY), (Imported, Carrier::NamedHeader, true)),
            (("cookie", "jwt=a.b.c"), (Jwt, Carrier::Cookie, false)),
        ] {
            assert_eq!(found(&[header]), Ok(expected), "{header:?}");
        }
    }

    #[test]
    fn what_is_not_ours_is_no_credential() {
        assert_eq!(found(&[("x-api-key", KEY)]), Err(Denial::NoCredential));
        assert_eq!(found(&[("authorization", "Digest x")]), Err(Denial::OtherScheme));
    }

    #[test]
    fn a_header_wins_over_a_cookie_and_two_that_differ_are_refused() {
        let bearer = ("authorization", "Bearer tg_pat_x");
        assert_eq!(found(&[("cookie", "jwt=a.b.c"), bearer]).unwrap().0, CredentialKind::Token);
        assert!(found(&[bearer, ("x-api-key", "tg_pat_x")]).is_ok());
        for pairs in [&[bearer, ("x-old", KEY)][..], &[("cookie", "jwt=a.b.c; jwt=d.e.f")]] {
            assert!(matches!(found(pairs), Err(Denial::MalformedCredential(_))), "{pairs:?}");
        }
    }
}
