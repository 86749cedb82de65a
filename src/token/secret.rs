//! What secrets look like.
//!
//! A token is `<prefix>_<kind>_`, 32 random characters (190 bits), a 6-character tag and a
//! 6-character CRC32, all in base 62. The checksum is for secret scanners. The tag comes from the
//! master key, so a gateway refuses a made-up token without asking the store.
//!
//! The secret of an embed session or a sign-in is 26 random characters (154 bits) and such a tag.
//! Only the tag tells it from an app's own key of the same shape.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rand::distr::{Alphanumeric, SampleString};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::Kind;
use crate::scan::{all_bytes, is_digit, is_letter};
use crate::string_types::{Invalid, invalid, string_type};

const RANDOM: usize = 32;
const CODE: usize = 6;

/// A tag or a checksum.
pub(super) type Code = [u8; CODE];

/// A credential's text. It prints as `***`; only its digest reaches a cache or the store.
#[derive(Clone)]
pub struct Secret(SecretString);

impl Secret {
    pub(super) fn token(
        prefix: &Prefix,
        kind: Kind,
        random: &Self,
        tag: impl Fn(&str) -> Code,
    ) -> Self {
        let mut text = format!("{prefix}_{}_{}", kind.infix(), random.expose());
        text.extend(tag(&text).map(char::from));
        text.extend(checksum(&text).map(char::from));
        text.into()
    }

    pub(super) fn session(tag: impl Fn(&str) -> Code) -> Self {
        let mut text = Alphanumeric.sample_string(&mut rand::rng(), RANDOM - CODE);
        text.extend(tag(&text).map(char::from));
        text.into()
    }

    pub fn random() -> Self {
        Alphanumeric.sample_string(&mut rand::rng(), RANDOM).into()
    }

    /// Like [`Self::random`], from bytes that nobody can predict.
    pub(super) fn spelling(bytes: [u8; RANDOM]) -> Self {
        String::from_iter(bytes.map(|byte| char::from(base62(byte.into())[CODE - 1]))).into()
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Enough to recognise a token by: its prefix, its kind and the end of its checksum.
    pub fn hint(&self) -> String {
        let (head, body) = self.expose().rsplit_once('_').unwrap_or_default();
        format!("{head}_...{}", body.get(RANDOM + 2 * CODE - 4..).unwrap_or_default())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        subtle::ConstantTimeEq::ct_eq(self.expose().as_bytes(), other.expose().as_bytes()).into()
    }
}

impl<'de> serde::Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).map(Self::from)
    }
}

/// Splits text into what its last code covers, and that code.
pub(super) fn split_code(text: &str) -> Option<(&str, &[u8])> {
    let (covered, code) = text.split_at_checked(text.len().checked_sub(CODE)?)?;
    Some((covered, code.as_bytes()))
}

/// A token less its checksum, if that is right.
pub(super) fn without_checksum(token: &str) -> Option<&str> {
    split_code(token).filter(|(summed, code)| checksum(summed) == *code).map(|(summed, _)| summed)
}

fn checksum(text: &str) -> Code {
    base62(crc32fast::hash(text.as_bytes()).into())
}

/// The number's last six digits.
pub(super) fn base62(mut number: u64) -> Code {
    const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let mut code = [0; CODE];
    for digit in code.iter_mut().rev() {
        *digit = DIGITS[(number % 62) as usize];
        number /= 62;
    }
    code
}

pub fn looks_like_session(text: &str) -> bool {
    text.len() == RANDOM && all_bytes(text, |byte| is_letter(byte) | is_digit(byte))
}

/// What a deployment's tokens start with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Prefix(String);

impl Prefix {
    /// Whether `text` presents itself as one of our tokens, rightly or not.
    pub fn starts(&self, text: &str) -> bool {
        text.strip_prefix(&*self.0).is_some_and(|rest| rest.starts_with('_'))
    }

    pub fn starts_access_token(&self, text: &str) -> bool {
        text.strip_prefix(&*self.0).is_some_and(|rest| rest.starts_with("_oat_"))
    }

    /// Whether one of our tokens stands anywhere in `text`.
    pub fn is_in(&self, text: &[u8]) -> bool {
        let at = |underscore: usize| {
            let (before, after) = text.split_at(underscore);
            matches!(
                after.get(..5),
                Some(b"_pat_" | b"_bat_" | b"_eat_" | b"_svc_" | b"_oat_" | b"_ort_")
            ) && before.ends_with(self.0.as_bytes())
                && after.get(5..5 + RANDOM).is_some_and(|r| r.iter().all(u8::is_ascii_alphanumeric))
        };
        memchr::memchr_iter(b'_', text).any(at)
    }
}

impl Default for Prefix {
    fn default() -> Self {
        Self("tg".into())
    }
}

impl FromStr for Prefix {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        if !(1..=16).contains(&text.len()) || !text.bytes().all(|b| b.is_ascii_alphanumeric()) {
            return Err(invalid!("a prefix is 1 to 16 ASCII letters or digits, such as \"tg\""));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

string_type!(Prefix);

/// The S256 challenge of a PKCE verifier (RFC 7636, section 4.2).
pub fn pkce_challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier))
}
