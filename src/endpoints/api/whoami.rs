//! `GET /api/v1/whoami`: what a credential is. It needs no scope and shows no secret.

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Call, Result};
use crate::config::MovableEndpoint;
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::endpoints::ApiContext;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::policy::{Delegation, Principal};
use crate::time::Timestamp;
use crate::token::{Owner, Scopes, Token};

pub const WHOAMI: BuiltinEndpoint = BuiltinEndpoint::json(
    EndpointPath::Movable(MovableEndpoint::Whoami),
    CredentialRule::AnyOrOAuth,
);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(whoami))
}

#[derive(Serialize, ToSchema)]
struct Whoami {
    /// Always `whoami`.
    object: &'static str,
    #[serde(flatten)]
    identity: Identity,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "authType", rename_all = "snake_case")]
enum Identity {
    #[serde(rename_all = "camelCase")]
    ApiToken {
        user_id: UserId,
        email: Option<String>,
        #[serde(flatten)]
        token: TokenFacts,
    },
    #[serde(rename_all = "camelCase")]
    BoardToken {
        board_id: BoardId,
        board_name: Option<String>,
        #[serde(flatten)]
        token: TokenFacts,
    },
    #[serde(rename_all = "camelCase")]
    Jwt { user_id: UserId, email: Option<String> },
    #[serde(rename_all = "camelCase")]
    EnterpriseToken {
        organization_id: OrganizationId,
        board_ids: Option<Vec<BoardId>>,
        #[serde(flatten)]
        token: TokenFacts,
    },
    #[serde(rename_all = "camelCase")]
    ServiceToken {
        user_id: UserId,
        #[serde(flatten)]
        token: TokenFacts,
    },
    #[serde(rename = "oauth", rename_all = "camelCase")]
    OAuth {
        user_id: UserId,
        email: Option<String>,
        grant_id: RecordId,
        client_id: String,
        client_name: String,
        board_ids: Option<Vec<BoardId>>,
        resource: Option<String>,
        scopes: Scopes,
        expires_at: Option<Timestamp>,
    },
    /// With neither a board nor an organization, it reaches everywhere.
    #[serde(rename_all = "camelCase")]
    Workload {
        name: String,
        board_id: Option<BoardId>,
        organization_id: Option<OrganizationId>,
        scopes: Scopes,
        expires_at: Option<Timestamp>,
    },
    #[serde(rename_all = "camelCase")]
    Embed { board_id: BoardId, external_user_id: UserId, scopes: Scopes, expires_at: Timestamp },
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TokenFacts {
    scopes: Scopes,
    token_name: String,
    expires_at: Option<Timestamp>,
}

/// Describe the caller's credential
#[utoipa::path(
    get, path = "/api/v1/whoami", tag = "Identity",
    responses((status = 200, description = "The credential", body = Whoami)),
)]
async fn whoami(context: ApiContext, call: Call) -> Result<Json<Whoami>> {
    let principal = call.principal()?;
    let email = principal.email().map(Into::into);
    let identity = match principal.clone() {
        Principal::Person { account, .. } => Identity::Jwt { user_id: account.user.id, email },
        Principal::Embed(embedded) => Identity::Embed {
            scopes: call.manager.config.rules.embed_scopes.clone(),
            board_id: embedded.session.board,
            external_user_id: embedded.session.external_user,
            expires_at: embedded.session.expires_at,
        },
        Principal::Token {
            token: Token { id, owner, scopes, expires_at, .. },
            delegation: Some(delegation),
            ..
        } => {
            let Delegation { client_id, client_name, boards, resource, .. } = *delegation;
            let (board_id, organization_id) = match owner {
                Owner::User(user_id) => {
                    let resource = resource.map(|url| url.to_string());
                    let identity = Identity::OAuth {
                        user_id,
                        email,
                        grant_id: id,
                        client_id,
                        client_name,
                        board_ids: boards,
                        resource,
                        scopes,
                        expires_at,
                    };
                    return Ok(Json(Whoami { object: "whoami", identity }));
                }
                Owner::Board(id) => (Some(id), None),
                Owner::Organization { id, .. } => (None, Some(id)),
                Owner::Service { .. } => (None, None),
            };
            Identity::Workload { name: client_id, board_id, organization_id, scopes, expires_at }
        }
        Principal::Token { token, .. } => {
            let Token { scopes, name: token_name, expires_at, .. } = token;
            let facts = TokenFacts { scopes, token_name, expires_at };
            match token.owner {
                Owner::User(user_id) => Identity::ApiToken { user_id, email, token: facts },
                Owner::Board(board_id) => {
                    let board = context.authenticator.board(board_id.as_str()).await?;
                    let board_name = board.and_then(|board| board.name.clone());
                    Identity::BoardToken { board_id, board_name, token: facts }
                }
                Owner::Organization { id: organization_id, boards: board_ids } => {
                    Identity::EnterpriseToken { organization_id, board_ids, token: facts }
                }
                Owner::Service { user, .. } => {
                    Identity::ServiceToken { user_id: user, token: facts }
                }
            }
        }
    };
    Ok(Json(Whoami { object: "whoami", identity }))
}
