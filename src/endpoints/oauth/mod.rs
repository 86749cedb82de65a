//! The endpoints that OAuth clients call. People see the consent page, which is the console's.

mod discovery;
mod register;
mod token;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::header::*;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::{ApiContext, Problem};
use crate::config::OAuth;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath, ErrorFormat};
use crate::oauth::{ErrorCode, METADATA_PATH, OAuthError, Obstacle};
use crate::policy::Denial;
use crate::redact::redact;

pub const AUTHORIZE_PATH: &str = "/_tollgate/oauth/authorize";
const TOKEN_PATH: &str = "/_tollgate/oauth/token";
pub const REGISTER_PATH: &str = "/_tollgate/oauth/register";
const REVOKE_PATH: &str = "/_tollgate/oauth/revoke";
const SERVER_PATH: &str = "/.well-known/oauth-authorization-server";
const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

const fn for_clients(path: &'static str) -> BuiltinEndpoint {
    BuiltinEndpoint {
        path: EndpointPath::WithOAuth(path),
        credential: CredentialRule::None,
        errors: ErrorFormat::OAuth,
    }
}

pub const CALLS: BuiltinEndpoint = for_clients("/_tollgate/oauth");
pub const TOKEN: BuiltinEndpoint =
    BuiltinEndpoint { credential: CredentialRule::InBody, ..for_clients(TOKEN_PATH) };
pub const REVOKE: BuiltinEndpoint =
    BuiltinEndpoint { credential: CredentialRule::InBody, ..for_clients(REVOKE_PATH) };
pub const SERVER_METADATA: BuiltinEndpoint = for_clients(SERVER_PATH);
pub const RESOURCE_METADATA: BuiltinEndpoint = for_clients(METADATA_PATH);

pub fn routes() -> Router {
    let preflight = async || StatusCode::NO_CONTENT;
    Router::new()
        .route(SERVER_PATH, get(discovery::server).options(preflight))
        .route(METADATA_PATH, get(discovery::resource).options(preflight))
        .route(&format!("{METADATA_PATH}/"), get(discovery::resource).options(preflight))
        .route(&format!("{METADATA_PATH}/{{*path}}"), get(discovery::resource).options(preflight))
        .route(TOKEN_PATH, post(token::issue).options(preflight))
        .route(REVOKE_PATH, post(token::revoke).options(preflight))
        .route(REGISTER_PATH, post(register::register).options(preflight))
        .route_layer(axum::middleware::map_request(only_if_on))
        .layer(axum::middleware::map_response(open_to_all_origins))
}

/// Without `[oauth]` a path under `/_tollgate` still comes to the router.
async fn only_if_on(context: ApiContext, request: Request) -> Result<Request, Problem> {
    Ok(context.manager.config.oauth.as_ref().map(|_| request).ok_or(Denial::NoRoute)?)
}

/// No cookie counts here, so another site's script can do nothing that its server could not.
async fn open_to_all_origins(mut response: Response) -> Response {
    let headers = [
        (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST"),
        (ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"),
        (PRAGMA, "no-cache"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn settings(context: &ApiContext) -> Result<&OAuth, OAuthError> {
    context
        .manager
        .config
        .oauth
        .as_ref()
        .ok_or_else(|| ErrorCode::InvalidRequest.because("OAuth is off"))
}

impl OAuthError {
    fn usual_status(&self) -> StatusCode {
        match (self.code, self.obstacle) {
            (_, Some(Obstacle::RateLimited(_))) => StatusCode::TOO_MANY_REQUESTS,
            (ErrorCode::TemporarilyUnavailable, _) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        }
    }

    fn problem(&self, status: StatusCode) -> Problem {
        let problem = Problem::new(status, super::problem::sentence(&self.description))
            .caused_by(self.to_string());
        match self.obstacle {
            Some(Obstacle::ReadOnly) => problem.coded("STORE_READ_ONLY"),
            _ => problem,
        }
    }

    fn with_status(&self, status: StatusCode) -> Response {
        let problem = self.problem(status);
        let mut body =
            json!({ "error": self.code, "error_description": redact(&self.description) });
        if self.obstacle.is_some() {
            body["code"] = problem.code.into();
        }
        let mut response = (status, axum::Extension(problem), Json(body)).into_response();
        if let Some(Obstacle::RateLimited(seconds)) = self.obstacle {
            response.headers_mut().insert(RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<OAuthError> for Problem {
    fn from(error: OAuthError) -> Self {
        error.problem(error.usual_status())
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        self.with_status(self.usual_status())
    }
}
