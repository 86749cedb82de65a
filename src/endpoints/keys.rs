//! The public keys of the signed assertion.

use axum::routing::get;
use axum::{Json, Router};

use super::context::ApiContext;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::identity::published_keys;

const PATH: &str = "/_tollgate/jwks.json";

pub const ENDPOINT: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Exact(PATH), CredentialRule::None);

pub fn routes() -> Router {
    let keys = async |context: ApiContext| Json(published_keys(&context.manager.keyring));
    Router::new().route(PATH, get(keys).fallback(async || http::StatusCode::NOT_FOUND))
}
