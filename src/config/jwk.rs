//! The keys of a JWK set (RFC 7517), published or in a file.

use std::path::Path;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde_json::Value;

use super::JwtKey;
use crate::input::{json_cause, read_text};
use crate::string_types::{Invalid, invalid};

pub struct Key {
    pub id: Option<String>,
    pub key: DecodingKey,
    /// Those that fit the key, and that its issuer allows.
    pub algorithms: Vec<Algorithm>,
}

/// The key, or why no JWT may be verified with it.
pub fn read(jwk: &Value) -> Result<Key, &'static str> {
    if jwk["kty"] == "oct" || !jwk["d"].is_null() {
        return Err("it publishes its secret");
    }
    if !jwk["use"].is_null() && jwk["use"] != "sig" {
        return Err("its use is not sig");
    }
    let verifies = |operations: &Vec<Value>| operations.iter().any(|each| each == "verify");
    if !jwk["key_ops"].is_null() && !jwk["key_ops"].as_array().is_some_and(verifies) {
        return Err("its key_ops lack verify");
    }
    if jwk["kty"] == "OKP" && jwk["crv"] != "Ed25519" {
        return Err("its curve is not Ed25519");
    }
    let jwk = &as_the_library_reads(jwk);
    let named = Option::<Algorithm>::deserialize(&jwk["alg"])
        .map_err(|_| "its alg is no signature algorithm that is supported")?;
    let unreadable = "it is no RSA, EC or Ed25519 key that can be read";
    let parsed = Jwk::deserialize(jwk).map_err(|_| unreadable)?;
    let key = DecodingKey::from_jwk(&parsed).map_err(|_| unreadable)?;
    let mut algorithms = JwtKey::algorithms_of(&key)?;
    algorithms.retain(|algorithm| named.is_none_or(|named| named == *algorithm));
    if algorithms.is_empty() {
        return Err("its alg does not fit the key");
    }
    Ok(Key { id: parsed.common.key_id, key, algorithms })
}

/// Some issuers pad their numbers or use the other Base64 alphabet, and RFC 9864 gives EdDSA over
/// Ed25519 a second name.
fn as_the_library_reads(jwk: &Value) -> Value {
    let mut jwk = jwk.clone();
    for (name, value) in jwk.as_object_mut().into_iter().flatten() {
        match (name.as_str(), value.as_str()) {
            ("n" | "e" | "x" | "y", Some(number)) => {
                *value = number.trim_end_matches('=').replace('+', "-").replace('/', "_").into();
            }
            ("alg", Some("Ed25519")) => *value = "EdDSA".into(),
            _ => {}
        }
    }
    jwk
}

impl JwtKey {
    /// As in a published set, a key that cannot be used is left out, but one must remain.
    pub(super) fn read_set(path: &Path, warn: impl Fn(String)) -> Result<Self, Invalid> {
        let name = path.display();
        let set: Value = serde_json::from_str(&read_text(path, 1)?).map_err(|error| {
            invalid!("{name}:{}: a JWK set is JSON: {}", error.line(), json_cause(&error))
        })?;
        let Some(listed) = set["keys"].as_array() else {
            return Err(invalid!("{name} has no list of \"keys\", so it is no JWK set"));
        };
        let (mut usable, mut last_fault) = (Vec::new(), "the list is empty");
        for (number, jwk) in (1..).zip(listed) {
            match read(jwk) {
                Ok(Key { key, .. }) => {
                    if let Some(weakness) = Self::weakness_of(&key) {
                        warn(format!("key {number} of {name} {weakness}"));
                    }
                    usable.push(jwk.clone());
                }
                Err(why) => {
                    warn(format!("key {number} of {name} is left out: {why}"));
                    last_fault = why;
                }
            }
        }
        match usable.is_empty() {
            true => Err(invalid!("{name} holds no key that can verify a JWT: {last_fault}")),
            false => Ok(Self::Listed(usable)),
        }
    }
}
