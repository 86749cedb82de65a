//! `/v1/api-tokens`: service tokens. A record here has no state, so a revoked token is not shown.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Call, Created, Ids, JsonBody, PageQuery, Result, created};
use super::records::List;
use super::usage::UsageRecord;
use crate::config::MovableEndpoint;
use crate::directory::RecordId;
use crate::endpoints::Problem;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::manage::{Expiry, Field, ManageError, Mint, Operation};
use crate::policy::RequestedScopes;
use crate::store::{Paging, TokenCollection, TokenFilter};
use crate::time::Timestamp;
use crate::token::{Addresses, Author, Scope, Scopes, Token};

pub const SERVICE_TOKENS: BuiltinEndpoint = BuiltinEndpoint::json(
    EndpointPath::Movable(MovableEndpoint::ApiTokens),
    CredentialRule::FirstParty,
);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_service_tokens, create_service_token))
        .routes(routes!(get_service_token, revoke_service_token))
        .routes(routes!(get_service_token_usage))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CreateServiceToken {
    /// 1 to 255 characters.
    name: String,
    /// A date and time in the future.
    expiry: Timestamp,
    /// At least one.
    permissions: Vec<Scope>,
    allowed_addresses: Option<Addresses>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct ServiceToken {
    id: RecordId,
    /// Grows on each change.
    version: i64,
    creation_date: Timestamp,
    last_modified_date: Timestamp,
    created_user_info: UserInfo,
    last_modified_user_info: UserInfo,
    /// The token's own user.
    user_id: String,
    name: String,
    partial_token: String,
    expiry: Option<Timestamp>,
    allowed_addresses: Addresses,
    permissions: Scopes,
    /// The secret. Only in the answer that made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct UserInfo {
    user_id: String,
    user_name: String,
}

impl From<Token> for ServiceToken {
    fn from(token: Token) -> Self {
        let info = |author: Author| UserInfo { user_id: author.id, user_name: author.name };
        let (modified_at, modified_by) = token
            .modified
            .map_or((token.created_at, Author::clone(&token.created_by)), |last| *last);
        Self {
            id: token.id,
            version: token.version,
            creation_date: token.created_at,
            last_modified_date: modified_at,
            created_user_info: info(Author::clone(&token.created_by)),
            last_modified_user_info: info(modified_by),
            user_id: token.owner.id().into(),
            name: token.name,
            partial_token: token.hint,
            expiry: token.expires_at,
            allowed_addresses: token.addresses,
            permissions: token.scopes,
            token: None,
        }
    }
}

/// Create a service token
#[utoipa::path(
    post, path = "/v1/api-tokens", tag = "Service tokens", request_body = CreateServiceToken,
    responses((status = 201, description = "The token, with its secret", body = ServiceToken)),
)]
async fn create_service_token(call: Call, body: JsonBody) -> Created<ServiceToken> {
    call.manager.permit(&call.actor, &TokenCollection::Services, Operation::Mint).await?;
    let CreateServiceToken { name, expiry, permissions, allowed_addresses } = body.read()?;
    let mint = Mint {
        expiry: Expiry::At(expiry),
        addresses: allowed_addresses.unwrap_or_default(),
        ..Mint::new(TokenCollection::Services, name, RequestedScopes::Scopes(permissions))
    };
    let minted = call.manager.mint(&call.actor, mint).await.map_err(|error| match error {
        ManageError::Invalid { field: Field::Scopes, message } => {
            Problem::bad_request(format!("permissions: {message}"))
        }
        other => other.into(),
    })?;
    created(ServiceToken { token: Some(minted.secret.expose().into()), ..minted.token.into() })
}

/// List service tokens
#[utoipa::path(
    get, path = "/v1/api-tokens", tag = "Service tokens", params(PageQuery),
    responses((status = 200, description = "A page", body = List<ServiceToken>)),
)]
async fn list_service_tokens(call: Call, paging: Paging) -> Result<Json<List<ServiceToken>>> {
    let collection = Some(TokenCollection::Services);
    let filter = TokenFilter { collection, unrevoked: true, ..Default::default() };
    Ok(Json(call.manager.tokens(&call.actor, filter, &paging).await?.into()))
}

/// Get a service token
#[utoipa::path(
    get, path = "/v1/api-tokens/{id}", tag = "Service tokens", params(("id" = String, Path)),
    responses((status = 200, description = "The token", body = ServiceToken)),
)]
async fn get_service_token(call: Call, ids: Ids) -> Result<Json<ServiceToken>> {
    let (services, id) = (TokenCollection::Services, ids.get("id")?);
    let token = call.manager.token(&call.actor, &services, &id, Operation::List).await?;
    match token.revoked_at {
        Some(_) => Err(Problem::new(StatusCode::NOT_FOUND, "Token not found")),
        None => Ok(Json(token.into())),
    }
}

/// Revoke a service token, and all that it minted
#[utoipa::path(
    delete, path = "/v1/api-tokens/{id}", tag = "Service tokens", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke_service_token(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.revoke(&call.actor, Some(&TokenCollection::Services), &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Get a service token's usage
#[utoipa::path(
    get, path = "/v1/api-tokens/{id}/usage", tag = "Service tokens", params(("id" = String, Path)),
    responses((status = 200, description = "Its usage", body = UsageRecord)),
)]
async fn get_service_token_usage(call: Call, ids: Ids) -> Result<Json<UsageRecord>> {
    Ok(Json(
        call.manager
            .token_usage(&call.actor, Some(&TokenCollection::Services), &ids.get("id")?)
            .await?
            .into(),
    ))
}
