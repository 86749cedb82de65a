//! `X-Tollgate-Assertion`: the identity as a short-lived Ed25519 JWT, for an app that can be
//! reached by other paths too. Its key comes from the master key, so a fleet shares it.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use http::HeaderValue;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::identity::text;
use crate::access::Pass;
use crate::config::Fact;
use crate::time::Timestamp;
use crate::token::Keyring;

const LASTS: Duration = Duration::from_secs(60);

pub struct Signer {
    key: Ed25519KeyPair,
    published: String,
    /// By a hash of the claims. Each is reused for half its life.
    fresh: moka::sync::Cache<[u8; 32], HeaderValue>,
}

impl Signer {
    pub fn new(keyring: &Keyring) -> Option<Self> {
        let keys = || {
            keyring
                .derive("assertion", "")
                .flat_map(|seed| Ed25519KeyPair::from_seed_unchecked(&seed))
        };
        let jwk = |key: Ed25519KeyPair| {
            json!({
                "kty": "OKP",
                "crv": "Ed25519",
                "alg": "EdDSA",
                "use": "sig",
                "kid": key_id(&key),
                "x": BASE64.encode(key.public_key()),
            })
        };
        Some(Self {
            key: keys().next()?,
            published: json!({ "keys": Vec::from_iter(keys().map(jwk)) }).to_string(),
            fresh: moka::sync::Cache::builder()
                .max_capacity(50_000)
                .time_to_live(LASTS / 2)
                .build(),
        })
    }

    /// The key set, with the keys of earlier master keys too.
    pub fn published(&self) -> String {
        self.published.clone()
    }

    pub fn assertion(
        &self,
        issuer: &str,
        audience: &str,
        pass: &Pass<'_>,
        now: Timestamp,
    ) -> HeaderValue {
        let facts = [
            ("authType", Fact::AuthType),
            ("tokenId", Fact::TokenId),
            ("userId", Fact::UserId),
            ("email", Fact::Email),
            ("scope", Fact::Scopes),
            ("boardId", Fact::BoardId),
            ("organizationId", Fact::OrganizationId),
            ("externalUserId", Fact::ExternalUserId),
        ];
        let mut claims: Map<String, Value> = facts
            .iter()
            .filter_map(|(name, fact)| Some(((*name).into(), text(pass, *fact)?.into())))
            .collect();
        let subject = claims.get("userId").or(claims.get("tokenId")).cloned().unwrap_or_default();
        let boards = pass.principal().token().and_then(|token| token.owner.chosen_boards());
        claims.extend([
            ("iss".into(), issuer.into()),
            ("aud".into(), audience.into()),
            ("sub".into(), subject),
        ]);
        claims.extend(boards.map(|boards| ("boardIds".into(), json!(boards))));
        let mut claims = Value::Object(claims);
        self.fresh.get_with(Sha256::digest(claims.to_string()).into(), || {
            claims["iat"] = (now.millis() / 1000).into();
            claims["exp"] = (now.plus(LASTS).millis() / 1000).into();
            let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": key_id(&self.key) });
            let signed = format!(
                "{}.{}",
                BASE64.encode(header.to_string()),
                BASE64.encode(claims.to_string())
            );
            pingora::http::header_value_from_raw(format!(
                "{signed}.{}",
                BASE64.encode(self.key.sign(signed.as_bytes()))
            ))
        })
    }
}

fn key_id(key: &Ed25519KeyPair) -> String {
    BASE64.encode(&Sha256::digest(key.public_key())[..9])
}
