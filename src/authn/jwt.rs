//! Checking that an issuer signed a JWT, and that it is meant for this gateway now.

mod purpose;

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::Header;
use serde::Deserialize;
use serde_json::Value;

use super::jwks::KeySet;
use crate::cache::{Generations, Slot, Version};
use crate::config::jwk::{self, Key};
use crate::config::{Claim, Issuer, JwtKey, holds};
use crate::input::JsonBound;
use crate::policy::Denial;
use crate::time::Timestamp;

/// Bounds the work that a JWT with no `kid` can cause.
const MAX_KEYS_TRIED: usize = 100;
/// For `nbf` alone: an issuer's clock may run ahead. Expiry is exact.
const LEEWAY: Duration = Duration::from_secs(60);
const NO_KEY: Denial = Denial::BadCredential("none of the issuer's keys signed it");
pub(super) const OTHER_ISSUER: Denial = Denial::BadCredential("it is from another issuer");

/// What a JWT says of itself. Even a malformed one can claim an issuer.
pub(super) fn unverified_claims(jwt: &str) -> Option<Value> {
    json_part(jwt.split('.').nth(1)?)
}

fn json_part(text: &str) -> Option<Value> {
    let json = BASE64.decode(text.trim_end_matches('=')).ok()?;
    JsonBound::SENT.check(&json).ok()?;
    serde_json::from_slice(&json).ok().filter(Value::is_object)
}

/// The audiences of which a JWT must name one, and the claim that it names them in.
pub struct Audience<'a> {
    pub any_of: Option<&'a [String]>,
    pub claim: &'a Claim,
}

pub struct Verified {
    pub claims: Value,
    pub expires_at: Timestamp,
    /// When the signature was checked.
    pub(super) checked: Version,
}

#[derive(Clone)]
enum Keys {
    Fixed(Arc<Vec<Key>>),
    Published(Arc<KeySet>),
}

#[derive(Clone)]
pub struct Verifier {
    pub(super) issuer: Issuer,
    keys: Keys,
    generations: Arc<Generations>,
}

impl Verifier {
    /// Keys that one of `earlier` fetched from the same place stay in use.
    pub(super) fn new(issuer: Issuer, generations: Arc<Generations>, earlier: &[Self]) -> Self {
        let same_source = earlier.iter().find(|Self { issuer: old, .. }| {
            (&old.key, &old.ca_file, &old.bearer_file)
                == (&issuer.key, &issuer.ca_file, &issuer.bearer_file)
        });
        let keys = match (same_source, &issuer.key) {
            (Some(old), _) => old.keys.clone(),
            (None, JwtKey::Published(_) | JwtKey::Discovered(_)) => {
                Keys::Published(KeySet::start(issuer.clone(), Arc::clone(&generations)))
            }
            (None, JwtKey::Listed(set)) => {
                Keys::Fixed(Vec::from_iter(set.iter().flat_map(jwk::read)).into())
            }
            (None, fixed) => {
                let usable = |key| {
                    Some(Key { id: None, algorithms: JwtKey::algorithms_of(&key).ok()?, key })
                };
                Keys::Fixed(
                    Vec::from_iter(fixed.decoding_keys().into_iter().flatten().filter_map(usable))
                        .into(),
                )
            }
        };
        Self { issuer, keys, generations }
    }

    pub async fn verify(&self, jwt: &str, audience: Audience<'_>) -> Result<Verified, Denial> {
        let (claims, checked) = self.signed_claims(jwt).await?;
        let expires_at = check_claims(&claims, &audience, Timestamp::now())?;
        Ok(Verified { claims, expires_at, checked: checked.depending_on(&[Slot::SIGNING_KEYS]) })
    }

    /// Checks only that the issuer signed it. It also tells when that was checked.
    pub(super) async fn signed_claims(&self, jwt: &str) -> Result<(Value, Version), Denial> {
        let (header, claims) = (
            header_of(jwt)?,
            unverified_claims(jwt).ok_or(Denial::BadCredential("its claims are malformed"))?,
        );
        // First, since only a JWT that says it is from our issuer is worth a request to it.
        if !self.issuer.is_named_in(&claims) {
            return Err(OTHER_ISSUER);
        }
        let check = |keys: &[Key]| check_signature(jwt, &header, &claims, keys);
        let mut checked = self.generations.now();
        match &self.keys {
            Keys::Fixed(keys) => check(keys)?,
            Keys::Published(set) => match check(&set.keys()) {
                Err(denial) if denial == NO_KEY => {
                    set.refetch().await;
                    checked = self.generations.now();
                    check(
                        &Some(set.keys())
                            .filter(|keys| !keys.is_empty())
                            .ok_or(Denial::KeysUnavailable)?,
                    )?
                }
                outcome => outcome?,
            },
        }
        Ok((claims, checked))
    }
}

/// The library would refuse `alg: Ed25519`, the name that RFC 9864 prefers.
fn header_of(jwt: &str) -> Result<Header, Denial> {
    let unsupported =
        Denial::BadCredential("it is not a JWT signed with an algorithm that is supported");
    let mut header = jwt
        .split('.')
        .next()
        .and_then(json_part)
        .filter(|_| jwt.split('.').count() == 3)
        .ok_or(unsupported.clone())?;
    if header["alg"] == "Ed25519" {
        header["alg"] = "EdDSA".into();
    }
    let header = Header::deserialize(header).map_err(|_| unsupported)?;
    match header.crit.iter().flatten().any(|extension| extension != "b64") {
        true => Err(Denial::BadCredential("its crit names an extension that is not supported")),
        false => Ok(header),
    }
}

fn check_signature(jwt: &str, header: &Header, claims: &Value, keys: &[Key]) -> Result<(), Denial> {
    // The key decides which algorithms count, never the token.
    let mut candidates = keys.iter().filter(|key| {
        (header.kid.is_none() || key.id.is_none() || key.id == header.kid)
            && key.algorithms.contains(&header.alg)
    });
    if candidates.clone().count() > MAX_KEYS_TRIED {
        return Err(Denial::BadCredential("over 100 keys could have signed it; it needs a kid"));
    }
    let (signed, signature) = jwt.rsplit_once('.').ok_or(NO_KEY)?;
    let verifies = |key: &&Key| {
        jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &key.key, header.alg)
            .is_ok_and(|good| good)
    };
    let signer = candidates.find(verifies).ok_or(NO_KEY)?;
    purpose::objection(header, claims, &signer.key)
        .map_or(Ok(()), |why| Err(Denial::BadCredential(why)))
}

/// Returns the expiry. That is checked last, so "expired" means that nothing else is wrong.
fn check_claims(
    claims: &Value,
    audience: &Audience<'_>,
    now: Timestamp,
) -> Result<Timestamp, Denial> {
    let time = |name: &str| match &claims[name] {
        Value::Null => Ok(None),
        Value::Number(seconds) => {
            Ok(seconds.as_f64().map(|seconds| Timestamp::from_millis((seconds * 1000.0) as i64)))
        }
        _ => Err(Denial::BadCredential("its claims are malformed")),
    };
    if audience
        .any_of
        .is_some_and(|wanted| !wanted.iter().any(|one| holds(audience.claim.of(claims), one)))
    {
        return Err(Denial::BadCredential("it is for another audience, or names none"));
    }
    if time("nbf")?.is_some_and(|start| start > now.plus(LEEWAY)) {
        return Err(Denial::BadCredential("its time has not come"));
    }
    let expires_at = time("exp")?.ok_or(Denial::BadCredential("it has no expiry"))?;
    if expires_at <= now { Err(Denial::EXPIRED) } else { Ok(expires_at) }
}
