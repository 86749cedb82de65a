//! The configured issuers with their keys, and the user that a JWT stands for.

use std::sync::Arc;

use serde::Deserialize;

use super::jwt::{Audience, OTHER_ISSUER, Verifier};
use super::vouched::{is_email_verified, storable};
use crate::cache::{Generations, Version};
use crate::config::{Claim, Config, Issuer, Jwt, Origin};
use crate::directory::UserId;
use crate::policy::Denial;

use crate::time::Timestamp;

#[derive(Clone)]
pub(super) struct Claims {
    pub user: UserId,
    /// Whether `user` is an address, whose domain has no case.
    pub is_address: bool,
    pub email: Option<String>,
    pub expires_at: Timestamp,
    /// When the signature was checked.
    pub checked: Version,
}

#[derive(Default)]
pub struct Issuers {
    pub(super) jwts: Vec<Jwt>,
    pub(super) public_url: Option<Origin>,
    user_prefixes: Vec<String>,
    verifiers: Vec<Verifier>,
}

impl Issuers {
    pub(super) fn new(config: &Config, generations: &Arc<Generations>, earlier: &Self) -> Self {
        let mut verifiers = earlier.verifiers.clone();
        for issuer in config.issuers() {
            verifiers.push(Verifier::new(issuer.clone(), Arc::clone(generations), &verifiers));
        }
        verifiers.drain(..earlier.verifiers.len());
        Self {
            jwts: config.jwts.clone(),
            public_url: config.server.public_url.clone(),
            user_prefixes: config.user_prefixes().map(Into::into).collect(),
            verifiers,
        }
    }

    /// Whether the two let in the same JWTs, as the same users.
    pub(super) fn vouches_like(&self, other: &Self) -> bool {
        self.jwts == other.jwts && self.user_prefixes == other.user_prefixes
    }

    pub fn verifier(&self, issuer: &Issuer) -> Result<&Verifier, Denial> {
        self.verifiers.iter().find(|verifier| verifier.issuer == *issuer).ok_or(OTHER_ISSUER)
    }

    /// The directory's id for a subject. An issuer with no prefix cannot name another's users.
    pub fn user(&self, prefix: &str, subject: &serde_json::Value) -> Result<UserId, Denial> {
        let unnamed = || Denial::BadCredential("it names no user");
        let subject = UserId::deserialize(subject).map_err(|_| unnamed())?;
        let is_theirs = |other: &String| !other.is_empty() && subject.as_str().starts_with(other);
        if prefix.is_empty() && self.user_prefixes.iter().any(is_theirs) {
            return Err(Denial::BadCredential(
                "its subject starts with another issuer's user_prefix",
            ));
        }
        format!("{prefix}{subject}").parse().map_err(|_| unnamed())
    }

    /// One issuer may have several tables, such as one for each audience.
    pub(super) async fn person(&self, jwt: &str) -> Result<Claims, Denial> {
        let mut refusal = OTHER_ISSUER;
        for settings in &self.jwts {
            match self.person_under(settings, jwt).await {
                Ok(claims) => return Ok(claims),
                Err(denial) if refusal == OTHER_ISSUER || denial == Denial::EXPIRED => {
                    refusal = denial
                }
                Err(_) => {}
            }
        }
        Err(refusal)
    }

    async fn person_under(&self, settings: &Jwt, jwt: &str) -> Result<Claims, Denial> {
        let audience =
            Audience { any_of: settings.audiences.as_deref(), claim: &settings.audience_claim };
        let verified = self.verifier(&settings.issuer)?.verify(jwt, audience).await?;

        // Few access tokens say whether their address is verified, so only a denial counts.
        let is_doubted =
            |claim: &Claim| claim.is_email() && is_email_verified(&verified.claims) == Some(false);
        if is_doubted(&settings.user_claim) {
            return Err(Denial::BadCredential(
                "it names its user by an address that is not verified",
            ));
        }
        Ok(Claims {
            is_address: settings.user_claim.has_domain(),
            user: self.user(&settings.user_prefix, settings.user_claim.of(&verified.claims))?,
            email: storable(settings.email_claim.of(&verified.claims))
                .filter(|_| !is_doubted(&settings.email_claim)),
            expires_at: verified.expires_at,
            checked: verified.checked,
        })
    }
}
