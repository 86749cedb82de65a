//! Finding the credential in a request's head.

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};
use sha2::{Digest, Sha256};

use crate::access::Denial;
use crate::config::Config;
use crate::token::looks_like_session;

/// What the names of Tollgate's own cookies start with. None of them reaches the app.
pub const COOKIE_PREFIX: &str = "tollgate_";
pub const SIGN_IN_COOKIE: &str = "tollgate_console";

/// One cookie per board, so that two boards can share a page.
pub fn embed_cookie(board: &str) -> String {
    let hash = Sha256::digest(board);
    let short = hash.iter().take(8).fold(0_u64, |short, byte| short << 8 | u64::from(*byte));
    format!("{COOKIE_PREFIX}embed_{short:016x}")
}

/// What a credential presents itself as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    Token,
    Jwt,
    Embed,
    SignIn,
    /// Nothing that this gateway accepts.
    Foreign,
}

#[derive(Clone, Copy)]
pub struct Credential<'a> {
    pub form: Form,
    pub secret: &'a str,
    pub by_cookie: bool,
}

impl<'a> Credential<'a> {
    pub fn from_bearer(config: &Config, secret: &'a str) -> Self {
        let form = if config.prefix.starts(secret) {
            Form::Token
        } else if config.embed.is_some() && looks_like_session(secret) {
            Form::Embed
        } else if config.jwt.is_some() && secret.contains('.') {
            Form::Jwt
        } else {
            Form::Foreign
        };
        Self { form, secret, by_cookie: false }
    }

    /// The header wins, then the JWT cookie, then the embed cookie of the board addressed.
    pub fn find(
        config: &Config,
        headers: &'a HeaderMap,
        board: Option<&str>,
    ) -> Result<Self, Denial> {
        if let Some(secret) = bearer(headers)? {
            return Ok(Self::from_bearer(config, secret));
        }
        match Self::jwt_cookie(config, headers)? {
            Some(jwt) => Ok(jwt),
            None => Self::embed_cookie(config, headers, board)?.ok_or(Denial::NoCredential),
        }
    }

    pub fn jwt_cookie(config: &Config, headers: &'a HeaderMap) -> Result<Option<Self>, Denial> {
        let name = config.jwt.as_ref().and_then(|jwt| jwt.cookie.as_deref());
        name.map_or(Ok(None), |name| Self::cookie(headers, name, Form::Jwt))
    }

    pub fn embed_cookie(
        config: &Config,
        headers: &'a HeaderMap,
        board: Option<&str>,
    ) -> Result<Option<Self>, Denial> {
        let board = board.filter(|_| config.embed.is_some() && headers.contains_key(COOKIE));
        board.map_or(Ok(None), |board| Self::cookie(headers, &embed_cookie(board), Form::Embed))
    }

    pub fn cookie(headers: &'a HeaderMap, name: &str, form: Form) -> Result<Option<Self>, Denial> {
        let mut values =
            cookies(headers).filter(|(found, value)| *found == name && !value.is_empty());
        let Some((_, secret)) = values.next() else { return Ok(None) };
        // The app might read the other one.
        if values.any(|(_, other)| other != secret) {
            return Err(Denial::MalformedCredential("the cookie was sent twice, with two values"));
        }
        Ok(Some(Self { form, secret, by_cookie: true }))
    }
}

/// The value of the one `Authorization: Bearer` header, if there is any `Authorization`.
pub fn bearer(headers: &HeaderMap) -> Result<Option<&str>, Denial> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(None) };
    if values.next().is_some() {
        return Err(Denial::MalformedCredential("there is more than one Authorization header"));
    }
    let text = str::from_utf8(value.as_bytes()).unwrap_or_default();
    let (scheme, secret) = text.split_once(' ').unwrap_or((text, ""));
    if !scheme.eq_ignore_ascii_case("bearer") {
        return Err(Denial::OtherScheme);
    }
    let secret = secret.trim_ascii();
    if secret.is_empty() || secret.contains(' ') {
        return Err(Denial::MalformedCredential("`Bearer` must be followed by one token"));
    }
    Ok(Some(secret))
}

/// Names and values, across repeated headers. One cookie that is not UTF-8 hides no other.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    let crumbs = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b';'));
    crumbs.filter_map(|crumb| {
        let (name, value) = std::str::from_utf8(crumb).ok()?.split_once('=')?;
        Some((name.trim_ascii(), value.trim_ascii().trim_matches('"')))
    })
}
