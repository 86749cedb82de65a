//! The token endpoint, and revocation (RFC 7009). Every client is a public one.

use axum::Json;
use axum::body::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::{EXCHANGE, settings};
use crate::authn::basic_user;
use crate::endpoints::ApiContext;
use crate::endpoints::fields::Fields;
use crate::manage::{Issued, TokenRequest};
use crate::oauth::{ErrorCode, OAuthError, Resources};

const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:";

pub async fn issue(
    context: ApiContext,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Value>, OAuthError> {
    let (oauth, manager, fields) = (settings(&context)?, &context.manager, Fields::of(&body));
    let grant_type = fields.required("grant_type")?;
    if !["authorization_code", "refresh_token", EXCHANGE].contains(&grant_type) {
        return Err(ErrorCode::UnsupportedGrantType
            .because("use authorization_code, refresh_token or token exchange"));
    }
    let (resource, audience) = (
        fields.optional("resource")?,
        fields.optional("audience")?.filter(|_| grant_type == EXCHANGE),
    );
    if resource.zip(audience).is_some_and(|(resource, audience)| resource != audience) {
        return Err(ErrorCode::InvalidTarget
            .because("resource and audience differ, and a token has one target"));
    }
    let target = resource.or(audience);
    let request = TokenRequest {
        client_id: &client_id(&fields, &headers)?,
        scope: fields.optional("scope")?,
        resource: target.map(|url| Resources(&manager.config).find(Some(url))).transpose()?,
    };
    let issued = match grant_type {
        "authorization_code" => {
            let (code, verifier) = (fields.required("code")?, fields.required("code_verifier")?);
            manager
                .redeem_code(oauth, &request, code, verifier, fields.optional("redirect_uri")?)
                .await?
        }
        "refresh_token" => {
            manager.refresh_grant(oauth, &request, fields.required("refresh_token")?).await?
        }
        _ => {
            manager
                .exchange(
                    oauth,
                    &context.authenticator.issuers(),
                    &request,
                    subject_token(&fields)?,
                )
                .await?
        }
    };
    let Issued { access_token, refresh_token, scopes, life } = issued;
    let mut answer = json!({ "access_token": access_token.expose(), "token_type": "Bearer", "expires_in": life.as_secs(), "scope": scopes.as_str() });
    match refresh_token {
        Some(token) => answer["refresh_token"] = token.expose().into(),
        None => answer["issued_token_type"] = format!("{TOKEN_TYPE}access_token").into(),
    }
    Ok(Json(answer))
}

pub async fn revoke(
    context: ApiContext,
    headers: HeaderMap,
    body: Bytes,
) -> Result<StatusCode, OAuthError> {
    let fields = Fields::of(&body);
    let token = fields.required("token")?;
    context
        .manager
        .revoke_by_token(&client_id(&fields, &headers)?, token)
        .await
        .map(|()| StatusCode::OK)
}

/// Some clients name themselves by Basic even with no secret.
fn client_id(fields: &Fields, headers: &HeaderMap) -> Result<String, OAuthError> {
    let in_basic = || {
        Some(percent_encoding::percent_decode_str(&basic_user(headers)?).decode_utf8_lossy().into())
    };
    fields
        .optional("client_id")?
        .map(Into::into)
        .or_else(in_basic)
        .ok_or_else(|| ErrorCode::InvalidRequest.because("client_id is missing"))
}

fn subject_token(fields: &Fields) -> Result<&str, OAuthError> {
    let is = |name: &str, kinds: &[&str]| {
        fields.get(name).strip_prefix(TOKEN_TYPE).is_some_and(|kind| kinds.contains(&kind))
    };
    if !is("subject_token_type", &["jwt", "id_token"]) {
        return Err(ErrorCode::InvalidRequest
            .because(format!("subject_token_type must be {TOKEN_TYPE}jwt")));
    }
    if fields.optional("actor_token")?.is_some()
        || !(fields.optional("requested_token_type")?.is_none()
            || is("requested_token_type", &["access_token"]))
    {
        return Err(ErrorCode::InvalidRequest
            .because("an exchange gives an access token, and takes no actor_token"));
    }
    Ok(fields.required("subject_token")?.trim())
}
