//! Any token, with the operator's full authority.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::directory::{BoardId, OrganizationId, UserId};
use crate::endpoints::api::extract::{Call, Ids, JsonBody, PageQuery, Query, present};
use crate::endpoints::api::tokens::{CreateToken, RotateToken};
use crate::endpoints::api::{AuditRecord, List, Problem, Result, TokenRecord};
use crate::limit::Limit;
use crate::manage::Mint;
use crate::store::{Paging, TokenCollection, TokenFilter};
use crate::token::{Addresses, Kind, Scope};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
        .routes(routes!(rotate_token))
        .routes(routes!(list_audit))
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct OwnerFilter {
    /// `service`, or the kind that goes with the owner named.
    kind: Option<Kind>,
    user_id: Option<UserId>,
    board_id: Option<BoardId>,
    organization_id: Option<OrganizationId>,
}

impl OwnerFilter {
    fn holder(self) -> Result<Option<TokenCollection>> {
        let Self { kind, user_id, board_id, organization_id } = self;
        let services = (kind == Some(Kind::Service)).then_some(TokenCollection::Services);
        let named = [
            user_id.map(TokenCollection::User),
            board_id.map(TokenCollection::Board),
            organization_id.map(TokenCollection::Organization),
            services,
        ];
        let mut named = named.into_iter().flatten();
        match (named.next(), named.next()) {
            (holder, None)
                if kind.is_none() || kind == holder.as_ref().map(TokenCollection::kind) =>
            {
                Ok(holder)
            }
            _ => Err(Problem::bad_request(
                "Name one owner: userId for kind pat, boardId for bat, organizationId for eat, and none for service",
            )),
        }
    }
}

/// The fields of `CreateToken`, with the token's kind, owner and limit.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CreateAnyToken {
    kind: Kind,
    user_id: Option<UserId>,
    board_id: Option<BoardId>,
    organization_id: Option<OrganizationId>,
    /// Such as `60/1m` or `off`; a list of quotas also works.
    rate_limit: Option<Limit>,
    name: String,
    preset: Option<String>,
    scopes: Option<Vec<Scope>>,
    #[serde(default, deserialize_with = "present")]
    expires_in_days: Option<Option<u32>>,
    allowed_addresses: Option<Addresses>,
    board_ids: Option<Vec<BoardId>>,
}

/// List tokens
#[utoipa::path(
    get,
    path = "/v1/tokens",
    params(OwnerFilter, PageQuery),
    responses((status = 200, description = "A page", body = List<TokenRecord>)),
)]
async fn list_tokens(
    call: Call,
    Query(whose): Query<OwnerFilter>,
    paging: Paging,
) -> Result<Json<List<TokenRecord>>> {
    let filter = TokenFilter { holder: whose.holder()?, ..Default::default() };
    Ok(Json(call.manager.tokens(&call.actor, filter, &paging).await?.into()))
}

/// Create a token of any kind
#[utoipa::path(
    post,
    path = "/v1/tokens",
    request_body = CreateAnyToken,
    responses((status = 201, description = "The token, with its secret", body = TokenRecord)),
)]
async fn create_token(call: Call, body: JsonBody) -> Result<(StatusCode, Json<TokenRecord>)> {
    let CreateAnyToken {
        kind,
        user_id,
        board_id,
        organization_id,
        rate_limit,
        name,
        preset,
        scopes,
        expires_in_days,
        allowed_addresses,
        board_ids,
    } = body.read()?;
    let holder = OwnerFilter { kind: Some(kind), user_id, board_id, organization_id }
        .holder()?
        .unwrap_or(TokenCollection::Services);
    let mint = CreateToken { name, preset, scopes, expires_in_days, allowed_addresses, board_ids }
        .into_mint(holder)?;
    Ok((
        StatusCode::CREATED,
        Json(call.manager.mint(&call.actor, Mint { limit: rate_limit, ..mint }).await?.into()),
    ))
}

/// Revoke a token
#[utoipa::path(
    delete,
    path = "/v1/tokens/{id}",
    params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke_token(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.revoke(&call.actor, None, &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Rotate a token
#[utoipa::path(
    post,
    path = "/v1/tokens/{id}/rotate",
    params(("id" = String, Path)),
    request_body = Option<RotateToken>,
    responses((status = 201, description = "The new token, with its secret", body = TokenRecord)),
)]
async fn rotate_token(
    call: Call,
    ids: Ids,
    body: JsonBody,
) -> Result<(StatusCode, Json<TokenRecord>)> {
    let minted = call
        .manager
        .rotate(&call.actor, None, &ids.get("id")?, RotateToken::overlap(&body)?)
        .await?;
    Ok((StatusCode::CREATED, Json(minted.into())))
}

/// List audit events
#[utoipa::path(
    get,
    path = "/v1/audit",
    params(OwnerFilter, PageQuery),
    responses((status = 200, description = "A page", body = List<AuditRecord>)),
)]
async fn list_audit(
    call: Call,
    Query(whose): Query<OwnerFilter>,
    paging: Paging,
) -> Result<Json<List<AuditRecord>>> {
    Ok(Json(call.manager.audit(&call.actor, whose.holder()?.as_ref(), &paging).await?.into()))
}
