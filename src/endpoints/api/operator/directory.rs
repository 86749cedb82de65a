//! Users, organizations, boards and memberships, one record at a time.

use axum::Json;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::directory::{
    BoardEntry, BoardId, Directory, Group, OrganizationEntry, OrganizationId, RecordId, Role, User,
    UserId,
};
use crate::endpoints::Problem;
use crate::endpoints::api::extract::{Call, Ids, JsonBody, Result};
use crate::input::Unrepeated;
use crate::manage::{ApplyOptions, Deletion};
use crate::store::{EventSource, Membership};

const MEMBERS_STAY: &str = "`id` may be left out; so may `members`, which then stay";

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(get_user, put_user, delete_user))
        .routes(routes!(get_organization, put_organization, delete_organization))
        .routes(routes!(get_board, put_board, delete_board))
        .routes(routes!(put_organization_member, delete_organization_member))
        .routes(routes!(put_board_member, delete_board_member))
}

/// The body is the record as in a directory file. Its id is the path's, and may be left out.
fn record<T: DeserializeOwned>(ids: &Ids, body: &JsonBody) -> Result<T> {
    let id: RecordId = ids.get("id")?;
    // The values stay text, so that a member named twice is still seen.
    let Unrepeated::<String, Box<RawValue>>(mut fields) = body.read_unbounded()?;
    let unwritable = |error: serde_json::Error| Problem::bad_request(error.to_string());
    let given = fields.insert("id".into(), to_raw_value(&id).map_err(unwritable)?);
    if given.is_some_and(|given| serde_json::from_str(given.get()).ok() != Some(id)) {
        return Err(Problem::bad_request("id: differs from the id in the path"));
    }
    JsonBody::from(serde_json::to_vec(&fields).map_err(unwritable)?).read_unbounded()
}

fn found<T>(what: &str, record: Option<T>) -> Result<Json<T>> {
    record.map(Json).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("{what} not found")))
}

/// A body that was forgotten or lost must not reset a record, which could lift a suspension.
async fn put(call: &Call, body: &JsonBody, directory: Directory) -> Result<()> {
    let options = ApplyOptions {
        source: EventSource::Api,
        create_only: body.is_absent(),
        ..Default::default()
    };
    Ok(call.manager.apply(directory, options).await.map(drop)?)
}

async fn delete(call: Call, deletion: Deletion) -> Result<StatusCode> {
    call.manager.delete(&deletion).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Get a user
#[utoipa::path(
    get, path = "/v1/users/{id}", params(("id" = String, Path)),
    responses((status = 200, description = "The user", body = User)),
)]
async fn get_user(call: Call, ids: Ids) -> Result<Json<User>> {
    found("User", call.manager.store.read().await?.users(&[&ids.get("id")?]).await?.pop())
}

/// Create or replace a user
#[utoipa::path(
    put, path = "/v1/users/{id}", params(("id" = String, Path)),
    request_body(content = User, description = "`id` may be left out"),
    responses((status = 200, description = "The user", body = User)),
)]
async fn put_user(call: Call, ids: Ids, body: JsonBody) -> Result<Json<User>> {
    put(&call, &body, Directory { users: vec![record(&ids, &body)?], ..Default::default() })
        .await?;
    get_user(call, ids).await
}

/// Delete a user, and revoke their tokens
#[utoipa::path(
    delete, path = "/v1/users/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "Deleted")),
)]
async fn delete_user(call: Call, ids: Ids) -> Result<StatusCode> {
    delete(call, Deletion { users: vec![ids.get("id")?], ..Default::default() }).await
}

/// Get an organization
#[utoipa::path(
    get, path = "/v1/organizations/{id}", params(("id" = String, Path)),
    responses((status = 200, description = "The organization", body = OrganizationEntry)),
)]
async fn get_organization(call: Call, ids: Ids) -> Result<Json<OrganizationEntry>> {
    let (id, mut db): (OrganizationId, _) = (ids.get("id")?, call.manager.store.read().await?);
    let members = db.members_of(Group::Organization, id.as_str()).await?;
    let record = db.organization(&id).await?;
    found("Organization", record.map(|record| OrganizationEntry::new(record, members)))
}

