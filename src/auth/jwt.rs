//! Checking the app's own JWTs.

use std::sync::Arc;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;

use super::Credential;
use super::jwks::KeySet;
use super::stamps::{Slot, Stamp, Stamps};
use crate::access::Denial;
use crate::config::{Jwt, JwtKey};
use crate::directory::UserId;
use crate::textual::check_text;
use crate::time::Timestamp;

#[derive(Clone)]
pub struct Claims {
    pub user: UserId,
    pub email: Option<String>,
    pub expires_at: Timestamp,
    /// When the signature was checked.
    pub checked: Stamp,
}

pub struct Key {
    pub id: Option<String>,
    pub key: DecodingKey,
    /// Without one, any algorithm of the key's own family.
    pub algorithm: Option<Algorithm>,
}

enum Keys {
    Fixed(Arc<Vec<Key>>),
    Published(Arc<KeySet>),
}

pub struct Verifier {
    pub settings: Jwt,
    keys: Keys,
    stamps: Arc<Stamps>,
}

impl Verifier {
    pub fn new(settings: Jwt, stamps: Arc<Stamps>) -> Self {
        let keys = match &settings.key {
            JwtKey::Published(url) => {
                Keys::Published(KeySet::start(url.clone(), Arc::clone(&stamps)))
            }
            fixed => {
                let key = fixed.decoding_key().map(|key| Key { id: None, key, algorithm: None });
                Keys::Fixed(Vec::from_iter(key).into())
            }
        };
        Self { settings, keys, stamps }
    }

    pub async fn verify(&self, jwt: &str) -> Result<Claims, Denial> {
        let header = jsonwebtoken::decode_header(jwt)
            .map_err(|_| Denial::BadCredential("it is not a signed JWT"))?;
        let id = header.kid.as_deref();
        let set = match &self.keys {
            Keys::Fixed(keys) => return self.check(jwt, id, self.stamps.now(), keys),
            Keys::Published(set) => set,
        };
        let claims = self.check(jwt, id, self.stamps.now(), &set.keys());
        // Only a JWT that says it is from our issuer is worth a request to it.
        if claims.as_ref().is_err_and(|denial| *denial == NO_KEY) && is_from(&self.settings, jwt) {
            set.refetch().await;
            return self.check(jwt, id, self.stamps.now(), &set.keys());
        }
        claims
    }

    fn check(
        &self,
        jwt: &str,
        id: Option<&str>,
        checked: Stamp,
        keys: &[Key],
    ) -> Result<Claims, Denial> {
        let named =
            keys.iter().filter(|key| id.is_none() || key.id.is_none() || key.id.as_deref() == id);
        let mut outcomes = named.map(|key| self.decode(jwt, key));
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
            checked: checked.resting_on(&[Slot::SIGNING_KEYS]),
        })
    }

    fn decode(&self, jwt: &str, key: &Key) -> Result<Value, Denial> {
        // The key decides the algorithm, never the token.
        let mut rules = key
            .algorithm
            .map_or_else(|| Validation::new_for_family(key.key.family()), Validation::new);
        rules.set_issuer(&[&self.settings.issuer]);
        rules.set_audience(&[&self.settings.audience]);
        rules.set_required_spec_claims(&["exp", "iss", "aud"]);
        // The library's minute of leeway serves `nbf` alone: expiry is checked exactly at each use.
        rules.validate_nbf = true;
        match jsonwebtoken::decode(jwt, &key.key, &rules).map_err(|error| error.into_kind()) {
            Ok(decoded) => Ok(decoded.claims),
            Err(ErrorKind::ExpiredSignature) => Err(Denial::BadCredential("it has expired")),
            Err(ErrorKind::ImmatureSignature) => {
                Err(Denial::BadCredential("its time has not come"))
            }
            Err(ErrorKind::InvalidIssuer) => {
                Err(Denial::BadCredential("it is from another issuer"))
            }
            Err(ErrorKind::InvalidAudience) => {
                Err(Denial::BadCredential("it is for another audience"))
            }
            Err(ErrorKind::MissingRequiredClaim(_)) => {
                Err(Denial::BadCredential("it lacks exp, iss or aud"))
            }
            Err(_) => Err(NO_KEY),
        }
    }
}

const NO_KEY: Denial = Denial::BadCredential("none of the issuer's keys signed it");

/// What the JWT claims, unverified.
fn is_from(settings: &Jwt, jwt: &str) -> bool {
    use base64::Engine;
    let payload = jwt.split('.').nth(1).unwrap_or_default().trim_end_matches('=');
    let payload = base64::prelude::BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap_or_default();
    serde_json::from_slice::<Value>(&payload).is_ok_and(|claims| match &claims["iss"] {
        Value::Array(issuers) => issuers.iter().any(|issuer| *issuer == settings.issuer),
        issuer => *issuer == settings.issuer,
    })
}

impl Credential<'_> {
    /// Whether it claims to be a JWT of our issuer, rightly or not.
    pub fn claims_issuer(&self, settings: Option<&Jwt>) -> bool {
        settings.is_some_and(|settings| is_from(settings, self.secret))
    }
}
