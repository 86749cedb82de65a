//! `POST /_tollgate/v1/revoke`: whoever finds a token can revoke it.

use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{JsonBody, Result};
use crate::endpoints::{ApiContext, Problem};
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::policy::Denial;

const MAX_TOKENS: usize = 100;

/// No 202 counts toward `rate_limit.anonymous`: that would stop a finder, or show which tokens are real.
pub const REVOKE_FOUND: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Exact("/_tollgate/v1/revoke"), CredentialRule::InBody);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(revoke_found))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FoundTokens {
    /// Up to 100 secrets.
    tokens: Vec<String>,
}

/// Revoke tokens by their secrets
#[utoipa::path(
    post, path = "/_tollgate/v1/revoke", tag = "Identity", security(()), request_body = FoundTokens,
    responses((status = 202, description = "Each token, imported key or grant among them is revoked. It does not say whether there was any")),
)]
async fn revoke_found(context: ApiContext, body: JsonBody) -> Result<StatusCode> {
    // The cause of a failure could quote a secret.
    let found = body.read().ok().filter(|it: &FoundTokens| it.tokens.len() <= MAX_TOKENS);
    let FoundTokens { tokens } =
        found.ok_or_else(|| Problem::bad_request(r#"Send {"tokens": ["…"]}, with up to 100"#))?;
    let ApiContext { manager, authenticator, .. } = context;
    // For every list alike, or a 503 would show that a token is real.
    manager.store.check_writable()?;
    authenticator.lease.confirm().await?;
    authenticator.lease.is_following().then_some(()).ok_or(Denial::StoreUnavailable)?;
    let (secrets, mut imported) = (Vec::from_iter(tokens.iter().map(|it| it.trim())), Vec::new());
    let as_keys = secrets.iter().map(|it| manager.config.import_digests(&manager.keyring, it));
    for digests in as_keys.filter(|it| !it.is_empty()) {
        imported.extend(authenticator.imported(digests).await?);
    }
    manager.revoke_found(&secrets, imported).await?;
    Ok(StatusCode::ACCEPTED)
}
