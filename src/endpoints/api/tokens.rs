//! Token management for people: the same operations on each of three collections.

use std::time::Duration;

use axum::Json;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa::openapi::path::{self, ParameterBuilder, ParameterIn};
use utoipa::openapi::{OpenApi, Required};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Call, Created, Ids, JsonBody, PageQuery, Query, Result, created, present};
use super::usage::UsageRecord;

use super::records::{AuditEntry, AuditQuery, List, TokenRecord};
use crate::directory::BoardId;
use crate::endpoints::Problem;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::manage::{Expiry, Mint, Operation};
use crate::policy::RequestedScopes;
use crate::store::{Paging, TokenCollection, TokenFilter};
use crate::time::DAY;
use crate::token::{Addresses, Scope};

/// It takes all of `/_tollgate` that no other endpoint does, so none of that reaches the app.
pub const RESERVED: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Prefix("/_tollgate"), CredentialRule::FirstPartyOrSignIn);

pub fn routes() -> OpenApiRouter {
    let owners = collection("Personal", None)
        .nest("/boards/{boardId}", collection("Board", Some("boardId")))
        .nest("/organizations/{organizationId}", collection("Enterprise", Some("organizationId")));
    OpenApiRouter::new().nest("/_tollgate/v1", owners).routes(routes!(list_organization_audit))
}

fn collection(kind: &str, owner: Option<&str>) -> OpenApiRouter {
    let mut router = OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(revoke))
        .routes(routes!(rotate))
        .routes(routes!(get_usage_of));
    for operation in operations(router.get_openapi_mut()) {
        operation.tags = Some(vec![format!("{kind} tokens")]);
        operation.operation_id = operation.operation_id.take().map(|verb| {
            let noun = if verb == "list" { "tokens" } else { "token" };
            format!("{verb}_{}_{noun}", kind.to_lowercase())
        });
        let owner = owner.map(|name| {
            let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path);
            let text = <String as utoipa::PartialSchema>::schema();
            parameter.required(Required::True).schema(Some(text)).build().into()
        });
        operation.parameters.get_or_insert_default().splice(..0, owner);
    }
    router
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CreateToken {
    /// 1 to 80 characters.
    pub name: String,
    /// A preset's name, in place of `scopes`.
    pub preset: Option<String>,
    pub scopes: Option<Vec<Scope>>,
    #[schema(schema_with = days_schema)]
    #[serde(default, deserialize_with = "present")]
    pub expires_in_days: Option<Option<u32>>,
    pub allowed_addresses: Option<Addresses>,
    /// A personal or enterprise token's chosen boards; all of them unless given.
    pub board_ids: Option<Vec<BoardId>>,
}

pub fn days_schema() -> utoipa::openapi::Object {
    use utoipa::openapi::{ObjectBuilder, Type, schema::SchemaType};
    ObjectBuilder::new()
        .schema_type(SchemaType::from_iter([Type::Integer, Type::Null]))
        .enum_values(Some(Expiry::DAYS.map(Some).into_iter().chain([None])))
        .description(Some("Null for never. 90 unless given."))
        .build()
}

