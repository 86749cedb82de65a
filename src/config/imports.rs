//! `[imports.NAME]`: the shape of keys that the app issued before it had a gateway.

use http::HeaderName;
use regex::Regex;
use serde::Deserialize;
use sha2::{Digest, Sha256, Sha512};

use super::tokens::carrier_header;
use crate::string_types::{Invalid, invalid, words};

/// A longer key is not held against any pattern.
const MAX_KEY_BYTES: usize = 1024;

words! {
    #[derive(Default)]
    KeyHash {
        #[default]
        Sha256 = "sha256",
        Sha512 = "sha512",
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pattern: String,
    scheme: Option<String>,
    header: Option<String>,
    query: Option<String>,
    #[serde(default)]
    basic: bool,
    #[serde(default)]
    hash: KeyHash,
    #[serde(default)]
    forward: bool,
}

pub struct ImportFormat {
    pub name: String,
    pattern: Regex,
    pub carrier: KeyCarrier,
    /// A query parameter that carries it too.
    pub query: Option<String>,
    /// Whether Basic's user name or password does.
    pub basic: bool,
    pub hash: KeyHash,
    /// Whether the app still gets the key.
    pub forward: bool,
}

#[derive(PartialEq)]
pub enum KeyCarrier {
    /// A scheme of the `Authorization` header.
    Scheme(String),
    Header(HeaderName),
}

impl Table {
    pub(super) fn check(self, name: String) -> Result<ImportFormat, Invalid> {
        if !(1..=32).contains(&name.len())
            || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        {
            return Err(invalid!("the name of an import is 1 to 32 ASCII letters, digits, - or _"));
        }
        // By itself first, so that it cannot close the group that anchors it.
        let pattern =
            Regex::new(self.pattern.trim()).and_then(|alone| Regex::new(&format!("^(?:{alone})$")));
        let pattern = pattern.map_err(|error| {
            invalid!(
                "imports.{name}.pattern is not a regular expression: {}",
                error.to_string().lines().last().unwrap_or_default()
            )
        })?;
        if pattern.captures_len() > 2 || pattern.is_match("") {
            return Err(invalid!(
                "imports.{name}.pattern must not match an empty key, and has at most one group, around the part that is hashed; write others as (?:…)"
            ));
        }
        let is_word = |scheme: &str| {
            scheme.parse::<HeaderName>().is_ok() && !scheme.eq_ignore_ascii_case("basic")
        };
        let carrier = match (self.scheme.as_deref().map(str::trim), self.header) {
            (None, Some(header)) => KeyCarrier::Header(carrier_header(&header)?),
            (scheme, None) if scheme.is_none_or(is_word) => {
                KeyCarrier::Scheme(scheme.unwrap_or("Bearer").into())
            }
            (_, None) => {
                return Err(invalid!(
                    "imports.{name}.scheme is one word other than Basic, such as \"Token\""
                ));
            }
            (Some(_), Some(_)) => {
                return Err(invalid!("[imports.{name}] has both scheme and header; keep one"));
            }
        };
        let query = self.query.as_deref().map(super::references::parameter).transpose()?;
        Ok(ImportFormat {
            name,
            pattern,
            carrier,
            query,
            basic: self.basic,
            hash: self.hash,
            forward: self.forward,
        })
    }
}

impl ImportFormat {
    pub fn matches(&self, key: &str) -> bool {
        key.len() <= MAX_KEY_BYTES && self.pattern.is_match(key)
    }

    /// What the app would have stored for this key. It is `None` if the key has another shape.
    pub fn hash_of(&self, key: &str) -> Option<Vec<u8>> {
        let groups = self.pattern.captures(key).filter(|_| key.len() <= MAX_KEY_BYTES)?;
        let hashed = groups.get(groups.len() - 1)?.as_str();
        Some(match self.hash {
            KeyHash::Sha256 => Sha256::digest(hashed).to_vec(),
            KeyHash::Sha512 => Sha512::digest(hashed).to_vec(),
        })
    }
}
