//! The metadata of the authorization server (RFC 8414) and of each resource (RFC 9728).

use axum::Json;
use http::header::HOST;
use http::{HeaderMap, Uri};
use serde_json::{Value, json};

use super::{AUTHORIZE_PATH, EXCHANGE, REGISTER_PATH, REVOKE_PATH, TOKEN_PATH, settings};
use crate::endpoints::{ApiContext, Problem};
use crate::oauth::{METADATA_PATH, OAuthError, Resources};
use crate::policy::Denial;
use crate::token::Scopes;

pub async fn server(context: ApiContext) -> Result<Json<Value>, OAuthError> {
    let (oauth, resources) = (settings(&context)?, Resources(&context.manager.config));
    let issuer = resources.public_url();
    let grant_types = ["authorization_code", "refresh_token"]
        .into_iter()
        .chain(oauth.trusts.first().map(|_| EXCHANGE));
    // Some clients ask for a refresh token only if this is listed. Every grant has one.
    let scopes = resources.scopes(&resources.find(None)?);
    let scopes: Scopes = scopes.iter().chain(["offline_access"]).collect();
    let mut metadata = json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}{AUTHORIZE_PATH}"),
        "token_endpoint": format!("{issuer}{TOKEN_PATH}"),
        "revocation_endpoint": format!("{issuer}{REVOKE_PATH}"),
        "scopes_supported": scopes,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": Vec::from_iter(grant_types),
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "code_challenge_methods_supported": ["S256"],
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": oauth.client_documents,
    });
    if oauth.registration {
        metadata["registration_endpoint"] = format!("{issuer}{REGISTER_PATH}").into();
    }
    Ok(without_empty_lists(metadata))
}

pub async fn resource(
    context: ApiContext,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Json<Value>, Problem> {
    let resources = Resources(&context.manager.config);
    let authority = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    // A client compares it with the URL that it asked about, final slash and all.
    let url = resources.origin_for(authority)
        + uri.path().strip_prefix(METADATA_PATH).unwrap_or_default();
    let resource = resources.find(Some(&url)).map_err(|_| Denial::NoRoute)?;
    Ok(without_empty_lists(json!({
        "resource": url,
        "authorization_servers": [resources.public_url()],
        "scopes_supported": resources.scopes(&resource),
        "bearer_methods_supported": ["header"],
    })))
}

/// Both RFCs say to leave them out.
fn without_empty_lists(mut metadata: Value) -> Json<Value> {
    if let Some(fields) = metadata.as_object_mut() {
        fields.retain(|_, value| !value.as_array().is_some_and(Vec::is_empty));
    }
    Json(metadata)
}
