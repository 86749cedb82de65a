//! `X-Tollgate-Assertion`: the identity as a short-lived Ed25519 JWT, for an app that can be
//! reached by other paths too. Its key comes from the master key, so a fleet shares it.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, JwkSet, PublicKeyUse};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::fields::Identity;
use crate::config::IdentityField;
use crate::time::Timestamp;
use crate::token::Keyring;

const LIFETIME: Duration = Duration::from_secs(60);

const CLAIMS: [(&str, IdentityField); 8] = [
    ("authType", IdentityField::AuthType),
    ("tokenId", IdentityField::TokenId),
    ("userId", IdentityField::UserId),
    ("email", IdentityField::Email),
    ("scope", IdentityField::Scopes),
    ("boardId", IdentityField::BoardId),
    ("organizationId", IdentityField::OrganizationId),
    ("externalUserId", IdentityField::ExternalUserId),
];

pub struct Signer {
    key: Option<(EncodingKey, Jwk)>,
    /// By a hash of the claims. Each is reused for half its life.
    signed: moka::sync::Cache<[u8; 32], Arc<str>>,
}

impl Signer {
    pub fn new(keyring: &Keyring) -> Self {
        let signed = moka::sync::Cache::builder()
            .max_capacity(crate::room::LIMITS.scaled(50_000))
            .time_to_live(LIFETIME / 2);
        Self { key: keys(keyring).next(), signed: signed.build() }
    }

    /// It is empty, and so left out of the request, if signing fails.
    pub fn sign(
        &self,
        issuer: &str,
        audience: &str,
        identity: Identity<'_>,
        now: Timestamp,
    ) -> Arc<str> {
        let mut claims: Map<String, Value> = CLAIMS
            .iter()
            .filter_map(|(name, field)| Some(((*name).into(), identity.text(*field)?.into())))
            .collect();
        let subject = claims.get("userId").or(claims.get("tokenId")).cloned().unwrap_or_default();
        claims.extend(identity.chosen_boards().map(|boards| ("boardIds".into(), json!(boards))));
        let mut claims = Value::Object(claims);
        (claims["iss"], claims["aud"], claims["sub"]) = (issuer.into(), audience.into(), subject);
        self.signed.get_with(Sha256::digest(claims.to_string()).into(), || {
            claims["iat"] = (now.millis() / 1000).into();
            claims["exp"] = (now.plus(LIFETIME).millis() / 1000).into();
            let signed = self.key.as_ref().and_then(|(key, public)| {
                let kid = public.common.key_id.clone();
                jsonwebtoken::encode(&Header { kid, ..Header::new(Algorithm::EdDSA) }, &claims, key)
                    .ok()
            });
            signed.unwrap_or_default().into()
        })
    }
}

/// It has the keys of earlier master keys too.
pub fn published_keys(keyring: &Keyring) -> JwkSet {
    JwkSet { keys: keys(keyring).map(|(_, public)| public).collect() }
}

fn keys(keyring: &Keyring) -> impl Iterator<Item = (EncodingKey, Jwk)> {
    // What comes before the seed in an Ed25519 key's PKCS #8 form (RFC 8410, section 7).
    const PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    keyring.derive("assertion", "").filter_map(|seed| {
        let key = EncodingKey::from_ed_der(&[PKCS8, &seed].concat());
        let mut public = Jwk::from_encoding_key(&key, Algorithm::EdDSA).ok()?;
        let AlgorithmParameters::OctetKeyPair(pair) = &public.algorithm else { return None };
        let hash = Sha256::digest(BASE64.decode(&pair.x).ok()?);
        public.common.key_id = Some(BASE64.encode(&hash[..9]));
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Some((key, public))
    })
}
