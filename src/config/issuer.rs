//! Whose JWTs count, and where their keys come from.

use std::path::PathBuf;

use serde_json::Value;
use url::Url;

use super::{BearerFile, CaFile, Source, holds};
use crate::input::read_text;
use crate::string_types::{Invalid, invalid};
use crate::token::Secret;

#[derive(Clone, PartialEq)]
pub struct Issuer {
    /// It is `None` if `iss` is not checked.
    pub name: Option<String>,
    pub key: JwtKey,
    pub ca_file: Option<CaFile>,
    pub bearer_file: Option<BearerFile>,
}

#[derive(Clone, PartialEq)]
pub enum JwtKey {
    Secret(Secret),
    Pem(String),
    /// The keys of a JWK set in a file.
    Listed(Vec<Value>),
    Published(Url),
    /// At the `jwks_uri` of this issuer's OpenID Connect discovery document.
    Discovered(String),
}

/// The settings that say where an issuer's keys are.
#[derive(Default)]
pub(super) struct KeySettings {
    pub secret: Option<Secret>,
    pub public_key_file: Option<PathBuf>,
    pub jwks_url: Option<String>,
    pub jwks_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub bearer_file: Option<PathBuf>,
}

pub(super) fn web_url(text: &str) -> Option<Url> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

impl Issuer {
    /// `table` is the name that messages give to the table of these settings.
    pub(super) fn check(
        table: &str,
        name: Option<&str>,
        keys: KeySettings,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let name = name.map(str::trim);
        let not_one = || {
            invalid!(
                "[{table}] needs exactly one of secret, public_key_file, jwks_url and jwks_file, or else an issuer that is a URL, for discovery"
            )
        };
        let key = match (keys.secret, keys.public_key_file, keys.jwks_url, name) {
            (.., Some("")) => return Err(invalid!("{table}.issuer must not be empty")),
            (None, None, None, Some(_)) if let Some(path) = &keys.jwks_file => {
                JwtKey::read_set(&source.file(path), |warning| source.note(warning))?
            }
            (.., Some(_)) | (Some(_), ..) | (_, Some(_), ..) if keys.jwks_file.is_some() => {
                return Err(not_one());
            }
            (Some(secret), None, None, _) if secret.expose().is_empty() => {
                return Err(invalid!("{table}.secret is empty"));
            }
            (Some(secret), None, None, _) => JwtKey::Secret(secret),
            (None, Some(path), None, _) => {
                let key = JwtKey::Pem(read_text(&source.file(&path), 1)?);
                let keys = key.decoding_keys();
                let wrong = || {
                    invalid!(
                        "{} holds no RSA, EC or Ed25519 public key in PEM, or also something else",
                        path.display()
                    )
                };
                if keys.is_empty() {
                    return Err(wrong());
                }
                for each in keys {
                    JwtKey::algorithms_of(&each.ok_or_else(wrong)?)
                        .map_err(|why| invalid!("{} can verify no JWT: {why}", path.display()))?;
                }
                key
            }
            (None, None, _, None) => {
                return Err(invalid!(
                    "issuer = false needs secret or public_key_file: published keys may sign for other issuers too"
                ));
            }
            (None, None, Some(url), _) => JwtKey::Published(
                web_url(&url)
                    .ok_or_else(|| invalid!("{table}.jwks_url must be an http or https URL"))?,
            ),
            (None, None, None, Some(name)) if web_url(name).is_some() => {
                JwtKey::Discovered(name.into())
            }
            _ => return Err(not_one()),
        };
        let fetched_from = match &key {
            JwtKey::Published(url) => Some(url.clone()),
            JwtKey::Discovered(issuer) => web_url(issuer),
            JwtKey::Secret(_) | JwtKey::Pem(_) | JwtKey::Listed(_) => None,
        };
        for (setting, path) in [("ca_file", &keys.ca_file), ("bearer_file", &keys.bearer_file)] {
            if path.is_some() && fetched_from.is_none() {
                return Err(invalid!(
                    "{table}.{setting} is for fetching keys, and these are not fetched; remove it"
                ));
            }
        }
        // Not among the files that are watched: a new token needs no reload.
        let bearer_file = keys.bearer_file.zip(fetched_from).map(|(path, url)| {
            BearerFile::check(source.folder.join(path), &url)
                .map_err(|error| invalid!("{table}.bearer_file: {error}"))
        });
        let bearer_file = bearer_file.transpose()?;
        key.warning(table).into_iter().for_each(|warning| source.note(warning));
        let ca_file = CaFile::read(keys.ca_file, source)?;
        Ok(Self { name: name.map(Into::into), key, ca_file, bearer_file })
    }

    /// Whether these claims say that they are from this issuer, rightly or not.
    pub fn is_named_in(&self, claims: &Value) -> bool {
        self.name.as_ref().is_none_or(|name| holds(&claims["iss"], name))
    }
}

impl JwtKey {
    /// One for each block of PEM, with `None` for a block that is no key. A JWK set has none.
    pub fn decoding_keys(&self) -> Vec<Option<jsonwebtoken::DecodingKey>> {
        use jsonwebtoken::DecodingKey as Key;
        let read = |block: &str| {
            let pem = format!("-----BEGIN {block}");
            let mut readers = [Key::from_rsa_pem, Key::from_ec_pem, Key::from_ed_pem].into_iter();
            readers
                .find_map(|read| read(pem.as_bytes()).ok())
                .filter(|_| !block.contains("PRIVATE KEY"))
        };
        match self {
            Self::Secret(secret) => vec![Key::from_secret(secret.expose().as_bytes()).ok()],
            Self::Pem(pem) => {
                let mut blocks = Vec::from_iter(pem.split("-----BEGIN ").skip(1));
                // The certificates after the first are its authorities, which must not sign JWTs.
                let mut certificates = 0;
                blocks.retain(|block| {
                    let is_certificate = block.starts_with("CERTIFICATE");
                    certificates += usize::from(is_certificate);
                    !is_certificate || certificates == 1
                });
                blocks.into_iter().map(read).collect()
            }
            Self::Listed(_) | Self::Published(_) | Self::Discovered(_) => Vec::new(),
        }
    }

    /// A published key is judged when it is fetched, and the log has its warning.
    fn warning(&self, table: &str) -> Option<String> {
        if matches!(self, Self::Secret(secret) if secret.expose().contains("-----BEGIN ")) {
            let harm = "so whoever has that key can forge JWTs; use public_key_file";
            return Some(format!("{table}.secret holds a key in PEM but is used for HMAC, {harm}"));
        }
        if matches!(self, Self::Pem(pem) if pem.matches("-----BEGIN CERTIFICATE").count() > 1) {
            return Some(format!(
                "{table}.public_key_file holds several certificates, and only the first counts; give further keys as PUBLIC KEY blocks"
            ));
        }
        let setting = if matches!(self, Self::Secret(_)) { "secret" } else { "public_key_file" };
        self.decoding_keys()
            .iter()
            .flatten()
            .find_map(Self::weakness_of)
            .map(|weakness| format!("{table}.{setting} {weakness}"))
    }
}
