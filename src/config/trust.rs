//! `[[oauth.trust]]`: the CI jobs and pods that may trade their own JWT for a token.

mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::issuer::KeySettings;
use super::{Claim, ClaimRules, Issuer, Source};
use crate::directory::{BoardId, OrganizationId, UserId};
use crate::input::OneOrMany;
use crate::policy::{Authority, RequestedScopes, Rules, TrustTerms};
use crate::string_types::{Invalid, invalid};
use crate::time::{DAY, Span};
use crate::token::{Owner, Scope, Secret};

/// Anyone can get a JWT from these, and a name can pass to another owner. An id cannot.
const SHARED_ISSUERS: [(&str, [&str; 2]); 2] = [
    ("https://token.actions.githubusercontent.com", ["repository_id", "repository_owner_id"]),
    ("https://gitlab.com", ["project_id", "namespace_id"]),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    name: String,
    issuer: String,
    secret: Option<Secret>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    jwks_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    bearer_file: Option<PathBuf>,
    #[serde(default)]
    claims: ClaimRules,
    board: Option<BoardId>,
    organization: Option<OrganizationId>,
    #[serde(default)]
    everywhere: bool,
    scopes: OneOrMany<Scope>,
    life: Option<Span>,
    single_use: Option<bool>,
}

/// The rest of an entry is in [`Rules::trusts`].
pub struct Trust {
    pub name: String,
    pub issuer: Issuer,
    pub claims: ClaimRules,
    pub owner: Owner,
    pub single_use: bool,
}

impl Table {
    pub(super) fn warnings(&self) -> Vec<String> {
        warnings::about(self.name.trim(), self.issuer.trim(), &self.claims)
    }

    pub(super) fn check(self, rules: &mut Rules, source: &Source) -> Result<Trust, Invalid> {
        let (name, issuer) = (self.name.trim().to_owned(), self.issuer.trim());
        let is_word = (1..=100).contains(&name.len())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_./".contains(&b));
        if !is_word || rules.trusts.contains_key(&name) {
            return Err(invalid!(
                "a trust entry's name is ASCII letters, digits or - _ . /, and no two entries have the same"
            ));
        }
        check_claims(&name, issuer, &self.claims)?;
        let owner = match (self.board, self.organization, self.everywhere) {
            (Some(board), None, false) => Owner::Board(board),
            (None, Some(id), false) => Owner::Organization { id, boards: None },
            (None, None, true) => {
                Owner::Service { user: name.parse::<UserId>()?, everywhere: true }
            }
            _ => {
                return Err(invalid!(
                    "the trust entry {name} needs exactly one of board, organization and everywhere = true"
                ));
            }
        };
        let scopes =
            Authority::Operator.grant(rules, owner.kind(), &RequestedScopes::Scopes(self.scopes.0));
        let scopes =
            scopes.map_err(|error| invalid!("the scopes of the trust entry {name}: {error}"))?;
        let life = self.life.map_or(Duration::from_secs(900), |Span(life)| life);
        if !(Duration::from_secs(1)..=DAY).contains(&life) {
            return Err(invalid!("the life of the trust entry {name} must be from 1s to 1d"));
        }
        let terms = Sha256::digest(
            serde_json::json!([issuer, self.claims, owner.kind(), owner.id()]).to_string(),
        );
        let terms = hex::encode(terms);
        rules.trusts.insert(name.clone(), TrustTerms { terms, scopes, life });
        let Self { secret, public_key_file, jwks_url, jwks_file, ca_file, bearer_file, .. } = self;
        let issuer = Issuer::check(
            "oauth.trust",
            Some(issuer),
            KeySettings { secret, public_key_file, jwks_url, jwks_file, ca_file, bearer_file },
            source,
        )?;
        Ok(Trust {
            name,
            issuer,
            claims: self.claims,
            owner,
            single_use: self.single_use.unwrap_or(true),
        })
    }
}

fn check_claims(name: &str, issuer: &str, claims: &ClaimRules) -> Result<(), Invalid> {
    let exact = claims.0.iter().filter(|(_, wanted)| wanted.is_exact());
    let exact = Vec::from_iter(exact.map(|(claim, _)| Claim::name(claim).trim_start_matches('/')));
    let shared = SHARED_ISSUERS
        .iter()
        .find(|(shared, _)| issuer.trim_end_matches('/').eq_ignore_ascii_case(shared));
    match shared {
        Some((_, ids)) if !ids.iter().any(|id| exact.contains(id)) => Err(invalid!(
            "anyone can get a JWT from {issuer}, so the trust entry {name} needs an exact {} or {} in claims",
            ids[0],
            ids[1]
        )),
        // Every JWT that gets this far has the same issuer and audience.
        _ if exact.iter().all(|claim| matches!(*claim, "iss" | "aud")) => Err(invalid!(
            "the trust entry {name} needs a claim that is matched exactly, such as claims = {{ sub = \"system:serviceaccount:ci:deploy\" }}"
        )),
        _ => Ok(()),
    }
}
