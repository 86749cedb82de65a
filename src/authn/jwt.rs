//! Checking the app's own JWTs.

mod purpose;

use std::sync::Arc;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Header, Validation};
use serde::Deserialize;
use serde_json::Value;

use super::generations::{Generations, Slot, Version};
use super::jwks::{Key, KeySet};
use crate::config::{Jwt, JwtKey};
use crate::directory::UserId;
use crate::policy::Denial;
use crate::string_types::check_text;
use crate::time::Timestamp;

/// Bounds the work that a JWT with no `kid` can cause.
const MAX_KEYS_TRIED: usize = 100;

#[derive(Clone)]
pub struct Claims {
    pub user: UserId,
    pub email: Option<String>,
    pub expires_at: Timestamp,
    /// When the signature was checked.
    pub checked: Version,
}

#[derive(Clone)]
enum Keys {
    Fixed(Arc<Vec<Key>>),
    Published(Arc<KeySet>),
}

pub struct Verifier {
    pub settings: Jwt,
    keys: Keys,
    generations: Arc<Generations>,
}

impl Verifier {
    /// Keys that `previous` fetched from the same URL stay in use.
    pub fn new(settings: Jwt, generations: Arc<Generations>, previous: Option<&Self>) -> Self {
        let same_source = previous.filter(|previous| previous.settings.key == settings.key);
        let keys = match (same_source, &settings.key) {
            (Some(previous), _) => previous.keys.clone(),
            (None, JwtKey::Published(url)) => {
                Keys::Published(KeySet::start(url.clone(), Arc::clone(&generations)))
            }
            (None, fixed) => {
                let key = fixed.decoding_key().and_then(|key| {
                    Some(Key { id: None, algorithms: JwtKey::algorithms_of(&key).ok()?, key })
                });
                Keys::Fixed(Vec::from_iter(key).into())
            }
        };
        Self { settings, keys, generations }
    }

    pub async fn verify(&self, jwt: &str) -> Result<Claims, Denial> {
        let header = jsonwebtoken::decode_header(jwt).map_err(|_| {
            Denial::BadCredential("it is not a JWT signed with an algorithm that is supported")
        })?;
        if header.crit.iter().flatten().any(|extension| extension != "b64") {
            return Err(Denial::BadCredential("its crit names an extension that is not supported"));
        }
        let set = match &self.keys {
            Keys::Fixed(keys) => return self.check(jwt, &header, self.generations.now(), keys),
            Keys::Published(set) => set,
        };
        let claims = self.check(jwt, &header, self.generations.now(), &set.keys());
        if claims.as_ref().err() != Some(&NO_KEY) {
            return claims;
        }
        // Only a JWT that says it is from our issuer is worth a request to it.
        if !claims_issuer(&self.settings, jwt) {
            return Err(OTHER_ISSUER);
        }
        set.refetch().await;
        let (checked, keys) = (self.generations.now(), set.keys());
        if keys.is_empty() {
            return Err(Denial::KeysUnavailable);
        }
        self.check(jwt, &header, checked, &keys)
    }

    fn check(
        &self,
        jwt: &str,
        header: &Header,
        checked: Version,
        keys: &[Key],
    ) -> Result<Claims, Denial> {
        // The key decides which algorithms count, never the token.
        let candidates = keys.iter().filter(|key| {
            (header.kid.is_none() || key.id.is_none() || key.id == header.kid)
                && key.algorithms.contains(&header.alg)
        });
        if candidates.clone().count() > MAX_KEYS_TRIED {
            let why = "over 100 keys could have signed it; it needs a kid";
            return Err(Denial::BadCredential(why));
        }
        let mut outcomes = candidates.map(|key| self.decode(jwt, header, key));
        let claims =
            outcomes.find(|outcome| outcome.as_ref().err() != Some(&NO_KEY)).ok_or(NO_KEY)??;
        let user = UserId::deserialize(&claims[&self.settings.user_claim]);
        let email = claims[&self.settings.email_claim]
            .as_str()
            .filter(|email| check_text("", email, 1000).is_ok());
        let expiry = claims["exp"].as_f64().ok_or(Denial::BadCredential("it has no expiry"))?;
        Ok(Claims {
            user: user.map_err(|_| Denial::BadCredential("it names no user"))?,
            email: email.map(Into::into),
            expires_at: Timestamp::from_millis((expiry * 1000.0) as i64),
            checked: checked.depending_on(&[Slot::SIGNING_KEYS]),
        })
    }

    fn decode(&self, jwt: &str, header: &Header, key: &Key) -> Result<Value, Denial> {
        let mut rules = Validation::new(header.alg);
        rules.set_issuer(&[&self.settings.issuer]);
        rules.set_audience(&[&self.settings.audience]);
        rules.set_required_spec_claims(&["exp", "iss", "aud"]);
        // The library's minute of leeway serves `nbf` alone: expiry is checked exactly at each use.
        rules.validate_nbf = true;
        let why = match jsonwebtoken::decode(jwt, &key.key, &rules).map_err(|it| it.into_kind()) {
            Ok(decoded) => match purpose::objection(header, &decoded.claims, &key.key) {
                Some(why) => why,
                None => return Ok(decoded.claims),
            },
            Err(ErrorKind::ExpiredSignature) => "it has expired",
            Err(ErrorKind::ImmatureSignature) => "its time has not come",
            Err(ErrorKind::InvalidIssuer) => return Err(OTHER_ISSUER),
            Err(ErrorKind::InvalidAudience) => "it is for another audience",
            Err(ErrorKind::MissingRequiredClaim(_)) => "it lacks exp, iss or aud",
            Err(ErrorKind::InvalidClaimFormat(_) | ErrorKind::Json(_) | ErrorKind::Utf8(_)) => {
                "its claims are malformed"
            }
            Err(ErrorKind::InvalidToken | ErrorKind::Base64(_)) => "it is malformed",
            Err(_) => return Err(NO_KEY),
        };
        Err(Denial::BadCredential(why))
    }
}

const OTHER_ISSUER: Denial = Denial::BadCredential("it is from another issuer");
const NO_KEY: Denial = Denial::BadCredential("none of the issuer's keys signed it");

/// Whether it says that it is from this issuer, rightly or not.
pub fn claims_issuer(settings: &Jwt, jwt: &str) -> bool {
    // The payload alone, so that a JWT that is otherwise malformed still counts as a claim.
    let payload = jwt.split('.').nth(1).unwrap_or_default().trim_end_matches('=');
    let claims = jsonwebtoken::dangerous::insecure_decode_claims::<Value>(format!(".{payload}."));
    claims.is_ok_and(|claims| match &claims["iss"] {
        Value::Array(issuers) => issuers.iter().any(|issuer| *issuer == settings.issuer),
        issuer => *issuer == settings.issuer,
    })
}
