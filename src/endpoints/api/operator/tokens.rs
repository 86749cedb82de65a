//! Any token, with the operator's full authority.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::directory::{BoardId, OrganizationId, UserId};
use crate::endpoints::Problem;
use crate::endpoints::api::extract::{
    Call, Created, Ids, JsonBody, PageQuery, Query, Result, created, present,
};
use crate::endpoints::api::records::{AuditEntry, AuditQuery, List, TokenRecord};
use crate::endpoints::api::tokens::{CreateToken, RotateToken, days_schema};
use crate::endpoints::api::usage::UsageRecord;
use crate::limit::{Limit, Quotas};
use crate::manage::Mint;
use crate::store::{Paging, TokenCollection, TokenFilter};
use crate::token::{Addresses, Kind, Scope};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
        .routes(routes!(rotate_token))
        .routes(routes!(get_token_usage))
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
    fn collection(self) -> Result<Option<TokenCollection>> {
        use TokenCollection::{Board, Organization, User};
        let Self { kind, user_id, board_id, organization_id } = self;
        let services = (kind == Some(Kind::Service)).then_some(TokenCollection::Services);
        let named = [user_id.map(User), board_id.map(Board), organization_id.map(Organization)];
        let mut named = named.into_iter().flatten().chain(services);
        match (named.next(), named.next()) {
            (collection, None)
                if kind.is_none() || kind == collection.as_ref().map(TokenCollection::kind) =>
            {
                Ok(collection)
            }
            _ => Err(Problem::bad_request(
                "Name one owner: userId for kind pat, boardId for bat, organizationId for eat, and none for service",
            )),
        }
    }
}

/// The fields of `CreateToken`, with the token's kind, owner, limit and quota.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CreateAnyToken {
    kind: Kind,
    user_id: Option<UserId>,
    board_id: Option<BoardId>,
    organization_id: Option<OrganizationId>,
    /// Such as `60/1m` or `off`; a list of rates also works.
    rate_limit: Option<Limit>,
    /// Such as `10000/month` or `off`; a list of quotas also works.
    quota: Option<Quotas>,
    name: String,
    preset: Option<String>,
    scopes: Option<Vec<Scope>>,
    #[serde(default, deserialize_with = "present")]
    #[schema(schema_with = days_schema)]
    expires_in_days: Option<Option<u32>>,
    allowed_addresses: Option<Addresses>,
    board_ids: Option<Vec<BoardId>>,
}

/// List tokens
#[utoipa::path(
    get, path = "/v1/tokens", params(OwnerFilter, PageQuery),
    responses((status = 200, description = "A page", body = List<TokenRecord>)),
)]
async fn list_tokens(
    call: Call,
    Query(owner): Query<OwnerFilter>,
    paging: Paging,
) -> Result<Json<List<TokenRecord>>> {
    let filter = TokenFilter { collection: owner.collection()?, ..Default::default() };
    Ok(Json(call.manager.tokens(&call.actor, filter, &paging).await?.into()))
}

/// Create a token of any kind
#[utoipa::path(
    post, path = "/v1/tokens", request_body = CreateAnyToken,
    responses((status = 201, description = "The token, with its secret", body = TokenRecord)),
)]
async fn create_token(call: Call, body: JsonBody) -> Created<TokenRecord> {
    let any: CreateAnyToken = body.read()?;
    let CreateAnyToken { kind, user_id, board_id, organization_id, name, preset, scopes, .. } = any;
    let CreateAnyToken { expires_in_days, allowed_addresses, board_ids, .. } = any;
    let owner = OwnerFilter { kind: Some(kind), user_id, board_id, organization_id };
    let common =
        CreateToken { name, preset, scopes, expires_in_days, allowed_addresses, board_ids };
    let mint = common.into_mint(owner.collection()?.unwrap_or(TokenCollection::Services))?;
    let minted = call
        .manager
        .mint(&call.actor, Mint { limit: any.rate_limit, quota: any.quota, ..mint })
        .await?;
    created(minted.into())
}

/// Revoke a token
#[utoipa::path(
    delete, path = "/v1/tokens/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke_token(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.revoke(&call.actor, None, &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Rotate a token
#[utoipa::path(
    post, path = "/v1/tokens/{id}/rotate", params(("id" = String, Path)),
    request_body = Option<RotateToken>,
    responses((status = 201, description = "The new token, with its secret", body = TokenRecord)),
)]
async fn rotate_token(call: Call, ids: Ids, body: JsonBody) -> Created<TokenRecord> {
    let (id, overlap) = (ids.get("id")?, RotateToken::overlap(&body)?);
    let minted = call.manager.rotate(&call.actor, None, &id, overlap).await?;
    created(minted.into())
}

/// List audit events
#[utoipa::path(
    get, path = "/v1/audit", params(OwnerFilter, AuditQuery, PageQuery),
    responses((status = 200, description = "A page", body = List<AuditEntry>)),
)]
async fn list_audit(
    call: Call,
    Query(owner): Query<OwnerFilter>,
    Query(AuditQuery { all }): Query<AuditQuery>,
    paging: Paging,
) -> Result<Json<List<AuditEntry>>> {
    let collection = owner.collection()?;
    Ok(Json(call.manager.any_events(&call.actor, collection.as_ref(), all, &paging).await?.into()))
}

/// Get a token's usage
#[utoipa::path(
    get, path = "/v1/tokens/{id}/usage", params(("id" = String, Path)),
    responses((status = 200, description = "Its usage", body = UsageRecord)),
)]
async fn get_token_usage(call: Call, ids: Ids) -> Result<Json<UsageRecord>> {
    Ok(Json(call.manager.token_usage(&call.actor, None, &ids.get("id")?).await?.into()))
}
