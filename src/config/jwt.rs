//! `[jwt]`: the app's own browser tokens.

mod strength;

use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use crate::input::read_text;
use crate::string_types::{Invalid, invalid};
use crate::token::Secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    issuer: String,
    audience: String,
    secret: Option<Secret>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    cookie: Option<String>,
    user_claim: Option<String>,
    email_claim: Option<String>,
}

#[derive(Clone, PartialEq)]
pub struct Jwt {
    pub issuer: String,
    pub audience: String,
    pub key: JwtKey,
    pub cookie: Option<String>,
    pub user_claim: String,
    pub email_claim: String,
}

#[derive(Clone, PartialEq)]
pub enum JwtKey {
    Secret(Secret),
    Pem(String),
    Published(Url),
}

impl Jwt {
    /// A published key is judged when it is fetched, and the log has its warning.
    pub fn warnings(&self) -> Vec<String> {
        let setting = match self.key {
            JwtKey::Secret(_) => "jwt.secret",
            JwtKey::Pem(_) => "jwt.public_key_file",
            JwtKey::Published(_) => return Vec::new(),
        };
        if matches!(&self.key, JwtKey::Secret(secret) if secret.expose().contains("-----BEGIN ")) {
            let harm = "so whoever has that key can forge JWTs; use jwt.public_key_file";
            return vec![format!("jwt.secret holds a key in PEM but is used for HMAC, {harm}")];
        }
        let weakness = self.key.decoding_key().and_then(|key| JwtKey::weakness_of(&key));
        Vec::from_iter(weakness.map(|weakness| format!("{setting} {weakness}")))
    }
}

impl JwtKey {
    /// It is `None` for a published key set, or for text that is no key.
    pub fn decoding_key(&self) -> Option<jsonwebtoken::DecodingKey> {
        use jsonwebtoken::DecodingKey as Key;
        match self {
            Self::Secret(secret) => Key::from_secret(secret.expose().as_bytes()).ok(),
            Self::Pem(pem) if pem.contains("PRIVATE KEY") => None,
            Self::Pem(pem) => [Key::from_rsa_pem, Key::from_ec_pem, Key::from_ed_pem]
                .iter()
                .find_map(|read| read(pem.as_bytes()).ok()),
            Self::Published(_) => None,
        }
    }
}

impl Table {
    pub(super) fn check(self, source: &super::Source) -> Result<Jwt, Invalid> {
        let key = match (self.secret, self.public_key_file, self.jwks_url) {
            (Some(secret), None, None) if secret.expose().is_empty() => {
                return Err(invalid!("jwt.secret is empty"));
            }
            (Some(secret), None, None) => JwtKey::Secret(secret),
            (None, Some(path), None) => {
                let key = JwtKey::Pem(read_text(&source.file(&path), 1)?);
                let wrong =
                    || invalid!("{} holds no RSA, EC or Ed25519 public key in PEM", path.display());
                JwtKey::algorithms_of(&key.decoding_key().ok_or_else(wrong)?)
                    .map_err(|why| invalid!("{} can verify no JWT: {why}", path.display()))?;
                key
            }
            (None, None, Some(url)) => {
                let url = Url::parse(url.trim())
                    .ok()
                    .filter(|url| matches!(url.scheme(), "http" | "https"));
                JwtKey::Published(
                    url.ok_or_else(|| invalid!("jwt.jwks_url must be an http or https URL"))?,
                )
            }
            _ => {
                return Err(invalid!(
                    "[jwt] needs exactly one of secret, public_key_file and jwks_url"
                ));
            }
        };
        if self.issuer.trim().is_empty() || self.audience.trim().is_empty() {
            return Err(invalid!("jwt.issuer and jwt.audience must not be empty"));
        }
        let name = |given: Option<String>| given.map(|name| name.trim().to_owned());
        Ok(Jwt {
            issuer: self.issuer.trim().into(),
            audience: self.audience.trim().into(),
            key,
            cookie: name(self.cookie),
            user_claim: name(self.user_claim).unwrap_or("sub".into()),
            email_claim: name(self.email_claim).unwrap_or("email".into()),
        })
    }
}