/// Create or replace an organization
#[utoipa::path(
    put, path = "/v1/organizations/{id}", params(("id" = String, Path)),
    request_body(content = OrganizationEntry, description = MEMBERS_STAY),
    responses((status = 200, description = "The organization", body = OrganizationEntry)),
)]
async fn put_organization(call: Call, ids: Ids, body: JsonBody) -> Result<Json<OrganizationEntry>> {
    let organizations = vec![record(&ids, &body)?];
    put(&call, &body, Directory { organizations, ..Default::default() }).await?;
    get_organization(call, ids).await
}

/// Delete an organization, and revoke its tokens. Its boards stay
#[utoipa::path(
    delete, path = "/v1/organizations/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "Deleted")),
)]
async fn delete_organization(call: Call, ids: Ids) -> Result<StatusCode> {
    delete(call, Deletion { organizations: vec![ids.get("id")?], ..Default::default() }).await
}

/// Get a board
#[utoipa::path(
    get, path = "/v1/boards/{id}", params(("id" = String, Path)),
    responses((status = 200, description = "The board", body = BoardEntry)),
)]
async fn get_board(call: Call, ids: Ids) -> Result<Json<BoardEntry>> {
    let (id, mut db): (BoardId, _) = (ids.get("id")?, call.manager.store.read().await?);
    let members = db.members_of(Group::Board, id.as_str()).await?;
    found("Board", db.board(&id).await?.map(|record| BoardEntry::new(record, members)))
}

/// Create or replace a board
#[utoipa::path(
    put, path = "/v1/boards/{id}", params(("id" = String, Path)),
    request_body(content = BoardEntry, description = MEMBERS_STAY),
    responses((status = 200, description = "The board", body = BoardEntry)),
)]
async fn put_board(call: Call, ids: Ids, body: JsonBody) -> Result<Json<BoardEntry>> {
    put(&call, &body, Directory { boards: vec![record(&ids, &body)?], ..Default::default() })
        .await?;
    get_board(call, ids).await
}

/// Delete a board, and revoke its tokens and embed sessions
#[utoipa::path(
    delete, path = "/v1/boards/{id}", params(("id" = String, Path)),
    responses((status = 204, description = "Deleted")),
)]
async fn delete_board(call: Call, ids: Ids) -> Result<StatusCode> {
    delete(call, Deletion { boards: vec![ids.get("id")?], ..Default::default() }).await
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Member {
    role: Role,
}

async fn set_member(call: Call, group: Group, ids: Ids, role: Option<&Role>) -> Result<()> {
    let (id, user): (RecordId, UserId) = (ids.get("id")?, ids.get("userId")?);
    Ok(call.manager.set_member(Membership { group, id, user }, role).await?)
}

async fn put_member(call: Call, group: Group, ids: Ids, member: Member) -> Result<Json<Member>> {
    set_member(call, group, ids, Some(&member.role)).await.map(|()| Json(member))
}

/// Give a user a role in an organization
#[utoipa::path(
    put, path = "/v1/organizations/{id}/members/{userId}",
    params(("id" = String, Path), ("userId" = String, Path)),
    request_body = Member,
    responses((status = 200, description = "The membership", body = Member)),
)]
async fn put_organization_member(call: Call, ids: Ids, body: JsonBody) -> Result<Json<Member>> {
    put_member(call, Group::Organization, ids, body.read()?).await
}

/// Remove a user from an organization
#[utoipa::path(
    delete, path = "/v1/organizations/{id}/members/{userId}",
    params(("id" = String, Path), ("userId" = String, Path)),
    responses((status = 204, description = "Removed")),
)]
async fn delete_organization_member(call: Call, ids: Ids) -> Result<StatusCode> {
    set_member(call, Group::Organization, ids, None).await.map(|()| StatusCode::NO_CONTENT)
}

/// Give a user a role on a board
#[utoipa::path(
    put, path = "/v1/boards/{id}/members/{userId}",
    params(("id" = String, Path), ("userId" = String, Path)),
    request_body = Member,
    responses((status = 200, description = "The membership", body = Member)),
)]
async fn put_board_member(call: Call, ids: Ids, body: JsonBody) -> Result<Json<Member>> {
    put_member(call, Group::Board, ids, body.read()?).await
}

/// Remove a user from a board
#[utoipa::path(
    delete, path = "/v1/boards/{id}/members/{userId}",
    params(("id" = String, Path), ("userId" = String, Path)),
    responses((status = 204, description = "Removed")),
)]
async fn delete_board_member(call: Call, ids: Ids) -> Result<StatusCode> {
    set_member(call, Group::Board, ids, None).await.map(|()| StatusCode::NO_CONTENT)
}
