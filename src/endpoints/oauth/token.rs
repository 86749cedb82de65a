//! The token endpoint, and revocation (RFC 7009). Every client is a public one.

use axum::body::Bytes;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::{EXCHANGE, settings};
use crate::authn::basic_user;
use crate::endpoints::ApiContext;
use crate::endpoints::fields::Fields;
use crate::endpoints::routers::FromStranger;
use crate::manage::{Issued, TokenRequest};
use crate::oauth::{ErrorCode, OAuthError, Resources};

const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:";

pub async fn issue(context: ApiContext, headers: HeaderMap, body: Bytes) -> Response {
    answer(&headers, tokens(&context, &headers, Fields::of(&body)).await)
}

pub async fn revoke(context: ApiContext, headers: HeaderMap, body: Bytes) -> Response {
    let fields = Fields::of(&body);
    let revoked = async {
        context.manager.store.check_writable()?;
        let token = fields.required("token")?;
        let counted =
            context.manager.revoke_by_token(&client_id(&fields, &headers)?, token).await?;
        Ok((!counted).then_some(Extension(FromStranger)))
    };
    answer(&headers, revoked.await.map(|mark| (mark, ())))
}

/// A client that named itself in `Authorization` is refused in that header's way (RFC 6749, 5.2).
fn answer(headers: &HeaderMap, result: Result<impl IntoResponse, OAuthError>) -> Response {
    match result {
        Err(error) if error.code == ErrorCode::InvalidClient && basic_user(headers).is_some() => {
            let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="tollgate""#)];
            (challenge, error.with_status(StatusCode::UNAUTHORIZED)).into_response()
        }
        other => other.into_response(),
    }
}

async fn tokens(
    context: &ApiContext,
    headers: &HeaderMap,
    fields: Fields,
) -> Result<Json<Value>, OAuthError> {
    let (oauth, manager) = (settings(context)?, &context.manager);
    manager.store.check_writable()?;
    let grant_type = fields.required("grant_type")?;
    if !["authorization_code", "refresh_token", EXCHANGE].contains(&grant_type) {
        return Err(ErrorCode::UnsupportedGrantType
            .because("use authorization_code, refresh_token or token exchange"));
    }
    let audiences = fields.all("audience").filter(|_| grant_type == EXCHANGE);
    let request = TokenRequest {
        client_id: &client_id(&fields, headers)?,
        scope: fields.optional("scope")?,
        resource: Resources(&manager.config).find_one(fields.all("resource").chain(audiences))?,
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
                    context.authenticator.limiter(),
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
