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
use crate::policy::{Denial, Proof, Subject};
use crate::quota::Standing;
use crate::time::Timestamp;
use crate::token::Scopes;

pub const WHOAMI: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Movable(MovableEndpoint::Whoami), CredentialRule::Any);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(whoami))
}

#[derive(Serialize, ToSchema)]
struct Whoami {
    /// Always `whoami`.
    object: &'static str,
    #[serde(flatten)]
    identity: Identity,
    /// Its quotas and its owner's, if there are any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    quotas: Vec<Standing>,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "authType", rename_all = "snake_case")]
enum Identity {
    #[serde(rename_all = "camelCase")]
    ApiToken {
        user_id: UserId,
        email: Option<String>,
        /// Only if it has chosen boards.
        #[serde(skip_serializing_if = "Option::is_none")]
        board_ids: Option<Vec<BoardId>>,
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
    let (email, expires_at) = (principal.email().map(Into::into), principal.expires_at);
    let board_ids = principal.chosen_boards().map(Vec::from);
    let scopes =
        principal.listed_scopes().unwrap_or(&call.manager.config.rules.embed_scopes).clone();
    let identity = match (principal.proof.clone(), principal.subject.clone()) {
        (Proof::Token(token), subject) => {
            let token = TokenFacts { scopes, token_name: token.name.into(), expires_at };
            match subject {
                Subject::User(account) => {
                    Identity::ApiToken { user_id: account.user.id, email, board_ids, token }
                }
                Subject::Board { id: board_id, .. } => {
                    let board = context.authenticator.board(board_id.as_str()).await?;
                    let board_name = board.and_then(|board| board.name.clone());
                    Identity::BoardToken { board_id, board_name, token }
                }
                Subject::Organization { id: organization_id, .. } => {
                    Identity::EnterpriseToken { organization_id, board_ids, token }
                }
                Subject::Service(service) => {
                    Identity::ServiceToken { user_id: service.user, token }
                }
                Subject::Workload | Subject::Viewer(_) => return Err(Denial::NoCredential.into()),
            }
        }
        (Proof::Grant(grant), Subject::User(account)) => Identity::OAuth {
            user_id: account.user.id,
            email,
            grant_id: grant.id,
            client_id: grant.client_id,
            client_name: grant.client_name,
            board_ids,
            resource: grant.resource.map(|url| url.to_string()),
            scopes,
            expires_at,
        },
        (Proof::Workload(grant, _), subject) => {
            let (board_id, organization_id) = match subject {
                Subject::Board { id, .. } => (Some(id), None),
                Subject::Organization { id, .. } => (None, Some(id)),
                _ => (None, None),
            };
            Identity::Workload {
                name: grant.client_id,
                board_id,
                organization_id,
                scopes,
                expires_at,
            }
        }
        (Proof::Embed(session), _) => Identity::Embed {
            scopes,
            board_id: session.board,
            external_user_id: session.external_user,
            expires_at: session.expires_at,
        },
        (Proof::Grant(_), _) => return Err(Denial::NoCredential.into()),
        (Proof::Jwt | Proof::SignInLink(_) | Proof::OidcSignIn(_) | Proof::AppSignIn, _) => {
            Identity::Jwt { user_id: call.person()?.clone(), email }
        }
    };
    let quotas = call.manager.ledger.standings(principal, &call.manager.config).await?;
    Ok(Json(Whoami { object: "whoami", identity, quotas }))
}
