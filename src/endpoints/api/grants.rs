//! OAuth grants: a person's own, and anyone's for the operator.

use std::net::IpAddr;

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Call, Ids, PageQuery, Query, Result};
use super::records::List;
use super::usage::UsageRecord;
use crate::directory::{BoardId, RecordId, UserId};
use crate::store::Paging;
use crate::time::Timestamp;
use crate::token::{Grant, Scopes, State};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_own_grants))
        .routes(routes!(revoke_own_grant))
        .routes(routes!(get_own_grant_usage))
}

pub fn operator_routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_grants))
        .routes(routes!(revoke_grant))
        .routes(routes!(get_grant_usage))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct GrantRecord {
    pub id: RecordId,
    /// Null for a workload's token.
    pub user_id: Option<UserId>,
    pub client_id: String,
    /// The client chose it, unless the client is in the configuration.
    pub client_name: String,
    pub scopes: Scopes,
    /// Null for all of the user's boards.
    pub board_ids: Option<Vec<BoardId>>,
    pub resource: Option<String>,
    pub state: State,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
    /// The client of its last use, if that was within 90 days.
    #[schema(value_type = Option<String>)]
    pub last_used_from: Option<IpAddr>,
}

impl From<Grant> for GrantRecord {
    fn from(grant: Grant) -> Self {
        let (state, user_id, board_ids) = (
            grant.state(Timestamp::now()),
            grant.user().cloned(),
            grant.chosen_boards().map(Into::into),
        );
        let Grant {
            id,
            client_id,
            client_name,
            scopes,
            resource,
            created_at,
            expires_at,
            last_used_at,
            last_used_from,
            ..
        } = grant;
        Self {
            id,
            user_id,
            client_id,
            client_name,
            scopes,
            board_ids,
            resource,
            state,
            created_at,
            expires_at,
            last_used_at,
            last_used_from,
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct UserFilter {
    user_id: Option<UserId>,
}

/// List your grants
#[utoipa::path(
    get, path = "/_tollgate/v1/grants", tag = "Grants", params(PageQuery),
    responses((status = 200, description = "A page", body = List<GrantRecord>)),
)]
async fn list_own_grants(call: Call, paging: Paging) -> Result<Json<List<GrantRecord>>> {
    Ok(Json(call.manager.grants(&call.actor, None, &paging).await?.into()))
}

/// Revoke a grant of yours
#[utoipa::path(
    delete, path = "/_tollgate/v1/grants/{id}", tag = "Grants", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke_own_grant(call: Call, ids: Ids) -> Result<StatusCode> {
    revoke_grant(call, ids).await
}

/// List grants
#[utoipa::path(
    get, path = "/v1/grants", params(UserFilter, PageQuery),
    responses((status = 200, description = "A page", body = List<GrantRecord>)),
)]
async fn list_grants(
    call: Call,
    Query(filter): Query<UserFilter>,
    paging: Paging,
) -> Result<Json<List<GrantRecord>>> {
    Ok(Json(call.manager.grants(&call.actor, filter.user_id.as_ref(), &paging).await?.into()))
}

/// Revoke a grant, or a workload's token
#[utoipa::path(
    delete, path = "/v1/grants/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke_grant(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.revoke_grant(&call.actor, &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Get the usage of a grant of yours
#[utoipa::path(
    get, path = "/_tollgate/v1/grants/{id}/usage", tag = "Grants", params(("id" = String, Path)),
    responses((status = 200, description = "Its usage", body = UsageRecord)),
)]
async fn get_own_grant_usage(call: Call, ids: Ids) -> Result<Json<UsageRecord>> {
    get_grant_usage(call, ids).await
}

/// Get a grant's usage
#[utoipa::path(
    get, path = "/v1/grants/{id}/usage", params(("id" = String, Path)),
    responses((status = 200, description = "Its usage", body = UsageRecord)),
)]
async fn get_grant_usage(call: Call, ids: Ids) -> Result<Json<UsageRecord>> {
    Ok(Json(call.manager.grant_usage(&call.actor, &ids.get("id")?).await?.into()))
}
