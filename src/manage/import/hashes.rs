//! A key's hash, in the ways that apps store one.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;

use crate::config::{ImportFormat, KeyHash};
use crate::string_types::{Invalid, invalid};

pub(super) fn parse(format: &ImportFormat, text: &str) -> Result<Vec<u8>, Invalid> {
    // Django's form, with no salt between the dollars.
    let text = ["sha256$$", "sha512$$"].iter().find_map(|it| text.strip_prefix(it)).unwrap_or(text);
    if text.contains('$') || text.starts_with('{') {
        return Err(invalid!(
            "the hash is salted, as a password's is, and cannot be imported; take the row out and issue a new token"
        ));
    }
    let bytes = hex(text).or_else(|| base64(text)).unwrap_or_default();
    let found = match bytes.len() {
        32 => KeyHash::Sha256,
        64 => KeyHash::Sha512,
        _ => return Err(invalid!("the hash is not a SHA-256 or SHA-512 in hex or base64")),
    };
    if found != format.hash {
        let (name, wanted) = (&format.name, format.hash);
        return Err(invalid!(
            "the hash is as long as a {found}, but imports.{name}.hash is {wanted}"
        ));
    }
    Ok(bytes)
}

/// Postgres and MySQL put a prefix before binary columns.
fn hex(text: &str) -> Option<Vec<u8>> {
    let text = ["\\\\x", "\\x", "0x"].iter().find_map(|it| text.strip_prefix(it)).unwrap_or(text);
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let byte = |pair: &[u8]| match *pair {
        [high, low] => u8::try_from(digit(high)? * 16 + digit(low)?).ok(),
        _ => None,
    };
    text.as_bytes().chunks(2).map(byte).collect()
}

/// Either alphabet, padded or not. Databases break long values into lines.
fn base64(text: &str) -> Option<Vec<u8>> {
    let standard = text.trim_end_matches('=').replace('-', "+").replace('_', "/").replace('\n', "");
    BASE64_STANDARD_NO_PAD.decode(standard).ok()
}
