//! Finding the credential in a request's head. Nothing else reads `Authorization` or our cookies.

use base64::Engine;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderValue};
use sha2::{Digest, Sha256};

use super::jwt::claims_issuer;
use crate::config::Config;
use crate::policy::Denial;
use crate::token::{Keyring, SecretFinder, looks_like_session};

/// What the names of Tollgate's own cookies start with. None of them reaches the app.
pub const COOKIE_PREFIX: &str = "tollgate_";
pub const SIGN_IN_COOKIE: &str = "tollgate_console";

/// There is one cookie for each board, so that two boards can share a page.
pub fn embed_cookie(board: &str) -> String {
    let hash = Sha256::digest(board);
    let short = hash.iter().take(8).fold(0_u64, |short, byte| short << 8 | u64::from(*byte));
    format!("{COOKIE_PREFIX}embed_{short:016x}")
}

/// What a credential presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CredentialKind {
    Token,
    Jwt,
    Embed,
    SignIn,
    /// A stored token by its id. Only `explain` makes one; no request can.
    TokenId,
    /// Nothing that this gateway accepts.
    Foreign,
}

#[derive(Clone, Copy)]
pub struct Credential<'a> {
    pub kind: CredentialKind,
    pub secret: &'a str,
    pub by_cookie: bool,
}

impl<'a> Credential<'a> {
    pub fn new(kind: CredentialKind, secret: &'a str) -> Self {
        Self { kind, secret, by_cookie: false }
    }
}

/// Finds our secrets in a request that came with `credential`.
pub fn secret_finder<'a>(
    config: &'a Config,
    keyring: &'a Keyring,
    credential: Option<Credential<'a>>,
) -> SecretFinder<'a> {
    let session = credential.filter(|used| used.kind == CredentialKind::Embed);
    SecretFinder { prefix: &config.prefix, keyring, session: session.map(|used| used.secret) }
}

pub struct Extractor<'a, 'c> {
    pub config: &'c Config,
    pub headers: &'a HeaderMap,
    /// The board that the request addresses, whose embed cookie counts.
    pub board: Option<&'c str>,
}

impl<'a> Extractor<'a, '_> {
    /// The header wins, then the console's cookie if it counts here, the JWT cookie, and the embed
    /// cookie.
    pub fn credential(&self, accepts_sign_in: bool) -> Result<Credential<'a>, Denial> {
        if let Some(secret) = bearer(self.headers)? {
            return Ok(Credential::new(self.kind_of(secret), secret));
        }
        let sign_in = accepts_sign_in.then_some(SIGN_IN_COOKIE);
        for (name, kind) in
            [(sign_in, CredentialKind::SignIn), (self.jwt_cookie(), CredentialKind::Jwt)]
        {
            if let Some(credential) = self.cookie(name, kind)? {
                return Ok(credential);
            }
        }
        self.embed_cookie()?.ok_or(Denial::NoCredential)
    }

    /// Whether anything in the request claims to be a credential of ours, however malformed it is.
    pub fn finds_ours(&self, keyring: &Keyring) -> Result<bool, Denial> {
        let is_our_jwt =
            |text| self.config.jwt.as_ref().is_some_and(|jwt| claims_issuer(jwt, text));
        let is_ours = |secret| match self.kind_of(secret) {
            CredentialKind::Token => true,
            CredentialKind::Embed => keyring.session_digest(secret).is_some(),
            _ => is_our_jwt(secret),
        };
        let values = self.headers.get_all(AUTHORIZATION).iter().map(Authorization::parse);
        let bearers = values.filter(|value| value.has_scheme("bearer"));
        let mut jwt_cookies =
            cookies(self.headers).filter(|(name, _)| Some(*name) == self.jwt_cookie());
        Ok(bearers.flat_map(|value| value.rest.split_ascii_whitespace()).any(is_ours)
            || jwt_cookies.any(|(_, value)| is_our_jwt(value))
            || self.embed_cookie()?.is_some())
    }

    fn kind_of(&self, secret: &str) -> CredentialKind {
        if self.config.prefix.starts(secret) {
            CredentialKind::Token
        } else if self.config.embed.is_some() && looks_like_session(secret) {
            CredentialKind::Embed
        } else if self.config.jwt.is_some() && secret.contains('.') {
            CredentialKind::Jwt
        } else {
            CredentialKind::Foreign
        }
    }

    fn jwt_cookie(&self) -> Option<&str> {
        self.config.jwt.as_ref()?.cookie.as_deref()
    }

    fn embed_cookie(&self) -> Result<Option<Credential<'a>>, Denial> {
        let possible = self.config.embed.is_some() && self.headers.contains_key(COOKIE);
        let name = self.board.filter(|_| possible).map(embed_cookie);
        self.cookie(name.as_deref(), CredentialKind::Embed)
    }

    fn cookie(
        &self,
        name: Option<&str>,
        kind: CredentialKind,
    ) -> Result<Option<Credential<'a>>, Denial> {
        let Some(name) = name else { return Ok(None) };
        let mut values =
            cookies(self.headers).filter(|(found, value)| *found == name && !value.is_empty());
        let Some((_, secret)) = values.next() else { return Ok(None) };
        // The app might read the other one.
        if values.any(|(_, other)| other != secret) {
            return Err(Denial::MalformedCredential("the cookie was sent twice, with two values"));
        }
        Ok(Some(Credential { kind, secret, by_cookie: true }))
    }
}

