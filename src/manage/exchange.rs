//! Trading a workload's own JWT for a token (RFC 8693).

use std::time::Instant;

use serde_json::{Map, Value};
use sha2::{Digest as _, Sha256};

use super::Manager;
use super::access_tokens::{Issued, TokenRequest};
use super::grants::event;
use crate::authn::{Audience, Issuers, Verified};
use crate::config::{Claim, OAuth, Trust};
use crate::directory::{RecordId, RecordKind};
use crate::limit::{Charge, Limiter};
use crate::oauth::{ErrorCode, OAuthError, Obstacle, Resources};
use crate::policy::{Denial, Membership, owner_budget_key, trust_budget_key};
use crate::store::{Event, EventAction};
use crate::time::Timestamp;
use crate::token::{
    AccessToken, Author, Digest, Grant, GrantSealer, GrantUse, Grantor, Owner, Secret,
};

/// The claims by which GitHub, GitLab and Kubernetes name a run.
const RUN_CLAIMS: [&str; 15] = [
    "iss",
    "sub",
    "ref",
    "sha",
    "repository",
    "workflow_ref",
    "run_id",
    "run_attempt",
    "actor",
    "project_path",
    "pipeline_id",
    "job_id",
    "user_login",
    "/kubernetes.io/namespace",
    "/kubernetes.io/pod/name",
];

impl Manager {
    pub async fn exchange(
        &self,
        oauth: &OAuth,
        issuers: &Issuers,
        limiter: &Limiter,
        request: &TokenRequest<'_>,
        jwt: &str,
    ) -> Result<Issued, OAuthError> {
        let trust = oauth.trusts.iter().find(|trust| trust.name == request.client_id);
        let (trust, terms) = trust
            .zip(self.config.rules.trusts.get(request.client_id))
            .ok_or_else(|| ErrorCode::InvalidClient.because("client_id names no trust entry"))?;
        let verified = self.verify_workload(trust, issuers, jwt).await?;
        let scopes = request.within(&terms.scopes)?;
        let jwt_id = trust.single_use.then(|| jwt_id(trust, &verified)).transpose()?;
        if jwt_id.is_none() {
            self.spend_on_exchange(limiter, trust).await?;
        }
        let mut transaction = self.store.write_aside().await?;
        if !transaction.hold_owner(&trust.owner).await?
            && self.config.rules.membership == Membership::Gateway
        {
            return Err(ErrorCode::InvalidClient
                .because("the entry's board or organization is not in the directory"));
        }
        let now = Timestamp::now();
        let grant = Grant {
            id: RecordId::generate(),
            grantor: Grantor::Trust { owner: trust.owner.clone(), terms: terms.terms.clone() },
            client_id: trust.name.clone(),
            client_name: trust.name.clone(),
            client_kind: None,
            redirect_uri: String::new(),
            code_challenge: String::new(),
            scopes,
            resource: request.resource.as_ref().map(ToString::to_string),
            seed: Secret::random(),
            generation: 1,
            created_at: now,
            expires_at: now.plus(terms.life),
            revoked_at: None,
            last_used_at: None,
            last_used_from: None,
        };
        if let Some(id) = jwt_id {
            if !transaction.spend_jwt(id, verified.expires_at).await? {
                return Err(ErrorCode::InvalidRequest.because("this JWT has been exchanged before"));
            }
            // Only now, so that whoever finds a spent JWT cannot use up the entry's budget.
            // The price is that a slow Redis holds this transaction open.
            self.spend_on_exchange(limiter, trust).await?;
        }
        transaction.insert_grants(std::slice::from_ref(&grant)).await?;
        let token = AccessToken {
            generation: 1,
            scopes: grant.scopes.clone(),
            created_at: now,
            expires_at: grant.expires_at,
        };
        transaction.add_access_token(&grant.id, &token).await?;
        transaction.record_events(&[exchanged(&grant, &trust.owner, &verified.claims)]).await?;
        transaction.commit_aside().await?;
        let access_token = GrantSealer::current(&self.keyring).seal(
            &self.config.prefix,
            GrantUse::Access,
            &grant,
            1,
        );
        Ok(Issued { access_token, refresh_token: None, scopes: grant.scopes, life: terms.life })
    }

    /// An exchange spends from the budget that the entry's tokens share.
    async fn spend_on_exchange(&self, limiter: &Limiter, trust: &Trust) -> Result<(), OAuthError> {
        let budget = limiter.budget(trust_budget_key(&trust.name));
        let charge = Charge { budget: &budget, limit: &self.config.rate_limit.default, kind: None };
        // The group of those tokens' requests, or Redis would hold two budgets.
        let group = || match &trust.owner {
            Owner::Board(id) => owner_budget_key(RecordKind::Board, id.as_str()),
            Owner::Organization { id, .. } => {
                owner_budget_key(RecordKind::Organization, id.as_str())
            }
            Owner::User(..) | Owner::Service { .. } => trust_budget_key(&trust.name),
        };
        let status = limiter.spend(&[Some(charge)], group, Instant::now()).await;
        match status.and_then(|status| status.retry_after) {
            Some(seconds) => Err(Obstacle::RateLimited(seconds).into()),
            None => Ok(()),
        }
    }

    async fn verify_workload(
        &self,
        trust: &Trust,
        issuers: &Issuers,
        jwt: &str,
    ) -> Result<Verified, OAuthError> {
        let public_url = Resources(&self.config).public_url().to_owned();
        let audience = Audience {
            any_of: Some(&[format!("{public_url}/"), public_url]),
            claim: &Claim::named("aud"),
        };
        let verified = async { issuers.verifier(&trust.issuer)?.verify(jwt, audience).await };
        let verified = verified.await.map_err(|denial| match denial {
            Denial::KeysUnavailable => ErrorCode::TemporarilyUnavailable.because(denial),
            _ => ErrorCode::InvalidRequest.because(denial),
        })?;
        match trust.claims.unmet_by(&verified.claims) {
            Some(claim) => Err(ErrorCode::InvalidRequest.because(format!(
                "the JWT's claim {} does not match the trust entry",
                claim.name()
            ))),
            None => Ok(verified),
        }
    }
}

/// It does not depend on the master key, which gateways may be in the middle of changing.
fn jwt_id(trust: &Trust, verified: &Verified) -> Result<Digest, OAuthError> {
    let missing =
        || ErrorCode::InvalidRequest.because("the JWT has no jti, which single_use needs");
    let jti = verified.claims["jti"].as_str().filter(|jti| !jti.is_empty()).ok_or_else(missing)?;
    Ok(Digest(Sha256::digest(serde_json::json!([trust.issuer.name, jti]).to_string()).into()))
}

fn exchanged(grant: &Grant, owner: &Owner, claims: &Value) -> Event {
    let run = RUN_CLAIMS.into_iter().filter_map(|name| {
        let text = match Claim::named(name).of(claims) {
            Value::String(text) => text.replace('\0', "").chars().take(300).collect(),
            Value::Number(number) => number.to_string(),
            _ => return None,
        };
        Some((name.trim_start_matches("/kubernetes.io/").into(), text.into()))
    });
    let mut event = event(EventAction::TokenExchanged, Author::client(grant), grant);
    event.details["run"] = Map::from_iter(run).into();
    match owner {
        Owner::Board(id) => event.board = Some(id.clone()),
        Owner::Organization { id, .. } => event.organization = Some(id.clone()),
        Owner::User(..) | Owner::Service { .. } => {}
    }
    event
}
