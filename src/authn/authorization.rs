//! The syntax of the `Authorization` header.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use crate::policy::Denial;
use crate::token::SecretFinder;

#[derive(Clone, Copy)]
pub(super) struct Authorization<'a> {
    scheme: &'a str,
    rest: &'a str,
}

impl<'a> Authorization<'a> {
    pub fn parse(value: &'a HeaderValue) -> Self {
        let text = str::from_utf8(value.as_bytes()).unwrap_or_default();
        let (scheme, rest) = text.split_at(text.find([' ', '\t']).unwrap_or(text.len()));
        Self { scheme, rest }
    }

    /// The request's one header, if it has any.
    pub fn of(headers: &'a HeaderMap) -> Result<Option<Self>, Denial> {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        match (values.next(), values.next()) {
            (value, None) => Ok(value.map(Self::parse)),
            _ => Err(Denial::MalformedCredential("there is more than one Authorization header")),
        }
    }

    /// What follows the scheme, if it is this one.
    pub fn after(self, scheme: &str) -> Option<&'a str> {
        self.scheme.eq_ignore_ascii_case(scheme).then(|| self.rest.trim_ascii())
    }

    pub fn bearer(self) -> Result<&'a str, Denial> {
        match self.after("bearer").filter(|_| !self.rest.starts_with('\t')) {
            None => Err(Denial::OtherScheme),
            Some(secret) if secret.is_empty() || secret.contains(' ') => {
                Err(Denial::MalformedCredential("`Bearer` must be followed by one token"))
            }
            Some(secret) => Ok(secret),
        }
    }

    fn basic_pair(self) -> Option<Vec<u8>> {
        let pair = self.after("basic")?;
        BASE64_STANDARD.decode(pair).or_else(|_| BASE64_STANDARD_NO_PAD.decode(pair)).ok()
    }

    /// The user name and the password of Basic. They are `None` if it is not well-formed.
    pub fn basic_parts(self) -> Option<[String; 2]> {
        let pair = self.basic_pair()?;
        let pair = String::from_utf8_lossy(&pair);
        let (user, password) = pair.split_once(':').unwrap_or((&pair, ""));
        Some([user, password].map(|part| part.trim().into()))
    }

    /// The password of Basic, or the user name if there is no password.
    pub fn basic_secret(self) -> Option<String> {
        let mut pair = self.basic_pair()?;
        match pair.iter().position(|byte| *byte == b':') {
            Some(colon) if colon + 1 == pair.len() => pair.truncate(colon),
            Some(colon) => drop(pair.drain(..=colon)),
            None => {}
        }
        String::from_utf8(pair).ok()
    }
}

/// The value of the one `Authorization: Bearer` header, if there is any `Authorization`.
pub fn bearer(headers: &HeaderMap) -> Result<Option<&str>, Denial> {
    Authorization::of(headers)?.map(Authorization::bearer).transpose()
}

/// Whether an `Authorization` value holds a secret of ours, also inside `Basic`.
pub fn is_our_authorization(secrets: SecretFinder<'_>, value: &HeaderValue) -> bool {
    let parsed = Authorization::parse(value);
    let last_word = parsed.rest.split_ascii_whitespace().next_back().unwrap_or(parsed.scheme);
    secrets.prefix.starts(last_word)
        || secrets.finds(value.as_bytes())
        || parsed.basic_pair().is_some_and(|pair| secrets.finds(&pair))
        || parsed.basic_secret().is_some_and(|secret| secrets.prefix.starts(&secret))
}

pub fn basic_user(headers: &HeaderMap) -> Option<String> {
    let pair = String::from_utf8(Authorization::of(headers).ok()??.basic_pair()?).ok()?;
    pair.split(':').next().map(Into::into)
}