/// One `Authorization` value.
struct Authorization<'a> {
    scheme: &'a str,
    rest: &'a str,
}

impl<'a> Authorization<'a> {
    fn parse(value: &'a HeaderValue) -> Self {
        let text = str::from_utf8(value.as_bytes()).unwrap_or_default();
        let (scheme, rest) = text.split_at(text.find([' ', '\t']).unwrap_or(text.len()));
        Self { scheme, rest }
    }

    fn has_scheme(&self, scheme: &str) -> bool {
        self.scheme.eq_ignore_ascii_case(scheme)
    }
}

/// The value of the one `Authorization: Bearer` header, if there is any `Authorization`.
pub fn bearer(headers: &HeaderMap) -> Result<Option<&str>, Denial> {
    let mut values = headers.get_all(AUTHORIZATION).iter().map(Authorization::parse);
    let Some(value) = values.next() else { return Ok(None) };
    if values.next().is_some() {
        return Err(Denial::MalformedCredential("there is more than one Authorization header"));
    }
    if !value.has_scheme("bearer") || value.rest.starts_with('\t') {
        return Err(Denial::OtherScheme);
    }
    let secret = value.rest.trim_ascii();
    if secret.is_empty() || secret.contains(' ') {
        return Err(Denial::MalformedCredential("`Bearer` must be followed by one token"));
    }
    Ok(Some(secret))
}

/// Whether an `Authorization` value holds a secret of ours, also inside `Basic`.
pub fn is_our_authorization(secrets: SecretFinder<'_>, value: &HeaderValue) -> bool {
    let parsed = Authorization::parse(value);
    let basic = parsed.has_scheme("basic").then_some(parsed.rest.trim_ascii());
    let decoded = basic.and_then(|pair| base64::prelude::BASE64_STANDARD.decode(pair).ok());
    let last_word = parsed.rest.split_ascii_whitespace().next_back().unwrap_or(parsed.scheme);
    secrets.finds(value.as_bytes())
        || decoded.is_some_and(|pair| secrets.finds(&pair))
        || secrets.prefix.starts(last_word)
}

/// Names and values, across repeated headers. A cookie that is not UTF-8 hides no other.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    cookie_pairs(headers).filter_map(|pair| {
        let (name, value) = std::str::from_utf8(pair).ok()?.split_once('=')?;
        Some((name.trim_ascii(), value.trim_ascii().trim_matches('"')))
    })
}

/// Each `name=value` as it was sent.
pub fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')).map(<[u8]>::trim_ascii)
}