impl CreateToken {
    pub fn into_mint(self, collection: TokenCollection) -> Result<Mint> {
        let wanted = match (self.preset, self.scopes) {
            (Some(_), Some(_)) => {
                return Err(Problem::bad_request("Give either preset or scopes, not both"));
            }
            (Some(preset), None) => RequestedScopes::Preset(preset),
            (None, scopes) => scopes.map_or(RequestedScopes::Unstated, RequestedScopes::Scopes),
        };
        let expiry = match self.expires_in_days {
            None => Expiry::default(),
            Some(None) => Expiry::Never,
            Some(Some(days)) if Expiry::DAYS.contains(&days) => Expiry::After(DAY * days),
            Some(Some(_)) => {
                let message = "expiresInDays: must be 7, 30, 90, 180, 365 or null";
                return Err(Problem::bad_request(message));
            }
        };
        let (addresses, boards) = (self.allowed_addresses.unwrap_or_default(), self.board_ids);
        Ok(Mint { expiry, addresses, boards, ..Mint::new(collection, self.name, wanted) })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RotateToken {
    /// How long the old token goes on working. 0 unless given.
    overlap_seconds: Option<u64>,
}

impl RotateToken {
    pub fn overlap(body: &JsonBody) -> Result<Duration> {
        Ok(Duration::from_secs(body.read::<Self>()?.overlap_seconds.unwrap_or(0)))
    }
}

fn addressed(call: &Call, ids: &Ids) -> Result<TokenCollection> {
    let own = TokenCollection::User(call.person()?.clone());
    let board = ids.maybe("boardId")?.map(TokenCollection::Board);
    Ok(board.or(ids.maybe("organizationId")?.map(TokenCollection::Organization)).unwrap_or(own))
}

/// List tokens
#[utoipa::path(
    get, path = "/tokens", params(PageQuery),
    responses((status = 200, description = "A page", body = List<TokenRecord>)),
)]
async fn list(call: Call, ids: Ids, paging: Paging) -> Result<Json<List<TokenRecord>>> {
    let filter = TokenFilter { collection: Some(addressed(&call, &ids)?), ..Default::default() };
    Ok(Json(call.manager.tokens(&call.actor, filter, &paging).await?.into()))
}

/// Create a token
#[utoipa::path(
    post, path = "/tokens", request_body = CreateToken,
    responses((status = 201, description = "The token, with its secret", body = TokenRecord)),
)]
async fn create(call: Call, ids: Ids, body: JsonBody) -> Created<TokenRecord> {
    let collection = addressed(&call, &ids)?;
    call.manager.permit(&call.actor, &collection, Operation::Mint).await?;
    let mint = body.read::<CreateToken>()?.into_mint(collection)?;
    created(call.manager.mint(&call.actor, mint).await?.into())
}

/// Revoke a token
#[utoipa::path(
    delete, path = "/tokens/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn revoke(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.revoke(&call.actor, Some(&addressed(&call, &ids)?), &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Rotate a token
#[utoipa::path(
    post, path = "/tokens/{id}/rotate", params(("id" = String, Path)),
    request_body = Option<RotateToken>,
    responses((status = 201, description = "The new token, with its secret", body = TokenRecord)),
)]
async fn rotate(call: Call, ids: Ids, body: JsonBody) -> Created<TokenRecord> {
    let collection = addressed(&call, &ids)?;
    let (id, overlap) = (ids.get("id")?, RotateToken::overlap(&body)?);
    let minted = call.manager.rotate(&call.actor, Some(&collection), &id, overlap).await?;
    created(minted.into())
}

/// List what was done to an organization's tokens
#[utoipa::path(
    get, path = "/_tollgate/v1/organizations/{organizationId}/audit", tag = "Enterprise tokens",
    params(("organizationId" = String, Path), AuditQuery, PageQuery),
    responses((status = 200, description = "A page", body = List<AuditEntry>)),
)]
async fn list_organization_audit(
    call: Call,
    ids: Ids,
    Query(AuditQuery { all }): Query<AuditQuery>,
    paging: Paging,
) -> Result<Json<List<AuditEntry>>> {
    let collection = addressed(&call, &ids)?;
    Ok(Json(call.manager.any_events(&call.actor, Some(&collection), all, &paging).await?.into()))
}

pub fn operations(document: &mut OpenApi) -> impl Iterator<Item = &mut path::Operation> {
    let items = document.paths.paths.values_mut();
    items
        .flat_map(|item| [&mut item.get, &mut item.put, &mut item.post, &mut item.delete])
        .flatten()
}

/// Get a token's usage
#[utoipa::path(
    get, path = "/tokens/{id}/usage", params(("id" = String, Path)),
    responses((status = 200, description = "Its usage", body = UsageRecord)),
)]
async fn get_usage_of(call: Call, ids: Ids) -> Result<Json<UsageRecord>> {
    Ok(Json(
        call.manager
            .token_usage(&call.actor, Some(&addressed(&call, &ids)?), &ids.get("id")?)
            .await?
            .into(),
    ))
}
